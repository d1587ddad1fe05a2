"""`sensor_msgs/PointCloud2` from any driver, read by the message's own description of its fields.

Messages are duck-typed: those of rclpy, of rosbags and of `io.bags` all work.
"""

from typing import Any

import numpy as np

from tree_perception.core.errors import InputError
from tree_perception.io.columns import Columns, require_xyz

# By PointField.datatype. The 64-bit integers are PCL's extension.
FIELD_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8", 9: "i8", 10: "u8"}


def survey_columns(message: Any) -> Columns:
    """As `message_columns`, knowing that RIEGL's driver calls reflectance `r`."""
    columns = message_columns(message)
    if "r" in columns and "g" not in columns:
        columns.setdefault("reflectance", columns["r"])
    return columns


def message_columns(message: Any) -> Columns:
    """Each field as a (height, width) view of the message's bytes."""
    height, width, point_step = int(message.height), int(message.width), int(message.point_step)
    if height * width == 0:
        return {axis: np.zeros((0, 0), np.float32) for axis in "xyz"}
    require_xyz(field.name.lower() for field in message.fields)
    data = np.frombuffer(bytes(message.data) if isinstance(message.data, list) else message.data, np.uint8)
    row_bytes = width * point_step
    row_step = max(int(message.row_step), row_bytes)
    if height == 1 or len(data) == height * row_bytes:  # drivers that filter points often leave `row_step` stale
        row_step = row_bytes
    if len(data) < (needed := (height - 1) * row_step + row_bytes):
        raise InputError(f"the cloud is cut short: {height * width:,} points need {needed:,} bytes, not {len(data):,}")
    columns: Columns = {}
    for field in message.fields:
        name, code = field.name.lower(), FIELD_TYPES.get(field.datatype)
        dtype = np.dtype((">" if message.is_bigendian else "<") + code) if code else None
        if dtype is not None and field.offset + dtype.itemsize <= point_step:
            columns.setdefault(name, np.ndarray((height, width), dtype, data, field.offset, (row_step, point_step)))
        elif name in ("x", "y", "z"):
            raise InputError(
                f"the cloud's field {name} (type {field.datatype} at byte {field.offset}) "
                f"is not a number within its points of {point_step} bytes"
            )
    return columns
