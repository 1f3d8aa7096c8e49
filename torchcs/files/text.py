"""Delimited text, as people and their programs save it.

A file is read under every delimiter and decimal mark that it could have. The readings that survive go to the caller,
who knows which shapes fit.
"""

import itertools
import math
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from torchcs.files.cells import FLAGS, INFINITE, MISSING, Line, is_comment, parse_numbers, split_cells
from torchcs.files.displays import plain_rows
from torchcs.files.labels import with_and_without_labels
from torchcs.files.layout import Layout, find_layout, last_lines
from torchcs.files.reading import Reading, ReadOptions, same_values

HOLDS_A_NUMBER = re.compile(rf"\d|\b(inf|{'|'.join(FLAGS)})\b", re.IGNORECASE)


class ParseError(ValueError):
    """Why one reading fails, and how many cells it had read by then."""

    def __init__(self, message: str, progress: int) -> None:
        super().__init__(message)
        self.progress = progress


def text_readings(source: str, text: list[str], options: ReadOptions, delimiter: str | None = None) -> list[Reading]:
    """Every defensible reading of the lines of ``text``, as a matrix. Give the delimiter if it is known."""
    blank = {row for row, line in enumerate(text, 1) if not line.strip().strip(',;|\t "')}
    lines = [(row, line) for row, line in enumerate(text, 1) if row not in blank and not is_comment(line)]
    if not any(HOLDS_A_NUMBER.search(line) for _, line in lines):
        raise ValueError(f"{source} holds no numbers.")
    lines, scale = plain_rows(source, lines)

    found: list[Reading] = []
    failures: list[ParseError] = []
    for separator, mark in _dialects(lines) if delimiter is None else itertools.product(delimiter, ".,"):
        layout = find_layout(lines, separator, options)
        try:
            found.append(_read(source, lines, layout, separator, mark, options.allow))
        except ParseError as failure:
            failures.append(failure)
            continue
        if "missing" in options.allow:
            found += _with_blanks(found.pop(), layout, {row: text[row - 1] for row in blank}, separator)
    if not found:
        raise ValueError(str(max(failures, key=lambda failure: failure.progress)))
    readings: list[Reading] = []
    for reading in [reading for reading in found if options.decimal and reading.decimal == options.decimal] or found:
        if not any(same_values(reading.values, other.values) for other in readings):
            readings.append(reading)
    readings = readings if scale == 1 else [replace(reading, values=scale * reading.values) for reading in readings]
    return [variant for reading in readings for variant in with_and_without_labels(reading, options.labels)]


def _dialects(lines: list[Line]) -> Iterator[tuple[str, str]]:
    """The pairs of delimiter and decimal mark worth trying."""
    sample = "\n".join(last_lines(lines))
    delimiters = [mark for mark in ";|\t" if mark in sample] or [" "]
    # Tabs and spaces mixed, unless the spaces group thousands.
    if delimiters == ["\t"] and re.search(r"\d +[-+\d]", sample) and not re.search(r"\d \d{3}\b", sample):
        delimiters.append(" ")
    if "," in sample:
        yield ",", "."
        if any('"' in line for _, line in lines):
            yield ",", ","
    yield from itertools.product(delimiters, ".,")


def _read(
    source: str, lines: list[Line], layout: Layout, delimiter: str, decimal: str, allow: Collection[str]
) -> Reading:
    if not layout.kept:
        raise ParseError(f"{source} has no column of numbers{' that is not dropped' * bool(layout.dropped)}.", 0)
    spaces, known = delimiter in ";|\t", {*layout.kept, *layout.left_out}
    rows: list[np.ndarray] = []
    marked, grouped, padded, example = False, False, False, ""
    for row, line in layout.body:
        cells = split_cells(line, delimiter)
        if "missing" in allow and delimiter != " ":
            cells += [""] * (layout.width - len(cells))
        for column in layout.flags.intersection(range(len(cells))):
            cells[column] = FLAGS.get(cells[column].lower(), cells[column])
        try:
            if any(cells[column] for column in set(range(len(cells))) - known):
                raise ValueError("a cell outside the table")
            numbers = [cells[column] for column in layout.kept]
            rows.append(_parse(numbers, decimal, spaces, allow))
        except (ValueError, IndexError):
            column, cause = _diagnose(cells, layout, decimal, spaces, allow)
            raise ParseError(f"{source}, row {row}{cause}", len(rows) * layout.width + column) from None
        joined = "\n".join(numbers)
        marked, grouped = marked or decimal in joined, grouped or ".,".replace(decimal, "") in joined
        padded = padded or (delimiter == "," and re.search(r"(?m)^(-0$|0\d)", joined) is not None)
        if not example and re.search("[.,]", line):
            example = f"row {row}: {_shorten(line.strip())}"

    shown = decimal if marked or grouped else {";": ",", ",": "."}.get(delimiter)
    # Nobody writes the whole numbers 05 or -0, and a point groups thousands only where semicolons are the custom.
    unlikely = (padded and not marked) or (decimal == "," and not marked and delimiter != ";")
    return Reading(
        source,
        torch.from_numpy(np.stack(rows)),
        shown,
        rank=4 * unlikely + bool(layout.warning),  # A wrong delimiter can make numbers pass for text.
        warning=layout.warning,
        skipped=_skipped(lines, layout.body),
        example=example,
        columns=tuple((column + 1, layout.names.get(column, "")) for column in layout.kept),
        dropped=layout.dropped,
    )


