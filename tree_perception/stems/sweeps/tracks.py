"""The stems near the machine, each with its shape, a sample of its returns, and the evidence that it is one."""

from collections.abc import Sequence

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel
from tree_perception.ground.planes import REACH_M, GroundPlanes
from tree_perception.sensors.lidar.beam import Beams, channel
from tree_perception.sensors.lidar.sweep import Sweep
from tree_perception.settings.drive import TrackingSettings
from tree_perception.stems import shape
from tree_perception.stems.sweeps import seeds as seed
from tree_perception.stems.sweeps import twins
from tree_perception.stems.sweeps.rays import (
    FLANK,
    FOOT,
    HIGH,
    LEFT,
    LOW,
    NEAR,
    ON,
    OVER,
    RIGHT,
    THROUGH,
    UNDER,
    stopped_beside,
    tally_rays,
)

CAPACITY = 1024
FORGET_M = REACH_M + 4
_KEPT_RETURNS = 2048
_REFIT_GROWTH = 0.4  # share of new returns after which a stem is fitted again
_FADE = 0.75  # of a tally, with each sweep that adds to it
_MOST_RADIUS_M, _MOST_LEAN, _LEAST_LENGTH_M = 0.8, 0.6, 1.2
_LEAST_TOP_M = 2.0  # what ends lower is seldom round, or may walk away
_NOISY_INSIDE, _QUIET_INSIDE, _MOST_NOISE, _WELL_SEEN = 0.035, 0.015, 2.5, 100
_FIRST_WIDTHS, _YOUNG_WIDTHS, _LATER_WIDTHS = (4.0, 3.0, 2.5, 2.5), (3.0, 2.5), (2.5,)
_YOUNG_VIEWS = 4
_TOUCHING_M, _PARTED_M = 0.02, 0.06  # between the bark of two stems; the latter if one is far thinner
_MOST_NEIGHBOURS = 8
_TWIN_RETURNS, _TWIN_INSIDE, _TWIN_MISFIT = 300, 0.025, 0.05  # the last in its share, below that of the other stems

_STATE = np.dtype(
    [
        ("key", np.int64),  # never used twice; zero for an empty slot
        ("views", np.int64),  # sweeps with returns on it
        ("hits", np.float64),  # all returns on it
        ("offered", np.int64),  # returns on or near it
        ("fitted", np.int64),  # how many of those the shape has seen
        ("share", np.float64),  # of the kept returns that lie on it
        ("inside", np.float64),  # and that lie well inside it
        ("baseline_m", np.float64),  # how far from the first of them its views were taken
        ("sigma_m", np.float64),  # of its surface
        ("outlined", np.float64),  # rays that have passed its less seen side, while others passed the other
        ("unseen", np.int64),  # keyframes since a return was on it
        ("doubted", np.int64),  # how many returns it had been offered when it was last tried as two
        ("twin", np.bool_),  # it is one of two that were fitted together
    ]
)


def room_for_returns() -> Floats:
    """For one `StemTracks` after another. First touching so much memory takes as long as several scans."""
    return np.zeros((CAPACITY, _KEPT_RETURNS, shape.RETURN_TERMS), np.float32)


