"""Where the numbers of a table are: below its titles, names and units, and beside its columns of text."""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import NamedTuple

from torchcs.files.cells import DATE, FLAGS, MISSING, Line, is_word, split_cells
from torchcs.files.labels import LABEL_NAME
from torchcs.files.reading import ReadOptions

# Units that begin as a number does.
UNIT = re.compile(r"[\[(](1|10\^.*)[\])]|[\[(]?1/[^\W\d].*|10\^.*|[\d.,]+ ?([nµμu]m|cm\^?-1|[kMG]?Hz|k?eV|ms)")
NOTES = re.compile(r"(note|comment|remark)s?", re.IGNORECASE)
TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
STARTS_AS_NUMBER = re.compile(r"[-+]?[.,]?\d")


class Layout(NamedTuple):
    """The parts of a table. Columns count from 0.

    Attributes:
        body: The rows of numbers.
        width: The number of columns, apart from any notes at the right.
        kept: The columns of numbers.
        flags: Those of them that hold True and False.
        left_out: The columns of text, and those that the user drops. Any others must be empty.
        names: What the header calls each column.
        dropped: The entries of the option ``drop`` that named a column.
        warning: What the user must be told of the columns that were left out.
    """

    body: list[Line]
    width: int
    kept: list[int]
    flags: set[int]
    left_out: set[int]
    names: dict[int, str]
    dropped: frozenset[str]
    warning: str


