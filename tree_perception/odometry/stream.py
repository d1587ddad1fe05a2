"""Odometry over a real stream of scans: late ones, empty ones, clocks that jump, and starting anew after a loss."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tree_perception.odometry.line_tracker import LineTracker
from tree_perception.odometry.records import Fit, Odometry, Tracked, TrackingState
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
        self._failures, self._forgetting = 0, False
        self._state: TrackingState = "lost"

    def admit(self, stamp_ns: int, returns: Returns) -> Odometry | Tracked:
        """Take a scan's time. Returns the odometry to track it with, or else what has become of it already."""
        if self._stamp_ns is not None and stamp_ns <= self._stamp_ns:
            if stamp_ns > self._stamp_ns - _LATE_S * 1e9:
                return Tracked(None, self._state, "The scan is a repeat, or came late, and was skipped.")
            self._posed_ns = None
        self._stamp_ns, self._middle_ns = stamp_ns, stamp_ns + round(returns.middle_s * 1e9)
        self.after_s = None if self._posed_ns is None else max((self._middle_ns - self._posed_ns) / 1e9, 1e-3)
        if _covered(returns):
            return self._lost("The scan has hardly any returns from afar: is the sensor's window covered?")
        self._failures += 1
        return self.odometry or self._start(returns)

    def conclude(self, odometry: Odometry, returns: Returns, fit: Fit | None) -> Tracked:
        """What becomes of the scan just admitted, given its fit at the predicted place."""
        with suppress(np.linalg.LinAlgError):
            fit = fit or odometry.search(returns, self.after_s)
        if fit is None:
            if self._forgetting or self._failures >= _PATIENCE:
                return self._start(returns)
            return self._lost("The scan does not fit the stems and the ground around the last known pose.")
        if self.after_s is None and math.dist(fit.motion.position, odometry.motion.position) > _LEAP_M:
            return self._start(returns)
        odometry.accept(returns, fit, self.after_s)
        if self._forgetting:
            odometry.forget()
        return self._posed(odometry, started=self._forgetting)

    def forget(self) -> None:
        """Let the next scan with a pose begin a new stretch and a new local map."""
        self._forgetting = True

    def _start(self, returns: Returns) -> Tracked:
        kind = LineTracker if self._settings.tracking.method == "lines" else Tracker
        with suppress(np.linalg.LinAlgError):
            if (start := level_start(returns, self.odometry.motion.pose() if self.odometry else None)) is not None:
                self.odometry = odometry = kind(self._settings, returns, start)
                return self._posed(odometry, started=True)
        return self._lost("The scan shows no ground.")

    def _posed(self, odometry: Odometry, started: bool) -> Tracked:
        tracked = replace(odometry.outcome(), started=started)
        self._posed_ns, self._failures, self._forgetting, self._state = self._middle_ns, 0, False, tracked.state
        return tracked

    def _lost(self, reason: str) -> Tracked:
        self._state = "lost"
        return Tracked(None, "lost", reason)


def _covered(returns: Returns) -> bool:
    stride = len(returns.points) // 1000 + 1
    return stride * int((np.linalg.norm(returns.points[::stride, :3], axis=1) > _CLEAR_M).sum()) < _LEAST_RETURNS
