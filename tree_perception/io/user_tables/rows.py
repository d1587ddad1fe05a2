"""A file as rows of cells, once for each way in which it may be separated."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tree_perception.core.errors import InputError
from tree_perception.core.extras import require
from tree_perception.io.crs import Frame
from tree_perception.io.headings import LATITUDE_NAMES, LONGITUDE_NAMES, find_column
from tree_perception.io.limits import MAX_TABLE_BYTES
from tree_perception.io.paths import leading_bytes
from tree_perception.io.text import SEPARATORS, open_text, split_row
from tree_perception.io.user_shapes import is_gis_file, read_shapes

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


def ways_to_split(path: Path, frame: Frame, notes: list[str]) -> list[tuple[str, Iterator[Row]]]:
    """Each separator with the rows that it gives, each sheet of a workbook, or each kind of point in a GIS file."""
    if is_gis_file(path):
        return [(WORKBOOK, iter(rows)) for rows in _point_tables(path, frame, notes)]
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
        if row := _row(line, list(map(_as_text, values))):
            yield row


def _point_tables(path: Path, frame: Frame, notes: list[str]) -> list[list[Row]]:
    """One for all points with the same fields. Their place in `frame` comes first, and overrules any field."""
    import shapely

    shapes, tables = read_shapes(path, frame, points_only=True), dict[tuple[str, ...], list[Row]]()
    notes += [warning.removeprefix(f"{path.name}: ") for warning in shapes.warnings]
    places = shapely.get_coordinates(shapely.centroid([point.shape for point in shapes.features])).tolist()
    for line, (point, place) in enumerate(zip(shapes.features, places, strict=True), 1):
        if (names := tuple(point.fields)) not in tables:
            others = ["" if find_column([name], LONGITUDE_NAMES + LATITUDE_NAMES) else name for name in names]
            tables[names] = [Row(0, ["x (m)", "y (m)", *others])]
        tables[names].append(Row(line, [_as_text(value).strip() for value in (*place, *point.fields.values())]))
    return list(tables.values())


def _as_text(value: Any) -> str:
    """The exponent keeps a number such as 1.234 from being taken for grouped thousands."""
    if isinstance(value, float):
        return f"{value:.16e}"
    return "" if value is None else str(value)
