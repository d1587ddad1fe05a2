"""MCAP files that are cut short or have no index."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from io import BufferedReader, BytesIO, FileIO
from pathlib import Path

from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.records import Channel, Chunk, McapRecord, Message, Schema
from mcap.stream_reader import StreamReader

from tree_perception.io.bags.records import BagMessage, OnDamage, short_type
from tree_perception.io.bags.salvage.inflate import inflate
from tree_perception.io.limits import MAX_RECORD_BYTES

RECORD_HEADER_BYTES = 9
DAMAGE = (McapError, struct.error, ValueError, OverflowError, StopIteration)


def messages(path: Path, on_damage: OnDamage) -> Iterator[BagMessage]:
    """Every whole message."""
    types: dict[int, str] = {}
    channels: dict[int, Channel] = {}
    for record in _records(path, on_damage):
        if isinstance(record, Schema):
            types[record.id] = short_type(record.name)
        elif isinstance(record, Channel):
            channels[record.id] = record
        elif isinstance(record, Message) and (channel := channels.get(record.channel_id)):
            kind = types.get(channel.schema_id, "")
            yield BagMessage(channel.topic, kind, record.log_time, record.data, channel.message_encoding)


def _records(path: Path, on_damage: OnDamage) -> Iterator[McapRecord]:
    with BoundedFile(path) as file:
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
    data = inflate(chunk.data, chunk.compression)
    stream, whole = _StrictBytes(data), 0
    try:
        for record in StreamReader(stream, skip_magic=True, record_size_limit=len(data)).records:
            whole = stream.tell()
            yield record
    except DAMAGE:
        if whole != chunk.uncompressed_size:
            on_damage()


class BoundedFile(BufferedReader):
    """A file that never sets aside more memory for a read than it is long."""

    def __init__(self, path: Path) -> None:
        super().__init__(FileIO(path))
        self._most = min(path.stat().st_size, MAX_RECORD_BYTES)
        self.ran_out = False

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size and min(size, self._most))
        self.ran_out |= len(data) < (size or 0)
        return data


class _StrictBytes(BytesIO):
    """Bytes that refuse to give a part of what was asked for."""

    def read(self, size: int | None = -1, /) -> bytes:
        if len(data := super().read(size)) != size:
            raise ValueError("the record is cut short")
        return data
