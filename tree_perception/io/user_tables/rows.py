"""A file as rows of cells, once for each way in which it may be separated."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tree_perception.core.errors import InputError
from tree_perception.core.extras import require
from tree_perception.io.limits import MAX_TABLE_BYTES
from tree_perception.io.paths import leading_bytes
from tree_perception.io.text import SEPARATORS, open_text, split_row

WORKBOOK = "sheet"  # in place of a separator
XLSX_MAGIC, XLS_MAGIC = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
PADDING = " \t\n\u00a0\ufeff\x1a\0"
MOST_SHEET_ROWS, MOST_SHEET_COLUMNS = 2**20, 256


@dataclass(frozen=True)
class Row:
    """A row that is not blank, without its empty cells at the end."""

    line: int
    cells: list[str]

    def cell(self, place: int) -> str:
        """Empty beyond the row's end."""
        return self.cells[place] if place < len(self.cells) else ""


def ways_to_split(path: Path) -> list[tuple[str, Iterator[Row]]]:
    """Each separator with the rows that it gives, or each sheet of a workbook."""
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise InputError(f"over {MAX_TABLE_BYTES // 2**20} MB is too large for a table")
    if leading_bytes(path).startswith(XLS_MAGIC):
        raise InputError("it is a workbook of Excel 97-2003: save it as .xlsx or CSV")
    if leading_bytes(path).startswith(XLSX_MAGIC):
        return [(WORKBOOK, iter(rows)) for rows in _sheets(path)]
    with open_text(path) as file:
        lines = [line.replace("\0", "") for line in file]
    return [(separator, _rows(lines, separator)) for separator in SEPARATORS]


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    at = 0
    while at < len(lines):
        cells, used = split_row((lines[index] for index in range(at, len(lines))), separator)
        if row := _row(at + 1, cells):
            yield row
        at += used


def _row(line: int, cells: list[str]) -> Row | None:
    cells = [cell.strip(PADDING + '"') for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return Row(line, cells) if cells else None


def _sheets(path: Path) -> list[list[Row]]:
    openpyxl = require("openpyxl", "Reading an Excel workbook")
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which do not matter here
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                return [list(_sheet_rows(sheet)) for sheet in book.worksheets]
    except Exception as error:  # the library raises all kinds on a damaged file
        raise InputError(f"it is damaged, or not an .xlsx workbook ({error}): save it as CSV") from error


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    rows = sheet.iter_rows(max_row=MOST_SHEET_ROWS, max_col=MOST_SHEET_COLUMNS, values_only=True)
    for line, values in enumerate(rows, 1):
        # The exponent keeps a number such as 1.234 from being taken for grouped thousands.
        cells = [
            f"{value:.16e}" if isinstance(value, float) else "" if value is None else str(value) for value in values
        ]
        if row := _row(line, cells):
            yield row
