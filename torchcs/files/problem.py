"""Reading A with its measurements and signals, where each file helps to make sense of the others."""

import functools
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcs.base.checks import check_choice
from torchcs.base.memory import check_memory
from torchcs.files.arrays import Source, readings_of, split_source
from torchcs.files.reading import Columns, Reading, ReadOptions, choose


@dataclass(frozen=True)
class StoredProblem:
    """A problem from files. All its tensors have one dtype.

    Attributes:
        A: ``(m, n)``, dense or sparse, or ``(count, m, n)`` with one matrix for each signal.
        y: ``(count, m)``, or None. One signal has a count of 1.
        x: ``(count, n)``, or None.
        signals: How the files kept the signals: in ``"rows"`` or in ``"columns"``.
        decimal: The decimal mark of the files: ``"."``, or ``","`` if they are text that uses it.
    """

    A: Tensor
    y: Tensor | None
    x: Tensor | None
    signals: str
    decimal: str


def read_problem(
    A: Source,
    y: Source | None = None,
    x: Source | None = None,
    *,
    signals: str | None = None,
    decimal: str | None = None,
    labels: bool | None = None,
    dtype: torch.dtype | None = None,
    drop: Columns = None,
    missing: bool = False,
) -> StoredProblem:
    """Read a matrix and, if given, its measurements and signals. The signals come back in rows.

    Args:
        A: The matrix's file, as for ``read_array``. A file with several variables gives the one named A.
        y: The measurements' file.
        x: The signals' file.
        signals: Whether the files keep signals in ``"rows"`` or in ``"columns"``. Needed only if both shapes fit.
        decimal: As for ``read_array``. By default A's format decides for a y or x that could be either.
        labels: As for ``read_array``.
        dtype: The precision. By default it is the highest in the files. Complex data stay complex.
        drop: As for ``read_array``, in each file that has the column. ``"y:1"`` is the first column of y alone.
        missing: Let y have empty cells and missing values, which come back as NaN.
    """
    sources = {role: source for role, source in (("y", y), ("x", x)) if source is not None}
    return open_problem(A, sources, signals, ReadOptions(decimal, labels, drop, allow=("missing",) * missing), dtype)


def open_problem(
    A: Source, sources: dict[str, Source], signals: str | None, of_y: ReadOptions, dtype: torch.dtype | None = None
) -> StoredProblem:
    """`read_problem`, where ``of_y`` may let y have holes, or leave it in its file as a `StoredArray`."""
    check_choice("signals", signals, (None, "rows", "columns"))
    options, decimal = replace(of_y, role="A", allow=(), in_parts=False), of_y.decimal
    matrices = [_as_matrix(reading) for reading in readings_of(A, options)]
    candidates = {
        role: readings_of(source, replace(of_y if role == "y" else options, role=role))
        for role, source in sources.items()
    }
    # A matrix of one column is no sparse recovery problem, so its commas separate cells.
    matrices = [reading for reading in matrices if reading.values.shape[1:] != (1,)]
    if not matrices:
        raise ValueError(f"A must be a matrix, but {A} has only one column. Are A and y the wrong way round?")
    matrices = [variant for reading in matrices for variant in _with_pages(reading, candidates)]
    matrix = choose([reading for reading in matrices if _fits(reading.values, candidates, signals)] or matrices)

    chosen = {role: _choose_for(matrix, role, readings, signals, decimal) for role, readings in candidates.items()}
    options.check_dropped(matrix, *chosen.values())
    for role, reading in chosen.items():
        if split_source(sources[role]) == split_source(A) and _are_equal(reading, matrix.values):
            raise ValueError(f"A and {role} are the same array of {A}. Give {role} its own file or variable.")
    lengths = {role: _length(matrix.values, role) for role in chosen}
    counts = {len(matrix.values)} if matrix.values.ndim == 3 else None
    arrays, layout = _arrange(chosen, lengths, signals, counts)

    arrays["A"] = matrix.values
    common = functools.reduce(torch.promote_types, (each.values.dtype for each in (matrix, *chosen.values())))
    if dtype is not None:
        common = torch.promote_types(dtype, torch.complex64) if common.is_complex else dtype
    arrays = {role: array.to(common) if isinstance(array, Tensor) else array for role, array in arrays.items()}
    marks = [reading.decimal for reading in (matrix, *chosen.values()) if reading.decimal]
    return StoredProblem(arrays["A"], arrays.get("y"), arrays.get("x"), layout, marks[0] if marks else ".")


