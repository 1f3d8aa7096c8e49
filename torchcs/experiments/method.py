"""A config's entry for one method."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchcs.base.checks import check_choice, check_flag
from torchcs.core.methods.registry import DESCRIPTIONS
from torchcs.experiments.keys import combinations, entries_of, known_keys, known_names, mapping, repeated
from torchcs.training.checkpoints import NETWORK_FILE, RESUME_FILE

HINTS = ("sparsity", "noise_std", "alphabet", "weights", "shape", "measurements")
MOST_CANDIDATES = 10_000  # a round choice: checking so many takes seconds


@dataclass(kw_only=True)
class Method:
    """One row of a table. docs/comparing.md describes the keys."""

    method: Any = None
    checkpoint: str | None = None
    label: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    tell: list[str] = field(default_factory=list)
    tune: dict[str, list[Any]] = field(default_factory=dict)
    tune_on: str = "separate"
    start: Any = None
    round: bool = False
    batched: bool | None = None
    numpy: bool = False

    def __post_init__(self) -> None:
        if self.method is None and self.checkpoint is None:
            raise ValueError("Each method needs either 'method' (a name or module:function) or 'checkpoint'.")
        if not (self.method is None or isinstance(self.method, str) or callable(self.method)):
            raise TypeError(f"method must be a name, an import path or a callable, but got {self.method!r}.")
        self.label = self._default_label() if self.label in (None, "") else str(self.label)
        self.options = mapping("options", self.options)
        self.tell = known_names("hint", self.tell, HINTS)
        self.tune = {name: entries_of(f"tune.{name}", grid) for name, grid in mapping("tune", self.tune).items()}
        if self.grid_size > MOST_CANDIDATES:
            raise ValueError(f"tune has {self.grid_size:,} combinations, but {MOST_CANDIDATES:,} are the most.")
        check_choice("tune_on", self.tune_on, ("separate", "truth"))
        self.round, self.numpy = check_flag("round", self.round), check_flag("numpy", self.numpy)
        self.batched = None if self.batched is None else check_flag("batched", self.batched)
        given = [*self.options, *self.tell, *self.tune]
        if twice := repeated(given):
            raise ValueError(f"Method {self.label!r} sets {twice!r} in more than one of options, tell and tune.")
        if self.start is not None:
            self.start = parse_method(self.start)
            if self.start.tune or self.start.sees_truth:
                raise ValueError(f"The start of {self.label!r} can be neither tuned nor the oracle.")

    @property
    def is_oracle(self) -> bool:
        return self.method in ("oracle", "genie")  # The second is its name in the configs of version 0.1.

    @property
    def sees_truth(self) -> bool:
        return self.is_oracle or (bool(self.tune) and self.tune_on == "truth")

    @property
    def grid_size(self) -> int:
        return math.prod(map(len, self.tune.values()))

    @property
    def title(self) -> str:
        """The label, with the mark of a method that looks at the true x."""
        return f"{self.label}†" if self.sees_truth else self.label

    def departs(self, published: bool) -> bool:
        """Whether what runs differs from the method's paper. A sweep's ``published`` yields to the entry's own."""
        known = DESCRIPTIONS.get(self.method) if isinstance(self.method, str) else None
        forms = self.tune.get("published", [self.options.get("published", published)])
        return known is not None and bool(known.departures) and not all(forms)

    def candidates(self) -> list[dict[str, Any]]:
        return combinations(self.tune)

    def _default_label(self) -> str:
        if self.checkpoint is not None:
            return _checkpoint_label(Path(self.checkpoint))
        if isinstance(self.method, str):
            return self.method.rpartition(":")[2]
        return getattr(self.method, "__name__", type(self.method).__name__)


def parse_method(entry: Any) -> Method:
    """A method from its name, a callable, or a mapping of keys."""
    entry = known_keys("method", entry if isinstance(entry, Mapping | Method) else {"method": entry}, Method, "depth")
    if "depth" in entry:  # as a training config has it
        entry["options"] = mapping("options", entry.get("options")) | {"depth": entry.pop("depth")}
    return Method(**entry)


def _checkpoint_label(path: Path) -> str:
    """Every run gives its files the same names, so those are known by their folder."""
    path = path.parent if path.name in (NETWORK_FILE, RESUME_FILE) and path.parent.name else path
    if re.fullmatch(r"seed-\d+", path.name) and path.parent.name:
        return f"{path.parent.name}, {path.name}"
    return path.stem if path.suffix[1:].isalpha() else path.name  # a folder such as lr-0.1 has no suffix
