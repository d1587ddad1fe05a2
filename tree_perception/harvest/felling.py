"""A tree is felled when rays pass through where it stood, be that only above a high stump.

One that is hidden or out of view stays as it is.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.poses import apply, inverse
from tree_perception.core.motion import Motion
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.mapping.trees import MappedTree, TreeMap, landmarks_of, moved
from tree_perception.sensors.lidar.sweep import Returns, Sweep, place, rows_beyond
from tree_perception.stems.records import Sighting

_REACH_M = 22.0
_LOWEST_M, _BAND_M, _BANDS = 0.75, 0.5, 10  # rays are counted in bands of height, from above an ordinary stump
_SURE_BANDS = 4  # that any tree of the map fills
_NEAR_M, _NEAR_PER_M = 0.1, 0.02  # outside the bark, where a return is the tree's; more with height, as stems bend
_DRIFT_M = 0.3  # and more again while few stems hold the pose
_BEYOND_M = 0.2  # behind the stem, from where a return shows that its ray went on
_CORE = 0.7  # of the radius, within which a ray must pass to count
_LEAST_RAYS = 3  # for a look to count
# Of the share of rays that a tree stopped while it stood. A crooked or badly fitted stem lets many pass all along.
_LEFT_SHARE, _LEFT_OVER_STUMP = 0.25, 0.1
_LOOKS, _RAYS = 2, 20  # that must agree, in a row, to change a tree's state; twice as many for a high stump
_SOLID_RAYS, _SOLID_SHARE = 10, 0.7  # that show a stem in a band
_STUMP_RADIUS_M = 0.04  # a thinner tree is not left as a high stump, and its top sways far
_HELD_S, _HELD_M = 6.0, 3.0  # the head, or the tree in it, may stand still so long and so near the stump
_BESIDE_M = 0.6
_FIRMER = 2.0  # times as well placed, for another sighting to give the axis
_IN_VIEW_S = 2.5  # a machine that stands still gives each lidar a keyframe a second
_STOPPED, _PASSED = range(2)


@dataclass
class _Evidence:
    """What rays have said of one tree."""

    rays: Floats = field(default_factory=lambda: np.zeros((_BANDS, 2)))  # stopped and passed, while it stood
    mapped_s: float = -math.inf  # when it was first judged
    stood_s: float | None = None  # when it was last seen standing
    doubted_s: float = 0.0  # and first seen otherwise
    doubts: list[float] = field(default_factory=list)  # rays against its state, for each look in a row that had them
    cut_band: int = _BANDS  # the lowest that it was missing from
    key: int | None = None  # of the sighting along whose axis the rays were counted

    def axis(self, sightings: list[Sighting]) -> Sighting:
        """Another fit may lean past the stem. So it takes over only if it is far firmer, and the count begins anew."""
        best = sightings[0]
        if len(sightings) > 1:
            best = min(sightings, key=lambda sighting: sighting.sigma_m * (1 if sighting.key == self.key else _FIRMER))
        if self.key not in (None, best.key):
            self.rays[:] = 0
        self.key = best.key
        return best


class Fellings:
    """Watches the trees of one map."""

    def __init__(self, trees: TreeMap) -> None:
        self._trees = trees
        self._evidence: dict[int, _Evidence] = {}

    def judge(
        self, sweep: Sweep, map_from_odom: Floats, stamp_s: float, earlier_too: bool, weak: bool = False
    ) -> list[Sighting]:
        """Hold a keyframe against the trees around it. Returns those newly felled, in odom.

        Trees of earlier passes are judged only with `earlier_too`: drift would make them all look felled. With a `weak`
        pose, a wider space must be empty.
        """
        if not (judged := self._in_odom(sweep, map_from_odom, stamp_s, earlier_too and not weak)):
            return []
        marks, evidence = landmarks_of([stem for _, stem in judged]), [self._evidence[tree.id] for tree, _ in judged]
        rays = _count_rays(sweep, marks.centres, marks.leans, marks.radii_m, _NEAR_M + _DRIFT_M * weak)
        earlier = np.array([record.rays for record in evidence])
        tops_m = np.array([stem.curve[-1, 0] if len(stem.curve) else 0.0 for _, stem in judged])
        known = _known_bands(earlier, tops_m) & (marks.radii_m >= _STUMP_RADIUS_M)[:, None]
        cuts, passed = _missing_from(rays, earlier, known)
        in_bands, summed = rays[..., _STOPPED] + rays[..., _PASSED], earlier + rays * (not weak)
        from_band_up, struck = np.cumsum(in_bands[:, ::-1], axis=1)[:, ::-1], rays[..., _STOPPED].sum(axis=1) > 0

        felled = []
        for k in np.flatnonzero(from_band_up[:, 0] >= _LEAST_RAYS).tolist():
            (tree, stem), record = judged[k], evidence[k]
            if tree.felled:
                self._reconsider(tree, record, rays[k], known[k], weak)
            elif cuts[k] < _BANDS:
                felled += [stem] * self._doubt(tree, record, int(cuts[k]), float(passed[k]), stamp_s)
            elif struck[k] and (not record.doubts or from_band_up[k, record.cut_band :].max(initial=0) >= _LEAST_RAYS):
                record.doubts, record.stood_s, record.cut_band, record.rays = [], stamp_s, _BANDS, summed[k].copy()
        return felled

    def in_view(self, tree_id: int, stamp_s: float) -> bool:
        """Whether a tree was seen standing a moment ago, so that its felling would be seen too."""
        record = self._evidence.get(tree_id)
        return bool(record and record.stood_s is not None and abs(stamp_s - record.stood_s) <= _IN_VIEW_S)

    def _in_odom(
        self, sweep: Sweep, map_from_odom: Floats, stamp_s: float, earlier_too: bool
    ) -> list[tuple[MappedTree, Sighting]]:
        judged, odom_from_map = [], inverse(map_from_odom)
        for tree in self._trees.near(apply(map_from_odom, sweep.position), _REACH_M):
            if not (live := [visit.sighting for visit in tree.visits if visit.live]) and not earlier_too:
                continue
            if tree.id not in self._evidence:
                self._evidence[tree.id] = _Evidence(mapped_s=stamp_s, stood_s=stamp_s) if live else _Evidence()
            stem = self._evidence[tree.id].axis(live) if live else moved(self._trees.merged(tree), odom_from_map)
            judged.append((tree, stem))
        return judged

    def _doubt(self, tree: MappedTree, record: _Evidence, band: int, passed: float, stamp_s: float) -> bool:
        """Count a look that found a standing tree missing from `band` up. True if that settles it."""
        if not record.doubts:
            record.doubted_s = stamp_s
        record.doubts.append(passed)
        record.cut_band, needed = band, 2 if band else 1
        if len(record.doubts) < needed * _LOOKS or sum(record.doubts) < needed * _RAYS:
            return False
        record.doubts = []
        if not self._was_a_tree(tree, record):
            self._trees.remove(tree)
            del self._evidence[tree.id]
        elif record.stood_s is None or record.stood_s > record.doubted_s:  # before this shift, or by another clock
            self._trees.set_felled(tree, True)
        else:
            within_s = (record.doubted_s - record.stood_s) / 2
            self._trees.set_felled(tree, True, record.stood_s + within_s, within_s)
        return True

    def _was_a_tree(self, tree: MappedTree, record: _Evidence) -> bool:
        """It was seen well enough, and did not come and go beside a stump just after that one's tree was cut."""
        if not any(visit.sighting.rooted for visit in tree.visits):
            return False
        stem = self._trees.merged(tree)
        beside = (self._trees.merged(other) for other in self._trees.near(stem.centre, _BESIDE_M) if not other.felled)
        if stem.dbh_sigma_m is None and any(other.dbh_sigma_m for other in beside):
            return False  # a poor fit in the branches of the stem beside it
        if record.stood_s is None or record.stood_s - record.mapped_s > _HELD_S:
            return True
        cuts_s = [other.felled_at_s for other in self._trees.near(stem.centre, _HELD_M)]
        return not any(cut_s is not None and abs(record.mapped_s - cut_s) < _HELD_S for cut_s in cuts_s)

    def _reconsider(self, tree: MappedTree, record: _Evidence, rays: Floats, known: Mask, weak: bool) -> None:
        """A felled tree stands again if rays end where it was missing: for a saved one, at the top that was seen."""
        lowest = record.cut_band if record.cut_band < _BANDS else max(int(known.sum()), _SURE_BANDS) - 2
        bands = (known | (np.arange(_BANDS) < _SURE_BANDS)) & (np.arange(_BANDS) >= max(lowest, _SURE_BANDS - 2))
        stopped, passed = rays[bands].sum(axis=0).tolist()
        if stopped + passed >= _LEAST_RAYS and not weak:
            record.doubts = [*record.doubts, stopped] if stopped > 4 * passed else []
        if len(record.doubts) >= 2 * _LOOKS and sum(record.doubts) >= 2 * _RAYS:
            record.doubts, record.cut_band = [], _BANDS
            self._trees.set_felled(tree, False)