class StemTracks:
    """Arrays with one slot for each stem, in odom. Shapes and returns are measured from the stem's foot."""

    def __init__(self, settings: TrackingSettings, room: Floats | None = None) -> None:
        self.noise_m, self.spill_rad = settings.range_noise_m, Beams(settings).spill_rad()
        self.lidars, self.sweeps = 1, 0  # that have been learnt from
        self._least_noise_m, self.next_key = settings.range_noise_m, 1
        self.state = np.zeros(CAPACITY, _STATE)
        self.feet, self.spans = np.zeros((CAPACITY, 3)), np.zeros((CAPACITY, 2))
        self.shapes, self.covariances = (
            np.zeros((CAPACITY, shape.TERMS)),
            np.zeros((CAPACITY, shape.TERMS, shape.TERMS)),
        )
        self._first_seen_from = np.zeros((CAPACITY, 3))
        self.tallies = np.zeros((CAPACITY, LOW))
        self.returns = room_for_returns() if room is None else room
        self.counts = np.zeros(CAPACITY, np.int64)
        self._usable: Ints | None = None  # until the stems change

    def alive(self) -> Ints:
        """The slots in use."""
        return np.flatnonzero(self.state["key"])

    def centres(self, stems: Ints) -> Floats:
        """Where the axes are at the pivot height, (n, 2)."""
        return self.feet[stems, :2] + self.shapes[stems][:, [shape.X, shape.Y]]

    def solid(self, stems: Ints) -> Mask:
        """Which of `stems` stop the rays that meet them, with few returns just outside, and are no part of a wall."""
        tally, share = self.tallies[stems], self.state["share"][stems]
        free = (tally[:, LEFT] + tally[:, RIGHT] >= 0.12 * tally[:, FLANK]) | (
            (share > 0.8) & (self.spans[stems, 1] > 2.5)
        )
        return (tally[:, THROUGH] <= 0.2 * tally[:, ON]) & (share > 0.55) & free

    def usable(self) -> Ints:
        """The slots that registration can rely on."""
        if self._usable is None:
            stems = self.alive()
            self._usable = stems[self.solid(stems) & ((self.spans[stems, 1] > _LEAST_TOP_M) | self.open_topped(stems))]
        return self._usable

    def tally(self, sweep: Sweep, stems: Ints) -> tuple[Floats, Ints]:
        """What the rays of `sweep` say about `stems`; see `tally_rays`."""
        return tally_rays(sweep, self.feet, self.shapes, self.spans, stems, self.noise_m, self.spill_rad)

    def learn(self, sweep: Sweep, stems: Ints, tallies: Floats, pairs: Ints) -> None:
        """Add a registered sweep's tallies and returns, and refit the stems that have gained enough."""
        self._add(sweep, stems, tallies, pairs)
        self.sweeps, self._usable = self.sweeps + 1, None
        state = self.state[stems]
        due = state["offered"] > state["fitted"] * (1 + _REFIT_GROWTH)
        young = state["views"] <= _YOUNG_VIEWS
        self._refit(stems[due & young], _YOUNG_WIDTHS)
        self._refit(stems[due & ~young], _LATER_WIDTHS)

    def start(self, leftovers: Sequence[seed.Leftover], peaks_xy: Floats, ground: GroundPlanes) -> None:
        """Begin a stem at each peak (n, 2, in odom) that no known stem explains, and where a solid one fits."""
        peaks_xy, sweeps = peaks_xy[self._clear_of_stems(peaks_xy, 0.05)], [sweep for sweep, _ in leftovers]
        feet = np.column_stack([peaks_xy, ground.under(peaks_xy)])
        seeds = seed.seed_stems(leftovers, feet)
        found = np.flatnonzero(np.isfinite(seeds[:, seed.X]))
        found = found[self._clear_of_stems(feet[found, :2] + seeds[found, :2], 0.06)]
        stems = np.flatnonzero(self.state["key"] == 0)[: len(found)]
        feet, seeds = feet[found[: len(stems)]], seeds[found[: len(stems)]]

        self.state[stems], self.tallies[stems], self.counts[stems] = 0, 0, 0
        self.feet[stems], self.spans[stems] = feet, seeds[:, seed.LOW :]
        self._first_seen_from[stems] = sweeps[0].position
        lean = seeds[:, seed.LEAN_X : seed.RADIUS]
        self.shapes[stems] = shape.with_priors(seeds[:, seed.X], seeds[:, seed.Y], lean, seeds[:, seed.RADIUS])
        for sweep in sweeps:
            self._add(sweep, stems, *self.tally(sweep, stems))
            # Most peaks in spruce are foliage, which is not worth a fit, nor a look from the next sweep.
            on, near, through = self.tallies[stems][:, [ON, NEAR, THROUGH]].T
            doubt = 0 if sweep is sweeps[-1] else 3
            stems = stems[(through <= 0.5 * on + doubt) & (near <= 1.5 * on + doubt)]
        self._refit(stems, _FIRST_WIDTHS)
        self.tallies[stems] = sum(self.tally(sweep, stems)[0][:, :LOW] for sweep in sweeps[::-2])
        stems = stems[self.solid(stems) & ~self._implausible(stems)]
        if len(stems):  # the rim of a known stem that is tracked too thin would be taken from it
            both = np.append(stems, self.alive())
            stems = stems[~self.slivers(both, self.solid(both))[: len(stems)]]
        self.state["key"][stems] = self.next_key + np.arange(len(stems))
        self.next_key, self._usable = self.next_key + len(stems), None

    def split_twins(self) -> None:
        """Follow as two stems each one that many of its returns lie inside, if two fit them better."""
        state = self.state
        seen = (state["key"] > 0) & (state["offered"] > _TWIN_RETURNS)
        if not seen.any():
            return
        doubtful = seen & ~state["twin"] & (state["offered"] > 2 * state["doubted"]) & (state["inside"] > _TWIN_INSIDE)
        usual = float(np.median(state["share"][seen]))
        doubtful &= state["share"] < usual - _TWIN_MISFIT
        for s, free in zip(np.flatnonzero(doubtful), np.flatnonzero(state["key"] == 0), strict=False):
            state["doubted"][s], returns = state["offered"][s], self.returns[s, : self.counts[s]].copy()
            found = twins.split(self.shapes[s], state["share"][s], usual, returns, self.noise_m, self.spill_rad)
            if not found:
                continue
            both, (shapes, second) = np.array([s, free]), found
            for values in (state, self.feet, self.spans, self._first_seen_from):
                values[free] = values[s]
            for slot, own in zip(both, (returns[~second], returns[second]), strict=True):
                self.returns[slot, : len(own)], self.counts[slot] = own, len(own)
            self.shapes[both], self.tallies[both] = shapes, 0
            state["offered"][both], state["twin"][both] = self.counts[both], True
            state["key"][free], self.next_key = self.next_key, self.next_key + 1
            self._refit(both, _LATER_WIDTHS)
            self._usable = None

    def failed(self) -> Ints:
        """The slots whose stem the rays refute, that was never seen again, or that repeats a better one."""
        stems = self.alive()
        state, tally = self.state[stems], self.tallies[stems]
        self.state["unseen"][stems] += 1
        refuted = (tally[:, THROUGH] > 0.4 * tally[:, ON] + 3) | (state["share"] < 0.4)
        # A fit around both of two twins lets rays through for good, and keeps either from being found.
        refuted |= (tally[:, THROUGH] > 0.2 * tally[:, ON] + 10) & (state["views"] > 2 * _YOUNG_VIEWS)
        fleeting = state["unseen"] > 2 + 2 * state["views"]
        young = state["views"] < _YOUNG_VIEWS
        return stems[refuted | (fleeting & young) | self._repeated(stems) | self._implausible(stems)]

    def slivers(self, stems: Ints, settled: Mask) -> Mask:
        """Twins part somewhere. Of two `settled` stems that touch all along, the thinner is a strip of the other."""
        one, other = self._neighbours(stems, _PARTED_M)
        thinner = self.shapes[stems[one], shape.RADIUS] < self.shapes[stems[other], shape.RADIUS]
        one, other = (end[thinner & settled[one] & settled[other]] for end in (one, other))
        first, second = stems[one], stems[other]
        top = np.minimum(self.spans[first, 1], self.spans[second, 1])[:, None] - shape.PIVOT_M
        unlike = self.shapes[first] - self.shapes[second]
        lean, bend = unlike[:, [shape.LEAN_X, shape.LEAN_Y]], unlike[:, [shape.BEND_X, shape.BEND_Y]]
        apart = np.hypot(*(self.centres(first) - self.centres(second) + top * (lean + top * bend)).T)
        thin, thick = self.shapes[first, shape.RADIUS], self.shapes[second, shape.RADIUS]
        gaps = np.maximum(apart, np.hypot(*(self.centres(first) - self.centres(second)).T)) - thin - thick
        touching = (gaps < _TOUCHING_M) | (2 * thin < thick)  # the lean of so thin a strip says little
        return np.bincount(one[touching], minlength=len(stems)) > 0

    def _repeated(self, stems: Ints) -> Mask:
        """Slivers, and of two that overlap before both have settled, the one with fewer returns."""
        state = self.state[stems]
        settled, rank = self.solid(stems) & (state["views"] > 2 * _YOUNG_VIEWS), state["hits"] - 1e-9 * state["key"]
        repeated, (one, other) = self.slivers(stems, settled), self._neighbours(stems, 0.0, 0.8)
        repeated[one[~(settled[one] & settled[other]) & (rank[one] < rank[other])]] = True
        return repeated

    def _neighbours(self, stems: Ints, gap_m: float, share: float = 1.0) -> tuple[Ints, Ints]:
        """Pairs, both ways round, that are at most `gap_m` apart at the pivot height, with a `share` of their radii."""
        centres = self.centres(stems)
        pairs = _overlapping(centres, share * self.shapes[stems, shape.RADIUS] + gap_m / 2, np.argsort(centres[:, 0]))
        # Twins may touch. But one of them that proves to be a strip in the other's bark is no twin.
        thin, thick = np.sort(self.shapes[stems[pairs], shape.RADIUS], axis=1).T
        sunk = np.hypot(*(centres[pairs[:, 0]] - centres[pairs[:, 1]]).T) < twins.APART * (thin + thick)
        one, other = pairs[~self.state["twin"][stems[pairs]].all(axis=1) | (sunk & (2 * thin < thick))].T
        return one, other

    def distant(self, position: Floats) -> Ints:
        """The slots of the stems that the machine has left behind."""
        stems = self.alive()
        return stems[np.linalg.norm(self.feet[stems, :2] - position[:2], axis=1) > FORGET_M]

    def adapt_noise(self) -> None:
        """Take the ranges for noisier than the settings say while returns lie inside stems, as foliage's never do."""
        inside = self.typical_inside()
        factor = 1.15 if inside > _NOISY_INSIDE else 0.95 if inside < _QUIET_INSIDE else 1.0
        self.noise_m = min(max(self.noise_m * factor, self._least_noise_m), _MOST_NOISE * self._least_noise_m)

    def typical_inside(self) -> float:
        """The share of a well-seen stem's returns that lie well inside it."""
        shares = self.state["inside"][(self.state["key"] > 0) & (self.counts >= _WELL_SEEN)]
        return float(np.median(shares)) if len(shares) >= 3 else 0.0

    def tilt(self, lean: Floats, about: Floats) -> None:
        """Turn everything, about a place, by the small angle that stands a line of `lean` (2,) upright."""
        stems = self.alive()
        arms = self.feet[stems] - about
        self.feet[stems] += np.column_stack([-arms[:, 2:] * lean, arms[:, :2] @ lean])
        self.shapes[stems[:, None], [shape.X, shape.Y]] -= shape.PIVOT_M * lean
        self.shapes[stems[:, None], [shape.LEAN_X, shape.LEAN_Y]] -= lean
        self.returns[stems, :, :2] -= self.returns[stems, :, 2:3] * lean.astype(np.float32)

    def drop(self, stems: Ints) -> None:
        """Free these slots."""
        self.state["key"][stems], self._usable = 0, None

    def open_topped(self, stems: Ints) -> Mask:
        """Which of `stems` may go on above what was seen of them, as when the view ends on rising ground."""
        return self.tallies[stems, OVER] <= 0.02 * self.tallies[stems, ON]

    def _implausible(self, stems: Ints) -> Mask:
        shapes, (low, high) = self.shapes[stems], self.spans[stems].T
        upright = np.hypot(shapes[:, shape.LEAN_X], shapes[:, shape.LEAN_Y]) < _MOST_LEAN
        long = (high - low >= _LEAST_LENGTH_M) | self.open_topped(stems)
        return ~(upright & long & (shapes[:, shape.RADIUS] < _MOST_RADIUS_M))

    def _clear_of_stems(self, xy: Floats, margin_m: float) -> Mask:
        stems = self.alive()
        centres = np.ascontiguousarray(self.centres(stems))
        return _clear(np.ascontiguousarray(xy), centres, self.shapes[stems, shape.RADIUS] + margin_m)

    def _add(self, sweep: Sweep, stems: Ints, tallies: Floats, pairs: Ints) -> None:
        offered = self.state["offered"].copy()
        _keep(sweep, self.feet, stems, pairs, self._outlined(sweep, stems, tallies), self.returns, self.counts, offered)
        self.state["offered"], self.lidars = offered, max(self.lidars, sweep.lidar + 1)
        # Old evidence fades only as new comes in: a hidden stem keeps what it has.
        fade = np.ones((len(stems), LOW))
        fade[tallies[:, ON] + tallies[:, THROUGH] > 0, :FOOT] = _FADE
        fade[tallies[:, FOOT] + tallies[:, UNDER] > 0, FOOT:] = _FADE**0.25
        self.tallies[stems] = self.tallies[stems] * fade + tallies[:, :LOW]
        seen = tallies[:, ON] >= 3
        stems, tallies = stems[seen], tallies[seen]
        self.state["views"][stems] += 1
        self.state["hits"][stems] += tallies[:, ON]
        self.state["unseen"][stems] = 0
        apart_m = np.linalg.norm(self._first_seen_from[stems] - sweep.position, axis=1)
        self.state["baseline_m"][stems] = np.maximum(self.state["baseline_m"][stems], apart_m)
        self.state["outlined"][stems] += np.minimum(tallies[:, LEFT], tallies[:, RIGHT])
        self.spans[stems, 0] = np.minimum(self.spans[stems, 0], tallies[:, LOW])
        self.spans[stems, 1] = np.maximum(self.spans[stems, 1], tallies[:, HIGH])

    def _outlined(self, sweep: Sweep, stems: Ints, tallies: Floats) -> Floats:
        """From 0 to 1: about as many rays pass on each side of a stem, unless something hides one of its edges.

        A ray that passes into the open gives no return, so it is those that are stopped which tell.
        """
        passed = tallies[:, [LEFT, RIGHT]]
        doubtful = (_alike(passed) < 1) & (tallies[:, ON] > 0)
        stopped = stopped_beside(sweep, self.feet, self.shapes, self.spans, stems[doubtful])
        passed[doubtful] = (passed[doubtful] + stopped).max(axis=1, keepdims=True) - stopped
        return _alike(passed)

    def _refit(self, stems: Ints, widths: tuple[float, ...]) -> None:
        if not len(stems):
            return
        covariances, share, inside = shape.refit(
            self.shapes, self.returns, self.counts, stems, np.array(widths), self.noise_m, self.spill_rad
        )
        self.covariances[stems], self.state["share"][stems] = covariances, share
        self.state["inside"][stems] = inside
        self.state["fitted"][stems] = self.state["offered"][stems]
        self.state["sigma_m"][stems] = self.noise_m * np.sqrt(4 / np.maximum(share * self.counts[stems], 1))


