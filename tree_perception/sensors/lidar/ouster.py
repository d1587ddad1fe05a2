"""Raw Ouster packets, from a pcap file or from `PacketMsg` messages, decoded by Ouster's SDK."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tree_perception.core.errors import InputError
from tree_perception.core.extras import require
from tree_perception.core.records import Scan
from tree_perception.io.paths import utf8_path
from tree_perception.sensors.lidar.scans import scan_from_columns

PURPOSE = "Reading Ouster packets"
sdk = require("ouster.sdk.core", PURPOSE)

FRAME = "os_lidar"  # in which Ouster's ROS driver sends its clouds
PARTIAL_SWEEP_SHARE = 0.5  # the last sweep is dropped if it has less than this of the columns in view
DAMAGE = (RuntimeError, ValueError, IndexError, TypeError)


class OusterDecoder:
    """Gathers one sensor's packets into sweeps of first returns, on the sensor's clock as its driver does."""

    def __init__(self, metadata: str) -> None:
        with _decoding("its metadata"):
            self.info = info = sdk.SensorInfo(metadata)
            self._format, self._batcher = sdk.PacketFormat(info), sdk.FrameBatcher(info)
            self._xyz = sdk.XYZLut(info, use_extrinsics=False)
        self._sensor_from_lidar = np.array(info.lidar_to_sensor_transform)
        self._frame = sdk.LidarFrame(info)
        self._unfit = 0

    def add(self, data: Any, received_ns: int) -> Iterator[Scan]:
        """The sweep that this packet completes, if any. ROS drivers pad a packet."""
        size = self._format.lidar_packet_size
        if not size <= len(data) <= size + 1:
            self._unfit += 1
            return
        packet = sdk.LidarPacket(self._format)
        packet.buf[:size], packet.host_timestamp = data[:size], max(received_ns, 1)
        with _decoding("a packet"):
            complete = self._batcher.batch(packet, self._frame)
        if complete:
            yield self._take()

    def finish(self, warnings: list[str]) -> Iterator[Scan]:
        """The sweep in which the packets ended."""
        first, last = self.info.format.column_window
        if (self._frame.status & 1).sum() > PARTIAL_SWEEP_SHARE * ((last - first) % self.info.w + 1):
            yield self._take()
        if self._unfit:
            warnings.append(f"{self._unfit:,} packets have another size than the metadata says: is it this sensor's?")

    def _take(self) -> Scan:
        frame, self._frame = self._frame, sdk.LidarFrame(self.info)
        ranges, times_ns = frame.field("RANGE"), frame.timestamp.astype(np.int64)
        measured = (frame.status & 1 > 0) & (times_ns > 0)
        offset_m, turn = self._sensor_from_lidar[:3, 3] / 1000, self._sensor_from_lidar[:3, :3]
        kept = ((ranges > 0) & measured).T
        xyz = (self._xyz(ranges).transpose(1, 0, 2)[kept] - offset_m) @ turn
        stamp_ns = int(times_ns[measured].min()) if measured.any() else 0
        columns = dict(zip("xyz", xyz.T, strict=True)) | {"t": np.repeat(times_ns - stamp_ns, kept.sum(axis=1))}
        return scan_from_columns(columns, stamp_ns, FRAME)


def pcap_scans(path: Path, metadata: str, warnings: list[str]) -> Iterator[Scan]:
    """The sweeps of a capture. Damage is noted in `warnings`."""
    decoder = OusterDecoder(metadata)
    for packet in _lidar_packets(path, decoder.info, warnings):
        yield from decoder.add(packet.buf, packet.host_timestamp)
    yield from decoder.finish(warnings)


def _lidar_packets(path: Path, info: Any, warnings: list[str]) -> Iterable[Any]:
    pcap, count = require("ouster.sdk.pcap", PURPOSE), 0
    with utf8_path(path) as name:
        with _decoding("the capture"):
            source = pcap.PcapPacketSource(str(name), sensor_info=[info])
        try:
            for _, packet in source:
                if isinstance(packet, sdk.LidarPacket):
                    count += 1
                    yield packet
        except DAMAGE:
            warnings.append(f"{path.name} is cut off or damaged: read as far as it could be.")
        finally:
            source.close()
    if not count:
        raise InputError("no packet of the capture fits the metadata: name this sensor's in input.ouster_metadata")


@contextmanager
def _decoding(what: str) -> Iterator[None]:
    try:
        yield
    except DAMAGE as error:
        raise InputError(f"Ouster's SDK cannot read {what} ({' '.join(str(error).split())[:200]})") from error