def warm_up() -> None:
    """Compile or load what would otherwise wait for the first tree."""
    sweep = place(Returns(np.ones((2, 4), np.float32), 0.0), Motion(np.eye(3)))
    _count_rays(sweep, np.ones((2, 3)), np.zeros((2, 2)), np.ones(2), _NEAR_M)


def _known_bands(earlier: Floats, tops_m: Floats) -> Mask:
    """(n, bands) that each stem is known to fill, since it was seen higher up. `tops_m` are of measured sections."""
    stopped = earlier[..., _STOPPED]
    solid = (stopped >= _SOLID_RAYS) & (stopped >= _SOLID_SHARE * earlier.sum(axis=2))
    highest = np.maximum((solid * np.arange(_BANDS)).max(axis=1), (tops_m - _LOWEST_M) // _BAND_M)
    return np.arange(_BANDS) < highest[:, None]


def _missing_from(rays: Floats, earlier: Floats, known: Mask) -> tuple[Floats, Floats]:
    """For each tree, the lowest band from which on up it is missing, or `_BANDS`; and the rays that passed there."""
    counted = rays * (known | (np.arange(_BANDS) < _SURE_BANDS))[..., None]
    # A band that no ray has reached is taken to stop as many as the whole stem does.
    whole = (earlier[:, :_SURE_BANDS, _STOPPED].sum(axis=1) + 1) / (earlier[:, :_SURE_BANDS].sum(axis=(1, 2)) + 1)
    shares = (earlier[..., _STOPPED] + whole[:, None]) / (earlier.sum(axis=2) + 1)
    stopped, passed, expected = (
        np.cumsum(values[:, ::-1], axis=1)[:, ::-1]
        for values in (counted[..., _STOPPED], counted[..., _PASSED], counted.sum(axis=2) * shares)
    )
    missing = (passed >= _LEAST_RAYS) & (stopped < _LEFT_OVER_STUMP * expected) & known
    missing &= expected >= _SOLID_SHARE * (stopped + passed)
    missing[:, 0] = (passed[:, 0] >= _LEAST_RAYS) & (stopped[:, 0] < _LEFT_SHARE * expected[:, 0])
    bands = missing.argmax(axis=1)
    return np.where(missing.any(axis=1), bands, _BANDS), passed[np.arange(len(bands)), bands]


@kernel
def _count_rays(sweep: Sweep, centres: Floats, leans: Floats, radii: Floats, near: float) -> Floats:
    """(n, bands, 2): the rays that ended on or near each stem, and those that passed through its core."""
    points, velocity, rays = sweep.points, sweep.velocity, np.zeros((len(centres), _BANDS, 2))
    half, rows = _BANDS * _BAND_M / 2, np.empty(len(points) + 1, np.uint32)
    for k in range(len(centres)):
        # From the sensor to the axis, half way up the bands.
        rise = _LOWEST_M + half - BREAST_HEIGHT_M
        x, y = (
            centres[k, 0] - sweep.position[0] + rise * leans[k, 0],
            centres[k, 1] - sweep.position[1] + rise * leans[k, 1],
        )
        z, distance = centres[k, 2] - sweep.position[2] + rise, math.hypot(x, y)
        reach = radii[k] + near + 2 * half * _NEAR_PER_M + half * math.hypot(leans[k, 0], leans[k, 1])
        for row in range(rows_beyond(sweep, x, y, reach, distance - reach - 0.2, rows)):
            n = rows[row]
            from_x, from_y, from_z = velocity[0] * points[n, 3], velocity[1] * points[n, 3], velocity[2] * points[n, 3]
            ray_x, ray_y = points[n, 0] - from_x, points[n, 1] - from_y
            length = math.sqrt(ray_x * ray_x + ray_y * ray_y)
            along = ((x - from_x) * ray_x + (y - from_y) * ray_y) / length
            up = from_z + (points[n, 2] - from_z) * along / length - z
            if (along < 0) | (not abs(up) < half):
                continue
            axis_x, axis_y, band = (
                x + up * leans[k, 0] - from_x,
                y + up * leans[k, 1] - from_y,
                int((up + half) / _BAND_M),
            )
            aside, behind = (
                (axis_x * ray_y - axis_y * ray_x) / length,
                length - (axis_x * ray_x + axis_y * ray_y) / length,
            )
            if aside * aside + behind * behind < (radii[k] + near + _NEAR_PER_M * (up + half)) ** 2:
                rays[k, min(band, _BANDS - 1), _STOPPED] += 1
            elif abs(aside) < _CORE * radii[k] and behind > radii[k] + _BEYOND_M:
                rays[k, min(band, _BANDS - 1), _PASSED] += 1
    return rays
