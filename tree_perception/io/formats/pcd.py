"""PCD files of the Point Cloud Library: ASCII, binary and compressed."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lzf
import numpy as np

from tree_perception.core.errors import InputError
from tree_perception.io.columns import Columns, in_blocks, require_xyz
from tree_perception.io.formats.point_file import (
    PointFile,
    ascii_blocks,
    binary_blocks,
    read_text_header,
    require_bytes,
)

MAX_LZF_RATIO = 90  # LZF turns at most 264 bytes into 3
MAX_FIELD_COUNT = 10_000


@dataclass(frozen=True)
class _Field:
    dtype: np.dtype[Any]
    place: int  # among the numbers of a point
    offset: int  # bytes


def read(path: Path) -> PointFile:
    """Of a field with several numbers, the first is read."""
    header = read_text_header(path, "DATA")
    entries = {words[0].upper(): words[1:] for words in header.lines}
    try:
        fields, point_bytes = _fields(entries)
        rows = int(entries.get("HEIGHT", ["1"])[0])
        count = int(entries["POINTS"][0]) if "POINTS" in entries else int(entries["WIDTH"][0]) * rows
        encoding = entries["DATA"][0].lower()
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"its PCD header is incomplete or damaged ({error})") from error
    require_xyz(fields)
    if encoding == "ascii":
        blocks = ascii_blocks(path, header.size, {name: field.place for name, field in fields.items()}, count)
    elif encoding == "binary":
        formats, offsets = [field.dtype for field in fields.values()], [field.offset for field in fields.values()]
        record = np.dtype({"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": point_bytes})
        blocks = binary_blocks(path, header.size, record, count)
    elif encoding == "binary_compressed":
        require_bytes(path, count, header.size + 8 + count * point_bytes // MAX_LZF_RATIO)
        blocks = _compressed_blocks(path, header.size, fields, count, point_bytes)
    else:
        raise InputError(f"its data is {encoding!r}, not ascii, binary or binary_compressed")
    return PointFile(blocks, count, rows=rows)


def _fields(entries: dict[str, list[str]]) -> tuple[dict[str, _Field], int]:
    """The fields by name, and the bytes of one point."""
    fields: dict[str, _Field] = {}
    place = offset = 0
    names = [name.lower() for name in entries["FIELDS"]]
    counts = map(int, entries.get("COUNT", ["1"] * len(names)))
    for name, kind, size, count in zip(names, entries["TYPE"], entries["SIZE"], counts, strict=True):
        if kind.upper() not in ("F", "I", "U") or size not in ("1", "2", "4", "8") or not 0 < count <= MAX_FIELD_COUNT:
            raise ValueError(f"field {name}")
        fields.setdefault(name, _Field(np.dtype(f"<{kind.lower()}{size}"), place, offset))
        place, offset = place + count, offset + count * int(size)
    return fields, offset


def _compressed_blocks(
    path: Path, start: int, fields: dict[str, _Field], count: int, point_bytes: int
) -> Iterator[Columns]:
    """The data is one LZF block, holding all values of one field after another."""
    if not count:
        return
    with path.open("rb") as file:
        file.seek(start)
        packed_size, size = struct.unpack("<II", file.read(8))
        require_bytes(path, count, start + 8 + packed_size)
        try:
            data = lzf.decompress(file.read(packed_size), size) if packed_size and size == count * point_bytes else None
        except ValueError:
            data = None
    if data is None or len(data) != size:
        raise InputError("its compressed points are damaged")
    yield from in_blocks({name: np.frombuffer(data, f.dtype, count, f.offset * count) for name, f in fields.items()})
