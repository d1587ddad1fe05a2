"""A rough pose from the operator, on AMCL's topic. RViz's "2D Pose Estimate" sends one."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.geometry import poses
from tree_perception.onboard.back_end import BackEnd
from tree_perception.onboard.prior import Suggestion
from tree_perception.onboard.updates import PoseUpdate
from tree_perception.topics.frames import PosePublisher
from tree_perception.topics.health import WARN
from tree_perception.topics.prior_topic import PRIOR_FRAME
from tree_perception.topics.tf_publisher import Fault

# For a message without a covariance, as one typed by hand: what RViz sends.
USUAL_SIGMA_M, USUAL_SIGMA_RAD = 0.5, math.radians(15)


class _Hint(NamedTuple):
    """A level pose of the machine in the map frame or the prior's, and how far off it may be."""

    in_prior: bool
    pose: Floats
    sigma_m: float
    sigma_rad: float


class InitialPose:
    """Keeps the latest message on `initialpose` until a scan has a pose, which may be long after."""

    def __init__(self, node: Node, map_frame: str, fault: Fault) -> None:
        self._node, self._map_frame, self._fault = node, map_frame, fault
        self._waiting: deque[_Hint] = deque(maxlen=1)
        self._subscription = node.create_subscription(PoseWithCovarianceStamped, "initialpose", self._receive, 1)

    def take(self, update: PoseUpdate, frames: PosePublisher, sensor_frame: str) -> Callable[[BackEnd], None] | None:
        """If a pose is waiting, a request for the back end. The tilt is odometry's, since the operator gives none."""
        if not self._waiting or (odom_from_sensor := update.odom_from_sensor) is None:
            return None
        hint = self._waiting.pop()
        odom_from_machine = odom_from_sensor @ poses.inverse(frames.machine_from_sensor(sensor_frame, update.stamp_ns))
        map_from_sensor = hint.pose @ poses.inverse(_level(odom_from_machine)) @ odom_from_sensor

        def suggest(back: BackEnd) -> None:
            try:
                if hint.in_prior or not back.suggest_pose(map_from_sensor, hint.sigma_m, hint.sigma_rad):
                    _tell_prior(back, hint, odom_from_machine[:3, 3])
            except InputError as error:
                self._fault("initial pose", WARN, f"Ignored an initial pose: {error}")
            else:
                self._node.get_logger().info(f"Looking for its place near {hint.pose[0, 3]:.1f}, {hint.pose[1, 3]:.1f}")

        return suggest

    def close(self) -> None:
        """Unsubscribe."""
        self._node.destroy_subscription(self._subscription)

    def _receive(self, message: PoseWithCovarianceStamped) -> None:
        try:
            self._waiting.append(_hint(message, self._map_frame))
        except InputError as error:
            self._fault("initial pose", WARN, f"Ignored an initial pose: {error}")


def _tell_prior(back: BackEnd, hint: _Hint, place: Floats) -> None:
    """With no saved map to seek, a pose in the map frame says nothing new. So it is taken in the prior's own system."""
    if not (back.prior.is_wanted and back.work):
        raise InputError("there is no prior" if hint.in_prior else "the place in the map is known already")
    back.prior.suggest(back.work.stand, place, Suggestion(hint.pose[:2, 3], hint.sigma_m, not hint.in_prior))


def _hint(message: PoseWithCovarianceStamped, map_frame: str) -> _Hint:
    if (frame := message.header.frame_id.lstrip("/")) not in (map_frame, PRIOR_FRAME):
        raise InputError(f"it must be in the frame {map_frame!r}, not {frame!r}")
    p, q = message.pose.pose.position, message.pose.pose.orientation
    place, quaternion = np.array([p.x, p.y, p.z]), np.array([q.x, q.y, q.z, q.w])
    variances = np.reshape(message.pose.covariance, (6, 6)).diagonal()[[0, 1, 5]]
    if not (np.isfinite([*place, *quaternion, *variances]).all() and quaternion.any() and variances.min() >= 0):
        raise InputError("its position, orientation or covariance is not valid")
    pose = poses.transform(poses.rotation_from_quaternion(quaternion / math.hypot(*quaternion)), place)
    sigma_m, sigma_rad = math.sqrt(variances[:2].max()), math.sqrt(variances[2])
    return _Hint(frame == PRIOR_FRAME, _level(pose), sigma_m or USUAL_SIGMA_M, sigma_rad or USUAL_SIGMA_RAD)


def _level(pose: Floats) -> Floats:
    """The same place and heading, without roll or pitch."""
    heading = math.atan2(pose[1, 0], pose[0, 0])
    return poses.transform(poses.rotation_from_vector(poses.UP * heading), pose[:3, 3])
