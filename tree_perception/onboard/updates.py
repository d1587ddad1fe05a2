"""What the onboard pipeline says about one scan."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats
from tree_perception.harvest.moving.watch import MovingThing
from tree_perception.harvest.reach import ReachableTree
from tree_perception.harvest.thinning.records import Guidance
from tree_perception.mapping.keyframe import Correction
from tree_perception.odometry.records import Tracked, TrackingState

_SEEKING = "Looking for its place in the map: the stems in view have not been recognised, and are mapped apart."
_POSE, _RATES = np.eye(6, 12), np.eye(6, 12, 6)  # of a motion's twelve numbers


@dataclass(frozen=True)
class PoseUpdate:
    """The main lidar's pose at a scan's stamp. Transforms are 4 x 4 matrices."""

    stamp_ns: int
    state: TrackingState
    reason: str = ""  # one sentence for the operator, when the scan was not simply tracked
    odom_from_sensor: Floats | None = None  # None when the scan gave no pose; never jumps
    map_from_odom: Floats = field(default_factory=lambda: np.eye(4))
    covariance: Floats | None = None  # (6, 6) of x, y, z and the turns about them, along the axes of odom
    velocity: Floats | None = None  # (6,) m/s and rad/s, along the sensor's axes
    stems_in_use: int = 0
    in_map: bool = True  # False while the machine's place is sought: `map_from_odom` is then to the frame of `piece`
    leading: bool = True  # False for a further lidar's scan while the main one's give the poses
    piece: int | None = None  # of the map, that the trees and grids are of; None for a moment after a loss
    cloud_from_sensor: Floats | None = None  # the main lidar's pose in its clouds' frame, where that is not its own


@dataclass(frozen=True)
class Obstacles:
    """The returns of one scan that are neither ground nor the machine itself, within the work zone."""

    points: NDArray[np.float32]  # (n, 3) m, in the frame in which the scan came
    nearest_m: float | None  # level distance from the sensor; None when no obstacle is seen
    clear: bool = False  # none is there. Without the ground, seeing none does not mean that


@dataclass(frozen=True)
class Situation:
    """All that the machine is told at one scan. What is unknown, or was not asked for, is None."""

    pose: PoseUpdate
    moving_things: list[MovingThing] | None  # in the work zone, the nearest first
    guidance: Guidance | None  # of a thinning
    obstacles: Obstacles | None
    reachable_trees: list[ReachableTree] | None  # the nearest first


def pose_update(stamp_ns: int, middle_s: float, tracked: Tracked, correction: Correction) -> PoseUpdate:
    """The update for a scan whose sweep has its middle `middle_s` after the stamp."""
    state, reason, map_from_odom = tracked.state, tracked.reason, correction.map_from_odom.copy()
    in_map, piece = correction.in_map, correction.piece
    if (motion := tracked.motion) is None:
        return PoseUpdate(stamp_ns, state, reason, map_from_odom=map_from_odom, in_map=in_map, piece=piece)
    if not in_map:
        state, reason = "degraded", _SEEKING
    pose, carry = motion.pose(-middle_s) if tracked.pose is None else tracked.pose, _POSE - middle_s * _RATES
    velocity = (np.array([motion.velocity, motion.spin]) @ motion.rotation).ravel()
    covariance = carry @ motion.covariance @ carry.T
    return PoseUpdate(
        stamp_ns, state, reason, pose, map_from_odom, covariance, velocity, tracked.stems_in_use, in_map, piece=piece
    )
