"""The machine's own odometry, from wheels or a filter, as a way across the time in which the lidar gives no pose."""

import math
from bisect import bisect
from collections import deque
from dataclasses import replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import blend, inverse, vector_from_rotation
from tree_perception.core.motion import Motion, uncertain
from tree_perception.core.readings import OutsidePose, SensorStatus
from tree_perception.sensors.rig.mounts import Mounts

_KEPT = 6000
_LONGEST_GAP_S, _LONGEST_HOLD_S = 1.0, 0.3
_FASTEST_M_S, _JITTER_M = 15.0, 0.3  # a larger step is a reset
_CHECK_M, _CHECK_S = 1.0, 3.0  # of driving, or of standing, between two comparisons with the lidar
_ADAPTING = 0.3
_FIRST_ERRORS = (0.05, 0.01)  # m and rad in each metre, until it has been compared; and the least that is assumed
_MOST_ERROR = 0.3  # m in each metre
_SILENT_S = 2.0

_SILENT = "The outside odometry is not used: it is silent, or on another clock."
_NO_MOUNT = "The outside odometry is not used: its frame '{}' has no fixed mount. Give one in sensors.mounts."
_WRONG = "The outside odometry disagrees with the lidar, and is set aside."


class OutsideOdometry:
    """It is held against the lidar all the time, and trusted as far as it agrees."""

    def __init__(self, mounts: Mounts) -> None:
        self._mounts, self._frame = mounts, ""
        self._poses: deque[tuple[float, Floats]] = deque(maxlen=_KEPT)
        self._checked: tuple[float, Floats] | None = None  # the time and the lidar's pose at the last comparison
        self._errors: Floats = np.array(_FIRST_ERRORS)
        self._time_s, self._carried = 0.0, 0

    def add(self, reading: OutsidePose) -> None:
        """Take a pose. After a jump of its clock or of its place, the earlier ones say nothing."""
        time_s, self._frame = reading.stamp_ns / 1e9, reading.frame_id
        if self._poses:
            gap_s, step_m = time_s - self._poses[-1][0], math.dist(reading.pose[:3, 3], self._poses[-1][1][:3, 3])
            if -_LONGEST_GAP_S < gap_s <= 0:
                return
            if not (0 < gap_s < _LONGEST_GAP_S and step_m < _JITTER_M + _FASTEST_M_S * gap_s):
                self._poses.clear()
        self._poses.append((time_s, reading.pose))

    def check(self, time_s: float, main: Motion, continued: bool) -> None:
        """Take a pose of the main lidar, which has `continued` from the last one unless odometry was interrupted."""
        self._time_s, pose = time_s, main.pose()
        if continued and self._checked:
            since_s, tracked = self._checked[0], inverse(self._checked[1]) @ pose
            if (way_m := math.hypot(*tracked[:3, 3])) < _CHECK_M and 0 <= time_s - since_s < _CHECK_S:
                return
            if (reported := self._between(since_s, time_s)) is not None:
                miss = inverse(tracked) @ reported
                errors = np.array([math.hypot(*miss[:3, 3]), math.hypot(*vector_from_rotation(miss))])
                weight = _ADAPTING * min(max(way_m, math.hypot(*reported[:3, 3])) / _CHECK_M, 1.0)
                self._errors += weight * (errors / max(way_m, _CHECK_M) - self._errors)
        self._checked = (time_s, pose)

    def carried(self, main: Motion, since_s: float, time_s: float) -> Motion | None:
        """The main lidar's motion at `time_s`, from that at `since_s`. None if the odometry cannot tell."""
        self._time_s = time_s
        if self._errors[0] > _MOST_ERROR or time_s <= since_s or (step := self._between(since_s, time_s)) is None:
            return None
        way_m, self._carried, self._checked = math.hypot(*step[:3, 3]), self._carried + 1, None
        # Slip does not average out, so deviations add up rather than variances.
        shift_m, turn_rad = np.maximum(self._errors, _FIRST_ERRORS) * way_m
        heading_rad = math.sqrt(main.covariance[5, 5])
        moved = uncertain(main.pose() @ step, main.sigma_m + shift_m + heading_rad * way_m, heading_rad + turn_rad)
        return replace(moved, velocity=(moved.position - main.position) / (time_s - since_s))

    def status(self) -> SensorStatus:
        """Whether it can be used, and how well it agrees."""
        problem = _WRONG if self._errors[0] > _MOST_ERROR else ""
        if not self._poses or abs(self._time_s - self._poses[-1][0]) > _SILENT_S:
            problem = _SILENT
        elif self._mounts.main_from(self._frame) is None:
            problem = _NO_MOUNT.format(self._frame)
        figures = {"error_per_metre_m": round(float(self._errors[0]), 3), "scans_carried": self._carried}
        return SensorStatus("odometry", problem, figures)

    def _between(self, since_s: float, time_s: float) -> Floats | None:
        """The main lidar's pose at `time_s`, in its own frame at `since_s`."""
        mount, first, second = self._mounts.main_from(self._frame), self._at(since_s), self._at(time_s)
        if mount is None or first is None or second is None:
            return None
        return mount @ inverse(first) @ second @ inverse(mount)

    def _at(self, time_s: float) -> Floats | None:
        poses = self._poses
        if len(poses) < 2 or not poses[0][0] <= time_s < poses[-1][0] + _LONGEST_HOLD_S:
            return None
        after = min(bisect(poses, time_s, key=lambda entry: entry[0]), len(poses) - 1)
        (first_s, first), (second_s, second) = poses[after - 1], poses[after]
        return blend(first, second, (time_s - first_s) / (second_s - first_s))