def _parse(cells: list[str], decimal: str, spaces: bool, allow: Collection[str]) -> np.ndarray:
    """`parse_numbers`, with NaN for missing values or with infinities, if ``allow`` says so."""
    special: dict[int, float] = {}
    for index, cell in enumerate(cells if allow else ()):
        if INFINITE.fullmatch(cell):
            special |= {index: float(cell)} if "infinite" in allow else {}
        elif "missing" in allow and (not cell or MISSING.fullmatch(cell)):
            special[index] = math.nan
    numbers = parse_numbers(["0" if i in special else cell for i, cell in enumerate(cells)], decimal, spaces)
    numbers[list(special)] = list(special.values())
    return numbers


def _with_blanks(reading: Reading, layout: Layout, blank: dict[int, str], delimiter: str) -> Iterator[Reading]:
    """The readings of a table whose blank rows may be missing values, the likeliest first.

    A row of empty cells inside the table is likely one. An empty line, or a row around the table, is likely none.
    """
    rows = [row for row, _ in layout.body]
    if len(set(rows)) < len(rows):
        yield reading
        return
    above = set(itertools.takewhile(blank.__contains__, itertools.count(rows[0] - 1, -1)))
    around = above | set(itertools.takewhile(blank.__contains__, itertools.count(rows[-1] + 1)))
    between = {row for row in blank if rows[0] < row < rows[-1]}
    with_cells = {row for row, line in blank.items() if delimiter != " " and delimiter in line}
    inside = between | above if layout.names else between
    double_spaced = len(rows) > 2 and all(row + 1 in blank for row in rows[:-1])
    doubtful = (around & with_cells) | (set() if double_spaced else between)
    cells = max(line.count(delimiter) + 1 for _, line in layout.body)
    trailing = 0 if delimiter == " " or layout.names else max(cells - layout.width, 0)
    choices = [(inside & with_cells, 0), (set(), 0), (between, 0), (between | around, trailing)]
    for rank, (kept, right) in enumerate(choices):
        every = sorted({*rows, *kept})
        values = reading.values.new_full((len(every), len(layout.kept) + right), math.nan)
        values[np.searchsorted(every, rows), : len(layout.kept)] = reading.values
        warning = reading.warning
        if rank == 0 and len(layout.kept) > 1 and (skipped := doubtful - kept):
            warning = f"{warning} row {min(skipped)} is blank, and was skipped. If it is a signal, write NaN in it."
        yield replace(reading, values=values, rank=reading.rank + rank, warning=warning.strip())


def _diagnose(cells: list[str], layout: Layout, decimal: str, spaces: bool, allow: Collection[str]) -> tuple[int, str]:
    """The first column at fault, and the rest of a message that begins with the row."""
    for column, cell in enumerate(cells, 1):
        if column - 1 in layout.left_out or (not cell and column - 1 not in layout.kept):
            continue
        with suppress(ValueError):
            _parse([cell], decimal, spaces, allow)
            continue
        if not cell:
            return column, f", column {column}: the cell is empty."
        if MISSING.fullmatch(cell):
            return column, f", column {column}: {_shorten(cell)} marks a missing or infinite value."
        if re.fullmatch(r"[-+\d.,eE]*[.,][-+\d.,eE]*", cell):
            return column, f", column {column}: {_shorten(cell)} is not a number with the decimal mark {decimal!r}."
        advice = " The option drop leaves out a column that is not data." * (len(layout.kept) > 1)
        return column, f", column {column}: {_shorten(cell)} is not a number.{advice}"
    if len(cells) == layout.width:
        return layout.width, " has a value where the other rows have none."
    cause = f" has {len(cells)} value{'s' * (len(cells) != 1)} where the table has {layout.width} columns."
    name = layout.names.get(len(cells))
    return len(cells), cause + (
        f" The column {name!r} is empty here, and the option drop leaves it out." if name else ""
    )


def _shorten(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _skipped(lines: list[Line], body: list[Line]) -> str:
    notes = []
    if len(body) < len(lines):
        row, line = lines[len(lines) - len(body) - 1]
        notes.append(f"Row {row} ({_shorten(line.strip())}) was taken as a header.")
    if gaps := sorted(set(range(body[0][0], body[-1][0])) - {row for row, _ in body}):
        notes.append(f"Row {gaps[0]} is blank or a comment, and was skipped.")
    return " ".join(notes)
