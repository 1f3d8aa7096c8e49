"""Choosing one of the arrays or sheets that a file holds."""

import contextlib
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from torchcs.base.checks import unknown_name
from torchcs.base.memory import check_memory


class Unreadable(ValueError):
    """A fault that is already in the user's words, unlike the errors of the libraries that parse the formats."""


@contextlib.contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Turn a library's error into one that names the file."""
    try:
        yield
    except (Unreadable, MemoryError, PermissionError, ImportError):
        raise
    except Exception as error:
        # A damaged file makes these parsers raise errors of every type.
        raise ValueError(f"{path} is damaged, or is not a {path.suffix} file ({error}).") from error


def check_size(path: Path, shape: Sequence[int], itemsize: int) -> None:
    """Refuse an array that exceeds the memory, before it is loaded."""
    check_memory(math.prod(shape) * itemsize, f"The {'×'.join(map(str, shape))} array in {path}")


@dataclass(frozen=True)
class Pick:
    """Picks the variable ``name``. Without a name: the one called ``role``, or else the only one."""

    path: Path
    name: str | None
    role: str | None

    def __call__(self, arrays: Collection[str], lists: Collection[str] = ()) -> str:
        """``lists`` are cell arrays and lists of arrays, whose elements may be among ``arrays`` as ``list.0``."""
        names = [*arrays, *lists]
        if not names:
            raise Unreadable(f"{self.path} holds no array of numbers.")
        best = max(map(self.likeness, names))
        if self.name is not None and not best:
            raise Unreadable(f"{self.path}: {unknown_name('numeric variable', self.name, names)}")
        loose = [name for name in arrays if name.rpartition(".")[0] not in lists]
        for matches in (
            [name for name in names if best and self.likeness(name) == best],
            loose or list(lists),
            ["x"] * ({"x", "status", "iterations"} <= {*names}),  # a result of torchcs recover
        ):
            if len(matches) == 1:
                return matches[0]
        listed = ", ".join(filter(None, names))
        raise Unreadable(f"{self.path} holds several arrays: {listed}. Name one, as in {self.path}:{names[0]}.")

    def likeness(self, name: str) -> int:
        """How well a name fits what is wanted, from 0 for not at all."""
        if self.name is not None:
            return 2 if name == self.name else int(name == _dotted(self.name))
        role = str(self.role)
        return 3 if name == role else 2 if name.lower() == role.lower() else name.lower().endswith(f".{role.lower()}")

    def leads_through(self, group: str) -> bool:
        """Whether the name that is asked for lies in this group."""
        return _dotted(self.name or "").startswith(f"{_dotted(group)}.")


def _dotted(path: str) -> str:
    return path.strip("/").replace("/", ".")
