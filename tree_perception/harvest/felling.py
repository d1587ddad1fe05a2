"""Whether each stem is still there: it has gone when rays pass where it stood, be that only above a high stump.

One that is hidden or out of view stays as it is. From one viewpoint a crooked or badly fitted stem may look gone,
however long the machine stands there. So the looks must come from several, or from one that has seen it standing.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.poses import apply, inverse
from tree_perception.core.motion import Motion
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.mapping.tree import BANDS, MappedTree, doubt
from tree_perception.mapping.trees import TreeMap
from tree_perception.sensors.lidar.sweep import Returns, Sweep, place, rows_beyond
from tree_perception.sensors.lidar.viewpoints import Look
from tree_perception.stems.records import Sighting, moved

_REACH_M = 22.0
_LOWEST_M, _BAND_M = 0.75, 0.5  # rays are counted in bands of height, from above an ordinary stump
_SURE_BANDS = 4  # that any tree of the map fills
_BARK_M, _BARK_PER_M = 0.04, 0.03  # outside the bark, where a return is the tree's; more above the sure bands
_EARLIER_PASS_M, _WEAK_M = 0.1, 0.4  # the same for a tree of an earlier pass, and while few stems hold the pose
_SLIP_M = 0.15  # by which a pose or a fit may be off
_BEYOND_M = 0.2  # behind the stem, from where a return shows that its ray went on
_CORE = 0.7  # of the radius, within which a ray must pass to count
_LEAST_RAYS = 3  # for a look to count
# Of the share of rays that a tree stopped while it stood. A crooked or badly fitted stem lets many pass all along.
_LEFT_SHARE, _LEFT_OVER_STUMP = 0.35, 0.1
_LOOKS, _RAYS = 2, 20  # that must agree, in a row, to change a tree's state; twice as many for a high stump
_SOLID_RAYS, _SOLID_SHARE = 10, 0.7  # that show a stem in a band
_BUTT_SHARE = 0.9  # of the rays in the lowest bands, that a stem must have stopped for those to decide alone
_BREAST_BAND = int((BREAST_HEIGHT_M - _LOWEST_M) / _BAND_M)  # the least that a butt reaches: lower down, it may be bent
_STUMP_RADIUS_M = 0.04  # a thinner tree is not left as a high stump, and its top sways far
_IN_VIEW_S = 2.5  # a machine that stands still gives each lidar a keyframe a second
_STOPPED, _PASSED, _BESIDE = range(3)


@dataclass
class _Watch:
    """What the latest looks have said of one tree."""

    stood_from: int | None = None  # the viewpoint that last saw it standing
    doubted_s: float = 0.0  # when it was first seen otherwise
    doubts: dict[object, float] = field(default_factory=dict)  # rays against its state, by independent look in a row
    gap: Mask | None = None  # the bands that it was missing from
    key: int | None = None  # of the sighting along whose axis the rays were counted

    def add_doubt(self, viewpoint: int, rays: float) -> None:
        """Looks from one viewpoint count as one, unless the same rays have shown the other state before."""
        self.doubts[object() if viewpoint == self.stood_from else viewpoint] = rays

    def is_settled(self, times: int) -> bool:
        """Whether the doubts are so many `times` what it takes to call a tree felled."""
        return len(self.doubts) >= times * _LOOKS and sum(self.doubts.values()) >= times * _RAYS


def in_view(tree: MappedTree | None, stamp_s: float) -> bool:
    """Whether a tree was seen standing a moment ago, so that its felling would be seen too."""
    return tree is not None and tree.fate.stood_s is not None and abs(stamp_s - tree.fate.stood_s) <= _IN_VIEW_S


def count_rays(sweep: Sweep, stems: list[Sighting], at_butts: Floats) -> Floats:
    """(n, bands, 2): the rays that each stem stops, though the pose may have slipped, and that pass its core.

    All is in odom. `at_butts` holds the `at_butt` of each one's fate.
    """
    return _with_slipped(_with_those_beside(sweep, stems, _BARK_M), at_butts, stems)


def _with_those_beside(sweep: Sweep, stems: list[Sighting], room_m: Floats | float) -> Floats:
    """(n, bands, 3): the rays that end within `room_m` of the bark, that pass the core, and that end a slip beside."""
    axes = np.array([[*stem.centre.tolist(), *stem.lean.tolist(), stem.radius_m] for stem in stems]).reshape(-1, 6)
    return _count_rays(sweep, axes, np.full(len(stems), room_m))


def are_missing(rays: Floats, stems: list[Sighting], earlier: Floats, left_share: float = _LEFT_SHARE) -> Mask:
    """Which stems stop less than `left_share` of the rays that they did `earlier`, which holds their fates' `rays`."""
    return _gaps(rays, earlier, _known_in(stems, earlier), left_share)[0].max(axis=1)


