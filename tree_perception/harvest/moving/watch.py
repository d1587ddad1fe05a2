"""Following what has moved from look to look, and telling people and vehicles from the machine's own work."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.motion import Motion
from tree_perception.harvest.moving.blobs import CELL_M, HANGS_M, PERSON_M, Blob, find_blobs
from tree_perception.harvest.moving.free_space import RangeImage, free_in, moved, range_image, solidity, useful_stride
from tree_perception.harvest.moving.own_work import OwnWork
from tree_perception.sensors.lidar.sweep import Returns
from tree_perception.settings import Settings

LOOK_S = 0.2  # between two looks
# Looks back, to those that each is compared with: one for what has just come into view, and one for the slow.
_LAGS = (2, 7)
_STRIDE_LOOKS = 100  # after which the stride through a scan is chosen anew
_BEYOND_M = 3.0  # the work zone, where things are followed so as to be known when they enter
_MOST_SPEED_M_S, _GATE_M = 6.0, 0.5
_LEAST_LOOKS, _LEAST_WAY_M, _STRAIGHT = 3, 0.25, 0.85  # the last is the way made over the way gone
_RECENT_S = 1.0  # over which the velocity is taken
_WAIT_S, _COAST_S = 0.3, 1.5  # before a track is given up: a new one, and one that is reported
_STAYS_M, _STAYS_S = 0.8, 4.0  # what stays so near one place for so long has stopped, however its returns flicker
_OWN_S = 1.0  # after something tall was above it, in which a track is not reported
_BOOM_S, _BOOM_RETURNS = 3.0, 10  # longer if that was surely the boom, which foliage may hide for a whole reach
_BODY_M, _SAME_M_S = 5.0, 0.3  # what is so near and keeps pace so well is the machine itself
_LEAST_WIDTH_M, _SOLID, _FREE_SHARE = 0.15, 0.7, 0.3
_SURE_RETURNS, _LEAST_SPAN_M = 5, 0.4  # fewer, or all at one height, may have slipped through foliage before
_ONE_RETURN_M = 15.0  # and near the sensor more are needed, as if a person gave just one at this range
_SEEN_SHARE = 0.8  # of a thing's height, since its topmost part may fall between two rings
_VEHICLE_WIDTH_M = 1.5
_ROUGH_M = 0.12  # beyond which returns are of foliage, as of a crown that is drawn in

Heights = Callable[[Floats], Floats]  # above the ground, of points (n, 3) from the sensor along the axes of odom


@dataclass(frozen=True)
class MovingThing:
    """A person or a vehicle, as a box along the axes of odom around what the lidar sees of it."""

    id: int
    centre: Floats  # (3,) m in odom
    size: Floats  # (3,) m; the box stands on the ground
    velocity: Floats  # (3,) m/s, level
    distance_m: float  # level, from the sensor


@dataclass
class _Track:
    blob: Blob
    # The latest blobs, that one among them.
    before: deque[Blob] = field(default_factory=lambda: deque(maxlen=round(_RECENT_S / LOOK_S)))
    places: deque[tuple[float, complex]] = field(default_factory=lambda: deque(maxlen=12))  # with their times
    velocity: complex = 0j
    own_until_s: float = -math.inf  # since something taller than a person moved above it
    stay: tuple[float, complex] | None = None  # when and where it last went straight to a new place
    id: int = 0  # zero until it is reported

    def expected(self, time_s: float) -> complex:
        seen_s, place = self.places[-1]
        return place + self.velocity * (time_s - seen_s)

    def add(self, blob: Blob, time_s: float) -> None:
        top_m = min(blob.top_m, self.before[-1].top_m if self.before else 0)  # once may be foliage overhead
        self.blob = blob
        self.before.append(blob)
        self.places.append((time_s, blob.centre))
        if self.stay is None or (abs(blob.centre - self.stay[1]) > _STAYS_M and self.goes_straight()):
            self.stay = time_s, blob.centre
        if top_m > PERSON_M:
            boom = np.count_nonzero(blob.heights > PERSON_M) >= _BOOM_RETURNS
            self.own_until_s = max(self.own_until_s, time_s + (_BOOM_S if boom else _OWN_S))
        if len(recent := self.recent()) > 1:
            self.velocity = (blob.centre - recent[0][1]) / (time_s - recent[0][0])

    def recent(self) -> list[tuple[float, complex]]:
        return [entry for entry in self.places if self.places[-1][0] - entry[0] <= _RECENT_S + 0.01]

    def goes_straight(self) -> bool:
        """Foliage sways to and fro, and stray returns jump about."""
        places = np.array([place for _, place in self.recent()])
        made_m = abs(places[-1] - places[0])
        return len(places) >= _LEAST_LOOKS and made_m >= max(_LEAST_WAY_M, _STRAIGHT * np.abs(np.diff(places)).sum())


class Watch:
    """Takes each scan that has a pose, and looks at one in every `LOOK_S`."""

    def __init__(self, settings: Settings, ids: Iterator[int]) -> None:
        self._settings, self._machine, self._ids = settings.moving, settings.machine, ids
        self._within_m, self._work = settings.machine.work_zone_m + _BEYOND_M, OwnWork(settings.machine.reach_m)
        self._images: deque[RangeImage] = deque(maxlen=max(_LAGS))
        self._tracks: list[_Track] = []
        self._trail: list[complex] = []
        self._looked_s = self.time_s = -math.inf
        self._position, self._looks, self._stride = 0j, 0, 1

    def add(self, returns: Returns, motion: Motion, time_s: float, heights: Heights) -> None:
        """Take a scan."""
        self.time_s, self._position = time_s, complex(*motion.position[:2])
        if time_s - self._looked_s < 0.9 * LOOK_S:
            return
        if self._looks % _STRIDE_LOOKS == 0:
            self._stride = useful_stride(returns, motion)
        self._looks, self._looked_s = self._looks + 1, time_s
        image = range_image(returns, self._stride, motion, self._within_m)
        if earlier := self._earlier():
            points = image.points[moved(image, earlier)]
            above_ground = heights(points)
            blobs = find_blobs(points, above_ground, motion.position, self._within_m)
            self._work.add(blobs, points, above_ground, motion.position, time_s)
            self._follow(blobs)
            for track in self._tracks:
                if not track.id and track.places[-1][0] == time_s and self._is_one(track, image, motion):
                    self._report(track)
        self._images.append(image)

    def things(self) -> list[MovingThing]:
        """What moves within the work zone at the latest scan, the nearest first."""
        things = [self._described(track) for track in self._tracks if track.id]
        return sorted((t for t in things if t.distance_m <= self._machine.work_zone_m), key=lambda t: t.distance_m)

    def covers(self, points: Floats, position: Floats) -> Mask | None:
        """Which of the latest scan's `points` (n, 2 or more), from `position`, are in a thing's box. None: no box."""
        covered = None
        for thing in (self._described(track) for track in self._tracks if track.id):
            (x, y), (length, width) = (thing.centre - position)[:2], thing.size[:2] / 2 + CELL_M
            inside = (np.abs(points[:, 0] - x) < length) & (np.abs(points[:, 1] - y) < width)
            covered = inside if covered is None else covered | inside
        return covered

    def take_trail(self) -> Floats:
        """Where in odom (n, 3) the things reported since the last call had been before they were known."""
        trail, self._trail = np.array(self._trail, complex), []
        return np.column_stack([trail.real, trail.imag, np.zeros(len(trail))])

    def _earlier(self) -> list[RangeImage]:
        return [self._images[-lag] for lag in _LAGS if lag <= len(self._images)]

    def _follow(self, blobs: list[Blob]) -> None:
        """Each track takes the nearest blob: those that are reported first, and then the oldest."""
        now = self.time_s
        for track in sorted(self._tracks, key=lambda track: not track.id):
            expected, waited_s = track.expected(now), now - track.places[-1][0]
            gate_m = _GATE_M + waited_s * (_MOST_SPEED_M_S if len(track.places) == 1 else 1.0)
            gate_m += float(np.ptp(track.blob.points[:, :2], axis=0).max()) / 2 if track.id else 0.0
            nearest = min(blobs, key=lambda blob: abs(blob.centre - expected), default=None)
            if nearest is not None and abs(nearest.centre - expected) < gate_m:
                track.add(nearest, now)
                blobs = [blob for blob in blobs if blob is not nearest]
        self._tracks = [t for t in self._tracks if now - t.places[-1][0] < (_COAST_S if t.id else _WAIT_S)]
        self._tracks = [t for t in self._tracks if not (t.id and t.stay and now - t.stay[0] > _STAYS_S)]
        for blob in blobs:
            self._tracks.append(track := _Track(blob))
            track.add(blob, now)

    def _is_one(self, track: _Track, image: RangeImage, motion: Motion) -> bool:
        """It goes its way, stands on the ground, stops the rays, and is neither the machine nor a tree."""
        blob, offset = track.blob, track.blob.centre - self._position
        if not (self._settings.min_speed_m_s <= abs(track.velocity) <= _MOST_SPEED_M_S and track.goes_straight()):
            return False
        if abs(offset) < _BODY_M and abs(track.velocity - complex(*motion.velocity[:2])) < _SAME_M_S:
            return False
        if (
            len(blob.points) < max(_SURE_RETURNS, (_ONE_RETURN_M / abs(offset)) ** 2)
            or np.ptp(blob.heights) < _LEAST_SPAN_M
        ):
            return False
        if self._work.draws(blob.centre, track.velocity, self.time_s):
            return False
        if blob.top_m < _SEEN_SHARE * self._settings.min_height_m or blob.heights.min() > HANGS_M:
            return False
        tall = blob.top_m > PERSON_M or self.time_s <= track.own_until_s
        if tall and abs(offset) <= self._machine.reach_m + 1:
            return False
        if self._work.has_landed(blob.centre, self.time_s):
            return False
        if tall and self._work.tows(blob.centre, track.velocity, self.time_s):  # a tree whose fall was not seen
            return False
        if np.median(np.concatenate([each.roughness_m(motion.position) for each in track.before])) > _ROUGH_M:
            return False
        # What a moving shadow uncovers seems to move too, but it neither enters free space nor leaves any.
        entered = max(free_in(earlier, blob.points).mean() for earlier in self._earlier())
        if max(entered, free_in(image, track.before[0].points).mean()) < _FREE_SHARE:
            return False
        return _is_wall(blob, image, offset) if tall else _stands_solid(blob, image, offset)

    def _report(self, track: _Track) -> None:
        """Its trail begins a little before its first place: it had to move to be noticed."""
        track.id = next(self._ids)
        first, back = track.places[0][1], track.velocity / abs(track.velocity) * CELL_M
        self._trail += [first - 2 * back, first - back, *(place for _, place in track.places)]

    def _described(self, track: _Track) -> MovingThing:
        points, heights = track.blob.points, track.blob.heights
        low, high = points.min(axis=0), points.max(axis=0)
        low[2] = np.mean(points[:, 2] - heights)
        high[2] = low[2] + track.blob.top_m
        shift = track.expected(self.time_s) - track.blob.centre
        centre = (low + high) / 2 + [shift.real, shift.imag, 0]
        velocity = np.array([track.velocity.real, track.velocity.imag, 0.0])
        return MovingThing(track.id, centre, high - low, velocity, abs(complex(*centre[:2]) - self._position))


def _upright_grid(blob: Blob, across: complex, asides_m: Floats, heights_m: Floats) -> Floats:
    """Places (n, 3) in odom on a plane through a blob."""
    xy = np.repeat(blob.centre + across * asides_m, len(heights_m))
    ground_z = np.median(blob.points[:, 2] - blob.heights)
    return np.column_stack([xy.real, xy.imag, np.tile(ground_z + heights_m, len(asides_m))])


def _stands_solid(blob: Blob, image: RangeImage, offset: complex) -> bool:
    """Rays end on its middle from knee to top, and pass over it."""
    across = 1j * offset / abs(offset)
    asides_m, depth_m = np.linspace(-0.5, 0.5, 3) * _LEAST_WIDTH_M, max(np.ptp(blob.points[:, :2], axis=0).max(), 0.4)
    body = _upright_grid(blob, across, asides_m, np.linspace(0.5, blob.top_m - 0.1, 8))
    above = _upright_grid(blob, across, asides_m, blob.top_m + np.linspace(0.6, 1.4, 8))
    return solidity(image, body, depth_m) >= _SOLID and solidity(image, above, 0.4) < 0.3


def _is_wall(blob: Blob, image: RangeImage, offset: complex) -> bool:
    """A side of a vehicle, of which the blob may be the front end."""
    across, asides_m = 1j * offset / abs(offset), np.linspace(-0.5, 0.5, 8) * _VEHICLE_WIDTH_M
    walls = (_upright_grid(blob, across, asides_m + k * _VEHICLE_WIDTH_M, np.linspace(1, 2, 5)) for k in (-0.5, 0, 0.5))
    return any(solidity(image, wall, _VEHICLE_WIDTH_M) >= 0.9 for wall in walls)
