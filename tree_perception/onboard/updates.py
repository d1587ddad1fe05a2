"""What the onboard pipeline says about one scan."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats
from tree_perception.odometry.records import TrackingState

__all__ = ["Obstacles", "PoseUpdate", "TrackingState"]


@dataclass(frozen=True)
class PoseUpdate:
    """The sensor's pose at a scan's stamp. Transforms are 4 x 4 matrices."""

    stamp_ns: int
    state: TrackingState
    reason: str = ""  # one sentence for the operator, when the scan was not simply tracked
    odom_from_sensor: Floats | None = None  # None when the scan gave no pose; never jumps
    map_from_odom: Floats = field(default_factory=lambda: np.eye(4))
    covariance: Floats | None = None  # (6, 6) of x, y, z and the turns about them, along the axes of odom
    velocity: Floats | None = None  # (6,) m/s and rad/s, along the sensor's axes
    stems_in_use: int = 0


@dataclass(frozen=True)
class Obstacles:
    """The returns of one scan that are neither ground nor the machine itself, within the work zone."""

    points: NDArray[np.float32]  # (n, 3) m, in the sensor's frame
    nearest_m: float | None  # level distance from the sensor; None when there is no obstacle
