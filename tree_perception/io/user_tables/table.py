"""Finding a table's header and rows among titles, units and totals, and reading its columns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.io.crs import Frame
from tree_perception.io.headings import LENGTH_UNITS, Found, find_column, squashed
from tree_perception.io.paths import existing, named
from tree_perception.io.text import SPACES, SPREADSHEET_ERROR, readings
from tree_perception.io.user_tables.rows import Row, ways_to_split

TITLE_ROWS = 60  # the header is looked for among so many
NO_VALUE = {"", "na", "nan", "null", "none", "nd"}  # squashed, so that "-", "?" and "#N/A" are among them
NO_DATA_NUMBERS = (-9999.0, -999.0)
TOTALS = re.compile(r"(grand|sub)?totals?|sum(m[ae])?|mean|average|count|yhteensa|keskiarvo|totalt|medel|gesamt|mittel")
WITH_UNIT = re.compile(r"(?P<number>.*\d)\s*(?P<unit>[a-zA-Z][a-zA-Z -]*)\.?")


@dataclass(frozen=True)
class Column:
    """A column to look for."""

    name: str
    headings: tuple[str, ...]  # the best first; only lower-case letters and digits, and without a unit
    required: bool = False  # a number that every row must have
    text: bool = False


@dataclass(frozen=True)
class Table:
    """The columns that were found, by name, with one entry for each row."""

    lines: list[int]  # where each row is in the file
    numbers: dict[str, Floats]  # as typed; NaN where there is none
    metres_per_unit: dict[str, float]  # of the columns whose heading or cells name a length's unit
    texts: dict[str, list[str]]
    headings: dict[str, str]  # as typed
    unused: list[str]  # the other headings
    warnings: list[str] = field(default_factory=list)

    def metres(self, name: str, otherwise: float = 1.0) -> Floats:
        """A column of lengths in metres; all NaN if it is absent. `otherwise` is the unit, in m, if none is named."""
        return self.numbers.get(name, np.full(len(self.lines), np.nan)) * self.metres_per_unit.get(name, otherwise)


class MissingColumnsError(InputError):
    """No row of the file names the required columns."""


@dataclass(frozen=True)
class _Layout:
    separator: str
    header: Row | None
    found: dict[str, Found]
    rows: Iterator[Row]  # those after the header


def read_table(
    path: str | Path, columns: Sequence[Column], headerless: bool = False, frame: Frame | None = None
) -> Table:
    """Read CSV of any dialect, text columns, a workbook or a GIS file. Raises InputError where it cannot be sure.

    The points of a GIS file become the columns x and y, in the coordinates of `frame`.
    With `headerless`, a file that has only numbers is taken to have `columns` in their order.
    """
    path = existing(path)
    warnings: list[str] = []
    with named(path):
        layout = _find_layout(ways_to_split(path, frame or Frame(), warnings), columns, headerless)
        units = {name: found.metres_per_unit for name, found in layout.found.items() if found.metres_per_unit}
        rows = _data_rows(layout, [column.name for column in columns if column.required], units, warnings)
        lines = [row.line for row in rows]
        titles = layout.header.cells if layout.header else []
        headings = {name: titles[found.place] if titles else name for name, found in layout.found.items()}

        texts, typed = {}, {}
        for column in columns:
            if column.name not in layout.found:
                continue
            cells = [row.cell(layout.found[column.name].place) for row in rows]
            if column.text:
                texts[column.name] = cells
            else:
                typed[column.name] = _Typed(headings[column.name], cells, lines, column.required)

        marks = {mark for column in typed.values() for mark in column.marks}
        if not marks:  # spreadsheets separate with semicolons where the comma is the decimal mark
            marks = {"," if layout.separator == ";" else "."}
        numbers = {name: column.values(marks, warnings) for name, column in typed.items()}
    units |= {name: column.unit for name, column in typed.items() if column.unit}
    unused = [title for title in titles if title and title not in headings.values()]
    return Table(lines, numbers, units, texts, headings, unused, [f"{path.name}: {text}" for text in warnings])


def _find_layout(ways: list[tuple[str, Iterator[Row]]], columns: Sequence[Column], headerless: bool) -> _Layout:
    """The separator and the row that name the most columns, the required ones among them."""
    required = [column for column in columns if column.required]
    headed, bare, widest = [], [], Row(0, [])
    for separator, rows in ways:
        first = list(islice(rows, TITLE_ROWS))
        for index, row in enumerate(first):
            if separator == SPACES and row.cells[0] == "#":  # the mark of a comment is no column
                row = Row(row.line, row.cells[1:])
            if all(find_column(row.cells, column.headings) for column in required):
                found = {column.name: at for column in columns if (at := find_column(row.cells, column.headings))}
                headed.append(_Layout(separator, row, found, chain(first[index + 1 :], rows)))
        start = next((row.cells for row in first if not _is_comment(row)), [])
        if headerless and len(start) >= len(required) and all(map(readings, start)):
            in_order = {column.name: Found(place, None) for place, column in enumerate(columns[: len(start)])}
            bare.append(_Layout(separator, None, in_order, chain(first, rows)))
        widest = max([widest, *first[:5]], key=lambda row: len(row.cells))
    if headed or bare:
        return max(headed, key=lambda layout: len(layout.found)) if headed else bare[0]
    wanted = ", ".join(column.name for column in required)
    has = f"its first rows have {', '.join(widest.cells)[:200]!r}" if widest.cells else "it is empty"
    raise MissingColumnsError(f"it needs a header that names the columns {wanted}, but {has}")


def _data_rows(layout: _Layout, required: list[str], units: dict[str, float], warnings: list[str]) -> list[Row]:
    """The rows that have the required numbers. A row of units is added to `units`."""
    rows: list[Row] = []
    left_out = []
    for row in _without_row_names(layout, [row for row in layout.rows if not _is_comment(row)]):
        needed = [row.cell(layout.found[name].place) for name in required]
        first_word = next(filter(None, map(squashed, row.cells)), "")
        if TOTALS.fullmatch(first_word) or (layout.header and row.cells == layout.header.cells):
            continue
        if not any(map(str.isdigit, "".join(needed))):
            named_units = {name: LENGTH_UNITS.get(squashed(row.cell(at.place))) for name, at in layout.found.items()}
            if not rows and any(named_units.values()):
                units.update({name: unit for name, unit in named_units.items() if unit})
            elif first_word:
                left_out.append(row)
        elif any(not cell[:1].isdigit() and squashed(cell) in NO_VALUE for cell in needed):
            left_out.append(row)
        else:
            _require_fit(row, layout, rows[0] if rows else row)
            rows.append(row)
    if left_out:
        counted = "1 row" if len(left_out) == 1 else f"{len(left_out)} rows"
        warnings.append(f"Left out {counted} without {' or '.join(required)}, from line {left_out[0].line}.")
    return rows


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    is_cell = len(row.cells) > 1 and (first[1:].isdigit() or SPREADSHEET_ERROR.match(first))
    return first.startswith(("#", "%", "//", "```")) and not is_cell


def _without_row_names(layout: _Layout, rows: list[Row]) -> list[Row]:
    """R's `write.table` numbers the rows in a first column that has no heading."""
    width = len(layout.header.cells) if layout.header else 0
    numbered = all(row.cells[0] == str(n) and len(row.cells) == width + 1 for n, row in enumerate(rows, 1))
    return [Row(row.line, row.cells[1:]) for row in rows] if numbered and width and layout.separator != "," else rows


