"""Readings as the messages of the `rosbags` library."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import quaternion_from_rotation
from tree_perception.core.readings import Fix, ImuSample, Mount, OutsidePose, Reading

NO_FIX, FIX, GPS = -1, 0, 1  # of sensor_msgs/NavSatStatus
UNKNOWN, APPROXIMATED = 0, 1  # kinds of covariance in sensor_msgs/NavSatFix
TRANSFORMS = "tf2_msgs/msg/TFMessage"


@dataclass(frozen=True)
class Joint:
    """A mount that moves, at one time, as on /tf."""

    stamp_ns: int
    mount: Mount


@cache
def typestore(ros1: bool) -> Any:
    """The message types of ROS 1 or of ROS 2."""
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)
    if TRANSFORMS not in store.types:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TRANSFORMS))
    return store


class Messages:
    """Makes messages of ROS 1 if it has a sequence number, else of ROS 2."""

    def __init__(self, sequence: int | None = None) -> None:
        self._types, self._sequence = typestore(sequence is not None).types, [] if sequence is None else [sequence]

    def of(self, reading: Reading | Joint) -> Any:
        """The message in which a driver publishes `reading`."""
        if isinstance(reading, ImuSample):
            return self._imu(reading)
        if isinstance(reading, Joint):
            return self._transforms(reading.mount, reading.stamp_ns)
        if isinstance(reading, Fix):
            return self._fix(reading)
        return self._transforms(reading) if isinstance(reading, Mount) else self._odometry(reading)

    def header(self, stamp_ns: int, frame_id: str) -> Any:
        """A `std_msgs/Header`."""
        stamp = self._make("builtin_interfaces/Time", *divmod(stamp_ns, 10**9))
        return self._make("std_msgs/Header", *self._sequence, stamp, frame_id)

    def _imu(self, sample: ImuSample) -> Any:
        header, unknown = self.header(sample.stamp_ns, sample.frame_id), np.zeros(9)
        no_orientation = self._quaternion(np.eye(3)), np.r_[-1.0, np.zeros(8)]
        rate, force = self._vector(sample.angular_velocity), self._vector(sample.acceleration)
        return self._make("sensor_msgs/Imu", header, *no_orientation, rate, unknown, force, unknown)

    def _fix(self, fix: Fix) -> Any:
        status = self._make("sensor_msgs/NavSatStatus", NO_FIX if np.isnan(fix.latitude) else FIX, GPS)
        covariance = np.diag([1.0, 1, 4]).ravel() * (fix.sigma_m or 0) ** 2, APPROXIMATED if fix.sigma_m else UNKNOWN
        place = fix.latitude, fix.longitude, fix.altitude_m
        return self._make("sensor_msgs/NavSatFix", self.header(fix.stamp_ns, fix.frame_id), status, *place, *covariance)

    def _odometry(self, outside: OutsidePose) -> Any:
        place, still = self._make("geometry_msgs/Point", *outside.pose[:3, 3]), self._vector(np.zeros(3))
        pose = self._make("geometry_msgs/Pose", place, self._quaternion(outside.pose))
        twist = self._make("geometry_msgs/Twist", still, still)
        return self._make(
            "nav_msgs/Odometry",
            self.header(outside.stamp_ns, "wheel_odom"),
            outside.frame_id,
            self._make("geometry_msgs/PoseWithCovariance", pose, np.zeros(36)),
            self._make("geometry_msgs/TwistWithCovariance", twist, np.zeros(36)),
        )

    def _transforms(self, mount: Mount, stamp_ns: int = 0) -> Any:
        matrix = mount.parent_from_child
        transform = self._make("geometry_msgs/Transform", self._vector(matrix[:3, 3]), self._quaternion(matrix))
        header = self.header(stamp_ns, mount.parent)
        stamped = self._make("geometry_msgs/TransformStamped", header, mount.child, transform)
        return self._types[TRANSFORMS]([stamped])

    def _vector(self, xyz: Floats) -> Any:
        return self._make("geometry_msgs/Vector3", *xyz.tolist())

    def _quaternion(self, rotation: Floats) -> Any:
        return self._make("geometry_msgs/Quaternion", *quaternion_from_rotation(rotation).tolist())

    def _make(self, name: str, *fields: Any) -> Any:
        return self._types[name.replace("/", "/msg/")](*fields)
