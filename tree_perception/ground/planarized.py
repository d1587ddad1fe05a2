"""A sweep with the ground under it."""

from dataclasses import dataclass

from tree_perception.core.arrays import Floats
from tree_perception.ground.tin import Tin
from tree_perception.sensors.lidar.sweep import Sweep
from tree_perception.sensors.lidar.viewpoints import Look


@dataclass(frozen=True)
class Planarized:
    """Later scans change nothing that it holds, so another thread may read it."""

    sweep: Sweep
    heights: Floats  # (n,) of the sweep's returns above the ground; NaN where that is unknown
    tin: Tin  # the latest, which may be an earlier keyframe's
    tin_origin: Floats  # (3,) in odom
    planes: Floats  # the height and gradient in each cell of `GroundPlanes`
    corner: Floats  # (2,) of those cells, in odom
    look: Look  # what the sweep adds to the earlier ones from its place
