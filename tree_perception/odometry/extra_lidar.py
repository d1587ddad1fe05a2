"""A further lidar: its mount is checked before it may touch the main lidar's local map, and refined from then on.

A mount that is a degree off puts a stem at 15 m a whole diameter aside. So the lidar first follows a local map of its
own. Once both maps hold enough of the same stems, the transform between them is the mount's error.
"""

import math
from collections import deque
from contextlib import suppress

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import blend, inverse, vector_from_rotation
from tree_perception.core.motion import Motion
from tree_perception.odometry.records import Odometry, located
from tree_perception.odometry.surface_tracker import SurfaceTracker
from tree_perception.sensors.lidar.sweep import Returns
from tree_perception.sensors.rig.mounts import mount_numbers
from tree_perception.settings import Settings
from tree_perception.stems.alignment import align_stems
from tree_perception.stems.sweeps.followed import FollowedStems

_LEAST_SHARED, _NEAR_M, _SAME_STEM_M = 8, 2.5, 0.6
_MOST_ERROR_M, _MOST_ERROR_RAD = 1.5, math.radians(6)
_COMPARE_M, _COMPARE_S = 0.5, 10.0  # between two comparisons of the maps
_ALONE_M = 40.0  # of driving without shared stems, after which the mount is taken as given
_MOST_FAILURES = 5  # scans in a row that do not fit its own map
_RECENT, _MEMORY = 10, 300  # sweeps that a mount is averaged over, at first and at most
_NEIGHBOURS_S = 0.25
# The error that the odometry's own drift can feign, in m and rad along the axes of odom. A smaller one is not believed.
_FEIGNED = np.array([0.03, 0.03, 0.15, *np.radians([0.7, 0.7, 0.3])])