def read_signals(
    source: Source,
    length: int,
    *,
    name: str = "x",
    signals: str | None = None,
    decimal: str | None = None,
    labels: bool | None = None,
    drop: Columns = None,
) -> Tensor:
    """Read signals of a known length as ``(count, length)``. ``name`` is their variable; see ``read_problem``."""
    return open_signals(source, length, signals, ReadOptions(decimal, labels, drop, name))


def open_signals(source: Source, length: int, signals: str | None, options: ReadOptions) -> Any:
    """`read_signals`, where ``options`` may leave them in their file as a `StoredArray`."""
    check_choice("signals", signals, (None, "rows", "columns"))
    name = str(options.role)
    reading = choose(_fitting(readings_of(source, options), length, signals, f"{name} must have"))
    options.check_dropped(reading)
    return _arrange({name: reading}, {name: length}, signals, None)[0][name]


def _are_equal(reading: Reading, A: Tensor) -> bool:
    if reading.values.shape != A.shape:
        return False
    return np.array_equal(reading.values if reading.stored is None else reading.stored[()], A.to_dense())


def _as_matrix(reading: Reading) -> Reading:
    if reading.values.ndim not in (2, 3):
        hint = " Are A and y the wrong way round?" * (reading.values.ndim == 1)
        raise ValueError(f"A must be a matrix, but {reading.source} has shape {tuple(reading.values.shape)}.{hint}")
    return reading


def _with_pages(matrix: Reading, candidates: dict[str, list[Reading]]) -> list[Reading]:
    """MATLAB keeps one matrix for each signal as (m, n, count). The number of signals tells it from (count, m, n)."""
    if matrix.values.ndim == 2 or matrix.stacked or not candidates:
        return [matrix]
    pages = replace(matrix, values=matrix.values.permute(2, 0, 1))
    first, second = (pages, matrix) if split_source(matrix.source)[0].suffix.lower() == ".mat" else (matrix, pages)
    return [first, replace(second, rank=1)]


def _length(A: Tensor, role: str) -> int:
    return A.shape[-2] if role == "y" else A.shape[-1]


def _shapes(reading: Reading, length: int, signals: str | None) -> dict[str, tuple[int, ...]]:
    """The layouts in which the file holds signals of this length, each with the shape of its batch."""
    shape, signals = tuple(reading.values.shape) or (1,), "rows" if reading.stacked else signals
    if shape in ((length,), (1, length), (length, 1)):
        return {"rows": (1,), "columns": (1,)}
    fitting = {"rows": shape[:-1]} if shape[-1] == length else {}
    # A cube has its bands first only if they cannot be last, or if the user says so.
    if shape[0] == length and (len(shape) == 2 or not fitting or signals == "columns"):
        fitting["columns"] = shape[1:]
    return {layout: batch for layout, batch in fitting.items() if signals in (None, layout)}


def _fits(A: Tensor, candidates: dict[str, list[Reading]], signals: str | None) -> bool:
    return all(
        any(
            A.ndim == 2 or batch == A.shape[:1]
            for reading in readings
            for batch in _shapes(reading, _length(A, role), signals).values()
        )
        for role, readings in candidates.items()
    )


