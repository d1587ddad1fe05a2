"""An opened cloud file, and what the formats with a plain table of records share."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from tree_perception.core.errors import InputError
from tree_perception.io.columns import Columns
from tree_perception.io.crs import Reference
from tree_perception.io.limits import BLOCK_POINTS, MAX_HEADER_BYTES

TEXT_BLOCK_LINES = 100_000


@dataclass(frozen=True)
class PointFile:
    """What a file's header says, and its points, which are read only as `blocks` is consumed."""

    blocks: Iterable[Columns]
    count: int | None = None  # as the header claims
    rows: int = 1  # of an organised cloud
    reference: Reference = field(default_factory=Reference)
    warnings: list[str] = field(default_factory=list)  # may grow while `blocks` is consumed


@dataclass(frozen=True)
class TextHeader:
    """The header of a PCD or PLY file."""

    lines: list[list[str]]  # the words of each line that has any
    size: int  # bytes


def read_text_header(path: Path, last_word: str) -> TextHeader:
    """The lines up to the one that starts with `last_word`."""
    lines = []
    with path.open("rb") as file:
        while file.tell() < MAX_HEADER_BYTES and (line := file.readline(MAX_HEADER_BYTES)):
            if words := line.decode("utf-8-sig", errors="replace").split():
                lines.append(words)
                if words[0].lower() == last_word.lower():
                    return TextHeader(lines, file.tell())
    raise InputError(f"its header has no {last_word} line: the file is damaged, or of another format")


def require_bytes(path: Path, count: int, needed: int) -> None:
    """Refuse a header that claims more points than the file can hold, before any memory is set aside for them."""
    size = path.stat().st_size
    if count < 0 or needed > size:
        raise InputError(f"its header claims {count:,} points, more than its {size:,} bytes hold: is it cut short?")


def binary_blocks(path: Path, start: int, record: np.dtype[Any], count: int) -> Iterator[Columns]:
    """`count` packed records from byte `start`. The size is checked at once, and the reading is left for later."""
    require_bytes(path, count, start + count * record.itemsize)

    def blocks() -> Iterator[Columns]:
        for done in range(0, count, BLOCK_POINTS):
            block = np.fromfile(path, record, min(BLOCK_POINTS, count - done), offset=start + done * record.itemsize)
            yield {name: block[name] for name in record.names or ()}

    return blocks()


def ascii_blocks(path: Path, start: int, places: dict[str, int], count: int, skip: int = 0) -> Iterator[Columns]:
    """`count` lines of numbers, `skip` lines after byte `start`. `places` gives each name's position in a line."""
    require_bytes(path, count, start + count)

    def blocks() -> Iterator[Columns]:
        with path.open("rb") as file:
            file.seek(start)
            lines, done = islice(filter(bytes.strip, file), skip, skip + count), 0
            while block := list(islice(lines, TEXT_BLOCK_LINES)):
                try:
                    table = np.loadtxt(block, usecols=list(places.values()), ndmin=2, comments=None, encoding="latin1")
                except ValueError as error:
                    raise InputError(f"a point after number {done:,} is unreadable: {error}") from error
                done += len(block)
                yield dict(zip(places, table.T, strict=True))
        if done < count:
            raise InputError(f"its header claims {count:,} points, but it has {done:,}: is it cut short?")

    return blocks()
