"""The default odometry: each scan's returns against stem surfaces and ground, and the ways back after a loss."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import UP, rotation_between, transform
from tree_perception.core.motion import Motion, fused, uncertain
from tree_perception.core.pace import Pace
from tree_perception.ground.planarized import Planarized
from tree_perception.odometry.line_icp import PAIRING_M
from tree_perception.odometry.local_lines import align_to_stems
from tree_perception.odometry.local_map import LocalMap, map_of_one_scan
from tree_perception.odometry.local_mapper import LocalMapper
from tree_perception.odometry.plumb import Plumb
from tree_perception.odometry.records import BETWEEN_LIDARS, Aligned, Fit, Tracked, located
from tree_perception.odometry.registration import GATE_M, find_near, register
from tree_perception.odometry.upright import find_up
from tree_perception.sensors.lidar.sweep import Returns, Sweep, place
from tree_perception.settings import Settings
from tree_perception.stems.alignment import align_stems
from tree_perception.stems.lean import STAND_LEAN, mean_direction
from tree_perception.stems.records import Landmarks
from tree_perception.stems.shape import LEAN_X, LEAN_Y
from tree_perception.stems.sweeps.followed import FollowedStems
from tree_perception.stems.sweeps.tracks import room_for_returns

_FEW_STEMS = 6  # with fewer the state is degraded
_FIRM_M = 0.02  # unless stems and ground hold the position this well, other structure is used too
_MANY_STEMS, _ENOUGH_RETURNS = 25, 12_000  # with so many, so few returns register a scan as well as all would
_PREDICTABLE_M = 0.4  # deviation of a prediction beyond which a neighbouring stem could be taken for the right one
_COASTING_S = 0.5  # for which the last velocity says something
_DEGRADED_M, _LOST_M = 0.05, 0.5  # deviation of the position
_LEAST_GROUND, _LEAST_GROUND_SHARE = 50, 0.6
_HELD_TILT = math.radians(3)  # returns along one line can be laid on any ground, and then prove nothing
_LEANING_STAND = math.radians(4)  # with an IMU, odom is righted only beyond this: the back end levels the map


@dataclass
class _Lidar:
    """What is kept for each lidar that shares the local map."""

    stems_in_use: int = 0
    hold_m: float = 0.0
    time_s: float = 0.0  # of its last pose


class SurfaceTracker:
    """Begins with a scan whose pose is `start`, which that scan's stems `level` further.

    `motion` is that of the lidar whose scan came last.
    """

    def __init__(self, settings: Settings, returns: Returns, start: Floats, level: bool = True) -> None:
        self._room = room_for_returns()
        self._settings, motion = settings, uncertain(start, 1e-3, 1e-4)
        self.motion = _levelled(returns, motion, settings, self._room) if level else motion
        self.first: tuple[Returns, Motion] | None = (returns, self.motion)  # until its velocity is known
        self._returns = self._offered = returns  # of the last scan with a pose, and of the one being tracked
        self._time_s, self._lidar = 0.0, _Lidar()
        self._confirmed = self._with_imu = False  # by another lidar, for the predicted pose; and of the last scan
        self._drift: Floats = np.zeros(2)  # the lean that the vertical has gained in odom, by an IMU or the stems
        self._righted: Floats | None = None
        self.forget()
        self._lidar.stems_in_use = len(self._local.stems.usable())
        self._lidar.hold_m = 0.0 if self._lidar.stems_in_use >= _FEW_STEMS else np.inf

    def forget(self) -> None:
        """Begin the local map anew from the scan just tracked."""
        self._mapper = LocalMapper(self._settings, self._returns, self.motion, self._room)
        self._lidar = _Lidar(self._lidar.stems_in_use, self._lidar.hold_m)
        self._lidars = defaultdict(_Lidar, {self._returns.lidar: self._lidar})
        self._fresh, self._righting, self._plumb = True, Pace(2.0, 180.0, np.inf), Plumb(self.motion.position)

    def predict(self, returns: Returns, after_s: float | None) -> Motion | None:
        """At constant velocity, and where stems are few, by other structure. None if that is too uncertain."""
        self._fresh = False
        if self.first and self.motion is not self.first[1]:  # an IMU has deskewed it, and then disagreed
            self.begin_again(*self.first)
        if after_s is None or after_s >= 2 * _COASTING_S:
            return None
        if self.first:
            self._deskew_first(self.first, returns, after_s)
        return self.narrowed(returns, self.motion.predicted(after_s, self._settings.tracking))

    def narrowed(self, returns: Returns, predicted: Motion) -> Motion | None:
        """A prediction, and where stems are few, what other structure adds. None if that is too uncertain."""
        if self._loosely_held and (aligned := self._mapper.structure.align(returns, predicted, self._local.ground)):
            return fused(predicted, aligned)
        return predicted if predicted.sigma_m < _PREDICTABLE_M else None

    def align_stem_lines(self, returns: Returns, predicted: Motion) -> Aligned:
        """ICP of the scan's stem lines to the stems that keyframes have found, unless the prediction is as good."""
        used = returns.thinned(_ENOUGH_RETURNS) if self._lidar.stems_in_use >= _MANY_STEMS else returns
        doubt_m = min(2.5 * math.sqrt(predicted.covariance.diagonal()[:2].max()), PAIRING_M)
        near = find_near(used, predicted, self._local.stems, self._local.ground, doubt_m)
        self._offered = returns
        if doubt_m < GATE_M:
            return Aligned(used, predicted, predicted, 0, near)
        return align_to_stems(used, predicted, near, self._local.stems, self._settings.rld)

    def fit(self, aligned: Aligned, expected: bool = True) -> Fit | None:
        """Fit the returns to the stems' surfaces and the ground. None unless the rays bear the result out."""
        fit = register(aligned, self._local.stems, self._local.ground, self._mapper.structure.walls)
        return fit if self._borne_out(self._offered, fit, expected) else None

    def search(self, returns: Returns, after_s: float | None) -> Fit | None:
        """The first of the other guesses that leads to a fit."""
        fits = (
            self.fit(self.align_stem_lines(returns, prior), sure) for prior, sure in self._guesses(returns, after_s)
        )
        return next(filter(None, fits), None)

    def accept(self, returns: Returns, fit: Fit, after_s: float | None) -> None:
        """Go on from this scan."""
        self._drift = self._drift + fit.curve_rad_m * (fit.motion.position - self.motion.position)[:2]
        self.motion, self._returns, self._with_imu = fit.motion, returns, fit.registered is not None
        self._lidar.stems_in_use, self._lidar.hold_m, self._confirmed = fit.stems, fit.hold_m, False
        self.first, self._fresh, self._time_s = None, True, self._time_s + (after_s or 1.0)
        self._lidar.time_s = self._time_s

    def take_over(self, lidar: int, motion: Motion) -> None:
        """Track another lidar from here on, whose `motion` the last pose gives. It may look where nothing is mapped."""
        covariance = motion.covariance + np.diag(np.append(BETWEEN_LIDARS**2, np.zeros(6)))
        self.motion, self._lidar = replace(motion, covariance=covariance), self._lidars[lidar]
        self.first, self._confirmed = None, True

    def begin_again(self, first: Returns, motion: Motion) -> None:
        """Make the local map anew from the first scan, now that more is known of its motion."""
        self.motion = motion
        self._mapper.begin_again(first, motion)
        sweep = place(first, motion)
        self._mapper.structure.remember(sweep, self._local.ground.heights(sweep))

    def take_righting(self) -> Floats | None:
        """The rotation by which the local map has been turned towards level since the last call, if any."""
        righted, self._righted = self._righted, None
        return righted

    def outcome(self) -> Tracked:
        """The last pose, and how far it can be trusted."""
        motion, stems = self.motion, self._lidar.stems_in_use
        if motion.sigma_m > _DEGRADED_M:
            return Tracked(motion, "degraded", "Little in view fixes the position.", stems)
        if stems < _FEW_STEMS:
            return Tracked(motion, "degraded", "Few stems are in view: tracking on ground and other structure.", stems)
        return Tracked(motion, "tracking", "", stems)

    def learn(self, spill_rad: float) -> Planarized | None:
        """Add the scan just tracked to the local map. Returns it if it is a keyframe."""
        fresh, self._fresh = self._fresh, False
        if not (fresh and self._mapper.is_due(self._returns, self.motion, self._time_s)):
            return None
        if self._rights and self._righting.due(self.motion, self._time_s) and not self.first:
            self._right()
        self._local.stems.spill_rad = spill_rad
        return self._mapper.learn(self._returns, self.motion, self._time_s)

    def heights(self, sweep: Sweep) -> Floats:
        """The height of each return above the ground; NaN where that is unknown."""
        return self._local.ground.heights(sweep)

    def stems(self, final: bool = False) -> FollowedStems:
        """All that is followed, for the map to measure. Nothing while the first scan has yet to be deskewed."""
        stems = self._local.stems.followed(self._local.ground, final)
        return stems[np.zeros(len(stems), bool)] if self.first else stems

    def landmarks(self) -> Landmarks:
        """The stems near the machine, confirmed or not."""
        return self._local.landmarks()

    def landmarks_on_seen_ground(self) -> Landmarks:
        """Those whose z is measured."""
        stems = self.landmarks()
        return stems[self._local.ground.was_seen(stems.centres[:, :2])]

    @property
    def _local(self) -> LocalMap:
        return self._mapper.local

    @property
    def _rights(self) -> bool:
        """Whether this lidar's way is the one that paces the righting: that of the first which is still tracked."""
        return not any(self._time_s - other.time_s < 1 for n, other in self._lidars.items() if n < self._returns.lidar)

    @property
    def _loosely_held(self) -> bool:
        return self._lidar.hold_m > _FIRM_M and self._lidar.stems_in_use < _FEW_STEMS

    def _right(self) -> None:
        """Turn the local map back by what odom has drifted, and towards level if it began far from that.

        Among walls the stems are few, and many are posts or corners, so their lean is not heeded.
        """
        before, local, walls = self.motion, self._local, self._mapper.structure.walls
        if not walls.in_use:
            self.motion = local.right(before, _LEANING_STAND if self._with_imu else STAND_LEAN)
            self._plumb.turned(_lean_taken_out(before, self.motion))
        if self._with_imu or walls.in_use:
            self._plumb = Plumb(before.position)
        else:
            leans = local.stems.shapes[local.stems.usable()][:, [LEAN_X, LEAN_Y]]
            self._drift = self._drift + self._plumb.follow(before.position, leans)
        if self._drift.any():
            self.motion, self._drift = local.undo_drift(self.motion, self._drift), np.zeros(2)
        if self.motion is not before:
            walls.tilt(_lean_taken_out(before, self.motion), before.position)
            earlier = np.eye(3) if self._righted is None else self._righted
            self._righted = self.motion.rotation @ before.rotation.T @ earlier

    def _borne_out(self, returns: Returns, fit: Fit, sure: bool) -> bool:
        """Rays end on the stems and the ground. A pose that had to be searched for needs more than an expected one."""
        on_ground = fit.ground_samples >= _LEAST_GROUND
        if not fit.motion.sigma_m < _LOST_M or (on_ground and fit.ground_share < _LEAST_GROUND_SHARE):
            return False
        on_ground &= fit.motion.covariance[3, 3] + fit.motion.covariance[4, 4] < _HELD_TILT**2
        if sure and fit.stems >= max(0.75 * self._lidar.stems_in_use, _FEW_STEMS):
            return True
        agreeing, refuting = self._local.verdicts(self._local.view(place(returns, fit.motion)))
        if sure:
            most = min(0.25 + 2 * self._local.usual_refuting, 0.6)  # planted rows half fit one row off
            return refuting <= most * agreeing + 2 and (on_ground or agreeing >= 3 or self._confirmed)
        return agreeing >= 3 and refuting <= 0.3 * agreeing

    def _guesses(self, returns: Returns, after_s: float | None) -> Iterator[tuple[Motion, bool]]:
        """Priors, the cheapest first, each with whether it is sure to be near the truth."""
        last, local = self.motion, self._local
        guess = uncertain(last.pose(min(after_s or 0.0, _COASTING_S)), 1.0, 0.3, like=last)
        if self._loosely_held and after_s is not None and after_s < 2 * _COASTING_S:  # the structure may have misled
            predicted = last.predicted(after_s, self._settings.tracking)
            if predicted.sigma_m < _PREDICTABLE_M:
                yield predicted, True
        if (up := find_up(returns.points[:, :3])) is not None:
            level = replace(guess, rotation=rotation_between(guess.rotation @ up, UP) @ guess.rotation)
            seen = map_of_one_scan(returns, level, self._settings).landmarks()
            if alignment := align_stems(seen, local.landmarks()):
                yield (
                    _come_from(last, uncertain(alignment.target_from_source @ level.pose(), 0.1, 0.02), after_s),
                    False,
                )
        if aligned := self._mapper.structure.align(returns, guess, local.ground):
            yield _come_from(last, aligned, after_s), self._lidar.stems_in_use < _FEW_STEMS

    def _deskew_first(self, first: tuple[Returns, Motion], second: Returns, after_s: float) -> None:
        """The first scan's velocity is unknown until the second, which is skewed alike, is registered to it."""
        if after_s > _COASTING_S:
            return
        self.first = None
        if (fit := located(self, second.frozen_in_time(), after_s)) is None:
            self.first = first
            return
        rate = fit.motion.minus(self.motion) / after_s
        self.begin_again(first[0], replace(self.motion, velocity=rate[:3], spin=rate[3:6]))


