"""Livox's `CustomMsg` as one scan. Its points are read as one array, not as an object each."""

import numpy as np

from tree_perception.core.errors import InputError
from tree_perception.core.records import Scan
from tree_perception.io.bags import BagMessage
from tree_perception.io.bags.messages import CDR_BIG_ENDIAN, deserialize_start
from tree_perception.sensors.lidar.scans import scan_from_columns

POINT_BYTES = 19  # a time after `timebase` in ns, x, y, z, reflectivity, tag and line. CDR pads all but the last
FIELDS = {"offset_time": ("u4", 0), "x": ("f4", 4), "y": ("f4", 8), "z": ("f4", 12)}


def decode_custom(message: BagMessage) -> Scan:
    """The driver stamps the message with `timebase`, the time of its first point."""
    decoded, cdr = deserialize_start(message), message.encoding == "cdr"
    header, count, step = decoded.fields.header, int(decoded.fields.length), POINT_BYTES + cdr
    if len(decoded.rest) < (count - 1) * step + POINT_BYTES:
        raise InputError(f"the cloud is cut short: it claims {count:,} points in {len(decoded.rest):,} bytes")
    order = ">" if cdr and message.data[:2] == CDR_BIG_ENDIAN else "<"
    columns = {
        name: np.ndarray(count, order + kind, decoded.rest, offset if count else 0, (step,))
        for name, (kind, offset) in FIELDS.items()
    }
    stamp_ns = int(header.stamp.sec) * 10**9 + int(header.stamp.nanosec) or int(decoded.fields.timebase)
    return scan_from_columns(columns, stamp_ns, header.frame_id, message.received_ns)
