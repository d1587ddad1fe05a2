"""ROS 1 bags (format 2.0) that were never closed."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

from tree_perception.io.bags.records import BagMessage, OnDamage
from tree_perception.io.bags.salvage.inflate import inflate
from tree_perception.io.limits import MAX_HEADER_BYTES, MAX_RECORD_BYTES

MESSAGE, BAG_HEADER, CHUNK, CONNECTION = b"\x02", b"\x03", b"\x05", b"\x07"
DAMAGE = (struct.error, ValueError, KeyError)


@dataclass(frozen=True)
class _Record:
    header: dict[bytes, bytes]
    data: bytes

    def text(self, name: bytes) -> str:
        return self.header.get(name, b"").decode(errors="replace")


def messages(path: Path, on_damage: OnDamage) -> Iterator[BagMessage]:
    """Every whole message."""
    connections: dict[bytes | None, _Record] = {}
    for record in _records(path, on_damage):
        kind, key, time = record.header[b"op"], record.header.get(b"conn"), record.header.get(b"time", b"")
        if kind == CONNECTION:
            connections[key] = _Record(_fields(record.data) | record.header, b"")
        elif kind == MESSAGE and (about := connections.get(key)) and len(time) == 8:
            seconds, nanoseconds = struct.unpack("<II", time)
            received_ns = seconds * 10**9 + nanoseconds
            yield BagMessage(about.text(b"topic"), about.text(b"type"), received_ns, record.data, "ros1")


def _records(path: Path, on_damage: OnDamage) -> Iterator[_Record]:
    size = path.stat().st_size
    with path.open("rb") as file:
        file.readline(MAX_HEADER_BYTES)  # the format's name
        for record in _walk(file, size, on_damage):
            if record.header[b"op"] == BAG_HEADER:
                if not file.tell() <= int.from_bytes(record.header.get(b"index_pos", b""), "little") <= size:
                    on_damage()
            elif record.header[b"op"] == CHUNK:
                # The chunk that was being written has a length of zero, and runs to the end of the file.
                packed = record.data or file.read(min(size - file.tell(), MAX_RECORD_BYTES))
                if not (data := inflate(packed, record.text(b"compression"))):
                    on_damage()
                yield from _walk(BytesIO(data), len(data), on_damage)
            else:
                yield record


def _walk(stream: BinaryIO, size: int, on_damage: OnDamage) -> Iterator[_Record]:
    """Whole records, and a chunk even if it is cut."""
    try:
        while stream.tell() < size:
            (length,) = struct.unpack("<I", stream.read(4))
            header = _fields(stream.read(min(length, MAX_HEADER_BYTES)))
            (length,) = struct.unpack("<I", stream.read(4))
            available = min(size - stream.tell(), MAX_RECORD_BYTES)
            if header[b"op"] != CHUNK and length > available:
                raise ValueError("the record is cut short")
            yield _Record(header, stream.read(min(length, available)))
    except DAMAGE:
        on_damage()


def _fields(data: bytes) -> dict[bytes, bytes]:
    """Length-prefixed `name=value` pairs."""
    fields, at = {}, 0
    while at + 4 < len(data):
        end = at + 4 + int.from_bytes(data[at : at + 4], "little")
        name, _, value = data[at + 4 : end].partition(b"=")
        fields[name], at = value, end
    return fields
