"""Working out how a table of points was typed: its separator, decimal mark, header and columns."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from tree_perception.core.errors import InputError
from tree_perception.io.columns import CLASS_NAMES, INTENSITY_NAMES, TIME_NAMES
from tree_perception.io.crs import METRES_PER_UNIT, REPROJECT
from tree_perception.io.text import plain_number

SEPARATORS = (";", "\t", "|", None, ",")  # None is any white space; of those that fit equally, the first wins
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?nan", re.IGNORECASE | re.ASCII)
AXES = {"x": "x", "east": "x", "easting": "x", "e": "x", "y": "y", "north": "y", "northing": "y", "n": "y"}
AXES |= dict.fromkeys(("z", "h", "height", "elevation", "elev", "altitude", "alt"), "z")
DEGREE_NAMES = {"lat", "latitude", "lon", "long", "longitude"}
UNIT_NAMES = {unit: unit for unit in METRES_PER_UNIT} | {"feet": "ft", "ftus": "us-ft", "usft": "us-ft"}
HEADING = re.compile(r"[\W_]*(?P<name>[^\[(]*?)(?:[\s_]*[\[(_ ](?P<unit>[a-z-]+)[\])]?)?\W*")
WIDTHS_WITH_INTENSITY = (4, 7)  # x y z i, and x y z i r g b


@dataclass(frozen=True)
class Layout:
    """How to read the rows of a table."""

    separator: str | None
    decimal_mark: str
    places: dict[str, int]  # of x, y, z and what else is known
    first_row: int  # lines before it are the title and header
    metres_per_unit: tuple[float, float] | None  # if the header says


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
    for line in reversed(lines[:first_row]):
        if header := _read_header(line, separator, table[0]):
            places, units = header
            break
    else:
        if separator == "," and all(len(row) >= 6 and _all_whole(row) for row in table):
            raise InputError("its commas may be decimal commas: separate with ;, or add a header that names x, y and z")
        places, units = _usual_places(table), None
    cells = [row[places[axis]] for row in table for axis in "xyz" if places[axis] < len(row)]
    return Layout(separator, _decimal_mark(cells), places, first_row, units)


def _is_number(cell: str) -> bool:
    cell = plain_number(cell, ",") if cell.rfind(",") > cell.rfind(".") or cell.count(".") > 1 else cell
    return NUMBER.fullmatch(plain_number(cell, ".")) is not None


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


def _read_header(
    line: str, separator: str | None, row: list[str]
) -> tuple[dict[str, int], tuple[float, float] | None] | None:
    """The columns and units that a line names, if it is a header."""
    line = line.lower().lstrip("#/% ")
    cells = split_row(line, separator)
    if separator is None or len(cells) < 3:
        cells = re.split(r"[\s,;]+", re.sub(r"\s+(?=[\[(])", "", line.strip()))
    headings = [HEADING.fullmatch(cell.strip()[:80]) for cell in cells]
    plain = [cell.strip(" \t\n\"'") for cell in cells]
    places: dict[str, int] = {}
    units: dict[str, float] = {}
    for place, (whole, heading) in enumerate(zip(plain, headings, strict=True)):
        name = heading["name"] if heading else whole
        if whole in (*INTENSITY_NAMES, *CLASS_NAMES, *TIME_NAMES):
            places.setdefault(whole, place)
        elif name in AXES and (AXES[name] not in places or whole == AXES[name]):
            places[AXES[name]] = place
            if heading and heading["unit"] in UNIT_NAMES:
                units[AXES[name]] = METRES_PER_UNIT[UNIT_NAMES[heading["unit"]]]
    if not {"x", "y", "z"} <= set(places):
        if len(DEGREE_NAMES & {heading["name"] for heading in headings if heading}) > 1:
            raise InputError(f"its columns are degrees of longitude and latitude: {REPROJECT}")
        return None
    if max(places[axis] for axis in "xyz") >= len(row):
        return None
    if separator == "," and len(row) > len(cells) and _all_whole(row):
        raise InputError("its rows have more cells than its header: if they use decimal commas, separate with ;")
    places = {name: at for name, at in places.items() if name in AXES or (at < len(row) and _is_number(row[at]))}
    return places, (units["x"], units.get("z", units["x"])) if "x" in units else None


def _usual_places(table: list[list[str]]) -> dict[str, int]:
    numbers = [place for place, cell in enumerate(table[0]) if _is_number(cell)]
    firsts = [row[numbers[0]].strip(' "') for row in table if len(row) > numbers[0]]
    counting = firsts[0].isascii() and firsts[0].isdigit() and len(firsts[0]) < 19
    if counting and len(numbers) > 3 and firsts[1:] == [str(int(firsts[0]) + n) for n in range(1, max(3, len(firsts)))]:
        raise InputError("its first column counts the points: add a header line that names the columns x, y and z")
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