class Fellings:
    """Watches the trees of the current piece. What was seen before `since_s` is of another shift."""

    def __init__(self, trees: TreeMap, since_s: float = -math.inf) -> None:
        self._trees, self._since_s = trees, since_s
        self._watches: dict[int, _Watch] = {}  # by id, of the trees around the machine
        self._changed: list[MappedTree] = []
        self.clock_set_s = -math.inf  # when the lidar's clock was last set back

    def judge(
        self, sweep: Sweep, look: Look, map_from_odom: Floats, stamp_s: float, earlier_too: bool, weak: bool = False
    ) -> list[Sighting]:
        """Hold a keyframe against the trees around it. Returns those that have newly gone, in odom.

        Trees of earlier passes are judged only with `earlier_too`: drift would make them all look felled. With a `weak`
        pose, a wider space must be empty.
        """
        judged = self._in_odom(sweep, map_from_odom, stamp_s, earlier_too and not weak)
        live = [any(visit.live for visit in tree.visits) for tree, _ in judged]  # no drift lies between those and now
        rooms_m = np.where(live, _BARK_M, _EARLIER_PASS_M)
        counts = _with_those_beside(sweep, [stem for _, stem in judged], _WEAK_M if weak else rooms_m)
        if not len(rows := np.flatnonzero(counts[..., :_BESIDE].sum(axis=(1, 2)) >= _LEAST_RAYS)):
            return []
        judged, counts = [judged[row] for row in rows.tolist()], counts[rows]
        rays, at_butts = counts[..., :_BESIDE], counts[:, :_SURE_BANDS].sum(axis=1)
        stems, stood = [stem for _, stem in judged], np.array([tree.fate.at_butt for tree, _ in judged])
        earlier = np.array([tree.fate.rays for tree, _ in judged])
        known = _known_in(stems, earlier)
        gaps, passed = _gaps(_with_slipped(counts, stood, stems), earlier, known, _LEFT_SHARE)
        missing, summed = gaps.max(axis=1), earlier + rays
        # What stops rays above a butt that lets them all pass may be a neighbour's branches.
        struck = np.where(at_butts[:, _PASSED], at_butts[:, _STOPPED], rays[..., _STOPPED].sum(axis=1)) > 0

        gone = []
        for k, (tree, stem) in enumerate(judged):
            watch = self._watches[tree.id]
            if tree.fate.felled:
                # Only later looks can take a felling back: an older recording shows the tree as it once stood.
                if not weak and self.clock_set_s <= (tree.fate.gone_s or -math.inf) < stamp_s:
                    self._reconsider(tree, watch, look, rays[k], known[k])
            elif missing[k]:
                if self._doubt(tree, watch, look, gaps[k], float(passed[k]), stamp_s):
                    gone.append(stem)
            elif struck[k] and (not watch.doubts or rays[k, watch.gap].sum() >= _LEAST_RAYS):
                if watch.stood_from != look.viewpoint and not weak:
                    tree.fate.rays, tree.fate.at_butt = summed[k].copy(), stood[k] + at_butts[k]
                    self._trees.changed.add(tree.id)
                watch.doubts, watch.gap, tree.fate.stood_s = {}, None, stamp_s
                watch.stood_from = look.viewpoint
        return gone

    def take_changed(self) -> list[MappedTree]:
        """The trees that have been felled since the last call, or have proved to stand after all."""
        changed, self._changed = self._changed, []
        return changed

    def _in_odom(
        self, sweep: Sweep, map_from_odom: Floats, stamp_s: float, earlier_too: bool
    ) -> list[tuple[MappedTree, Sighting]]:
        judged, odom_from_map = [], inverse(map_from_odom)
        near = self._trees.near(apply(map_from_odom, sweep.position), _REACH_M)
        self._watches = {tree.id: self._watches.get(tree.id) or _Watch() for tree in near}
        for tree in near:
            if live := [visit.sighting for visit in tree.visits if visit.live]:
                stem, watch = min(live, key=doubt), self._watches[tree.id]
                if watch.key not in (None, stem.key):  # another fit may lean past the stem, so the count begins anew
                    tree.fate.rays = np.zeros((BANDS, 2))
                if watch.key is None and not tree.fate.felled:  # it has just been sighted
                    tree.fate.stood_s = stamp_s
                watch.key = stem.key
                judged.append((tree, stem))
            elif earlier_too:
                judged.append((tree, moved(tree.stem, odom_from_map)))
        return judged

    def _doubt(self, tree: MappedTree, watch: _Watch, look: Look, gap: Mask, passed: float, stamp_s: float) -> bool:
        """Count a look that found a standing tree missing from the bands of `gap`. True if that settles it."""
        if not watch.doubts:
            watch.doubted_s = stamp_s
        watch.add_doubt(look.viewpoint, passed)
        watch.gap = gap
        if not watch.is_settled(1 if gap[0] else 2):
            return False
        watch.doubts, stood_s = {}, tree.fate.stood_s
        if watch.key is not None and watch.stood_from is None and not tree.fate.rays.any():
            self._trees.set_fate(tree, vanished=True)  # it has been missing since it was sighted, as a fork's limb is
            return True
        in_this_shift = stood_s is not None and self._since_s <= stood_s <= watch.doubted_s
        self._trees.mark_gone(tree, watch.doubted_s, stood_s if in_this_shift else None)
        if tree.fate.felled:
            self._changed.append(tree)
        return True

    def _reconsider(self, tree: MappedTree, watch: _Watch, look: Look, rays: Floats, known: Mask) -> None:
        """A felled tree stands again if rays end where it was missing: for a saved one, at the top that was seen."""
        lowest = max(int(known.sum()), _SURE_BANDS) - 2 if watch.gap is None else int(watch.gap.argmax())
        bands = (known | (np.arange(BANDS) < _SURE_BANDS)) & (np.arange(BANDS) >= max(lowest, _SURE_BANDS - 2))
        stopped, passed = rays[bands].sum(axis=0).tolist()
        if stopped + passed < _LEAST_RAYS:
            return
        if stopped <= 4 * passed:
            watch.doubts = {}
            return
        watch.doubts[look.viewpoint] = stopped  # the crane may stand there for long, but not seen from many places
        if watch.is_settled(2):
            watch.doubts, watch.gap = {}, None
            self._trees.set_fate(tree, felled=False, felled_at_s=None, felled_within_s=None, gone_s=None)
            self._changed.append(tree)


