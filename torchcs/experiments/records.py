"""The outcome of one method at one point, and its form on disk."""

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchcs.experiments.keys import check_version
from torchcs.files import write_text

RESULTS_VERSION = 1
CHOSEN = "chosen."
OTHER_MATRIX = "other_matrix"


@dataclass(kw_only=True)
class Record:
    """One method at one point of one case.

    Attributes:
        case: The case's name.
        point: The swept values.
        method: The method's label.
        error: Why the method failed, or None.
        chosen: The options that tuning on separate problems chose.
        values: For each quantity, such as ``nmse_db`` or ``iterations``, its value in each trial. Under
            ``chosen.lam`` and the like, what tuning on the truth chose. Under ``other_matrix``, 1 where a network
            met a matrix that its weights were not trained for.
        curves: For each curve, and for ``cpu_seconds``, its value after each iteration.
        example: The first trial's ``truth`` and ``estimate``, when the config asks for them.
    """

    case: str = ""
    point: dict[str, Any] = field(default_factory=dict)
    method: str = ""
    error: str | None = None
    chosen: dict[str, Any] = field(default_factory=dict)
    values: dict[str, list[float]] = field(default_factory=dict)
    curves: dict[str, list[float]] = field(default_factory=dict)
    example: dict[str, list[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for series in (self.values, self.curves):
            series.update({name: list(map(float, values)) for name, values in series.items()})


def plain(value: Any) -> Any:
    """``value`` in the types of strict JSON. Infinity, NaN and objects become text."""
    if dataclasses.is_dataclass(value) and not callable(value):
        return {entry.name: plain(getattr(value, entry.name)) for entry in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, int):
        return value
    if hasattr(value, "__qualname__"):
        return f"{value.__module__}:{value.__qualname__}"
    return str(value)


def write_results(path: Path, **contents: Any) -> None:
    write_text(path, json.dumps({"version": RESULTS_VERSION, **plain(contents)}, allow_nan=False) + "\n")


def read_results(path: str | os.PathLike[str]) -> tuple[list[Record], dict[str, Any]]:
    """The records of a result file, and the rest of its contents."""
    try:
        contents = json.loads(Path(path).read_text(encoding="utf-8"))
        check_version("result file", contents["version"], RESULTS_VERSION)
        return [Record(**record) for record in contents["records"]], contents
    except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is not a result file of torchcs compare ({error!r}).") from error
