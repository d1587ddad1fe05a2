"""Leica's PTX: one scan after another as text, each in its scanner's frame under ten lines that place it."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.io.columns import SCAN_NUMBER, Columns
from tree_perception.io.formats.point_file import TEXT_BLOCK_LINES, PointFile, require_bytes
from tree_perception.io.text import open_text

HEADER_WIDTHS = [1, 1, 3, 3, 3, 3, 4, 4, 4, 4]  # columns, rows, the scanner's position and axes, and a matrix


def read(path: Path) -> PointFile:
    """Coordinates and intensity. The matrix multiplies a point from the right: its last row is the translation."""
    return PointFile(_blocks(path))


def _blocks(path: Path) -> Iterator[Columns]:
    with open_text(path) as file:
        lines, number = (line.replace(",", ".") for line in file if line.strip(" \t\n\x1a")), 0
        while header := list(islice(lines, len(HEADER_WIDTHS))):
            number += 1
            left, matrix = _read_header(header, number)
            require_bytes(path, left, left)
            while left:
                if not (block := list(islice(lines, min(left, TEXT_BLOCK_LINES)))):
                    raise InputError(f"scan {number} lacks {left:,} of the points that it claims: is it cut short?")
                left -= len(block)
                yield _points(block, matrix, number)


def _read_header(lines: list[str], number: int) -> tuple[int, Floats]:
    words = [line.split() for line in lines]
    try:
        if list(map(len, words)) != HEADER_WIDTHS:
            raise ValueError("its lines are not those of PTX")
        return int(words[0][0]) * int(words[1][0]), np.array(words[6:], float)
    except ValueError as error:
        raise InputError(f"the header of scan {number} is damaged ({str(error)[:80]})") from error


def _points(lines: list[str], matrix: Floats, number: int) -> Columns:
    try:
        table = np.loadtxt(lines, usecols=range(4 if len(lines[0].split()) > 3 else 3), ndmin=2, comments=None)
    except ValueError as error:
        raise InputError(f"a point of scan {number} is unreadable: {error}") from error
    table = table[table[:, :3].any(axis=1)]  # a missing return is at the scanner
    with np.errstate(over="ignore", invalid="ignore"):
        xyz = table[:, :3] @ matrix[:3, :3] + matrix[3, :3]
    columns = dict(zip(("x", "y", "z", "intensity"), (*xyz.T, *table.T[3:]), strict=False))
    return columns | {SCAN_NUMBER: np.full(len(table), number)}
