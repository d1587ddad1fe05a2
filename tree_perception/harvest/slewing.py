"""Where the cab or the boom that carries the lidar has its slewing axis, from the arcs that the lidar runs through."""

import math
from collections import deque
from contextlib import suppress

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.mapping.keyframe import ScanPose

_ARC_RAD, _ARC_S = math.radians(8), 1.5  # an arc turns so far within so long: a chassis sways less, and steers slower
_LONGEST_ARM_M = 5.0  # a harvester's turning circle has a larger radius
_SURE_M = 0.1  # of a pose that counts
_LEAST_ARCS, _KEPT_ARCS = 2, 50  # to each side
_SHARED_M, _AGREE_M = 0.3, 1.0  # between the centres of two arcs, and between the medians of the two sides


class SlewingAxis:
    """`in_sensor` (3,) is a point on the axis, in the lidar's frame. It is None until the lidar has slewed.

    The centre of each arc is the point that stays where it is. A bend that is driven has a centre too, but a left and
    a right one have theirs on opposite sides, while the axis is the same whichever way the lidar slews.
    Arcs that are slewed while the machine drives have their centres anywhere, so only those that agree count.
    """

    def __init__(self, given: tuple[float, ...] = ()) -> None:
        self._is_given = bool(given)
        self.in_sensor: Floats | None = np.array(given, float) if given else None
        self._earlier: Floats | None = None
        self._recent: deque[ScanPose] = deque()
        self._centres: dict[bool, deque[Floats]] = {left: deque(maxlen=_KEPT_ARCS) for left in (True, False)}

    def resume(self, saved: object) -> None:
        """Take what `saved` gave in an earlier shift. It serves until the lidar's own arcs agree on a centre."""
        with suppress(TypeError, ValueError):
            if (point := np.array(saved, float)).shape == (3,) and np.linalg.norm(point) <= _LONGEST_ARM_M:
                self._earlier = point
                self.in_sensor = point if self.in_sensor is None else self.in_sensor

    def saved(self) -> list[float] | None:
        """For the map's properties."""
        return None if self.in_sensor is None else self.in_sensor.round(3).tolist()

    def add(self, pose: ScanPose) -> None:
        """Take the pose of the next scan."""
        if self._is_given or pose.motion.sigma_m > _SURE_M:
            return
        recent = self._recent
        while recent and (recent[0].stretch != pose.stretch or not 0 < pose.stamp_s - recent[0].stamp_s <= _ARC_S):
            recent.popleft()
        if recent:
            start, end = _ends(recent[0], pose)
            turn = end[:3, :3] @ start[:3, :3].T
            slewed_rad = math.atan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])
            if abs(slewed_rad) >= _ARC_RAD:
                self._add_arc((end - start)[:3, 3], (end - start)[:3, :3], slewed_rad > 0)
                recent.clear()
        recent.append(pose)

    def _add_arc(self, shift: Floats, rotation_change: Floats, left: bool) -> None:
        """Of all the points on the axis, least squares give the one that is nearest to the lidar."""
        centre = np.linalg.lstsq(rotation_change, -shift, rcond=0.1)[0]
        if np.linalg.norm(centre) > _LONGEST_ARM_M:
            return
        self._centres[left].append(centre)
        self.in_sensor = self._agreed_centre()

    def _agreed_centre(self) -> Floats | None:
        """That which most arcs to both sides share. Until there is one, the median, unless the two sides differ."""
        centres = np.array([*self._centres[True], *self._centres[False]])
        share, lefts = np.linalg.norm(centres[:, None] - centres, axis=2) < _SHARED_M, len(self._centres[True])
        votes = np.minimum(share[:, :lefts].sum(axis=1), share[:, lefts:].sum(axis=1))
        if votes.max() >= _LEAST_ARCS:
            return np.median(centres[share[votes.argmax()]], axis=0)
        sides = [np.median(side, axis=0) for side in self._centres.values() if len(side) >= _LEAST_ARCS]
        if self._earlier is None and sides and math.dist(sides[0], sides[-1]) <= _AGREE_M:
            return np.median(centres, axis=0)
        return self._earlier


def _ends(start: ScanPose, end: ScanPose) -> tuple[Floats, Floats]:
    """The lidar's poses on the chassis, where TF gives them: driving does not blur those. Otherwise, those in odom."""
    if start.chassis_from_sensor is not None and end.chassis_from_sensor is not None:
        return start.chassis_from_sensor, end.chassis_from_sensor
    return start.motion.pose(), end.motion.pose()
