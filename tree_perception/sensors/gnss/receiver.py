"""A receiver's fixes, each paired with where its antenna was in odom."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import apply
from tree_perception.core.motion import Motion
from tree_perception.core.readings import Fix, SensorStatus
from tree_perception.sensors.rig.mounts import Mounts

_KEPT_POSES, _KEPT_FIXES = 60, 200
_NEAR_S, _AHEAD_S = 0.15, 5.0  # between a fix and its pose; and by which a fix may come early
_EVERY_S, _STANDING_S, _STANDING_M = 0.45, 10.0, 0.1  # more fixes than these add nothing
_UNCLAIMED_M, _BEST_M, _WORST_M = 3.0, 0.03, 50.0
_UNKNOWN_MOUNT_M = 1.0
_OUTAGE_S = 30.0
_LEADS, _STEADY_S = 5, 0.6  # so many fixes in a row show how far their stamps lead the scans', if they agree so well
_LATENCY_S, _FAR_S = 0.8, 4.0  # a larger lead is another clock; and is taken off before the path shows the rest

_OUTAGE = "GNSS has given no usable fix for half a minute."
_OTHER_CLOCK = "GNSS is not used: the stamps of its fixes match no scan's. Is it on another clock?"
_OFF_CLOCK = "The fixes' stamps differ from the scans' by about {:+.0f} s. Put the lidar on the receiver's clock."
_NO_MOUNT = "The GNSS antenna '{}' is taken to be at the lidar: no fixed transform joins them."


@dataclass(frozen=True)
class PairedFix:
    """A fix that is worth keeping."""

    time_s: float
    place: Floats  # (3,) latitude, longitude and altitude, which may be NaN
    claimed_m: float
    antenna: Floats  # (3,) in odom
    lead_s: float | None = None  # of `time_s` over the scans that come with it, if that shows another clock
    taken_off_s: float = 0.0  # its stamp less `time_s`, where that clock is far off


class Receiver:
    """Fixes may come a few seconds before or after the scans of their time."""

    def __init__(self, mounts: Mounts) -> None:
        self._mounts, self._frame = mounts, ""
        self._waiting: deque[Fix] = deque(maxlen=_KEPT_FIXES)
        self._poses: deque[tuple[float, Motion]] = deque(maxlen=_KEPT_POSES)
        self._paired: list[PairedFix] = []
        self._last: PairedFix | None = None
        self._usable_s, self._valid, self._unmatched = math.nan, 0, 0
        self._leads: deque[tuple[float, float]] = deque(maxlen=_LEADS)  # a fix's stamp, and its lead over the scans'
        self._taken_off_s = 0.0
        self._lead_s: float | None = None  # their usual one, if that is more than latency

    def add(self, fix: Fix) -> None:
        """Take a fix. Some drivers send zeros while they have none."""
        self._frame = fix.frame_id
        on_earth = abs(fix.latitude) <= 90 and abs(fix.longitude) <= 360 and bool(fix.latitude or fix.longitude)
        if on_earth and (fix.sigma_m or 0) < _WORST_M:
            self._waiting.append(fix)
            self._valid += 1
            self._compare_clocks(fix.stamp_ns / 1e9)

    def follow(self, time_s: float, motion: Motion, started: bool) -> None:
        """Take a pose of the main lidar, the first of a stretch of odometry if it has `started`."""
        if started:
            self._poses.clear()
            self._paired, self._last = [], None
        self._poses.append((time_s, motion))
        self._usable_s = self._usable_s if self._usable_s <= time_s else time_s
        while self._waiting and not 0 < self._time_s(self._waiting[0]) - time_s < _AHEAD_S:
            self._pair(self._waiting.popleft())

    def take(self) -> tuple[PairedFix, ...]:
        """The fixes since the last call."""
        paired, self._paired = tuple(self._paired), []
        return paired

    def status(self) -> SensorStatus:
        """Whether fixes are coming."""
        problem = _OUTAGE if self._poses and self._poses[-1][0] - self._usable_s > _OUTAGE_S else ""
        advice = _NO_MOUNT.format(self._frame) * (self._mounts.main_from(self._frame) is None)
        if self._lead_s is not None:
            advice = f"{advice} {_OFF_CLOCK.format(self._lead_s)}".strip()
        return SensorStatus("gnss", _OTHER_CLOCK if self._unmatched > 5 else problem, {"fixes": self._valid}, advice)

    def _time_s(self, fix: Fix) -> float:
        return fix.stamp_ns / 1e9 - self._taken_off_s

    def _compare_clocks(self, stamp_s: float) -> None:
        """A fix and a scan that arrive together were taken at about the same time, whatever their stamps say."""
        if not self._poses or (self._leads and abs(stamp_s - self._leads[-1][0]) < _EVERY_S):
            return
        self._leads.append((stamp_s, stamp_s - self._poses[-1][0]))
        leads_s = sorted(lead_s for _, lead_s in self._leads)
        if len(leads_s) == _LEADS and leads_s[-1] - leads_s[0] < _STEADY_S:
            lead_s = leads_s[_LEADS // 2]
            self._lead_s = lead_s if abs(lead_s) > _LATENCY_S else None
            if abs(lead_s - self._taken_off_s) > _FAR_S:
                self._taken_off_s = self._lead_s or 0.0

    def _pair(self, fix: Fix) -> None:
        time_s, last = self._time_s(fix), self._last
        posed_s, motion = min(self._poses, key=lambda pose: abs(pose[0] - time_s))
        if abs(time_s - posed_s) > _NEAR_S:
            self._unmatched += 1
            return
        self._usable_s, self._unmatched, mount = time_s, 0, self._mounts.main_from(fix.frame_id)
        antenna = apply(motion.pose(time_s - posed_s), np.zeros(3) if mount is None else mount[:3, 3])
        moved = last is None or math.dist(antenna, last.antenna) > _STANDING_M
        if last is None or abs(time_s - last.time_s) > (_EVERY_S if moved else _STANDING_S):
            claimed_m = max(fix.sigma_m or _UNCLAIMED_M, _UNKNOWN_MOUNT_M if mount is None else _BEST_M)
            altitude_m = fix.altitude_m if abs(fix.altitude_m) < 10_000 else math.nan
            place = np.array([fix.latitude, fix.longitude, altitude_m])
            lead_s = None if self._lead_s is None else self._lead_s - self._taken_off_s
            self._last = PairedFix(time_s, place, claimed_m, antenna, lead_s, self._taken_off_s)
            self._paired.append(self._last)
