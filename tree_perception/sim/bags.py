"""Sweeps as PointCloud2 messages, and in bags."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from tree_perception.sim.lidar import Sweep

CLOUD = "sensor_msgs/msg/PointCloud2"
DATATYPES = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 8}
Storage = Literal["mcap", "mcap-zstd", "sqlite", "ros1"]


def cloud_message(sweep: Sweep, sequence: int | None = None) -> Any:
    """A PointCloud2 of the `rosbags` library: of ROS 1 if it has a sequence number, else of ROS 2."""
    types, points = get_typestore(_store(sequence is not None)).types, np.atleast_2d(sweep.points)
    fields = [
        types["sensor_msgs/msg/PointField"](name, offset, DATATYPES[kind.str[1:]], 1)
        for name, (kind, offset, *_) in (points.dtype.fields or {}).items()
    ]
    stamp = types["builtin_interfaces/msg/Time"](*divmod(sweep.stamp_ns, 10**9))
    header = types["std_msgs/msg/Header"](*([] if sequence is None else [sequence]), stamp, sweep.frame_id)
    data = np.ascontiguousarray(points).view(np.uint8).ravel()[: points.nbytes - sweep.cut_bytes]
    big_endian, row_step = points.dtype["x"].byteorder == ">", points.shape[1] * points.itemsize
    return types[CLOUD](header, *points.shape, fields, big_endian, points.itemsize, row_step, data, True)


def serialized(sweep: Sweep) -> bytes:
    """The message as ROS 2 sends it. An `rclpy` publisher takes these bytes as they are."""
    return bytes(get_typestore(_store(ros1=False)).serialize_cdr(cloud_message(sweep), CLOUD))


def write_bag(sweeps: Iterable[Sweep], path: Path, topic: str = "/velodyne_points", storage: Storage = "mcap") -> None:
    """Record `sweeps`. `path` is a new folder, or for ROS 1 a new file."""
    store, recorded_ns = get_typestore(_store(storage == "ros1")), 0
    path.parent.mkdir(parents=True, exist_ok=True)
    with _writer(path, storage) as bag:
        connection = bag.add_connection(topic, CLOUD, typestore=store)
        for number, sweep in enumerate(sweeps):
            recorded_ns = max(recorded_ns, sweep.stamp_ns)  # a late cloud keeps its place
            if storage == "ros1":
                bag.write(connection, recorded_ns, store.serialize_ros1(cloud_message(sweep, number), CLOUD))
            else:
                bag.write(connection, recorded_ns, serialized(sweep))


def _store(ros1: bool) -> Stores:
    return Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY


def _writer(path: Path, storage: Storage) -> Any:
    if storage == "ros1":
        return rosbag1.Writer(path)
    plugin = rosbag2.StoragePlugin.SQLITE3 if storage == "sqlite" else rosbag2.StoragePlugin.MCAP
    bag = rosbag2.Writer(path, version=8, storage_plugin=plugin)
    if storage != "mcap":
        mode = rosbag2.CompressionMode.FILE if storage == "sqlite" else rosbag2.CompressionMode.STORAGE
        bag.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
    return bag