def warm_up() -> None:
    """Compile or load what would otherwise wait for the first tree."""
    sweep = place(Returns(np.ones((2, 4), np.float32), 0.0), Motion(np.eye(3)))
    _count_rays(sweep, np.ones((2, 6)), np.ones(2))


def _with_slipped(counts: Floats, stood: Floats, stems: list[Sighting]) -> Floats:
    """The rays that were stopped and that passed, where a stem may lie a little off its place.

    Twigs and a twin have always stopped some beside it. More than it `stood` with are the stem's own, as far as a slip
    can explain them: a thick stem still covers a part of its place. They make up for the rays that pass its core.
    """
    stopped, passed, beside = counts[:, :_SURE_BANDS].sum(axis=1).T
    usual = (stopped + passed) * stood[:, _BESIDE] / np.maximum(stood[:, :_BESIDE].sum(axis=1), 1)
    slipped_m, radii_m = _SLIP_M - _BARK_M, np.array([stem.radius_m for stem in stems])
    most = (stopped + 1e-3) * slipped_m / np.maximum(2 * radii_m - slipped_m, 1e-9)
    own_shares = np.clip(beside - usual, 0, most) / np.maximum(beside, 1)
    own = own_shares[:, None] * counts[..., _BESIDE]
    return np.maximum(counts[..., :_BESIDE] + own[..., None] * [1, -_CORE], 0)


def _known_in(stems: list[Sighting], earlier: Floats) -> Mask:
    """`_known_bands` of the stems that are thick enough to be left as a high stump."""
    tops_m = np.array([stem.curve[-1, 0] if len(stem.curve) else 0.0 for stem in stems])
    return _known_bands(earlier, tops_m) & np.array([[stem.radius_m >= _STUMP_RADIUS_M] for stem in stems])


