"""Working out how a table of points was typed: its separator, decimal mark, header and columns."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from tree_perception.core.errors import InputError
from tree_perception.io import headings
from tree_perception.io.columns import CLASS_NAMES, INTENSITY_NAMES, TIME_NAMES
from tree_perception.io.crs import REPROJECT, Reference
from tree_perception.io.text import readings

SEPARATORS = (";", "\t", "|", None, ",")  # None is any white space; of those that fit equally, the first wins
AXES = {"x": headings.X_NAMES, "y": headings.Y_NAMES, "z": (*headings.Z_NAMES, "height", "h")}
NO_COORDINATE = re.compile(r"time|stamp|^(t|id|index|idx|no|nr|row|col|column|intensity|range|red|r)$")
LEAST_EPOCH_S = 1e8  # above any coordinate in metres or feet
NAME_THEM = "add a header line that names the columns x, y and z"
WIDTHS_WITH_INTENSITY = (4, 7)  # x y z i, and x y z i r g b


@dataclass(frozen=True)
class Layout:
    """How to read the rows of a table."""

    separator: str | None
    decimal_mark: str
    places: dict[str, int]  # of x, y, z and what else is known
    first_row: int  # lines before it are the title and header
    reference: Reference  # the units, if the header says
    warnings: tuple[str, ...] = ()


def split_row(line: str, separator: str | None) -> list[str]:
    """The cells of a line."""
    if separator is None:
        return line.split()
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def find_layout(lines: list[str]) -> Layout:
    """Judge from the first lines of a file."""
    separator = max(SEPARATORS, key=lambda separator: len(_rows_of_numbers(lines, separator)))
    rows = _rows_of_numbers(lines, separator)
    if not rows:
        raise InputError(
            "it is not LAS, LAZ, PCD, PLY, E57 or a bag, nor text with at least three numbers (x, y, z) to a line"
        )
    first_row, table = min(rows), list(rows.values())
    while first_row and _is_flawed_row(split_row(lines[first_row - 1], separator), table[0]):
        first_row -= 1  # to be reported, not passed over as a title
    warnings: tuple[str, ...] = ()
    titles = [cells for line in reversed(lines[:first_row]) if (cells := _headings(line, separator))]
    for index, cells in enumerate(titles):
        if header := _read_header(cells, titles[index - 1] if index else [], separator, table[0]):
            places, units = header
            break
    else:
        if separator == "," and all(len(row) >= 6 and _all_whole(row) for row in table):
            raise InputError("its commas may be decimal commas: separate with ;, or add a header that names x, y and z")
        places, units = _usual_places(table), Reference()
        warnings = _unknown_header(titles[0] if titles else [], table[0], places)
    units = units if units != Reference() else Reference(None, headings.unit_in_comments(lines[:first_row]))
    cells = [row[places[axis]] for row in table for axis in "xyz" if places[axis] < len(row)]
    return Layout(separator, _decimal_mark(cells), places, first_row, units, warnings)


def is_nan(cell: str) -> bool:
    """Whether a cell marks a missing return."""
    return cell.strip(' \t\n"+-').lower() == "nan"


def _is_number(cell: str) -> bool:
    return bool(readings(cell)) or is_nan(cell)


def _is_flawed_row(cells: list[str], good_row: list[str]) -> bool:
    return len(cells) == len(good_row) and sum(map(_is_number, cells)) >= 2


def _all_whole(row: list[str]) -> bool:
    return all(cell.strip().lstrip("-").isdigit() for cell in row)


def _rows_of_numbers(lines: list[str], separator: str | None) -> dict[int, list[str]]:
    """By line index, the rows with the commonest count of numbers, or with more."""
    rows = {index: split_row(line, separator) for index, line in enumerate(lines) if line.lstrip()[:1] not in "#/%"}
    if separator != ",":  # "1, 2, 3" is not three numbers with decimal commas
        rows = {index: row for index, row in rows.items() if not any(cell.rstrip().endswith(",") for cell in row)}
    counts = {index: count for index, row in rows.items() if (count := sum(map(_is_number, row))) >= 3}
    if not counts:
        return {}
    usual = Counter(counts.values()).most_common(1)[0][0]
    widths = {len(rows[index]) for index, count in counts.items() if count == usual}
    return {index: rows[index] for index, count in counts.items() if count >= usual or len(rows[index]) in widths}


def _headings(line: str, separator: str | None) -> list[str]:
    cells = split_row(line := line.lstrip("#/% "), separator)
    cells = headings.heading_words(line) if separator is None or len(cells) < 3 else cells
    return [cell.strip(" \t\n\"'") for cell in cells] if headings.squashed(line) else []


def _read_header(
    cells: list[str], below: list[str], separator: str | None, row: list[str]
) -> tuple[dict[str, int], Reference] | None:
    """The columns and units that `cells` name, if they are a header. The line `below` may have the units."""
    axes = {axis: found for axis, names in AXES.items() if (found := headings.find_column(cells, names))}
    if len(axes) < 3:
        if all(headings.find_column(cells, names) for names in (headings.LONGITUDE_NAMES, headings.LATITUDE_NAMES)):
            raise InputError(f"its columns are degrees of longitude and latitude: {REPROJECT}")
        return None
    places = {axis: found.place for axis, found in axes.items()}
    if max(places.values()) >= len(row):
        return None
    if separator == "," and len(row) > len(cells) and _all_whole(row):
        raise InputError("its rows have more cells than its header: if they use decimal commas, separate with ;")
    for place, (name, value) in enumerate(zip(map(str.lower, cells), row, strict=False)):
        if name in (*INTENSITY_NAMES, *CLASS_NAMES, *TIME_NAMES) and _is_number(value):
            places.setdefault(name, place)
    x, y, z = (
        found.metres_per_unit or headings.LENGTH_UNITS.get(headings.squashed("".join(below[found.place :][:1])))
        for found in axes.values()
    )
    if x and y and x != y:
        raise InputError(f"its columns {cells[places['x']]} and {cells[places['y']]} differ in unit: convert one")
    return places, Reference(None, x or y, z)


def _unknown_header(cells: list[str], row: list[str], places: dict[str, int]) -> tuple[str, ...]:
    """A warning if words stand over the columns, and there are more of them than x, y and z."""
    if len(cells) != len(row) or any(map(_is_number, cells)) or sum(map(_is_number, row)) == 3:
        return ()
    taken, listed = [cells[places[axis]] for axis in "xyz"], ", ".join(cells)[:200]
    if any(NO_COORDINATE.search(headings.squashed(cell)) for cell in taken):
        raise InputError(f"its headings ({listed}) do not say which columns are x, y and z: rename those three")
    return (f"Its headings ({listed}) are not known: took {', '.join(taken)} as x, y and z.",)


def _usual_places(table: list[list[str]]) -> dict[str, int]:
    numbers = [place for place, cell in enumerate(table[0]) if _is_number(cell)]
    firsts = [row[numbers[0]].strip(' "') for row in table if len(row) > numbers[0]]
    counting = firsts[0].isascii() and firsts[0].isdigit() and len(firsts[0]) < 19
    if counting and len(numbers) > 3 and firsts[1:] == [str(int(firsts[0]) + n) for n in range(1, max(3, len(firsts)))]:
        raise InputError(f"its first column counts the points: {NAME_THEM}")
    values = [min(readings(cell).values(), default=0) for cell in firsts]
    if len(numbers) > 3 and values[0] > LEAST_EPOCH_S and all(a <= b for a, b in pairwise(values)):
        raise InputError(f"its first column looks like a time: {NAME_THEM}")
    names = ("x", "y", "z", "intensity")[: 4 if len(numbers) in WIDTHS_WITH_INTENSITY else 3]
    return dict(zip(names, numbers, strict=False))


def _decimal_mark(cells: list[str]) -> str:
    """The mark that comes last in the coordinates. The other one can only group thousands."""
    examples: dict[str, str] = {}
    for cell in cells:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if cell.count(mark) == 1:
            examples.setdefault(mark, cell.strip())
    if len(examples) > 1:
        raise InputError(f"it mixes decimal marks, as in {examples[',']} and {examples['.']}: save it with one of them")
    return next(iter(examples), ".")