def _lean_taken_out(before: Motion, after: Motion) -> Floats:
    """The lean (2,) that the turn between the two has stood upright."""
    up = before.rotation @ after.rotation[2]
    return up[:2] / up[2]


def _come_from(last: Motion, found: Motion, after_s: float | None) -> Motion:
    """`found` with the mean velocity since `last`, which a sweep without point times cannot tell by itself."""
    if after_s is None or after_s > 2 * _COASTING_S:
        return found
    rate = found.minus(last) / after_s
    return replace(found, velocity=rate[:3], spin=rate[3:6])


def _levelled(returns: Returns, motion: Motion, settings: Settings, room: Floats) -> Motion:
    local = map_of_one_scan(returns.thinned(2 * _ENOUGH_RETURNS), motion, settings, room)
    up = mean_direction(local.landmarks().leans)
    return motion if up is None else replace(motion, rotation=rotation_between(up, UP) @ motion.rotation)


def level_start(returns: Returns, near: Floats | None) -> Floats | None:
    """A level pose for the first scan, at the origin or else at the pose `near`; None if the scan shows no ground."""
    if (up := find_up(returns.points[:, :3])) is None:
        return None
    if near is not None:
        return transform(rotation_between(near[:3, :3] @ up, UP) @ near[:3, :3], near[:3, 3])
    ahead = np.eye(3)[0 if abs(up[0]) < 0.9 else 2]
    left = np.cross(up, ahead) / np.linalg.norm(np.cross(up, ahead))
    return transform(np.array([np.cross(left, up), left, up]), np.zeros(3))
