"""ROS 1 bags (format 2.0). A bag that was never closed has no index, so the records are simply walked."""

import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

from tree_perception.io.bags.storage import BagMessage, OnDamage, Topic, inflate
from tree_perception.io.limits import MAX_HEADER_BYTES, MAX_RECORD_BYTES

MAGIC = b"#ROSBAG V2.0\n"
MESSAGE, BAG_HEADER, CHUNK, CHUNK_INFO, CONNECTION = b"\x02", b"\x03", b"\x05", b"\x06", b"\x07"
DAMAGE = (struct.error, ValueError, KeyError)


@dataclass(frozen=True)
class _Record:
    header: dict[bytes, bytes]
    data: bytes

    def text(self, name: bytes) -> str:
        return self.header.get(name, b"").decode(errors="replace")


def topics(path: Path) -> list[Topic]:
    """From the index at the end of the file, or by reading it through if that is missing."""
    damage: list[bool] = []
    found = _topics_in(_records(path, lambda: damage.append(True), index_only=True))
    if found and not damage:
        return found
    return _topics_in(record for record in _records(path, lambda: None) if record.header[b"op"] != CHUNK_INFO)


def messages(path: Path, topic: str, on_damage: OnDamage) -> Iterator[BagMessage]:
    """The messages of one topic."""
    connections = set()
    for record in _records(path, on_damage):
        kind, connection = record.header[b"op"], record.header.get(b"conn")
        if kind == CONNECTION and record.text(b"topic") == topic:
            connections.add(connection)
        elif kind == MESSAGE and connection in connections and len(time := record.header.get(b"time", b"")) == 8:
            seconds, nanoseconds = struct.unpack("<II", time)
            yield BagMessage(seconds * 10**9 + nanoseconds, record.data, "ros1")


def _topics_in(records: Iterator[_Record]) -> list[Topic]:
    connections: dict[bytes, _Record] = {}
    counts: Counter[bytes] = Counter()
    for record in records:
        kind, connection = record.header[b"op"], record.header.get(b"conn", b"")
        if kind == CONNECTION:
            connections[connection] = _Record(_fields(record.data) | record.header, b"")
        elif kind == MESSAGE:
            counts[connection] += 1
        elif kind == CHUNK_INFO and len(record.data) % 8 == 0:
            counts.update(dict(struct.iter_unpack("<4sI", record.data)))
    return [Topic(record.text(b"topic"), record.text(b"type"), counts[key]) for key, record in connections.items()]


def _records(path: Path, on_damage: OnDamage, index_only: bool = False) -> Iterator[_Record]:
    size = path.stat().st_size
    with path.open("rb") as file:
        file.seek(len(MAGIC))
        for record in _walk(file, size, on_damage):
            if record.header[b"op"] == BAG_HEADER:
                index_at = int.from_bytes(record.header.get(b"index_pos", b""), "little")
                if not file.tell() <= index_at <= size:
                    on_damage()
                    index_at = size
                if index_only:
                    file.seek(index_at)
            elif record.header[b"op"] == CHUNK:
                compression = record.text(b"compression")
                # The chunk that was being written has a length of zero, and runs to the end of the file.
                data = bytes(inflate(record.data or file.read(min(size - file.tell(), MAX_RECORD_BYTES)), compression))
                if not data:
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
