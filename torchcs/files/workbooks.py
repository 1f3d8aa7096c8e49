"""A sheet of an Excel workbook, as lines of text with tabs between the cells."""

import contextlib
import datetime
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchcs.base.memory import check_memory
from torchcs.files.cells import NUMERIC, PLAIN
from torchcs.files.variables import Pick, Unreadable

WORKBOOKS = (".xlsx", ".xlsm")


def sheet_lines(path: Path, pick: Pick) -> list[str]:
    """The rows of the sheet that ``pick`` chooses. A formula gives the value that was saved with it."""
    with zipfile.ZipFile(path) as archive:
        check_memory(4 * sum(entry.file_size for entry in archive.infolist()), f"Reading {path}")
    with _sheets(path, values=True) as sheets:
        name = pick(sheets)
        rows = list(sheets[name].iter_rows())
    # Programs that write formulas without computing them leave no value, and the cell would pass for empty.
    unset = {(i, j) for i, row in enumerate(rows) for j, cell in enumerate(row) if _may_be_formula(cell)}
    if unset:
        with _sheets(path, values=False) as sheets:
            for i, row in enumerate(sheets[name].iter_rows()):
                if cell := next((c for j, c in enumerate(row) if c.data_type == "f" and (i, j) in unset), None):
                    cause = "the formula has no saved value. Open the workbook in a spreadsheet program and save it."
                    raise Unreadable(f"{path}, cell {cell.coordinate}: {cause}")
    # A sheet stores no cells for an empty row, but it is a row of the table all the same.
    return ["\t".join(_spell(cell.value) for cell in row) or "\t" for row in rows]


@contextlib.contextmanager
def _sheets(path: Path, values: bool) -> Iterator[dict[str, Any]]:
    """The sheets that hold numbers, with the values of their formulas or with the formulas themselves."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which hold no data
        with contextlib.closing(openpyxl.load_workbook(path, read_only=True, data_only=values)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs state a wrong size, which would cut off cells.
            yield {sheet.title: sheet for sheet in book.worksheets if any(map(_has_number, sheet.values))}


def _has_number(row: tuple[Any, ...]) -> bool:
    return any(isinstance(value, int | float) or NUMERIC.match(_spell(value)) for value in row)


def _may_be_formula(cell: Any) -> bool:
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")


def _spell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.17e}"  # With an exponent, the point cannot be taken to group thousands.
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).translate(PLAIN).replace('"', " ").split())
