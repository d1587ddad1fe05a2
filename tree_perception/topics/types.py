"""The standard ROS 2 messages as plain classes, made from the definitions that `rosbags` carries.

As in rclpy, a field that is not given is zero or empty. A list of numbers is a NumPy array of the field's own type.
"""

import os
from collections.abc import Callable
from dataclasses import field, make_dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from rosbags.typesys import Stores, get_typestore

# Those of the sourced ROS. The messages used here have been the same since Iron; Humble's Range lacks a field.
_DISTRIBUTION = f"ROS2_{os.environ.get('ROS_DISTRO', '').upper()}"
STORE: Any = get_typestore(Stores.__members__.get(_DISTRIBUTION, Stores.ROS2_IRON))


def serialize(message: Any) -> bytes:
    """The bytes that DDS and a bag carry."""
    return bytes(STORE.serialize_cdr(message, message.TYPE))


@cache
def _message(name: str) -> Any:
    """The class of a type such as `std_msgs/msg/Header`, with the type's constants, and its name as `TYPE`."""
    constants, fields = STORE.fielddefs[name]
    members = [(key, Any, _default(name, key, *layout)) for key, layout in fields]
    namespace = {"TYPE": name} | {key: value for key, _, value in constants}
    return make_dataclass(name.rpartition("/")[2], members, namespace=namespace, eq=False, slots=True)


def _default(name: str, key: str, form: Any, detail: Any) -> Any:
    if form.name == "BASE":
        if (name, key) == ("geometry_msgs/msg/Quaternion", "w"):
            return field(default=1.0)
        return field(default="" if "string" in detail else 0)
    return field(default_factory=_message(detail) if form.name == "NAME" else _empty_list(*detail))


def _empty_list(item: Any, length: int) -> Callable[[], Any]:
    form, detail = item
    if form.name == "NAME":
        return list
    return partial(np.zeros, length, detail[0])


Duration: Any = _message("builtin_interfaces/msg/Duration")
Time: Any = _message("builtin_interfaces/msg/Time")
DiagnosticArray: Any = _message("diagnostic_msgs/msg/DiagnosticArray")
DiagnosticStatus: Any = _message("diagnostic_msgs/msg/DiagnosticStatus")
KeyValue: Any = _message("diagnostic_msgs/msg/KeyValue")
Point: Any = _message("geometry_msgs/msg/Point")
Pose: Any = _message("geometry_msgs/msg/Pose")
PoseStamped: Any = _message("geometry_msgs/msg/PoseStamped")
Quaternion: Any = _message("geometry_msgs/msg/Quaternion")
Transform: Any = _message("geometry_msgs/msg/Transform")
TransformStamped: Any = _message("geometry_msgs/msg/TransformStamped")
Vector3: Any = _message("geometry_msgs/msg/Vector3")
OccupancyGrid: Any = _message("nav_msgs/msg/OccupancyGrid")
Odometry: Any = _message("nav_msgs/msg/Odometry")
Path: Any = _message("nav_msgs/msg/Path")
Log: Any = _message("rcl_interfaces/msg/Log")
NavSatFix: Any = _message("sensor_msgs/msg/NavSatFix")
NavSatStatus: Any = _message("sensor_msgs/msg/NavSatStatus")
PointCloud2: Any = _message("sensor_msgs/msg/PointCloud2")
PointField: Any = _message("sensor_msgs/msg/PointField")
Range: Any = _message("sensor_msgs/msg/Range")
ColorRGBA: Any = _message("std_msgs/msg/ColorRGBA")
Float32: Any = _message("std_msgs/msg/Float32")
Header: Any = _message("std_msgs/msg/Header")
UInt32: Any = _message("std_msgs/msg/UInt32")
TFMessage: Any = _message("tf2_msgs/msg/TFMessage")
Marker: Any = _message("visualization_msgs/msg/Marker")
MarkerArray: Any = _message("visualization_msgs/msg/MarkerArray")
