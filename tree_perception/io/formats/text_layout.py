"""How a table of points was typed: its separator, decimal mark, header and columns."""

import re
from collections import Counter
from dataclasses import dataclass

from tree_perception.core.errors import InputError
from tree_perception.io import headings
from tree_perception.io.columns import CLASS_NAMES, INTENSITY_NAMES, TIME_NAMES
from tree_perception.io.crs import REPROJECT, Reference
from tree_perception.io.text import SEPARATORS, SPACES, readings, split_row

AXES = {"x": headings.X_NAMES, "y": headings.Y_NAMES, "z": (*headings.Z_NAMES, "height", "h")}
NO_COORDINATE = re.compile(r"time|stamp|^(t|id|index|idx|no|nr|row|col|column|intensity|range|red|r)$")
LEAST_EPOCH_S = 1e8  # above any coordinate in metres or feet
NAME_THEM = "add a header line that names the columns x, y and z"
WIDTHS_WITH_INTENSITY = (4, 7)  # x y z i, and x y z i r g b
COMMENT_MARKS = "#/%"

Cells = list[str]


@dataclass(frozen=True)
class Layout:
    """How to read the rows of a table."""

    separator: str
    decimal_mark: str
    places: dict[str, int]  # of x, y, z and what else is known
    first_row: int  # lines before it are the title and header
    reference: Reference  # the units, if the header says
    warnings: list[str]


def find_layout(lines: list[str]) -> Layout:
    """Judge from the first lines of a file. The separator is the one that gives the most rows of numbers."""
    rows_by_separator = {separator: _rows_of_numbers(lines, separator) for separator in SEPARATORS}
    # `1,5 2,5 3,5` has numbers between its commas too, so those must fit better than any other.
    separator = max(SEPARATORS, key=lambda separator: (len(rows_by_separator[separator]), separator != ","))
    rows = rows_by_separator[separator]
    if not rows:
        raise InputError(
            "it is not LAS, LAZ, PCD, PLY, E57 or a bag, nor text with at least three numbers (x, y, z) to a line"
        )
    first_row, table = min(rows), list(rows.values())
    while first_row and _is_flawed_row(cells_of(lines[first_row - 1], separator), table[0]):
        first_row -= 1  # to be reported, not passed over as a title
    above = [_headings(line, separator) for line in lines[:first_row] if headings.squashed(line)]
    stated_m = headings.unit_in_comments(lines[:first_row])
    warnings: list[str] = []

    header_at = _find_header(above, len(table[0]))
    if header_at is None:
        _refuse_decimal_commas(table, separator, columns=5)
        places, units = _usual_places(table), Reference(None, stated_m)
        if above:
            _check_unknown_headings(above[-1], table[0], places, warnings)
    else:
        header, *below = above[header_at:]
        _refuse_decimal_commas(table, separator, columns=len(header))
        places = _named_places(header, table[0])
        units = _named_units(header, next(iter(below), []), stated_m)

    coordinates = [row[places[axis]] for row in table for axis in "xyz" if places[axis] < len(row)]
    return Layout(separator, _decimal_mark(coordinates), places, first_row, units, warnings)


def cells_of(line: str, separator: str) -> Cells:
    """In a cloud, a row is always one line."""
    return split_row([line], separator)[0]


def is_nan(cell: str) -> bool:
    """Whether a cell marks a missing return."""
    return cell.strip(' \t\n"+-').lower() == "nan"


def _is_number(cell: str) -> bool:
    return bool(readings(cell)) or is_nan(cell)


def _count_numbers(cells: Cells) -> int:
    return sum(map(_is_number, cells))


def _is_flawed_row(cells: Cells, good_row: Cells) -> bool:
    return len(cells) == len(good_row) and _count_numbers(cells) >= 2


def _rows_of_numbers(lines: list[str], separator: str) -> dict[int, Cells]:
    """By line index, the rows that have as many numbers as most do. A title may hold a few too."""
    rows, counts = {}, {}
    for index, line in enumerate(lines):
        if line.lstrip()[:1] in COMMENT_MARKS:
            continue
        if separator == SPACES and ", " in line:  # `1, 2, 3` is not three numbers with decimal commas
            continue
        cells = cells_of(line, separator)
        if (count := _count_numbers(cells)) >= 3:
            rows[index], counts[index] = cells, count
    if not rows:
        return {}
    [(usual, _)] = Counter(counts.values()).most_common(1)
    return {index: cells for index, cells in rows.items() if counts[index] >= usual}


