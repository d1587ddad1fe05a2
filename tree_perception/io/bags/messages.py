"""A recorded message's fields, by way of the type system of `rosbags`. Arrays are views: points are not copied."""

import struct
from dataclasses import dataclass
from functools import cache
from typing import Any

from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from tree_perception.core.errors import InputError
from tree_perception.io.bags.records import BagMessage

CLOUD_TYPE = "sensor_msgs/PointCloud2"
LIVOX_TYPES = tuple(f"{name}/CustomMsg" for name in ("livox_ros_driver2", "livox_ros_driver", "livox_interfaces"))
OUSTER_TYPES = tuple(f"{name}/PacketMsg" for name in ("ouster_sensor_msgs", "ouster_ros", "ouster_msgs"))
CDR_PREFIX_BYTES, CDR_BIG_ENDIAN = 4, b"\0\0"
HEADER = "builtin_interfaces/Time stamp; string frame_id"
# The lidar's messages have a store of their own, which is built in a tenth of the time of the standard one.
# A cloud's last field, `is_dense`, is left out: drivers do not keep to it.
LIDAR_TYPES = {
    "sensor_msgs/PointField": "string name; uint32 offset; uint8 datatype; uint32 count",
    CLOUD_TYPE: "std_msgs/Header header; uint32 height; uint32 width; sensor_msgs/PointField[] fields; "
    "bool is_bigendian; uint32 point_step; uint32 row_step; uint8[] data",
    "velodyne_msgs/VelodynePacket": "builtin_interfaces/Time stamp; uint8[1206] data",
    "velodyne_msgs/VelodyneScan": "std_msgs/Header header; velodyne_msgs/VelodynePacket[] packets",
    **dict.fromkeys(OUSTER_TYPES, "uint8[] buf"),
    # Up to the length of its list of points, which are left as bytes.
    **dict.fromkeys(
        LIVOX_TYPES, "std_msgs/Header header; uint64 timebase; uint32 point_num; uint8 id; uint8[3] rsvd; uint32 length"
    ),
}
TRANSFORM_TYPES = ("tf2_msgs/TFMessage", "tf/tfMessage")
# So have those of the usual other sensors.
SENSOR_TYPES = {
    "sensor_msgs/Imu": "std_msgs/Header header; geometry_msgs/Quaternion orientation; "
    "float64[9] orientation_covariance; geometry_msgs/Vector3 angular_velocity; "
    "float64[9] angular_velocity_covariance; geometry_msgs/Vector3 linear_acceleration; "
    "float64[9] linear_acceleration_covariance",
    "sensor_msgs/NavSatStatus": "int8 status; uint16 service",
    "sensor_msgs/NavSatFix": "std_msgs/Header header; sensor_msgs/NavSatStatus status; float64 latitude; "
    "float64 longitude; float64 altitude; float64[9] position_covariance; uint8 position_covariance_type",
    "geometry_msgs/Transform": "geometry_msgs/Vector3 translation; geometry_msgs/Quaternion rotation",
    "geometry_msgs/TransformStamped": "std_msgs/Header header; string child_frame_id; "
    "geometry_msgs/Transform transform",
    **dict.fromkeys(TRANSFORM_TYPES, "geometry_msgs/TransformStamped[] transforms"),
    "geometry_msgs/Vector3": "float64 x; float64 y; float64 z",
    "geometry_msgs/Quaternion": "float64 x; float64 y; float64 z; float64 w",
}


@dataclass(frozen=True)
class Decoded:
    """A message's known fields, and the bytes that follow them."""

    fields: Any
    rest: memoryview


def deserialize(message: BagMessage) -> Any:
    """A lidar's message or one of a standard type, with the attributes that rclpy would give it.

    Raises InputError if the type is unknown or the bytes are not such a message.
    """
    return deserialize_start(message).fields


def deserialize_start(message: BagMessage) -> Decoded:
    """The same with the bytes left over, which the library's own functions would take for a fault."""
    if message.encoding not in ("cdr", "ros1"):
        raise InputError(f"the message is encoded as {message.encoding!r}, not as cdr or ros1")
    ros1, name, data = message.encoding == "ros1", _long_type(message.type), memoryview(message.data)
    store = _store_for(message.type, ros1)
    if name not in store.types:
        raise InputError(f"{message.type} is not a standard message type")
    layout = store.get_msgdef(name)
    if ros1:
        read = layout.deserialize_ros1
    else:
        read = layout.deserialize_cdr_be if data[:2] == CDR_BIG_ENDIAN else layout.deserialize_cdr_le
        data = data[CDR_PREFIX_BYTES:]
    try:
        fields, end = read(data, 0, layout.cls, store)
    except Exception as error:  # the library's generated code raises all kinds, by version
        cause = "it is cut short" if isinstance(error, struct.error) else str(error)
        raise InputError(f"the message is damaged, or not a {message.type}: {cause}") from error
    return Decoded(fields, data[end:])


def _store_for(kind: str, ros1: bool) -> Any:
    if kind in LIDAR_TYPES:
        return _lidar_store(ros1)
    return _sensor_store(ros1) if kind in SENSOR_TYPES else _standard_store(ros1)


@cache
def _lidar_store(ros1: bool) -> Any:
    header = f"uint32 seq; {HEADER}" if ros1 else HEADER
    return _with(get_typestore(Stores.EMPTY), {"std_msgs/Header": header} | LIDAR_TYPES)


@cache
def _sensor_store(ros1: bool) -> Any:
    return _with(_lidar_store(ros1), SENSOR_TYPES)


@cache
def _standard_store(ros1: bool) -> Any:
    return get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)


def _with(store: Any, definitions: dict[str, str]) -> Any:
    types = {}
    for name, fields in definitions.items():
        types.update(get_types_from_msg(fields.replace("; ", "\n"), _long_type(name)))
    store.register({name: layout for name, layout in types.items() if name not in store.types})
    return store


def _long_type(name: str) -> str:
    return name.replace("/", "/msg/", 1)
