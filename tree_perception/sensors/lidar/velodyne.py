"""Raw Velodyne packets, from a pcap file or from `VelodyneScan` messages."""

import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tree_perception.core.errors import InputError
from tree_perception.core.extras import require
from tree_perception.core.memory import collect_at_exit
from tree_perception.core.records import Scan
from tree_perception.io.paths import existing
from tree_perception.sensors.lidar.scans import scan_from_columns
from tree_perception.settings.input import InputSettings

velodyne_decoder = require("velodyne_decoder", "Reading Velodyne packets")
dpkt = require("dpkt", "Reading Velodyne packets")
collect_at_exit()

POINT_COLUMNS = ("x", "y", "z", "intensity", "time")
# The end of a UDP header (port, a length of 1214, checksum), followed by the flag that starts a block of returns.
UDP_THEN_DATA = re.compile(rb"(?P<port>..)\x04\xbe..(?=\xff[\xee\xdd\xcc\xbb])", re.DOTALL)
LONGEST_HEADERS_BYTES = 100
PARTIAL_SWEEP_SHARE = 0.5  # the last sweep of a capture is dropped if it has less than this of the one before


class PacketDecoder:
    """Turns `VelodyneScan` messages into scans."""

    def __init__(self, settings: InputSettings) -> None:
        with _decoding():
            self._decoder = velodyne_decoder.ScanDecoder(_config(settings))

    def decode(self, message: Any, received_ns: int) -> Scan:
        """The message's packets as one sweep, stamped at the last of them."""
        if not message.packets:
            raise InputError("the message has no packets")
        with _decoding():
            packets = [
                velodyne_decoder.VelodynePacket(packet.stamp.sec + packet.stamp.nanosec / 1e9, bytes(packet.data))
                for packet in message.packets
            ]
            stamp, points = self._decoder.decode(velodyne_decoder.PacketVector(packets))
        return _scan(stamp.host, points, message.header.frame_id, received_ns)


def pcap_scans(path: Path, settings: InputSettings, warnings: list[str]) -> Iterator[Scan]:
    """The sweeps of a pcap or pcapng capture. Damage is noted in `warnings`."""
    config = _config(settings)
    if config.model is None or config.calibration is None:
        _detect_hdl64e(path, config)
    sweep_points = 0
    with _decoding():
        decoder = velodyne_decoder.StreamDecoder(config)
        for stamp_s, packet in _data_packets(path, warnings):
            if sweep := decoder.decode(stamp_s, packet):
                sweep_points = len(sweep[1])
                yield _scan(sweep[0].host, sweep[1])
        if (sweep := decoder.finish()) and len(sweep[1]) > PARTIAL_SWEEP_SHARE * sweep_points:
            yield _scan(sweep[0].host, sweep[1])


def _data_packets(path: Path, warnings: list[str]) -> Iterator[tuple[float, bytes]]:
    """The data packets sent to one UDP port, whatever the link layer."""
    size, port, others = velodyne_decoder.PACKET_SIZE, None, set()
    with path.open("rb") as file:
        try:
            for stamp_s, frame in dpkt.pcap.UniversalReader(file):
                if (header := UDP_THEN_DATA.search(frame, 0, LONGEST_HEADERS_BYTES)) is None:
                    continue
                to_port, packet = int.from_bytes(header["port"], "big"), frame[header.end() : header.end() + size]
                if len(packet) < size:
                    raise ValueError("the packet is cut short")
                if to_port == (port := port or to_port):
                    yield float(stamp_s), packet
                else:
                    others.add(to_port)
        except (dpkt.Error, ValueError, struct.error, MemoryError):
            warnings.append(f"{path.name} is cut off or damaged: read as far as it could be.")
    if port is None:
        raise InputError(
            "the capture has no Velodyne data packets. For an Ouster, put its .json file beside it or name that in "
            "input.ouster_metadata; record other sensors as a bag of clouds"
        )
    if others:
        warnings.append(f"Read the sensor on UDP port {port}, and ignored those on {sorted(others)}.")


def _config(settings: InputSettings) -> Any:
    config, models = velodyne_decoder.Config(), velodyne_decoder.Model.__members__
    if settings.velodyne_model:
        if settings.velodyne_model not in models:
            raise InputError(f"input.velodyne_model must be one of {', '.join(models)}")
        config.model = models[settings.velodyne_model]
    if settings.velodyne_calibration:
        with _decoding():
            config.calibration = velodyne_decoder.Calibration.read(str(existing(settings.velodyne_calibration)))
    return config


def _detect_hdl64e(path: Path, config: Any) -> None:
    """An HDL-64E spreads its model and calibration over thousands of packets; other models say theirs in each."""
    try:
        model, calibration = velodyne_decoder.hdl64e.detect_hdl64e(str(path))
    except (dpkt.Error, ValueError, RuntimeError, AttributeError, IndexError, struct.error, MemoryError):
        return  # the decoder asks for the model if it needs one
    config.model = config.model or model
    config.calibration = config.calibration or calibration


def _scan(stamp_s: float, points: Any, frame_id: str = "velodyne", received_ns: int = 0) -> Scan:
    columns = dict(zip(POINT_COLUMNS, points.T, strict=False))
    return scan_from_columns(columns, round(stamp_s * 1e6) * 1000, frame_id, received_ns)


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"cannot decode the Velodyne packets ({error}): try input.velodyne_model") from error