def _require_fit(row: Row, layout: _Layout, first: Row) -> None:
    """Refuse a row whose cells may have slipped under the wrong headings."""
    width, count = len((layout.header or first).cells), len(row.cells)
    if layout.separator == SPACES and count != width:
        raise InputError(f"line {row.line} has {count} cells for {width} columns: separate them with ; or tabs")
    if layout.separator == "," and count > width:
        raise InputError(f"line {row.line} has {count} cells for {width} columns: with decimal commas, separate with ;")


class _Typed:
    """A column of numbers as they were typed, perhaps each with its unit."""

    def __init__(self, heading: str, cells: list[str], lines: list[int], required: bool) -> None:
        self._heading, self._cells, self._lines, self._required = heading, cells, lines, required
        self._readings, self._units = [readings(cell) for cell in cells], np.full(len(cells), np.nan)
        for index, cell in enumerate(cells):
            if cell and not self._readings[index] and (parts := WITH_UNIT.fullmatch(cell[:100])):
                self._units[index] = LENGTH_UNITS.get(squashed(parts["unit"]), np.nan)
                self._readings[index] = readings(parts["number"]) if np.isfinite(self._units[index]) else {}
        self.unit = next(iter(self._units[np.isfinite(self._units)].tolist()), None)
        self.marks = {mark for values in self._readings if len(values) == 1 for mark in values}

    def values(self, table_marks: set[str], warnings: list[str]) -> Floats:
        """The numbers, in `unit` where cells name one. `table_marks` are the decimal marks that the table shows."""
        values = np.array([self._value(index, table_marks) for index in range(len(self._cells))], float)
        values[np.isinf(values)] = np.nan
        if not self._required:  # beside a measure, brackets mark a doubt and not a sign
            values[[cell.startswith("(") for cell in self._cells]] = np.nan
        flawed = [i for i in np.flatnonzero(np.isnan(values)).tolist() if squashed(self._cells[i]) not in NO_VALUE]
        if flawed and self._required:
            raise InputError(f"{self._where(flawed[0])}, which is not a number")
        if flawed:
            warnings.append(f"Took {len(flawed)} of the cells as unknown: {self._where(flawed[0])}.")
        if not self._required:
            values[np.isin(values, NO_DATA_NUMBERS)] = np.nan
        return values * np.nan_to_num(self._units / (self.unit or 1), nan=1)

    def _value(self, index: int, table_marks: set[str]) -> float:
        values = self._readings[index]
        if len(values) < 2 or len(set(values.values())) < 2:
            return next(iter(values.values()), np.nan)
        if len(self.marks) == 1:
            return values[min(self.marks)]
        mark = "," if "," in self._cells[index] else "."
        if not self.marks and table_marks == {mark}:
            return values[mark]
        either = " or ".join(f"{value:g}" for value in sorted(values.values()))
        raise InputError(f"{self._where(index)}, which may be {either}: use one decimal mark, and no thousands marks")

    def _where(self, index: int) -> str:
        return f"line {self._lines[index]} has {self._cells[index][:40]!r} under {self._heading}"
