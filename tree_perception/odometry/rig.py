"""The machine's other sensors, as odometry uses them."""

import math

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.motion import Motion
from tree_perception.core.readings import ImuSample, Mount, OutsidePose, SensorStatus
from tree_perception.odometry.extra_lidar import ExtraLidar
from tree_perception.odometry.inertial.aid import ImuAid
from tree_perception.odometry.outside import OutsideOdometry
from tree_perception.odometry.records import Odometry, Tracked
from tree_perception.sensors.rig.mounts import Mounts
from tree_perception.settings import Settings

_SILENT_S = 0.35  # without a scan, after which the next lidar's scans give the poses
_REPORTED_S = 1.5  # and after which that is a problem
_OTHER_CLOCK_S, _IN_TURN = 1.0, 5  # so far from the main lidar's stamps, within so many scans of its last one

_NO_MOUNT = "The lidar '{}' is not used: it has no fixed mount. Publish one on /tf_static, or set sensors.mounts."
_OTHER_CLOCK = "The lidar '{}' is not used: its stamps are more than a second from the main lidar's."
_SILENT = "The lidar '{}' has fallen silent: the others carry on."


class Rig:
    """A sensor is there from its first reading on."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self.mounts = settings, Mounts(settings.sensors.mounts)
        self.imu: ImuAid | None = None
        self.outside: OutsideOdometry | None = None
        self.lidars: dict[int, ExtraLidar] = {}  # but the main one
        self._frames: dict[int, str] = {}
        self._heard_s: dict[int, float] = {}
        self._problems: dict[int, str] = {}
        self._time_s, self._since_main = 0.0, 0
        self._posed_s: dict[int, float] = {}  # on the shared local map
        self._main: tuple[float, Motion] | None = None

    def add(self, reading: ImuSample | OutsidePose | Mount) -> None:
        """Take a reading."""
        if isinstance(reading, ImuSample):
            self.imu = self.imu or ImuAid(self._settings, self.mounts)
            self.imu.add(reading)
        elif isinstance(reading, OutsidePose):
            self.outside = self.outside or OutsideOdometry(self.mounts)
            self.outside.add(reading)
        else:
            self.mounts.add(reading)

    def admit(self, lidar: int, frame: str, time_s: float) -> bool:
        """Note a lidar's scan. False if it cannot be used."""
        self._frames[lidar], self._problems[lidar] = frame, ""
        self._since_main = self._since_main + 1 if lidar else 0
        if not lidar:
            self.mounts.main_frame = frame
        elif 0 not in self._heard_s:
            return False
        elif self._since_main < _IN_TURN * len(self._frames) and abs(time_s - self._heard_s[0]) > _OTHER_CLOCK_S:
            self._problems[lidar] = _OTHER_CLOCK.format(frame)
            return False
        elif lidar not in self.lidars:
            if (given := self.mounts.main_from(frame)) is None:
                self._problems[lidar] = _NO_MOUNT.format(frame)
                return False
            self.lidars[lidar] = ExtraLidar(self._settings, frame, given)
        self._heard_s[lidar] = self._time_s = time_s
        return True

    def mount(self, lidar: int) -> Floats:
        """The pose of an admitted lidar in the main one's frame."""
        return self.lidars[lidar].mount if lidar else np.eye(4)

    def leads(self, lidar: int) -> bool:
        """Whether this lidar's scans are those that poses are reported for: the first that is not silent."""
        silent = (abs(self._time_s - heard_s) > _SILENT_S for other, heard_s in self._heard_s.items() if other < lidar)
        return lidar in self._heard_s and not self._problems[lidar] and all(silent)

    def another_is_tracking(self, lidar: int) -> bool:
        """Whether some other lidar has just given a pose."""
        return any(abs(self._time_s - at_s) < _SILENT_S for other, at_s in self._posed_s.items() if other != lidar)

    def check(self, lidar: int, tracked: Tracked, registered: Motion, shared: Odometry, by_imu: bool) -> None:
        """Hold the other sensors against the latest scan, whose own lidar was `registered` on the `shared` map."""
        assert tracked.motion
        time_s, firm = self._time_s, tracked.state == "tracking"
        self._posed_s[lidar] = time_s
        if self.imu and not by_imu:
            self.imu.watch(time_s, tracked.motion, self.leads(lidar))
        if self.outside:
            self.outside.check(time_s, tracked.motion, not tracked.started)
        if lidar:
            self.lidars[lidar].note(time_s, registered if firm else None)
        elif firm:
            before, self._main = self._main, (time_s, tracked.motion)
            for extra in self.lidars.values():
                extra.refine(before or self._main, self._main, shared)

    def interrupt(self) -> None:
        """Odometry has started anew."""
        self._main = None
        if self.imu:
            self.imu.interrupt()
        self.forget()

    def forget(self) -> None:
        """The local map has begun anew."""
        for lidar in self.lidars.values():
            lidar.start_afresh()

    def statuses(self) -> list[SensorStatus]:
        """Of each sensor that has been heard. A single lidar has none."""
        statuses = [aid.status() for aid in (self.imu, self.outside) if aid]
        for number, frame in sorted(self._frames.items()) if len(self._frames) > 1 else ():
            mount, figures = self.lidars[number].report() if number in self.lidars else ("", {})
            silent = math.fabs(self._time_s - self._heard_s.get(number, self._time_s)) > _REPORTED_S
            problem = self._problems[number] or (_SILENT.format(frame) if silent else "")
            statuses.append(SensorStatus(f"lidar {number}", problem, {"frame": frame} | figures, mount))
        return statuses
