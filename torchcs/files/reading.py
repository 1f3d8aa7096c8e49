"""The ways in which one file can be read, and the choice between them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchcs.base.checks import check_choice
from torchcs.files.stored import StoredArray

Columns = str | int | Sequence[str | int] | None


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said about a file. `read_array` describes ``decimal``, ``labels`` and ``drop``.

    Attributes:
        role: The array that is wanted, such as ``A`` or ``y``.
        allow: Which numbers that are not finite may occur: ``"missing"`` ones, as NaN, and ``"infinite"`` ones.
        in_parts: Leave a batch in its file if that can be read in parts. Its values are then not checked.
    """

    decimal: str | None = None
    labels: bool | None = None
    drop: Columns = None
    role: str | None = None
    allow: tuple[str, ...] = ()
    in_parts: bool = False

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_choice("labels", self.labels, (None, True, False))

    def entries_of_drop(self) -> list[str]:
        entries = self.drop.split(",") if isinstance(self.drop, str) else self.drop
        entries = entries if isinstance(entries, Sequence) else [] if entries is None else [entries]
        return [str(entry).strip() for entry in entries if str(entry).strip()]

    def columns_to_drop(self) -> dict[str, str]:
        """Each entry of ``drop``, and the column that it means in this file: ``y:1`` is column 1 of y alone."""
        return {entry: entry.removeprefix(f"{self.role}:") for entry in self.entries_of_drop()}

    def check_dropped(self, *readings: "Reading") -> None:
        """Raise if ``drop`` names a column that none of the files has."""
        for entry in self.entries_of_drop():
            if not any(entry in reading.dropped for reading in readings):
                files = " or ".join(reading.source for reading in readings)
                raise ValueError(f"drop names {entry!r}, but there is no such column of text or cells in {files}.")


@dataclass(frozen=True)
class Reading:
    """One way to read a file.

    Attributes:
        source: The file, as messages name it.
        values: Its numbers.
        decimal: The decimal mark that the file shows, if any.
        rank: 0 for the natural reading, and more for one that only the shapes could justify.
        warning: What the user must be told if this reading is taken.
        skipped: The rows that were passed over, which may explain a wrong shape.
        example: A row that another reading would take differently.
        columns: The number and the name, if any, that each column has in the file.
        dropped: The entries of the option ``drop`` that named a column of this file.
        stacked: Whether the file held a list of arrays, which now lie along the first dimension.
        stored: The array, if it was left in its file. ``values`` then has only its shape and dtype.
    """

    source: str
    values: Tensor
    decimal: str | None = None
    rank: int = 0
    warning: str = ""
    skipped: str = ""
    example: str = ""
    columns: tuple[tuple[int, str], ...] = ()
    dropped: frozenset[str] = frozenset()
    stacked: bool = False
    stored: StoredArray | None = None


def same_values(first: Tensor, second: Tensor) -> bool:
    """Equality, in which NaN equals NaN."""
    return first.shape == second.shape and bool(((first == second) | (first.isnan() & second.isnan())).all())


def choose(readings: list[Reading], decimal: str | None = None) -> Reading:
    """The reading of the lowest rank. Between equals ``decimal`` decides, which is the mark of a related file."""
    least = min(reading.rank for reading in readings)
    best = [reading for reading in readings if reading.rank == least]
    if len(best) > 1:
        best = [reading for reading in best if reading.decimal == decimal] or best
    chosen = best[0]
    if len(best) > 1:
        raise ValueError(
            f"{chosen.source}, {chosen.example} has two readings, as the decimal mark may be a comma or a point. "
            "Set the option decimal to ',' or '.'."
        )
    if chosen.warning:
        warnings.warn(f"{chosen.source}: {chosen.warning}", stacklevel=3)
    return chosen
