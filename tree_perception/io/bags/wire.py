"""The lidar messages, from their serialised bytes in ROS 2's CDR or ROS 1's encoding.

Their layouts are fixed, so no type store is built and the points are not copied.
"""

import struct
from dataclasses import dataclass
from typing import Any

from tree_perception.core.errors import InputError
from tree_perception.io.bags.storage import BagMessage

CDR_PREFIX_BYTES = 4
VELODYNE_PACKET_BYTES = 1206
MAX_FIELDS = 1000


@dataclass(frozen=True)
class Time:
    """builtin_interfaces/Time."""

    sec: int
    nanosec: int


@dataclass(frozen=True)
class Header:
    """std_msgs/Header."""

    stamp: Time
    frame_id: str


@dataclass(frozen=True)
class PointField:
    """sensor_msgs/PointField."""

    name: str
    offset: int
    datatype: int
    count: int


@dataclass(frozen=True)
class PointCloud2:
    """sensor_msgs/PointCloud2, less `is_dense`, which drivers do not keep to."""

    header: Header
    height: int
    width: int
    fields: list[PointField]
    is_bigendian: bool
    point_step: int
    row_step: int
    data: memoryview


@dataclass(frozen=True)
class VelodynePacket:
    """velodyne_msgs/VelodynePacket."""

    stamp: Time
    data: memoryview


@dataclass(frozen=True)
class VelodyneScan:
    """velodyne_msgs/VelodyneScan."""

    header: Header
    packets: list[VelodynePacket]


def read_point_cloud(message: BagMessage) -> PointCloud2:
    """Raises InputError if the bytes are not such a message."""
    wire = _Wire(message)
    header, height, width, count = wire.header(), wire.take("I"), wire.take("I"), wire.take("I")
    if count > MAX_FIELDS:
        raise InputError(f"the message is damaged: it claims {count:,} fields")
    fields = [PointField(wire.text(), wire.take("I"), wire.take("B"), wire.take("I")) for _ in range(count)]
    is_bigendian, point_step, row_step = wire.take("?"), wire.take("I"), wire.take("I")
    return PointCloud2(header, height, width, fields, is_bigendian, point_step, row_step, wire.raw(wire.take("I")))


def read_velodyne_scan(message: BagMessage) -> VelodyneScan:
    """Raises InputError if the bytes are not such a message."""
    wire = _Wire(message)
    header, count = wire.header(), wire.take("I")
    return VelodyneScan(header, [VelodynePacket(wire.time(), wire.raw(VELODYNE_PACKET_BYTES)) for _ in range(count)])


class _Wire:
    """A cursor. CDR aligns each number to its size and names its byte order; ROS 1 packs them, little-endian."""

    def __init__(self, message: BagMessage) -> None:
        if message.encoding not in ("cdr", "ros1"):
            raise InputError(f"the message is encoded as {message.encoding!r}, not as cdr or ros1")
        self._cdr = message.encoding == "cdr"
        self._order = ">" if self._cdr and message.data[:2] == b"\0\0" else "<"
        self._data = memoryview(message.data)[CDR_PREFIX_BYTES if self._cdr else 0 :]
        self._at = 0

    def raw(self, size: int) -> memoryview:
        start, self._at = self._at, self._at + size
        if self._at > len(self._data):
            raise InputError(f"the message is cut short: it has {len(self._data):,} bytes of at least {self._at:,}")
        return self._data[start : self._at]

    def take(self, code: str) -> Any:
        size = struct.calcsize("<" + code)
        if self._cdr:
            self._at += -self._at % size
        return struct.unpack(self._order + code, self.raw(size))[0]

    def text(self) -> str:
        return bytes(self.raw(self.take("I"))).rstrip(b"\0").decode(errors="replace")

    def time(self) -> Time:
        return Time(self.take("i" if self._cdr else "I"), self.take("I"))

    def header(self) -> Header:
        if not self._cdr:
            self.take("I")  # ROS 1's sequence number
        return Header(self.time(), self.text())