def _headings(line: str, separator: str) -> Cells:
    """A header that was added by hand may have another separator than the rows."""
    line = line.lstrip(COMMENT_MARKS + " ")
    cells = cells_of(line, separator)
    if separator == SPACES or len(cells) < 3:
        cells = headings.heading_words(line)
    return [cell.strip(" \t\n\"'") for cell in cells]


def _find_header(above: list[Cells], width: int) -> int | None:
    """The index of the last of the lines above the points that names x, y and z."""
    for index, cells in reversed(list(enumerate(above))):
        if all(headings.find_column(cells[:width], names) for names in AXES.values()):
            return index
        if all(headings.find_column(cells, names) for names in (headings.LONGITUDE_NAMES, headings.LATITUDE_NAMES)):
            raise InputError(f"its columns are degrees of longitude and latitude: {REPROJECT}")
    return None


def _named_places(header: Cells, row: Cells) -> dict[str, int]:
    places = {axis: found.place for axis, names in AXES.items() if (found := headings.find_column(header, names))}
    for place, (name, value) in enumerate(zip(map(str.lower, header), row, strict=False)):
        if name in (*INTENSITY_NAMES, *CLASS_NAMES, *TIME_NAMES) and _is_number(value):
            places.setdefault(name, place)
    return places


def _named_units(header: Cells, below: Cells, stated_m: float | None) -> Reference:
    """A column's unit is in its heading, or in the line `below`, or else the one stated for the whole file."""
    units, titles = [], []
    for names in AXES.values():
        found = headings.find_column(header, names)
        assert found is not None
        under = below[found.place] if found.place < len(below) else ""
        units.append(found.metres_per_unit or headings.LENGTH_UNITS.get(headings.squashed(under)) or stated_m)
        titles.append(header[found.place])
    x_m, y_m, z_m = units
    if (x_m or 1.0) != (y_m or 1.0):
        raise InputError(f"its columns {titles[0]} and {titles[1]} differ in unit: name the same one in both headings")
    return Reference(None, x_m or y_m, z_m, by_column=True)


def _refuse_decimal_commas(table: list[Cells], separator: str, columns: int) -> None:
    """With commas both in and between the numbers, a row falls into more than `columns` whole numbers."""
    whole = all(cell.strip().lstrip("-").isdigit() for row in table for cell in row)
    if separator == "," and whole and len(table[0]) > columns:
        raise InputError("its commas may be decimal commas: separate with ;, or add a header that names every column")


def _check_unknown_headings(cells: Cells, row: Cells, places: dict[str, int], warnings: list[str]) -> None:
    """Words over each column may be a title, or headings that put x, y and z elsewhere."""
    if len(cells) != len(row) or _count_numbers(cells) or _count_numbers(row) == 3:
        return
    taken, listed = [cells[places[axis]] for axis in "xyz"], ", ".join(cells)[:200]
    if any(NO_COORDINATE.search(headings.squashed(cell)) for cell in taken):
        raise InputError(f"its headings ({listed}) do not say which columns are x, y and z: rename those three")
    warnings.append(f"Its headings ({listed}) are not known: took {', '.join(taken)} as x, y and z.")


def _usual_places(table: list[Cells]) -> dict[str, int]:
    """Without a header, the first three numbers are x, y and z, unless the first plainly is no coordinate."""
    numbers = [place for place, cell in enumerate(table[0]) if _is_number(cell)]
    if len(numbers) > 3:
        firsts = [min(readings(row[numbers[0]]).values(), default=0) for row in table if len(row) > numbers[0]]
        if firsts[0] > LEAST_EPOCH_S and firsts == sorted(firsts):
            raise InputError(f"its first column looks like a time: {NAME_THEM}")
        whole = table[0][numbers[0]].strip(' "').isdigit()
        if whole and len(firsts) > 2 and all(value == firsts[0] + step for step, value in enumerate(firsts)):
            raise InputError(f"its first column counts the points: {NAME_THEM}")
    names = ["x", "y", "z"]
    if len(numbers) in WIDTHS_WITH_INTENSITY:
        names.append("intensity")
    return dict(zip(names, numbers, strict=False))


def _decimal_mark(cells: Cells) -> str:
    """The mark that comes last in the coordinates. The other one can only group thousands."""
    examples: dict[str, str] = {}
    for cell in cells:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if cell.count(mark) == 1:
            examples.setdefault(mark, cell.strip())
    if len(examples) > 1:
        raise InputError(f"it mixes decimal marks, as in {examples[',']} and {examples['.']}: save it with one of them")
    return next(iter(examples), ".")
