"""Odometry over a real stream of scans: late ones, empty ones, clocks that jump, and starting anew after a loss."""

import math
from dataclasses import replace

import numpy as np

from tree_perception.core.motion import Motion
from tree_perception.odometry.line_tracker import LineTracker
from tree_perception.odometry.records import Odometry, Tracked
from tree_perception.odometry.tracker import Tracker, level_start
from tree_perception.sensors.lidar.sweep import Returns
from tree_perception.settings import Settings

_LATE_S = 1.0  # a stamp further back than this means that the clock was set, or that a bag has looped
_LEAP_M = 1.0  # and a pose further off than this, after such a stamp, that the recording has leapt
_LEAST_RETURNS, _CLEAR_M = 300, 2.0
_PATIENCE = 5  # scans in a row that do not fit, after which odometry starts anew


class ScanStream:
    """Odom goes on from the last known pose whenever odometry starts anew."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.odometry: Odometry | None = None
        self.after_s: float | None = None  # from the last scan with a pose to the one admitted; None if unknown
        self._stamp_ns: int | None = None  # of the latest scan
        self._middle_ns = 0  # of its sweep
        self._posed_ns: int | None = None  # the middle of the last sweep that got a pose
        self._failures, self._forgetting, self._last = 0, False, Tracked(None, "lost")

    def admit(self, stamp_ns: int, returns: Returns) -> Tracked | None:
        """Take a scan's time. Returns why it is not worth tracking, if so."""
        if self._stamp_ns is not None and stamp_ns <= self._stamp_ns:
            if stamp_ns > self._stamp_ns - _LATE_S * 1e9:
                return Tracked(None, self._last.state, "The scan is a repeat, or came late, and was skipped.")
            self._posed_ns = None
        self._stamp_ns, self._middle_ns = stamp_ns, stamp_ns + round(returns.middle_s * 1e9)
        self.after_s = None if self._posed_ns is None else max((self._middle_ns - self._posed_ns) / 1e9, 1e-3)
        if not _covered(returns):
            return None
        self._last = Tracked(None, "lost", "The scan has hardly any returns from afar: is the sensor's window covered?")
        return self._last

    def track(self, returns: Returns) -> Tracked:
        """What becomes of the scan just admitted."""
        self._failures += 1
        try:
            self._last = self._conclude(returns)
        except np.linalg.LinAlgError:
            self._last = Tracked(None, "lost", "The scan's returns fix no pose.")
        if self._last.motion:
            self._posed_ns, self._failures, self._forgetting = self._middle_ns, 0, False
        return self._last

    def forget(self) -> None:
        """Let the next scan with a pose begin a new stretch and a new local map."""
        self._forgetting = True

    def _conclude(self, returns: Returns) -> Tracked:
        if not (odometry := self.odometry):
            return self._start(returns, None)
        last, tracked = odometry.motion, odometry.track(returns, self.after_s)
        if tracked.motion is None:
            return self._start(returns, last) if self._forgetting or self._failures >= _PATIENCE else tracked
        if self.after_s is None and math.dist(tracked.motion.position, last.position) > _LEAP_M:
            return self._start(returns, last)
        if self._forgetting:
            odometry.forget()
        return replace(tracked, started=self._forgetting)

    def _start(self, returns: Returns, last: Motion | None) -> Tracked:
        if (start := level_start(returns, last.pose() if last else None)) is None:
            return Tracked(None, "lost", "The scan shows no ground.")
        kind = LineTracker if self._settings.tracking.method == "lines" else Tracker
        self.odometry = odometry = kind(self._settings, returns, start)
        return replace(odometry.outcome(), started=True)


def _covered(returns: Returns) -> bool:
    stride = len(returns.points) // 1000 + 1
    return stride * int((np.linalg.norm(returns.points[::stride, :3], axis=1) > _CLEAR_M).sum()) < _LEAST_RETURNS
