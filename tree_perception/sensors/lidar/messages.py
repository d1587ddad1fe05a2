"""A driver's `sensor_msgs/PointCloud2` as one sweep."""

from typing import Any

from tree_perception.core.records import Scan
from tree_perception.io.pointcloud2 import message_columns
from tree_perception.sensors.lidar.scans import scan_from_columns
from tree_perception.sensors.lidar.timing import ScanTimer
from tree_perception.settings.input import InputSettings


def decode_scan(message: Any, settings: InputSettings | None = None, received_ns: int = 0) -> Scan:
    """One sweep. A cloud without returns gives an empty scan; a malformed one raises InputError.

    `received_ns` stands in for the stamp when neither the header nor the points have one. For a stream of messages,
    pass `decode_as_sent` through one `SweepStream`, which learns the sensor's rate.
    """
    settings = settings or InputSettings()
    return ScanTimer(settings).timed(decode_as_sent(message, received_ns, settings.unit))


def decode_as_sent(message: Any, received_ns: int = 0, unit: str = "auto") -> Scan:
    """One cloud, with point times only if the driver gave them."""
    stamp_ns = int(message.header.stamp.sec) * 10**9 + int(message.header.stamp.nanosec)
    return scan_from_columns(message_columns(message), stamp_ns, message.header.frame_id, received_ns, unit)
