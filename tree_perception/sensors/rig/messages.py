"""The messages of an IMU, a GNSS receiver, outside odometry and `/tf_static`, as readings."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.poses import rotation_from_quaternion, transform
from tree_perception.core.readings import Fix, ImuSample, Mount, OutsidePose, Reading
from tree_perception.io.bags import BagMessage, deserialize
from tree_perception.io.bags.messages import CDR_BIG_ENDIAN, TRANSFORM_TYPES, deserialize_start

IMU_TYPE, FIX_TYPE, ODOMETRY_TYPE = "sensor_msgs/Imu", "sensor_msgs/NavSatFix", "nav_msgs/Odometry"
_NOT_GIVEN = -1  # first in a covariance of sensor_msgs/Imu
_STATUS_FIX, _COVARIANCE_UNKNOWN = 0, 0
_FARTHEST_M = 1e8
_STAMP_BYTES = slice(4, 12)  # after CDR's prefix, or ROS 1's sequence number
# The numbers that end a sensor_msgs/Imu: the orientation, the rate and the force, each with its covariance.
_IMU_NUMBERS, _IMU_RATE, _IMU_FORCE, _IMU_COVARIANCES = 37, slice(13, 16), slice(25, 28), [16, 28]


def readings_of(message: BagMessage) -> list[Reading]:
    """What a message of one of these types says. Raises InputError if it is damaged or says nothing of use."""
    return readings_in(message.type, deserialize(message), message.received_ns)


def imu_samples(messages: Sequence[BagMessage]) -> list[ImuSample] | None:
    """What `readings_of` gives for each of these messages of one IMU, in a quarter of the time.

    None unless they are all sound, and differ only in their stamps and numbers.
    """
    first = messages[0]
    try:
        decoded = deserialize_start(first)
    except InputError:
        return None
    if first.data[:2] == CDR_BIG_ENDIAN and first.encoding == "cdr":
        return None
    if any(len(message.data) != len(first.data) for message in messages):
        return None
    rows = np.frombuffer(b"".join(message.data for message in messages), np.uint8).reshape(len(messages), -1)
    end, frame = len(first.data) - len(decoded.rest), decoded.fields.header.frame_id
    numbers = rows[:, end - 8 * _IMU_NUMBERS : end].copy().view("<f8")
    frames = rows[:, _STAMP_BYTES.stop : _STAMP_BYTES.stop + 4 + len(frame.encode())]  # each after its length
    if (frames != frames[0]).any() or (numbers[:, _IMU_COVARIANCES] == _NOT_GIVEN).any():
        return None
    stamps = rows[:, _STAMP_BYTES].copy().view([("sec", "<i4"), ("nanosec", "<u4")]).ravel()
    stamps_ns = (stamps["sec"].astype(np.int64) * 10**9 + stamps["nanosec"]).tolist()
    columns = zip(messages, stamps_ns, numbers[:, _IMU_RATE].copy(), numbers[:, _IMU_FORCE].copy(), strict=True)
    return [
        ImuSample(stamp_ns or message.received_ns, rate, force, frame) for message, stamp_ns, rate, force in columns
    ]


def readings_in(kind: str, message: Any, received_ns: int) -> list[Reading]:
    """The same for a message's fields. `received_ns` stands in for a stamp that is not set."""
    return _DECODERS[kind](message, received_ns)


def _imu(message: Any, received_ns: int) -> list[Reading]:
    if _NOT_GIVEN in (message.angular_velocity_covariance[0], message.linear_acceleration_covariance[0]):
        raise InputError("it lacks the angular velocity or the acceleration, and both are needed")
    rate, force = _vector(message.angular_velocity), _vector(message.linear_acceleration)
    return [ImuSample(_stamp_ns(message) or received_ns, rate, force, message.header.frame_id)]


def _fix(message: Any, received_ns: int) -> list[Reading]:
    stamp_ns, frame = _stamp_ns(message) or received_ns, message.header.frame_id
    if message.status.status < _STATUS_FIX:
        return [Fix(stamp_ns, math.nan, math.nan, frame_id=frame)]
    variance = (float(message.position_covariance[0]) + float(message.position_covariance[4])) / 2
    known = message.position_covariance_type != _COVARIANCE_UNKNOWN and 0 < variance < math.inf
    sigma_m = math.sqrt(variance) if known else None
    return [Fix(stamp_ns, message.latitude, message.longitude, message.altitude, sigma_m, frame)]


def _odometry(message: Any, received_ns: int) -> list[Reading]:
    pose = _pose(message.pose.pose.position, message.pose.pose.orientation)
    return [OutsidePose(_stamp_ns(message) or received_ns, pose, message.child_frame_id)]


def _mounts(message: Any, received_ns: int) -> list[Reading]:
    return [
        Mount(link.header.frame_id, link.child_frame_id, _pose(link.transform.translation, link.transform.rotation))
        for link in message.transforms
    ]


def _stamp_ns(message: Any) -> int:
    return int(message.header.stamp.sec) * 10**9 + int(message.header.stamp.nanosec)


def _vector(xyz: Any) -> Floats:
    return np.array([xyz.x, xyz.y, xyz.z])


def _pose(place: Any, turn: Any) -> Floats:
    quaternion = [turn.x, turn.y, turn.z, turn.w]
    if not (0.5 < math.hypot(*quaternion) < 2 and math.hypot(place.x, place.y, place.z) < _FARTHEST_M):
        raise InputError("its pose is not finite, or its quaternion is no rotation")
    return transform(rotation_from_quaternion(np.array(quaternion)), _vector(place))


_DECODERS: dict[str, Callable[[Any, int], list[Reading]]] = {
    IMU_TYPE: _imu,
    FIX_TYPE: _fix,
    ODOMETRY_TYPE: _odometry,
    **dict.fromkeys(TRANSFORM_TYPES, _mounts),
}
