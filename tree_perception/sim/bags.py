"""Sweeps and readings as ROS messages, and in bags."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np
from rosbags import rosbag1, rosbag2

from tree_perception.core.readings import Fix, ImuSample, Mount, OutsidePose, Reading
from tree_perception.sim.lidar import EPOCH_NS, REAR_FRAME, Sweep
from tree_perception.sim.messages import Joint, Messages, typestore

CLOUD = "sensor_msgs/msg/PointCloud2"
DATATYPES = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 8}
TOPICS = {ImuSample: "/imu/data", Fix: "/fix", OutsidePose: "/wheel_odometry", Mount: "/tf_static", Joint: "/tf"}
REAR_TOPIC = "/rear_points"
Storage = Literal["mcap", "mcap-zstd", "sqlite", "ros1"]


def cloud_message(sweep: Sweep, sequence: int | None = None) -> Any:
    """A PointCloud2 of the `rosbags` library: of ROS 1 if it has a sequence number, else of ROS 2."""
    types, points = typestore(sequence is not None).types, np.atleast_2d(sweep.points)
    fields = [
        types["sensor_msgs/msg/PointField"](name, offset, DATATYPES[kind.str[1:]], 1)
        for name, (kind, offset, *_) in (points.dtype.fields or {}).items()
    ]
    header = Messages(sequence).header(sweep.stamp_ns, sweep.frame_id)
    data = np.ascontiguousarray(points).view(np.uint8).ravel()[: points.nbytes - sweep.cut_bytes]
    big_endian, row_step = points.dtype["x"].byteorder == ">", points.shape[1] * points.itemsize
    return types[CLOUD](header, *points.shape, fields, big_endian, points.itemsize, row_step, data, True)


def serialized(content: Sweep | Reading | Joint) -> bytes:
    """The message as ROS 2 sends it. An `rclpy` publisher takes these bytes as they are."""
    message = _message(content, None)
    return bytes(typestore(ros1=False).serialize_cdr(message, message.__msgtype__))


def write_bag(
    contents: Iterable[Sweep | Reading | Joint], path: Path, topic: str = "/velodyne_points", storage: Storage = "mcap"
) -> None:
    """Record sweeps and readings. `path` is a new folder, or for ROS 1 a new file; `topic` is the main lidar's."""
    ros1 = storage == "ros1"
    store, recorded_ns = typestore(ros1), 0
    path.parent.mkdir(parents=True, exist_ok=True)
    with _writer(path, storage) as bag:
        connections = {topic: bag.add_connection(topic, CLOUD, typestore=store)}
        for number, content in enumerate(contents):
            if isinstance(content, Sweep):
                name = REAR_TOPIC if content.frame_id == REAR_FRAME else topic
            else:
                name = TOPICS[type(content)]
            message = _message(content, number if ros1 else None)
            if name not in connections:
                connections[name] = bag.add_connection(name, message.__msgtype__, typestore=store)
            recorded_ns = max(recorded_ns, getattr(content, "stamp_ns", EPOCH_NS))  # a late message keeps its place
            data = (store.serialize_ros1 if ros1 else store.serialize_cdr)(message, message.__msgtype__)
            bag.write(connections[name], recorded_ns, data)


def _message(content: Sweep | Reading | Joint, sequence: int | None) -> Any:
    return cloud_message(content, sequence) if isinstance(content, Sweep) else Messages(sequence).of(content)


def _writer(path: Path, storage: Storage) -> Any:
    if storage == "ros1":
        return rosbag1.Writer(path)
    plugin = rosbag2.StoragePlugin.SQLITE3 if storage == "sqlite" else rosbag2.StoragePlugin.MCAP
    bag = rosbag2.Writer(path, version=8, storage_plugin=plugin)
    if storage != "mcap":
        mode = rosbag2.CompressionMode.FILE if storage == "sqlite" else rosbag2.CompressionMode.STORAGE
        bag.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
    return bag
