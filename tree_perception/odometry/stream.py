"""Odometry over a real stream of scans: late ones, empty ones, clocks that jump, and starting anew after a loss."""

from dataclasses import dataclass

import numpy as np

from tree_perception.odometry.line_tracker import LineTracker
from tree_perception.odometry.records import Odometry, Tracked
from tree_perception.odometry.tracker import Tracker, level_start
from tree_perception.sensors.lidar.sweep import Returns
from tree_perception.settings import Settings

_LATE_S = 1.0  # a stamp further back than this means that the clock was set, or that a bag has looped
_LEAST_RETURNS, _CLEAR_M = 300, 2.0
_PATIENCE = 5  # scans in a row that do not fit, after which odometry starts anew


@dataclass(frozen=True)
class Step:
    """What became of one scan."""

    tracked: Tracked
    after_s: float | None = None  # since the last scan with a pose; None if unknown
    started: bool = False  # odometry began with this scan


class DriveOdometry:
    """Odom goes on from the last known pose whenever odometry starts anew."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.odometry: Odometry | None = None
        self._stamp_ns: int | None = None  # of the latest scan
        self._posed_ns: int | None = None  # the middle of the last sweep that got a pose
        self._failures, self._last = 0, Tracked(None, "lost")

    def step(self, stamp_ns: int, returns: Returns) -> Step:
        """Track one scan."""
        if self._stamp_ns is not None and stamp_ns <= self._stamp_ns:
            if stamp_ns > self._stamp_ns - _LATE_S * 1e9:
                return Step(Tracked(None, self._last.state, "The scan is a repeat, or came late, and was skipped."))
            self._posed_ns = None
        self._stamp_ns, middle_ns = stamp_ns, stamp_ns + round(returns.middle_s * 1e9)
        after_s = None if self._posed_ns is None else max((middle_ns - self._posed_ns) / 1e9, 1e-3)
        try:
            step = self._track(returns, after_s)
        except np.linalg.LinAlgError:
            self._failures += 1
            step = Step(Tracked(None, "lost", "The scan's returns fix no pose."))
        if step.tracked.motion:
            self._posed_ns, self._failures = middle_ns, 0
        self._last = step.tracked
        return step

    def _track(self, returns: Returns, after_s: float | None) -> Step:
        if _covered(returns):
            return Step(
                Tracked(None, "lost", "The scan has hardly any returns from afar: is the sensor's window covered?")
            )
        if self.odometry:
            tracked = self.odometry.track(returns, after_s)
            self._failures += 1
            if tracked.motion or self._failures < _PATIENCE:
                return Step(tracked, after_s)
        start = level_start(returns, self.odometry.motion.pose() if self.odometry else None)
        if start is None:
            return Step(Tracked(None, "lost", "The scan shows no ground."))
        kind = LineTracker if self._settings.tracking.method == "lines" else Tracker
        self.odometry = odometry = kind(self._settings, returns, start)
        return Step(odometry.outcome(), started=True)


def _covered(returns: Returns) -> bool:
    stride = len(returns.points) // 1000 + 1
    return stride * int((np.linalg.norm(returns.points[::stride, :3], axis=1) > _CLEAR_M).sum()) < _LEAST_RETURNS
