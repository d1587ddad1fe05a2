"""Where the cab or the boom that carries the lidar has its slewing axis, from the arcs that the lidar runs through."""

import math
from collections import deque

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.mapping.keyframe import ScanPose

_ARC_RAD, _ARC_S = math.radians(8), 1.5  # an arc turns so far within so long: a chassis sways less, and steers slower
_LONGEST_ARM_M = 5.0  # a harvester's turning circle has a larger radius
_SURE_M = 0.1  # of a pose that counts
_LEAST_ARCS, _KEPT_ARCS = 2, 100  # to each side
_AGREE_M = 1.0


class SlewingAxis:
    """`in_sensor` (3,) is a point on the axis, in the lidar's frame. It is None until the lidar has slewed.

    The centre of each arc is the point that stays where it is. A bend that is driven has a centre too, but a left and
    a right one have theirs on opposite sides, while the axis is the same whichever way the lidar slews.
    """

    def __init__(self, given: tuple[float, ...] = ()) -> None:
        self._is_given = bool(given)
        self.in_sensor: Floats | None = np.array(given, float) if given else None
        self._recent: deque[ScanPose] = deque()
        self._centres: dict[bool, deque[Floats]] = {left: deque(maxlen=_KEPT_ARCS) for left in (True, False)}

    def add(self, pose: ScanPose) -> None:
        """Take the pose of the next scan."""
        if self._is_given or pose.motion.sigma_m > _SURE_M:
            return
        recent = self._recent
        while recent and (recent[0].stretch != pose.stretch or not 0 < pose.stamp_s - recent[0].stamp_s <= _ARC_S):
            recent.popleft()
        if recent:
            start, end = recent[0].motion, pose.motion
            turn = end.rotation @ start.rotation.T
            slewed_rad = math.atan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])
            if abs(slewed_rad) >= _ARC_RAD:
                self._add_arc(end.position - start.position, end.rotation - start.rotation, slewed_rad > 0)
                recent.clear()
        recent.append(pose)

    def _add_arc(self, shift: Floats, rotation_change: Floats, left: bool) -> None:
        """Of all the points on the axis, least squares give the one that is nearest to the lidar."""
        centre = np.linalg.lstsq(rotation_change, -shift, rcond=0.1)[0]
        if np.linalg.norm(centre) > _LONGEST_ARM_M:
            return
        self._centres[left].append(centre)
        sides = [np.median(centres, axis=0) for centres in self._centres.values() if len(centres) >= _LEAST_ARCS]
        if sides and math.dist(sides[0], sides[-1]) <= _AGREE_M:
            self.in_sensor = np.median([*self._centres[True], *self._centres[False]], axis=0)
        else:
            self.in_sensor = None
