"""Odometry over a real stream of scans: late ones, empty ones, clocks that jump, and starting anew after a loss."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.poses import inverse
from tree_perception.core.motion import Motion, carried
from tree_perception.core.records import Scan
from tree_perception.odometry.line_tracker import LineTracker
from tree_perception.odometry.records import Fit, Odometry, Tracked, TrackingState, located
from tree_perception.odometry.rig import Rig
from tree_perception.odometry.surface_tracker import SurfaceTracker, level_start
from tree_perception.sensors.lidar.sweep import Returns
from tree_perception.settings import Settings
from tree_perception.stems.records import Sighting
from tree_perception.stems.sweeps.followed import FollowedStems, joined

_LATE_S = 1.0  # a stamp further back than this means that the clock was set, or that a bag has looped
_LEAP_M = 1.0  # and a pose further off than this, after such a stamp, that the recording has leapt
_LEAST_RETURNS, _CLEAR_M = 300, 2.0
_MOST_FAILURES = 5  # scans in a row that do not fit, after which odometry starts anew
_FRESH_S = 0.25  # for which a pose serves another lidar's scan
_SHORTEST_S = 1e-3


_BY_OTHER_LIDAR = "The scan gives no pose: going on by another lidar."
_BY_OUTSIDE = "The scan gives no pose: going on by the machine's own odometry."


class ScanStream:
    """Whichever lidar a scan is from, its outcome is the main lidar's motion.

    Odom goes on from the last known pose whenever odometry starts anew.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self.rig = settings, Rig(settings)
        self.odometry: Odometry | None = None
        self.source: Odometry | None = None  # which registered the latest scan; None if none did
        self._lidar = 0  # whose motion `odometry` holds
        self._mount: Floats = np.eye(4)  # of that lidar
        self._stamps_ns: dict[int, int] = {}  # of each lidar's latest scan
        self._middle_ns = 0  # of the latest sweep
        self._posed_ns: int | None = None  # the middle of the last sweep that got a pose
        self._failures, self._forgetting, self._coasting, self._by_imu = 0, False, False, False
        self._state: TrackingState = "lost"

    def admit(self, scan: Scan, returns: Returns) -> Odometry | Tracked:
        """Take a scan's time. Returns the odometry to track it with, or else what has become of it already."""
        self.source = None
        if (last_ns := self._stamps_ns.get(scan.lidar)) is not None and scan.stamp_ns <= last_ns:
            if scan.stamp_ns > last_ns - _LATE_S * 1e9:
                return Tracked(None, self._state, "The scan is a repeat, or came late, and was skipped.")
            self._posed_ns = None if self.rig.leads(scan.lidar) else self._posed_ns
        self._stamps_ns[scan.lidar], self._middle_ns = scan.stamp_ns, scan.stamp_ns + round(returns.middle_s * 1e9)
        if not self.rig.admit(scan.lidar, scan.frame_id, self._time_s):
            return Tracked(None, self._state)
        if not _reach_out(returns.points):
            return self._lost(returns, "The scan has hardly any returns from afar: is the sensor's window covered?")
        if scan.lidar and (aside := self._aside(returns)):
            return aside
        self._failures += 1
        if not self._fresh:
            self._coast()
        if isinstance(self.odometry, SurfaceTracker) and scan.lidar != self._lidar:
            self._take_over(self.odometry, scan.lidar, carried(self.motion(), self.rig.mount(scan.lidar)))
        return self.odometry or self._start(returns)

    def predict(self, odometry: Odometry, returns: Returns) -> tuple[Returns, Motion] | None:
        """The returns to register and their expected motion: by the IMU, or else at constant velocity."""
        imu, after_s, self._by_imu = self.rig.imu, self._after_s, False
        if imu and isinstance(odometry, SurfaceTracker) and after_s is not None:
            expected = imu.predict(odometry, returns, self._time_s, after_s, self._mount)
            if expected and (motion := odometry.narrowed(expected.returns, expected.prior)):
                self._by_imu = True
                return expected.returns, motion
        return (returns, motion) if (motion := odometry.predict(returns, after_s)) else None

    def conclude(self, odometry: Odometry, returns: Returns, fit: Fit | None) -> Tracked:
        """What becomes of the scan just admitted, given its fit at the predicted place."""
        imu, after_s, aided = self.rig.imu, self._after_s, None
        with suppress(np.linalg.LinAlgError):
            if imu and self._by_imu:
                registered, fit = fit, None
                aided = imu.correct(registered)
                fit = aided.fit if aided else located(odometry, returns, after_s)
            else:
                fit = fit or odometry.search(returns, after_s)
        if fit is None:
            if self._forgetting or self._failures >= _MOST_FAILURES:
                return self._start(returns)
            return self._lost(returns, "The scan does not fit the stems and the ground around the last known pose.")
        if after_s is None and math.dist(fit.motion.position, odometry.motion.position) > _LEAP_M:
            return self._start(returns)
        odometry.accept(aided.returns if aided else returns, fit, after_s)
        if self._forgetting:
            odometry.forget()
        tracked = self._posed(odometry, fit.registered or fit.motion, self._forgetting, aided is not None)
        if aided is None:
            return tracked
        pose = aided.pose @ inverse(self._mount)
        return replace(
            tracked, pose=pose, previous_pose=None if self._lidar else aided.first_pose, returns=aided.returns
        )

    def motion(self) -> Motion:
        """The main lidar's motion at the last pose."""
        assert self.odometry
        return carried(self.odometry.motion, inverse(self._mount)) if self._lidar else self.odometry.motion

    def stems(self, final: bool) -> FollowedStems | tuple[Sighting, ...]:
        """All that is followed, by any lidar."""
        assert self.odometry
        stems = self.odometry.stems(final)
        if isinstance(stems, tuple):
            return stems
        others = (lidar.stems(self.odometry, final) for lidar in self.rig.lidars.values())
        return joined([stems, *filter(None, others)])

    def forget(self) -> None:
        """Let the next scan with a pose begin a new stretch and a new local map."""
        self._forgetting = True
        self.rig.forget()

    @property
    def _time_s(self) -> float:
        return self._middle_ns / 1e9

    @property
    def _after_s(self) -> float | None:
        """From the last sweep with a pose to the latest; None if unknown. Another lidar's may lie a little ahead."""
        if self._posed_ns is None:
            return None
        after_s = (self._middle_ns - self._posed_ns) / 1e9
        return after_s if self.rig.lidars and after_s < -_SHORTEST_S else max(after_s, _SHORTEST_S)

    @property
    def _fresh(self) -> bool:
        return (after_s := self._after_s) is not None and abs(after_s) < _FRESH_S and not self._coasting

    def _aside(self, returns: Returns) -> Tracked | None:
        """The outcome of a further lidar's scan that is not for the shared local map, or else None."""
        odometry, extra, after_s = self.odometry, self.rig.lidars[returns.lidar], self._after_s or 0.0
        if not isinstance(odometry, SurfaceTracker) or after_s < -_FRESH_S:
            return Tracked(None, self._state)
        if odometry.first and self._fresh and self._lidar != returns.lidar:  # whose second scan must come first
            return Tracked(None, self._state)
        if not extra.joined and self._fresh and not self._forgetting:
            main = self.motion().predicted(after_s, self._settings.tracking)
            self.source = extra.track_alone(returns, self._time_s, main)
            return Tracked(main, self._state)
        if not extra.joined:  # the main lidar has stopped giving poses
            if extra.own and 0 < self._time_s - extra.posed_s < _FRESH_S:
                self._take_over(odometry, returns.lidar, extra.own.motion)
                self._posed_ns = round(extra.posed_s * 1e9)
            extra.join()
        return None

    def _take_over(self, tracker: SurfaceTracker, lidar: int, motion: Motion) -> None:
        tracker.take_over(lidar, motion)
        self._lidar, self._mount = lidar, self.rig.mount(lidar)

    def _start(self, returns: Returns) -> Tracked:
        kind = LineTracker if self._settings.tracking.method == "lines" else SurfaceTracker
        with suppress(np.linalg.LinAlgError):
            if (start := level_start(returns, self.odometry.motion.pose() if self.odometry else None)) is not None:
                self.odometry = odometry = kind(self._settings, returns, start)
                self.rig.interrupt()
                return self._posed(odometry, odometry.motion, started=True, by_imu=False)
        return self._lost(returns, "The scan shows no ground.")

    def _posed(self, odometry: Odometry, registered: Motion, started: bool, by_imu: bool) -> Tracked:
        tracked = replace(odometry.outcome(), motion=self.motion(), started=started)
        self._posed_ns, self._failures, self._forgetting, self._state = self._middle_ns, 0, False, tracked.state
        self.source, self._coasting = odometry, False
        self.rig.check(self._lidar, tracked, registered, odometry, by_imu)
        return tracked

    def _lost(self, returns: Returns, reason: str) -> Tracked:
        """A scan that gave no pose may still get one, from another lidar or from outside odometry."""
        tracked = Tracked(None, "lost", reason)
        if not self.rig.leads(returns.lidar):
            return tracked
        if self.odometry and not self._forgetting:
            if self._fresh and self.rig.another_is_tracking(returns.lidar):
                motion = self.motion().predicted(self._after_s or 0.0, self._settings.tracking)
                tracked = Tracked(motion, "degraded", _BY_OTHER_LIDAR)
            elif self._coast():
                tracked = Tracked(self.motion(), "degraded", _BY_OUTSIDE)
        self._state = tracked.state
        return tracked

    def _coast(self) -> bool:
        """Bring the pose up to the latest sweep by outside odometry, if there is any."""
        outside, odometry, posed_ns = self.rig.outside, self.odometry, self._posed_ns
        if not (outside and isinstance(odometry, SurfaceTracker) and posed_ns is not None):
            return False
        if posed_ns != self._middle_ns:
            if (motion := outside.carried(self.motion(), posed_ns / 1e9, self._time_s)) is None:
                return False
            odometry.motion, odometry.first = carried(motion, self._mount), None
            self._posed_ns, self._coasting = self._middle_ns, True
        return self._coasting


@kernel
def _reach_out(points: Floats) -> bool:
    far = 0
    for n in range(len(points)):
        far += points[n, 0] ** 2 + points[n, 1] ** 2 + points[n, 2] ** 2 > _CLEAR_M**2
        if far >= _LEAST_RETURNS:
            return True
    return False
