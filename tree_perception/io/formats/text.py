"""Text columns: XYZ, CSV, PTS and the like."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.io.columns import Columns
from tree_perception.io.formats.point_file import PointFile
from tree_perception.io.formats.text_layout import Layout, cells_of, find_layout, is_nan
from tree_perception.io.text import SPACES, SPREADSHEET_ERROR, open_text, readings

SAMPLE_CHARACTERS = 2**16
SAMPLE_LINES = 300
BLOCK_CHARACTERS = 2**22
BAD_ROW_SHARE, BAD_ROWS_FORGIVEN = 0.01, 5  # more of both, and the layout cannot have been understood


def read(path: Path) -> PointFile:
    """Columns are found by a header if there is one, and are otherwise x, y, z and perhaps intensity."""
    with open_text(path) as file:
        sample = file.read(SAMPLE_CHARACTERS)
    lines = sample.split("\n")[: None if len(sample) < SAMPLE_CHARACTERS else -1]
    layout = find_layout([line.replace("\ufeff", "") for line in lines[:SAMPLE_LINES]])
    warnings = list(layout.warnings)
    return PointFile(_blocks(path, layout, warnings), reference=layout.reference, warnings=warnings)


def _blocks(path: Path, layout: Layout, warnings: list[str]) -> Iterator[Columns]:
    good, bad, first_bad, number = 0, 0, "", layout.first_row + 1
    with open_text(path) as file:
        list(islice(file, layout.first_row))
        while lines := file.readlines(BLOCK_CHARACTERS):
            table, unreadable = _parse(lines, layout)
            if unreadable:
                first_bad = first_bad or f"line {number + unreadable[0]}: {lines[unreadable[0]].strip()[:60]!r}"
            good, bad, number = good + len(table), bad + len(unreadable), number + len(lines)
            if bad > max(BAD_ROWS_FORGIVEN, BAD_ROW_SHARE * good):
                raise InputError(f"{bad:,} lines have no readable x, y and z; the first is {first_bad}")
            yield dict(zip(layout.places, table.T, strict=True))
    if bad:
        counted = "1 line" if bad == 1 else f"{bad:,} lines"
        warnings.append(f"Left out {counted} without readable x, y and z, from {first_bad}.")


def _parse(lines: list[str], layout: Layout) -> tuple[Floats, list[int]]:
    """The numbers, and the indices of the lines that could not be read. Clean lines go through NumPy at once."""
    places, comma = list(layout.places.values()), layout.decimal_mark == ","
    if any(map(str.strip, lines)) and not (comma and (layout.separator == "," or any("." in line for line in lines))):
        try:
            pointed = [line.replace(",", ".") for line in lines] if comma else lines
            delimiter = None if layout.separator == SPACES else layout.separator
            table = np.loadtxt(pointed, usecols=places, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
        except ValueError:
            pass
        else:
            if len(table) == sum(map(bool, map(str.strip, lines))):  # an unclosed quote swallows lines
                return table, []
    rows, unreadable = [], []
    for index, line in enumerate(lines):
        cells = cells_of(line, layout.separator)
        row = {name: _number(cells, place, layout.decimal_mark) for name, place in layout.places.items()}
        if None not in (row["x"], row["y"], row["z"]) and not _is_comment(line):
            rows.append([np.nan if value is None else value for value in row.values()])
        elif not (_is_comment(line) or line.strip().isdigit()):  # PTS gives a count before each scan
            unreadable.append(index)
    return np.array(rows, float).reshape(-1, len(places)), unreadable


def _is_comment(line: str) -> bool:
    text = line.strip(' \t\n;,|"\x1a\u00a0')
    return text[:1] in "#/%`" and not SPREADSHEET_ERROR.match(text)


def _number(cells: list[str], place: int, decimal_mark: str) -> float | None:
    if place >= len(cells):
        return None
    return np.nan if is_nan(cells[place]) else readings(cells[place]).get(decimal_mark)