def last_lines(lines: list[Line]) -> list[str]:
    """Some lines that are too far down to be titles."""
    return [line for _, line in lines[-min(20, max(1, len(lines) // 2)) :]]


def find_layout(lines: list[Line], delimiter: str, options: ReadOptions) -> Layout:
    """The layout that the lines have if ``delimiter`` separates their cells."""
    last = [split_cells(line, delimiter) for line in last_lines(lines)]
    width = Counter(map(len, last)).most_common(1)[0][0]
    numeric = {column for cells in last for column, cell in enumerate(cells) if _is_number(cell)}
    headers = _headers(lines, last, numeric, width, delimiter, options.allow)
    body, header = lines[len(headers) :], headers[-1] if headers else []

    # An empty column is a margin only if it is empty in several rows and has no name. Otherwise it is a hole.
    margin = min(map(_indent, [*last, split_cells(body[0][1], delimiter)])) if len(body) > 1 else 0
    if "missing" in options.allow and delimiter != " ":
        rows = [split_cells(line, delimiter) for _, line in body]
        margin, width = min(map(_indent, [header, *rows])), max(map(len, rows))
    if delimiter != " " and len(header) >= width > 1:
        margin, width = min(margin, _indent(header)), len(header)

    flags, texts = _other_columns(body, delimiter, numeric, margin)
    names = _names(headers, width, margin in texts)
    asked = {
        entry: column
        for entry, wanted in options.columns_to_drop().items()
        for column in range(max([width, *(text + 1 for text in texts)]))
        if wanted.casefold() in (str(column + 1), names.get(column, "").casefold())
    }
    unannounced = {*asked.values()}
    unannounced |= {column for column, name in names.items() if NOTES.fullmatch(name) and column not in numeric | flags}
    if len(header) == width > margin + 1 and not header[margin] and all(header[margin + 1 :]):
        unannounced.add(margin)  # the index that pandas and R write under an empty corner
    elif margin in texts and _are_row_names(texts[margin]):
        unannounced.add(margin)
    left_out = unannounced | texts.keys()
    warning = ""
    if announced := [names.get(column, str(column + 1)) for column in sorted(texts.keys() - unannounced)]:
        listed = ",".join(announced)
        warning = f"the text in column {listed} was left out. If that is right, set the option drop to {listed}."
    if len(body) > 1 and margin in texts and TOTAL.fullmatch(texts[margin][-1]):
        warning = f"{warning} the row {texts[margin][-1]!r} was taken as data. If it is a summary, remove it.".strip()
    if "missing" in options.allow and margin in texts and len(header) == margin + 1:
        warning = f"{warning} the row {header[-1]!r} was taken as a title. If it is a signal, write NaN in it.".strip()
    kept = [column for column in range(margin, width) if column not in left_out]
    return Layout(body, width, kept, flags, left_out, names, frozenset(asked), warning)


def _headers(
    lines: list[Line], last: list[list[str]], numeric: set[int], width: int, delimiter: str, allow: Collection[str]
) -> list[list[str]]:
    """The cells of the rows above the numbers: titles, names and units."""
    margin = min(map(_indent, last))
    named = all(len(cells) > margin + 1 and is_word(cells[margin]) for cells in last)
    flags = {column for cells in last for column, cell in enumerate(cells) if cell.lower() in FLAGS} - numeric
    # Above fractions, a 1 among words is the unit of a pure number, or the name of a constant column.
    fractions = any(re.search(r"[.,]\d", cell) for cells in last for cell in cells)
    # Where rows hold text as well, their width varies, and only a shorter row can be a title.
    mixed = any(
        cell and column not in numeric for cells in last for column, cell in enumerate(cells) if column > margin
    )
    headers: list[list[str]] = []
    for index, (_, line) in enumerate(lines[:-1]):
        cells = split_cells(line, delimiter)
        filled = {column: cell for column, cell in enumerate(cells) if cell}
        words = {column for column, cell in filled.items() if is_word(cell) or UNIT.fullmatch(cell)}
        words -= {column for column in words & flags if filled[column].lower() in FLAGS}
        others = [cell for column, cell in filled.items() if column not in words]
        units = bool(words & numeric) and all(MISSING.fullmatch(cell) or (cell == "1" and fractions) for cell in others)
        dashes = "missing" not in allow and all(set(cell) == {"-"} for cell in filled.values())  # no units, or a rule
        noted = delimiter != " " and bool(numeric) and numeric <= filled.keys() - words  # a row of numbers and a note
        wordy = len(words) >= len(others) or (not named and min(filled, default=0) in words)
        title = (len(cells) < min(map(len, last)) if mixed else len(cells) != width) and wordy and not noted
        below = [split_cells(later, delimiter)[margin:] for _, later in lines[index + 1 : index + 4]]
        numbered = not any(cells[:margin]) and _numbers_columns(cells[margin:], below)
        if not (not others or units or (dashes and headers) or title or numbered):
            break
        headers.append(cells)
    if "missing" in allow and named and len(headers) > 1 and len(headers[-1]) == margin + 1 < len(headers[-2]):
        headers.pop()  # the name of a first row that has no values
    return headers


def _numbers_columns(cells: list[str], below: list[list[str]]) -> bool:
    """Whether the cells are a corner above an index, and then numbers that name columns, as pandas writes them."""
    corner = list(itertools.takewhile(lambda cell: not cell or is_word(cell), cells))
    names, index = cells[len(corner) :], [row[0] if row else "" for row in below]
    steps, counted = _steps(names), bool(names) and names == [str(count) for count in range(len(names))]
    if not corner or not (counted or (len(steps) > 1 and (min(steps) > 0 or max(steps) < 0))):
        return False
    if all(map(_is_text, index)):
        return not corner[0]  # Beside a word they may be the values of a row, which `labels` decides.
    if all(cell.isdecimal() for cell in index) and (counted or LABEL_NAME.fullmatch(corner[0])):
        return True
    rises = _steps(index)
    return rises == [1] or (len(rises) > 1 and rises[0] > 0 and math.isclose(*rises, rel_tol=0.01))


def _steps(cells: list[str]) -> list[float]:
    """The differences between the cells, or none unless all are plain numbers."""
    try:
        return [b - a for a, b in itertools.pairwise(float(cell.replace(",", ".")) for cell in cells)]
    except ValueError:
        return []


def _other_columns(
    body: list[Line], delimiter: str, numeric: set[int], first: int
) -> tuple[set[int], dict[int, list[str]]]:
    """The columns of True and False, and those of text with their cells."""
    columns = defaultdict(list)
    for _, line in body:
        cells = split_cells(line, delimiter)
        for column in set(range(len(cells))) - numeric:
            if cells[column] and not MISSING.fullmatch(cells[column]):
                columns[column].append(cells[column])
    flags = {column for column, cells in columns.items() if all(cell.lower() in FLAGS for cell in cells)}
    # A lone word among the numbers of a single row is a slip, and "3 volts" is a number that cannot be read.
    return flags, {
        column: cells
        for column, cells in columns.items()
        if column not in flags and all(map(_is_text, cells))
        if column == first or (len(body) > 1 and not _are_quantities(cells))
    }


def _names(headers: list[list[str]], width: int, has_row_names: bool) -> dict[int, str]:
    """Of the last two header rows, the upper one names the columns if it is as wide as the table."""
    for cells in headers[-2:]:
        if len(cells) >= width:
            return {column: cell for column, cell in enumerate(cells) if cell}
    if headers and has_row_names and len(headers[-1]) == width - 1:  # R leaves out the corner.
        return dict(enumerate(headers[-1], 1))
    return {}


def _are_row_names(cells: list[str]) -> bool:
    """Words that repeat are more likely a category, which the user may take to be part of the data."""
    return len(set(cells)) == len(cells) and not _are_quantities(cells)


def _are_quantities(cells: list[str]) -> bool:
    return 2 * sum(bool(STARTS_AS_NUMBER.match(cell)) and not DATE.fullmatch(cell) for cell in cells) > len(cells)


def _is_text(cell: str) -> bool:
    return is_word(cell) or bool(DATE.fullmatch(cell))


def _is_number(cell: str) -> bool:
    """Also true of a damaged one."""
    return bool(cell) and not _is_text(cell) and not MISSING.fullmatch(cell)


def _indent(cells: list[str]) -> int:
    return next((column for column, cell in enumerate(cells) if cell), 0)