class ExtraLidar:
    """`own` is its tracker until it has `joined` the main one."""

    def __init__(self, settings: Settings, frame: str, given: Floats) -> None:
        self._settings, self.frame = settings, frame
        self._given = self._measured = self.mount = given  # its pose in the main lidar's frame
        self.own: SurfaceTracker | None = None
        self.joined = self._checked = False
        self.posed_s = self._compared_s = -math.inf
        self._started_at: Floats = np.zeros(3)
        self._compared_at: Floats = np.zeros(3)
        self._failures = self._averaged = 0
        self._waiting: tuple[float, Floats] | None = None  # a pose, until the main lidar's next one is known
        self._pairs: deque[tuple[Floats, Floats]] = deque(maxlen=_RECENT)  # poses of the main lidar and of this one
        self._reported: set[int] = set()  # the keys of its own stems that the map has been given
        self._last_stems: FollowedStems | None = None  # those again where they belong, once it has joined

    def track_alone(self, returns: Returns, time_s: float, main: Motion) -> SurfaceTracker | None:
        """Follow its own local map, begun where the main lidar's motion puts it. None if the scan does not fit."""
        self._failures, after_s = self._failures + 1, time_s - self.posed_s if time_s > self.posed_s else None
        with suppress(np.linalg.LinAlgError):
            if self.own is None or self._failures > _MOST_FAILURES:
                self.start_afresh()
                self.own = SurfaceTracker(self._settings, returns, main.pose() @ self.mount, level=False)
                self._started_at = main.position
            elif fit := located(self.own, returns, after_s):
                self.own.accept(returns, fit, after_s)
            else:
                return None
            self._failures = 0
            self.note(time_s, self.own.motion)
            return self.own
        return None

    def note(self, time_s: float, motion: Motion | None) -> None:
        """One of its scans was registered. The motion, if it is firm, is kept for `refine`."""
        self._waiting, self.posed_s = (time_s, motion.pose()) if motion else None, time_s

    def refine(self, first: tuple[float, Motion], second: tuple[float, Motion], shared: Odometry) -> None:
        """Hold its last pose against those of the main lidar before and after, each given with its time."""
        waiting, self._waiting, gap_s = self._waiting, None, second[0] - first[0]
        if waiting is None or not 0 < gap_s < _NEIGHBOURS_S or not -0.5 < (waiting[0] - first[0]) / gap_s < 1.5:
            return
        main = blend(first[1].pose(), second[1].pose(), (waiting[0] - first[0]) / gap_s)
        if self.joined:
            self._average(main, waiting[1])
        elif self.own and isinstance(shared, SurfaceTracker):
            self._pairs.append((main, waiting[1]))
            self._compare(self.own, shared, main[:3, 3], waiting[0])

    def join(self) -> None:
        """From now on it is tracked on the main lidar's local map."""
        if self.own and not self._last_stems:
            self._last_stems = self.own.stems(final=True)
        self.own, self.joined, self._waiting = None, True, None
        self._averaged = max(self._averaged, _RECENT)

    def start_afresh(self) -> None:
        """Drop what it has seen on its own."""
        self.own, self._reported, self._last_stems, self._waiting, self._failures = None, set(), None, None, 0
        self._pairs.clear()

    @property
    def has_last_stems(self) -> bool:
        """Whether it has just joined, and `stems` is about to give those of its own map for the last time."""
        return self._last_stems is not None

    def stems(self, shared: Odometry, final: bool) -> FollowedStems | None:
        """The stems of its own map that the main one lacks, and once it has joined, those again where they belong."""
        stems, self._last_stems = self.own.stems(final) if self.own else self._last_stems, None
        if stems is None:
            return None
        lacking = _distances(stems.at_breast().centres, shared.landmarks().centres) > _SAME_STEM_M
        self._reported.update(stems.keys[lacking].tolist())
        return stems[np.isin(stems.keys, list(self._reported))]

    def report(self) -> tuple[str, dict[str, object]]:
        """What is wrong with the mount, if anything, and the figures."""
        error, numbers = inverse(self._given) @ self.mount, mount_numbers(self.mount)
        off_m, off_rad = math.hypot(*error[:3, 3]), math.hypot(*vector_from_rotation(error))
        figures = {"mount": numbers, "mount_checked": self._checked}
        figures |= {"mount_error_m": round(off_m, 3), "mount_error_deg": round(math.degrees(off_rad), 2)}
        if self.mount is self._given:
            return "", figures
        better = " ".join(map(str, [self.frame, *numbers]))
        off = f"{100 * off_m:.0f} cm and {math.degrees(off_rad):.1f} degrees"
        return (
            f"The mount of the lidar '{self.frame}' is {off} off, and was refined: sensors.mounts '{better}'.",
            figures,
        )

    def _average(self, main: Floats, pose: Floats) -> None:
        """Take the two lidars' poses at one instant."""
        self._averaged += 1
        self._measured = blend(self._measured, inverse(main) @ pose, 1 / min(self._averaged, _MEMORY))
        given, measured = main @ self._given, main @ self._measured
        error = np.append((measured - given)[:3, 3], vector_from_rotation(measured[:3, :3] @ given[:3, :3].T))
        if self._averaged >= _RECENT:
            believed = 1.0 if self.mount is self._given else 0.5  # so as not to waver
            self.mount = self._measured if (abs(error) > believed * _FEIGNED).any() else self._given

    def _compare(self, own: SurfaceTracker, shared: SurfaceTracker, position: Floats, time_s: float) -> None:
        """Ground that a lidar has only assumed can be half a metre off, and would pass for an error of the mount."""
        driven = math.dist(position, self._compared_at) > _COMPARE_M
        if len(self._pairs) < _RECENT or not (driven or abs(time_s - self._compared_s) > _COMPARE_S):
            return
        self._compared_at, self._compared_s = position, time_s
        ours, theirs = own.landmarks_on_seen_ground(), shared.landmarks_on_seen_ground()
        near = _distances(ours.centres, theirs.centres) < _NEAR_M
        found = align_stems(ours[near], theirs, _MOST_ERROR_M, _MOST_ERROR_RAD) if near.sum() >= _LEAST_SHARED else None
        if found and len(found.targets) >= _LEAST_SHARED:
            for main, pose in self._pairs:
                self._average(main, found.target_from_source @ pose)
            self._last_stems = own.stems(final=True).moved(found.target_from_source)
            self._checked = True
        if self._checked or math.dist(position, self._started_at) > _ALONE_M:
            self.join()


def _distances(points: Floats, others: Floats) -> Floats:
    """From each of `points` to the nearest of `others`, in plan."""
    return np.linalg.norm(points[:, None, :2] - others[:, :2], axis=2).min(axis=1, initial=np.inf)
