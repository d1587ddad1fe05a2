"""The messages of an MCAP file's uncompressed chunks, which is how rosbag2 records by default.

The library would read each chunk whole, other topics and all, and then copy each message out of it.
"""

import heapq
import struct
from collections.abc import Collection, Iterator
from typing import BinaryIO

from mcap.opcode import Opcode
from mcap.records import ChunkIndex, Message

_RECORD = struct.Struct("<BQ")  # opcode and length
_CHUNK = struct.Struct("<B40xQ")  # opcode, and the length of its records
_MESSAGE = struct.Struct("<HIQQ")  # channel, sequence, and the times of logging and of publishing


def in_place(file: BinaryIO, chunks: list[ChunkIndex], channels: Collection[int]) -> Iterator[Message]:
    """Those of `channels`, in the order logged. Raises ValueError or `struct.error` where the file is damaged."""
    waiting: list[tuple[int, int, Message]] = []
    for chunk in sorted(chunks, key=lambda chunk: (chunk.message_start_time, chunk.chunk_start_offset)):
        while waiting and waiting[0][:2] < (chunk.message_start_time, chunk.chunk_start_offset):
            yield heapq.heappop(waiting)[2]
        if not chunk.message_index_offsets or any(key in channels for key in chunk.message_index_offsets):
            for offset, message in _in_chunk(file, chunk.chunk_start_offset, channels):
                heapq.heappush(waiting, (message.log_time, offset, message))
    while waiting:
        yield heapq.heappop(waiting)[2]


def _in_chunk(file: BinaryIO, start: int, channels: Collection[int]) -> Iterator[tuple[int, Message]]:
    file.seek(start)
    opcode, size = _CHUNK.unpack(file.read(_CHUNK.size))
    if opcode != Opcode.CHUNK:
        raise ValueError("the index names a chunk where there is none")
    offset, end = start + _CHUNK.size, start + _CHUNK.size + size
    while offset < end:
        file.seek(offset)
        opcode, length = _RECORD.unpack(file.read(_RECORD.size))
        offset += _RECORD.size + length
        if offset > end or not length or (opcode == Opcode.MESSAGE and length < _MESSAGE.size):
            raise ValueError("a record does not fit its chunk")
        if opcode == Opcode.MESSAGE:
            channel, sequence, logged_ns, published_ns = _MESSAGE.unpack(file.read(_MESSAGE.size))
            if channel in channels:
                yield offset, Message(channel, logged_ns, file.read(length - _MESSAGE.size), published_ns, sequence)