def _known_bands(earlier: Floats, tops_m: Floats) -> Mask:
    """(n, bands) that each stem is known to fill, since it was seen higher up. `tops_m` are of measured sections."""
    stopped = earlier[..., _STOPPED]
    solid = (stopped >= _SOLID_RAYS) & (stopped >= _SOLID_SHARE * earlier.sum(axis=2))
    highest = np.maximum((solid * np.arange(BANDS)).max(axis=1), (tops_m - _LOWEST_M) // _BAND_M)
    return np.arange(BANDS) < highest[:, None]


def _gaps(rays: Floats, earlier: Floats, known: Mask, left_share: float) -> tuple[Mask, Floats]:
    """(n, bands) from which each tree is missing, and the rays that passed from the lowest of those on up."""
    counted = rays * (known | (np.arange(BANDS) < _SURE_BANDS))[..., None]
    # A band that no ray has reached is taken to stop as many as the whole stem does.
    whole = (earlier[:, :_SURE_BANDS, _STOPPED].sum(axis=1) + 1) / (earlier[:, :_SURE_BANDS].sum(axis=(1, 2)) + 1)
    shares = (earlier[..., _STOPPED] + whole[:, None]) / (earlier.sum(axis=2) + 1)
    by_band = np.array([counted[..., _STOPPED], counted[..., _PASSED], counted.sum(axis=2) * shares])
    stopped, passed, expected = by_band[..., ::-1].cumsum(axis=2)[..., ::-1]  # from each band up
    missing = (passed >= _LEAST_RAYS) & (stopped < _LEFT_OVER_STUMP * expected) & known
    missing &= expected >= _SOLID_SHARE * (stopped + passed)
    missing[:, 0] = (passed[:, 0] >= _LEAST_RAYS) & (stopped[:, 0] < left_share * expected[:, 0])
    gaps = np.logical_or.accumulate(missing, axis=1)
    # Higher up, a neighbour's branches may fill the place of a tree that has gone. But no tree stands without its butt.
    butt_stopped, butt_passed, butt_expected = by_band[..., :_SURE_BANDS].cumsum(axis=2)  # up to each band
    used_to_stop, used_to_pass = earlier[:, :_SURE_BANDS].cumsum(axis=1).transpose(2, 0, 1)
    had_butt = used_to_stop >= np.maximum(2 * _SOLID_RAYS, _BUTT_SHARE * (used_to_stop + used_to_pass))
    no_butt = had_butt & (butt_passed >= 2 * _LEAST_RAYS) & (butt_stopped < left_share * butt_expected)
    no_butt[:, :_BREAST_BAND] = False
    gaps |= np.arange(BANDS) < (no_butt.any(axis=1) * (no_butt.argmax(axis=1) + 1))[:, None]  # the shortest butt
    return gaps, passed[np.arange(len(gaps)), gaps.argmax(axis=1)]


@kernel
def _count_rays(sweep: Sweep, axes: Floats, rooms: Floats) -> Floats:
    """Each row of `axes` holds a stem's centre, lean and radius."""
    centres, leans, radii = axes[:, :3], axes[:, 3:5], axes[:, 5]
    points, velocity, rays = sweep.points, sweep.velocity, np.zeros((len(centres), BANDS, 3))
    half, rows = BANDS * _BAND_M / 2, np.empty(len(points) + 1, np.uint32)
    for k in range(len(centres)):
        # From the sensor to the axis, half way up the bands.
        rise = _LOWEST_M + half - BREAST_HEIGHT_M
        x, y = (
            centres[k, 0] - sweep.position[0] + rise * leans[k, 0],
            centres[k, 1] - sweep.position[1] + rise * leans[k, 1],
        )
        z, distance = centres[k, 2] - sweep.position[2] + rise, math.hypot(x, y)
        reach = radii[k] + max(rooms[k] + 2 * half * _BARK_PER_M, _SLIP_M) + half * math.hypot(leans[k, 0], leans[k, 1])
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
            room = rooms[k] + _BARK_PER_M * max(up + half - _SURE_BANDS * _BAND_M, 0.0)
            if aside * aside + behind * behind < (radii[k] + room) ** 2:
                rays[k, min(band, BANDS - 1), _STOPPED] += 1
            elif abs(aside) < _CORE * radii[k] and behind > radii[k] + _BEYOND_M:
                rays[k, min(band, BANDS - 1), _PASSED] += 1
            elif aside * aside + behind * behind < (radii[k] + _SLIP_M) ** 2:  # but not twigs that the stem hid
                rays[k, min(band, BANDS - 1), _BESIDE] += abs(aside) > radii[k] or behind < 0
    return rays
