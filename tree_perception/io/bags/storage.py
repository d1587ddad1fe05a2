"""What the three storage formats share."""

import bz2
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import IO, Protocol

import lz4.frame
import zstandard

from tree_perception.core.errors import InputError
from tree_perception.io.limits import MAX_RECORD_BYTES

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
INFLATE_STEP = 2**22
Bytes = bytes | memoryview
OnDamage = Callable[[], None]


@dataclass(frozen=True)
class Topic:
    """A topic of a bag."""

    name: str
    type: str  # without "msg/": sensor_msgs/PointCloud2
    count: int | None  # None if the bag does not say


@dataclass(frozen=True)
class BagMessage:
    """A message as it was recorded."""

    received_ns: int
    data: Bytes
    encoding: str  # "cdr" or "ros1"


class Storage(Protocol):
    """A module that reads one file of a bag."""

    def topics(self, path: Path) -> list[Topic]:
        """The topics that can be found, however damaged the file. A name may come more than once."""

    def messages(self, path: Path, topic: str, on_damage: OnDamage) -> Iterator[BagMessage]:
        """The messages that can be read. `on_damage` is called where some cannot."""


def short_type(name: str) -> str:
    """A message type's name as both ROS 1 and ROS 2 share it."""
    return name.replace("/msg/", "/")


def inflate(data: Bytes, compression: str) -> Bytes:
    """As much of compressed `data` as can be recovered."""
    if compression in ("", "none"):
        return data
    openers: dict[str, Callable[[IO[bytes]], IO[bytes]]] = {
        "zstd": zstandard.ZstdDecompressor().stream_reader,
        "lz4": lz4.frame.open,
        "bz2": bz2.open,  # type: ignore[dict-item]
    }
    if compression not in openers:
        return b""
    parts, size = [], 0
    try:
        with openers[compression](BytesIO(data)) as stream:
            while size <= MAX_RECORD_BYTES and (part := stream.read1(INFLATE_STEP)):  # type: ignore[attr-defined]
                parts.append(part)
                size += len(part)
    except (zstandard.ZstdError, RuntimeError, OSError, EOFError):
        pass  # the caller finds the last record incomplete
    if size > MAX_RECORD_BYTES:
        raise InputError(f"a compressed record unpacks to over {MAX_RECORD_BYTES // 2**20} MB, which is the limit")
    return b"".join(parts)
