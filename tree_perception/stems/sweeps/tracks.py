"""The stems near the machine, each with its shape, a sample of its returns, and the evidence that it is one."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel
from tree_perception.ground.planes import REACH_M, GroundPlanes
from tree_perception.sensors.lidar.beam import Beams, channel
from tree_perception.sensors.lidar.sweep import Sweep
from tree_perception.settings.drive import TrackingSettings
from tree_perception.stems import shape
from tree_perception.stems.sweeps import seeds as seed
from tree_perception.stems.sweeps import twins
from tree_perception.stems.sweeps.overlaps import Standing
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
    outlines,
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
        known, sweeps = self.standing(self.alive()), [sweep for sweep, _ in leftovers]
        peaks_xy = peaks_xy[known.clear(peaks_xy, 0.05)]
        feet = np.column_stack([peaks_xy, ground.under(peaks_xy)])
        seeds = seed.seed_stems(leftovers, feet)
        found = np.flatnonzero(np.isfinite(seeds[:, seed.X]))
        found = found[known.clear(feet[found, :2] + seeds[found, :2], 0.06)]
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
            stems = stems[~self.standing(both).slivers(self.solid(both))[: len(stems)]]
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

    def standing(self, stems: Ints) -> Standing:
        """What tells whether `stems` overlap."""
        return Standing(self.centres(stems), self.shapes[stems], self.spans[stems, 1], self.state["twin"][stems])

    def _repeated(self, stems: Ints) -> Mask:
        """Slivers, and of two that overlap before both have settled, the one with fewer returns."""
        state = self.state[stems]
        settled, rank = self.solid(stems) & (state["views"] > 2 * _YOUNG_VIEWS), state["hits"] - 1e-9 * state["key"]
        standing = self.standing(stems)
        repeated, (one, other) = standing.slivers(settled), standing.neighbours(0.0, 0.8)
        repeated[one[~(settled[one] & settled[other]) & (rank[one] < rank[other])]] = True
        return repeated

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

    def _add(self, sweep: Sweep, stems: Ints, tallies: Floats, pairs: Ints) -> None:
        outlined = outlines(sweep, self.feet, self.shapes, self.spans, stems, tallies)
        _keep(sweep, self.feet, stems, pairs, outlined, self.returns, self.counts, self.state)
        _add_tallies(stems, tallies, sweep.position, self._first_seen_from, self.state, self.tallies, self.spans)
        self.lidars = max(self.lidars, sweep.lidar + 1)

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


@kernel
def _add_tallies(
    stems: Ints, new: Floats, position: Floats, first_from: Floats, state: NDArray[np.void], tallies: Floats,
    spans: Floats,
) -> None:  # fmt: skip
    """Old evidence fades only as new comes in: a hidden stem keeps what it has."""
    for k in range(len(stems)):
        s, stem = stems[k], state[stems[k]]
        fade = _FADE if new[k, ON] + new[k, THROUGH] > 0 else 1.0
        foot_fade = _FADE**0.25 if new[k, FOOT] + new[k, UNDER] > 0 else 1.0
        for column in range(LOW):
            tallies[s, column] = tallies[s, column] * (fade if column < FOOT else foot_fade) + new[k, column]
        if new[k, ON] >= 3:
            x, y, z = first_from[s, 0] - position[0], first_from[s, 1] - position[1], first_from[s, 2] - position[2]
            stem["baseline_m"] = max(stem["baseline_m"], math.sqrt(x * x + y * y + z * z))
            stem["views"], stem["hits"], stem["unseen"] = stem["views"] + 1, stem["hits"] + new[k, ON], 0
            stem["outlined"] += min(new[k, LEFT], new[k, RIGHT])
            spans[s, 0], spans[s, 1] = min(spans[s, 0], new[k, LOW]), max(spans[s, 1], new[k, HIGH])


@kernel
def _keep(
    sweep: Sweep, feet: Floats, stems: Ints, pairs: Ints, outlined: Floats, returns: Floats, counts: Ints,
    state: NDArray[np.void],
) -> None:  # fmt: skip
    """Reservoir sampling: each return that a stem was ever offered is as likely as any other to be kept."""
    points = sweep.points
    for k in range(len(pairs)):
        s, n = stems[pairs[k, 0]], pairs[k, 1]
        slot = state[s]["offered"]
        state[s]["offered"] = slot + 1
        if slot >= returns.shape[1]:
            slot = (((slot * 2654435761) % 2**32) * (slot + 1)) >> 32
        if slot < returns.shape[1]:
            counts[s] = max(counts[s], slot + 1)
            for axis in range(3):
                returns[s, slot, axis] = points[n, axis] + sweep.position[axis] - feet[s, axis]
                returns[s, slot, shape.RAY + axis] = points[n, axis] - sweep.velocity[axis] * points[n, 3]
            returns[s, slot, shape.CHANNEL] = channel(sweep.lidar, sweep.measured, sweep.source[n])
            returns[s, slot, shape.OUTLINED] = outlined[pairs[k, 0]]