def _fitting(readings: list[Reading], length: int, signals: str | None, needs: str, hint: str = "") -> list[Reading]:
    if fitting := [reading for reading in readings if _shapes(reading, length, signals)]:
        return fitting
    reading = min(readings, key=lambda reading: reading.rank)
    place = f"each of its {signals}" if signals else "each row or in each column"
    message = f"{reading.source} has shape {tuple(reading.values.shape)}, but {needs} {length} entries in {place}."
    raise ValueError(" ".join(filter(None, [message, reading.skipped, hint])))


def _choose_for(
    matrix: Reading, role: str, readings: list[Reading], signals: str | None, decimal: str | None
) -> Reading:
    m, n = matrix.values.shape[-2:]
    transposed = any(_shapes(reading, n if role == "y" else m, signals) for reading in readings)
    hint = "Is A transposed?" if transposed else matrix.skipped and f"In {matrix.source}: {matrix.skipped}"
    needs = f"A in {matrix.source} is {m}×{n}, so {role} must have"
    fitting = _fitting(readings, _length(matrix.values, role), signals, needs, hint)
    reading = choose(fitting, matrix.decimal)
    rival = any(other.decimal != reading.decimal and other.rank <= reading.rank for other in fitting)
    # Whole measurements of a matrix of fractions are odd enough to be decimal commas after all.
    odd = rival and reading.decimal == "." and bool((matrix.values != matrix.values.real.round()).any())
    unlike = reading.example and {reading.decimal, matrix.decimal} == {".", ","}
    if (odd or unlike) and decimal is None:
        message = (
            f"was read with the decimal mark {reading.decimal!r}. Set the option decimal to confirm or change that."
        )
        warnings.warn(f"{reading.source}, {reading.example} {message}", stacklevel=3)
    return reading


def _arrange(
    readings: dict[str, Reading], lengths: dict[str, int], signals: str | None, counts: set[int] | None
) -> tuple[dict[str, Any], str]:
    """The signals of each file in rows, all with one count, and the layout of the first file."""
    shapes = {role: _shapes(reading, lengths[role], signals) for role, reading in readings.items()}
    batches = [set(options.values()) for options in shapes.values()]
    if counts:
        batches.append({(count,) for count in counts})
    common = set.intersection(*batches) if batches else set()
    if batches and not common:
        found = [f"{readings[role].source} has {min(map(_count, shapes[role].values()))}" for role in readings]
        found += [f"A has a matrix for each of {count}" for count in counts or ()]
        raise ValueError(f"The numbers of signals differ: {', and '.join(found)}.")

    fitting = {role: [key for key, batch in shapes[role].items() if batch in common] for role in readings}
    # A square file follows the other one, if that leaves no choice.
    unstacked = [layouts for role, layouts in fitting.items() if not readings[role].stacked]
    settled = next((layouts[0] for layouts in unstacked if len(layouts) == 1), signals)
    arrays: dict[str, Any] = {}
    for role, reading in readings.items():
        values = reading.values
        if reading.stored is None:
            size = values.numel() * values.element_size()
            check_memory(size, f"The signals in {reading.source}", "Split the file.")
            values = values.to_dense()
        layout = fitting[role][0] if len(fitting[role]) == 1 else settled
        if values.numel() == lengths[role]:
            arrays[role] = values.reshape(1, -1)
        elif layout is None:
            raise ValueError(
                f"{reading.source} is square, so its signals may be in rows or in columns. "
                "Set the option signals to rows or columns."
            )
        elif layout == "rows":
            arrays[role] = reading.stored or values
        else:
            order = (*range(1, values.ndim), 0)
            arrays[role] = reading.stored.transpose(order) if reading.stored else values.permute(order).contiguous()
    first = next(iter(readings.values()), None)
    in_a_column = first is not None and first.values.ndim == 2 and first.values.shape[0] > 1
    if first is not None and first.stacked:  # MATLAB's signals are columns, and torch's are rows.
        in_a_column = split_source(first.source)[0].suffix.lower() == ".mat"
    return arrays, settled or ("columns" if in_a_column else "rows")


def _count(batch: tuple[int, ...]) -> int:
    return torch.Size(batch).numel()