def _alike(sides: Floats) -> Floats:
    return np.clip((sides.min(axis=1) + 0.5) / (sides.max(axis=1) + 1) * 2.5 - 0.75, 0.0, 1.0)


@kernel
def _clear(xy: Floats, centres: Floats, radii: Floats) -> Mask:
    clear = np.empty(len(xy), np.bool_)
    for n in range(len(xy)):
        inside = False
        for k in range(len(radii)):
            inside |= (xy[n, 0] - centres[k, 0]) ** 2 + (xy[n, 1] - centres[k, 1]) ** 2 <= radii[k] ** 2
        clear[n] = not inside
    return clear


@kernel
def _overlapping(centres: Floats, radii: Floats, by_x: Ints) -> Ints:
    """Pairs of discs, both ways round; a few for each at most."""
    pairs, count, widest = np.empty((_MOST_NEIGHBOURS * len(radii), 2), np.int64), 0, 0.0
    for radius in radii:
        widest = max(widest, radius)
    for k in range(len(by_x)):
        for j in range(k + 1, len(by_x)):
            a, b = by_x[k], by_x[j]
            dx, dy = centres[b, 0] - centres[a, 0], centres[b, 1] - centres[a, 1]
            if dx > radii[a] + widest:
                break
            if dx * dx + dy * dy < (radii[a] + radii[b]) ** 2 and count < len(pairs):
                pairs[count, 0], pairs[count, 1], pairs[count + 1, 0], pairs[count + 1, 1] = a, b, b, a
                count += 2
    return pairs[:count]


@kernel
def _keep(
    sweep: Sweep, feet: Floats, stems: Ints, pairs: Ints, outlined: Floats, returns: Floats, counts: Ints, offered: Ints
) -> None:
    """Reservoir sampling: each return that a stem was ever offered is as likely as any other to be kept."""
    points = sweep.points
    for k in range(len(pairs)):
        s, n = stems[pairs[k, 0]], pairs[k, 1]
        slot = offered[s]
        offered[s] += 1
        if slot >= returns.shape[1]:
            slot = (((slot * 2654435761) % 2**32) * offered[s]) >> 32
        if slot < returns.shape[1]:
            counts[s] = max(counts[s], slot + 1)
            for axis in range(3):
                returns[s, slot, axis] = points[n, axis] + sweep.position[axis] - feet[s, axis]
                returns[s, slot, shape.RAY + axis] = points[n, axis] - sweep.velocity[axis] * points[n, 3]
            returns[s, slot, shape.CHANNEL] = channel(sweep.lidar, sweep.measured, sweep.source[n])
            returns[s, slot, shape.OUTLINED] = outlined[pairs[k, 0]]
