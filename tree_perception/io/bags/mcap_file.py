"""MCAP files, of the ROS 2 or the ROS 1 profile."""

import struct
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from io import BufferedReader, BytesIO, FileIO
from pathlib import Path

from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.reader import SeekingReader
from mcap.records import Channel, Chunk, McapRecord, Message, Schema
from mcap.stream_reader import StreamReader

from tree_perception.io.bags.storage import BagMessage, OnDamage, Topic, inflate, short_type
from tree_perception.io.limits import MAX_RECORD_BYTES

MAGIC = b"\x89MCAP0\r\n"
RECORD_HEADER_BYTES = 9
DAMAGE = (McapError, struct.error, ValueError, OverflowError, StopIteration)


def topics(path: Path) -> list[Topic]:
    """From the summary at the end of the file, or by reading it through if that is missing."""
    schemas: dict[int, Schema] = {}
    channels: dict[int, Channel] = {}
    counts: Counter[int] = Counter()
    try:
        with _BoundedFile(path) as file:
            summary = SeekingReader(file, record_size_limit=MAX_RECORD_BYTES).get_summary()
    except (*DAMAGE, OSError):
        summary = None
    if summary and summary.schemas and summary.statistics and summary.statistics.channel_message_counts:
        schemas, channels = summary.schemas, summary.channels
        counts.update(summary.statistics.channel_message_counts)
    if not channels:
        for record in _records(path, lambda: None):
            if isinstance(record, Schema):
                schemas[record.id] = record
            elif isinstance(record, Channel):
                channels[record.id] = record
            elif isinstance(record, Message):
                counts[record.channel_id] += 1
    types = {key: short_type(schema.name) for key, schema in schemas.items()}
    return [Topic(channel.topic, types.get(channel.schema_id, ""), counts[key]) for key, channel in channels.items()]


def messages(path: Path, topic: str, on_damage: OnDamage) -> Iterator[BagMessage]:
    """The messages of one topic."""
    encodings: dict[int, str] = {}
    for record in _records(path, on_damage):
        if isinstance(record, Channel) and record.topic == topic:
            encodings[record.id] = record.message_encoding
        elif isinstance(record, Message) and record.channel_id in encodings:
            yield BagMessage(record.log_time, record.data, encodings[record.channel_id])


def _records(path: Path, on_damage: OnDamage) -> Iterator[McapRecord]:
    with _BoundedFile(path) as file:
        whole = 0
        try:
            for record in StreamReader(file, emit_chunks=True, record_size_limit=MAX_RECORD_BYTES).records:
                if isinstance(record, Chunk):
                    yield from _chunk_records(record, on_damage)
                elif not file.ran_out:
                    yield record
                whole = file.tell()
        except DAMAGE:
            on_damage()
            file.seek(whole)
            with suppress(*DAMAGE):  # the library gives up on the chunk that holds the cut
                if file.read(RECORD_HEADER_BYTES)[:1] == bytes([Opcode.CHUNK]):
                    yield from _chunk_records(Chunk.read(ReadDataStream(file)), on_damage)


def _chunk_records(chunk: Chunk, on_damage: OnDamage) -> Iterator[McapRecord]:
    """The whole records of a chunk that may itself be cut or damaged."""
    data = bytes(inflate(chunk.data, chunk.compression))
    stream, whole = _StrictBytes(data), 0
    try:
        for record in StreamReader(stream, skip_magic=True, record_size_limit=len(data)).records:
            whole = stream.tell()
            yield record
    except DAMAGE:
        if whole != chunk.uncompressed_size:
            on_damage()


class _BoundedFile(BufferedReader):
    """A file that never sets aside more memory for a read than it has bytes left."""

    def __init__(self, path: Path) -> None:
        super().__init__(FileIO(path))
        self._size = path.stat().st_size
        self.ran_out = False

    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and size > (left := max(0, min(self._size - self.tell(), MAX_RECORD_BYTES))):
            self.ran_out, size = True, left
        return super().read(size)


class _StrictBytes(BytesIO):
    """Bytes that refuse to give a part of what was asked for."""

    def read(self, size: int | None = -1, /) -> bytes:
        if len(data := super().read(size)) != size:
            raise ValueError("the record is cut short")
        return data
