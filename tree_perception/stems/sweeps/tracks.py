"""The stems that scans are registered against, each with its shape, a sample of its returns, and its rays."""

from collections.abc import Sequence
from itertools import count
from statistics import NormalDist, median

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel
from tree_perception.ground.planes import REACH_M, GroundPlanes
from tree_perception.sensors.lidar.beam import Beams
from tree_perception.sensors.lidar.sweep import Sweep
from tree_perception.sensors.lidar.viewpoints import Look
from tree_perception.settings.drive import TrackingSettings
from tree_perception.stems import shape
from tree_perception.stems.records import Landmarks
from tree_perception.stems.sweeps import looks, walls
from tree_perception.stems.sweeps import seeds as seed
from tree_perception.stems.sweeps.followed import FollowedStems, at_breast
from tree_perception.stems.sweeps.overlaps import clear_of, overlapping
from tree_perception.stems.sweeps.rays import (
    COUNTS,
    FLANK,
    FOOT,
    LAYER_COLUMNS,
    LEFT,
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
KEPT_RETURNS = 2048
_REFIT_GROWTH = 0.4  # share of new returns after which a stem is fitted again
_SHARING = 12  # returns on a stem that place its surface as well as one independent range would
_MOST_RADIUS_M, _MOST_LEAN, _LEAST_LENGTH_M = 0.8, 0.6, 1.2
_LEAST_TOP_M = 2.0  # what ends lower is seldom round, or may walk away
_USUAL_INSIDE = 0.03  # of a stem's returns, if the noise is taken a little too high
_INSIDE = np.linspace(0.01, 0.2, 39)  # other shares, and by how much the noise is then larger than it was taken for
_NOISE_FACTORS = NormalDist().inv_cdf(_USUAL_INSIDE) / np.array([NormalDist().inv_cdf(share) for share in _INSIDE])
_MOST_NOISE, _WELL_SEEN = 2.5, 100
_FIRST_WIDTHS, _YOUNG_WIDTHS, _LATER_WIDTHS = (4.0, 3.0, 2.5, 2.5), (3.0, 2.5), (2.5,)
_NARROW_WIDTHS, _THINNER = (2.0, 1.5, 1.5, 2.5), 0.6
_MOST_THROUGH = 0.2  # rays that pass through a solid stem, for each that ends on it
_YOUNG_VIEWS, _NEW_VIEWS = 4, 12  # a stem is begun with the views of up to ten sweeps
# What is first seen within a crane's reach may be its head, until it shows a foot or stays as the machine drives.
_CRANE_M, _ROOTED_SHARE, _STAYED_M, _CARRIED_M = 12.0, 0.7, 1.5, 0.1
_SUNK = 0.8  # of the radii of two shapes that share their returns
_STALE_SWEEPS, _DRIFT_M = 100, 0.2  # without a return, which is 25 m of driving or more; and how far off it may be then

_STATE = np.dtype(
    [
        ("key", np.int64),  # never used twice; zero for an empty slot
        ("views", np.int64),  # sweeps with returns on it
        ("viewpoints", np.float64),  # the same, each with the weight of its look
        ("hits", np.float64),  # all returns on it
        ("offered", np.int64),  # returns on or near it, thinned by the weight of their look
        ("fitted", np.int64),  # how many of those the shape has seen
        ("copied", np.int64),  # and how many the copy for the map is a sample of
        ("share", np.float64),  # of the kept returns that lie on it
        ("inside", np.float64),  # and that lie well inside it
        ("noise_m", np.float64),  # that it was fitted with
        ("baseline_m", np.float64),  # how far from the first of them its views were taken
        ("sigma_m", np.float64),  # of its surface
        ("outlined", np.float64),  # rays that have passed its less seen side, while others passed the other
        ("unseen", np.int64),  # sweeps since a return was on it
        ("doubted", np.int64),  # how many returns it had been offered when it was last tried as two
        ("compared", np.int64),  # and when it was last tried as one with a neighbour
    ]
)
_KEYS_A_MAP, _LOCAL_MAPS = 10**9, count(1)  # so that no two local maps of a process share a key


def room_for_returns() -> Floats:
    """For one `StemTracks` after another. First touching so much memory takes as long as several scans."""
    return np.zeros((CAPACITY, KEPT_RETURNS, shape.RETURN_TERMS), np.float32)


class StemTracks:
    """Arrays with one slot for each stem, in odom. Shapes and returns are measured from the stem's foot."""

    def __init__(self, settings: TrackingSettings, room: Floats | None = None) -> None:
        self.noise_m, self.spill_rad = settings.range_noise_m, Beams(settings).spill_rad()
        self._least_noise_m, self.next_key = settings.range_noise_m, 1
        self._first_key = next(_LOCAL_MAPS) * _KEYS_A_MAP
        self.state = np.zeros(CAPACITY, _STATE)
        self.feet, self.spans = np.zeros((CAPACITY, 3)), np.zeros((CAPACITY, 2))
        self.shapes, self.covariances = (
            np.zeros((CAPACITY, shape.TERMS)),
            np.zeros((CAPACITY, shape.TERMS, shape.TERMS)),
        )
        self._first_seen_from = np.zeros((CAPACITY, 3))
        self.tallies = np.zeros((CAPACITY, COUNTS))  # of the latest sweeps
        self._rays = np.zeros((CAPACITY, COUNTS))  # of all sweeps, by viewpoint
        self._layers = np.zeros((CAPACITY, LAYER_COLUMNS))  # of the latest sweeps that it was learnt from
        self.boles_m = np.full(CAPACITY, shape.HIGHEST_M)  # up to where its shape holds
        self._ridges = np.zeros((CAPACITY, walls.COLUMNS))
        self._copies = np.empty(CAPACITY, object)  # of the returns, which the map may keep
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
        return (tally[:, THROUGH] <= _MOST_THROUGH * tally[:, ON]) & (share > 0.55) & free

    def usable(self) -> Ints:
        """The slots that registration can rely on. A shape on a wall would slide along it with the machine."""
        if self._usable is None:
            stems = self.alive()
            stems = stems[walls.ridge_shares(self._ridges[stems]) < walls.WALL_SHARE]
            self._usable = stems[self.solid(stems) & ((self.spans[stems, 1] > _LEAST_TOP_M) | self.open_topped(stems))]
        return self._usable

    def landmark_sigmas_m(self) -> Floats:
        """For each `usable` slot, how far off its surface may be. One that the machine may carry counts little."""
        return _landmark_sigmas(self.state, self._rays, self.feet, self._first_seen_from, self.usable())

    def tally(self, sweep: Sweep, stems: Ints) -> tuple[Floats, Ints]:
        """What the rays of `sweep` say about `stems`; see `tally_rays`."""
        return tally_rays(sweep, self.feet, self.shapes, self.spans, self._layers, stems, self.noise_m, self.spill_rad)

    def landmarks(self, ground: GroundPlanes) -> Landmarks:
        """The stems that registration relies on."""
        stems = self.usable()
        grounds_m, sigmas_m = self._grounds_m(stems, ground), self._sigmas_m(stems)
        return at_breast(self.feet[stems], grounds_m, self.shapes[stems], self.spans[stems], sigmas_m)

    def followed(self, ground: GroundPlanes, final: bool = False) -> FollowedStems:
        """A copy of all stems. Their returns are those of the last fit, unless it is the `final` one for now."""
        stems, state = self.alive(), self.state
        renewed = stems[state["copied"][stems] < state["offered" if final else "fitted"][stems]]
        for s in renewed.tolist():
            self._copies[s] = self.returns[s, : self.counts[s]].copy()
        state["copied"][renewed], own = state["offered"][renewed], state[stems]
        return FollowedStems(
            keys=self._first_key + own["key"],
            feet=self.feet[stems],
            grounds_m=self._grounds_m(stems, ground),
            shapes=self.shapes[stems],
            sigmas_m=self._sigmas_m(stems),
            spans_m=self.spans[stems],
            rays=self._rays[stems],
            ridges=self._ridges[stems],
            viewpoints=own["viewpoints"],
            baselines_m=own["baseline_m"],
            shares=own["share"],
            noises_m=own["noise_m"],
            outlined=own["outlined"],
            returns=self._copies[stems],
            sampled=state["copied"][stems],
        )

    def check(self, stems: Ints, tallies: Floats) -> None:
        """Take the tallies of a sweep that is not learnt from: they show which stems have gone."""
        looks.add_recent(stems, tallies, self.tallies)
        self._usable = None

    def learn(self, sweep: Sweep, look: Look, stems: Ints, tallies: Floats, pairs: Ints) -> None:
        """Add a registered sweep's tallies and returns, and refit the stems that have gained enough."""
        self._add(sweep, look, stems, tallies, pairs)
        state = self.state[stems]
        due = state["offered"] > state["fitted"] * (1 + _REFIT_GROWTH)
        young = state["views"] <= _YOUNG_VIEWS
        self._refit(stems[due & young], _YOUNG_WIDTHS)
        self._refit(stems[due & ~young], _LATER_WIDTHS)

    def start(self, leftovers: Sequence[seed.Leftover], peaks_xy: Floats, ground: GroundPlanes) -> None:
        """Begin a stem at each peak (n, 2, in odom) that no known stem explains, and where a solid one fits."""
        known, sweeps = self.alive(), [leftover.sweep for leftover in leftovers]
        centres, radii = self.centres(known), self.shapes[known, shape.RADIUS]
        peaks_xy = peaks_xy[clear_of(peaks_xy, centres, radii + 0.05)]
        feet = np.column_stack([peaks_xy, ground.under(peaks_xy)])
        seeds = seed.seed_stems(leftovers, feet)
        found = np.flatnonzero(np.isfinite(seeds[:, seed.X]))
        found = found[clear_of(feet[found, :2] + seeds[found, :2], centres, radii + 0.06)]
        stems = np.flatnonzero(self.state["key"] == 0)[: len(found)]
        feet, seeds = feet[found[: len(stems)]], seeds[found[: len(stems)]]

        for values in (self.state, self.tallies, self._rays, self._layers, self._ridges, self.counts):
            values[stems] = 0
        self.feet[stems], self.spans[stems], self.boles_m[stems] = feet, seeds[:, seed.LOW :], shape.HIGHEST_M
        self._first_seen_from[stems] = sweeps[0].position
        lean = seeds[:, seed.LEAN_X : seed.RADIUS]
        self.shapes[stems] = shape.with_priors(seeds[:, seed.X], seeds[:, seed.Y], lean, seeds[:, seed.RADIUS])
        for sweep, look, _ in leftovers:
            self._add(sweep, look, stems, *self.tally(sweep, stems))
            # Most peaks in spruce are foliage, which is not worth a fit, nor a look from the next sweep.
            on, near, through = self.tallies[stems][:, [ON, NEAR, THROUGH]].T
            doubt = 0 if sweep is sweeps[-1] else 3
            stems = stems[(through <= 0.5 * on + doubt) & (near <= 1.5 * on + doubt)]
        # Where rays pass through the first guess, it has taken in twigs: the stem is sought inside it.
        wide = self.tallies[stems, THROUGH] > _MOST_THROUGH * self.tallies[stems, ON]
        self.shapes[stems[wide], shape.RADIUS : shape.SWELL + 1] *= _THINNER
        self._refit(stems[wide], _NARROW_WIDTHS)
        self._refit(stems[~wide], _FIRST_WIDTHS)
        self.tallies[stems] = sum(self.tally(sweep, stems)[0][:, :COUNTS] for sweep in sweeps[::-2])
        # The rays so far were held against the first guess, so they are shared out anew as the fitted shape has them.
        on = self._rays[stems, ON] / np.maximum(self.tallies[stems, ON], 1)
        self._rays[stems] = self.tallies[stems] * on[:, None]
        stems = stems[self.solid(stems) & ~self._implausible(stems)]
        self.state["key"][stems] = self.next_key + np.arange(len(stems))
        self.next_key, self._usable = self.next_key + len(stems), None

    def look_for_walls(self, sweeps: Sequence[tuple[Sweep, Floats]]) -> None:
        """Add what some sweeps, each with the heights of its returns, show of walls that run on from the stems."""
        stems = self.alive()
        centres, radii = self.centres(stems), self.shapes[stems, shape.RADIUS]
        self._ridges[stems] = walls.looked_at(self._ridges[stems], sweeps, centres, radii)
        self._usable = None

    def reshape(self, stem: int, whole: Floats) -> None:
        """Fit a stem anew, beginning from the shape `whole`."""
        self.shapes[stem], self._usable = whole, None
        self._refit(np.array([stem]), _LATER_WIDTHS)

    def join(self, stem: int, other: int, whole: Floats, returns: Floats) -> None:
        """Follow two strips as `stem` alone, with the shape `whole` and a sample of the `returns` of both."""
        self.returns[stem, : len(returns)], self.counts[stem] = returns, len(returns)
        self.state["offered"][stem] += self.state["offered"][other]
        self.reshape(stem, whole)
        self.drop(np.array([other]))

    def split(self, stem: int, free: int, shapes: Floats, second: Mask) -> None:
        """Follow a stem as two `shapes`. The slot `free` gets the second, and the returns that `second` marks."""
        state, both, returns = self.state, np.array([stem, free]), self.returns[stem, : self.counts[stem]].copy()
        for values in (state, self.feet, self.spans, self._first_seen_from, self._rays, self._ridges):
            values[free] = values[stem]
        for slot, own in zip(both, (returns[~second], returns[second]), strict=True):
            self.returns[slot, : len(own)], self.counts[slot] = own, len(own)
        self.shapes[both], self.tallies[both] = shapes, 0
        self._layers[both], self.boles_m[both] = 0, shape.HIGHEST_M
        self._rays[both] *= (self.counts[both] / len(returns))[:, None]
        self._rays[both, THROUGH] = 0  # those passed between the two
        state["offered"][both] = state["compared"][both] = self.counts[both]
        state["key"][free], state["copied"][both] = self.next_key, 0
        self.next_key, self._usable = self.next_key + 1, None
        self._refit(both, _LATER_WIDTHS)

    def failed(self) -> Ints:
        """The slots whose stem the rays refute, that was never seen again, or that another stands for."""
        stems = self.alive()
        state, tally = self.state[stems], self.tallies[stems]
        refuted = (tally[:, THROUGH] > 0.4 * tally[:, ON] + 3) | (state["share"] < 0.4)
        # A fit around both of two twins lets rays through for good, and keeps either from being found.
        refuted |= (tally[:, THROUGH] > _MOST_THROUGH * tally[:, ON] + 10) & (state["views"] > 2 * _YOUNG_VIEWS)
        fleeting = state["unseen"] > 6 + 4 * state["views"]
        young = state["views"] < _YOUNG_VIEWS
        refuted |= self._repeated(stems) | self._succeeded(stems)
        return stems[refuted | (fleeting & young) | self._implausible(stems)]

    def _succeeded(self, stems: Ints) -> Mask:
        """Which were so long out of view that odom has drifted, and have been found anew beside their place.

        Rays seldom refute a thin one there.
        """
        if not (stale := self.state["unseen"][stems] > _STALE_SWEEPS).any():
            return stale
        one, other = overlapping(self.centres(stems), self.shapes[stems, shape.RADIUS] + _DRIFT_M / 2)
        new = ~stale & (self.state["views"][stems] < _NEW_VIEWS)
        return stale & (np.bincount(one[new[other]], minlength=len(stems)) > 0)

    def _repeated(self, stems: Ints) -> Mask:
        """Of two shapes that lie in each other, the one with fewer returns."""
        rank = self.state["hits"][stems] - 1e-9 * self.state["key"][stems]
        one, other = overlapping(self.centres(stems), _SUNK * self.shapes[stems, shape.RADIUS])
        return np.bincount(one[rank[one] < rank[other]], minlength=len(stems)) > 0

    def distant(self, position: Floats) -> Ints:
        """The slots of the stems that the machine has left behind."""
        stems = self.alive()
        return stems[np.linalg.norm(self.feet[stems, :2] - position[:2], axis=1) > FORGET_M]

    def adapt_noise(self) -> None:
        """Take the ranges for noisier than the settings say while returns lie inside stems, as foliage's never do."""
        seen = np.flatnonzero((self.state["key"] > 0) & (self.counts >= _WELL_SEEN))
        if len(seen) < 3:
            return
        factors = np.interp(self.state["inside"][seen], _INSIDE, _NOISE_FACTORS)
        noise_m = median((self.state["noise_m"][seen] * factors).tolist())
        self.noise_m = min(max(noise_m, self._least_noise_m), _MOST_NOISE * self._least_noise_m)

    def tilt(self, lean: Floats, about: Floats) -> None:
        """Turn everything, about a place, by the small angle that stands a line of `lean` (2,) upright."""
        stems = self.alive()
        arms = self.feet[stems] - about
        self.feet[stems] += np.column_stack([-arms[:, 2:] * lean, arms[:, :2] @ lean])
        self.shapes[stems[:, None], [shape.X, shape.Y]] -= shape.PIVOT_M * lean
        self.shapes[stems[:, None], [shape.LEAN_X, shape.LEAN_Y]] -= lean
        _shear(self.returns, self.counts, stems, np.float32(lean[0]), np.float32(lean[1]))

    def turn(self, angle_rad: float, about: Floats) -> None:
        """Turn the feet about the vertical at a place, by an angle too small to matter within a stem."""
        self.feet[:, :2] += (self.feet[:, :2] - about[:2]) @ np.array([[0, angle_rad], [-angle_rad, 0]])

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

    def _grounds_m(self, stems: Ints, ground: GroundPlanes) -> Floats:
        """How far the ground lies above the foot that each stem was given when it was first seen."""
        at_ground = self.centres(stems) - shape.PIVOT_M * self.shapes[stems][:, [shape.LEAN_X, shape.LEAN_Y]]
        return np.nan_to_num(ground.under(at_ground) - self.feet[stems, 2])

    def _sigmas_m(self, stems: Ints) -> Floats:
        return np.sqrt(self.covariances[stems, shape.X, shape.X] + self.covariances[stems, shape.Y, shape.Y])

    def _add(self, sweep: Sweep, look: Look, stems: Ints, tallies: Floats, pairs: Ints) -> None:
        outlined = outlines(sweep, self.feet, self.shapes, self.spans, stems, tallies)
        weights = looks.weights_towards(look.weights, self.feet[stems] - sweep.position)
        looks.keep_returns(sweep, self.feet, stems, pairs, outlined, weights, self.returns, self.counts, self.state)
        looks.add_look(
            stems, tallies, weights, sweep.position, self._first_seen_from, self.state, self._rays, self.spans
        )
        looks.add_layers(stems, tallies, self._layers, self.boles_m)
        self.check(stems, tallies)

    def _refit(self, stems: Ints, widths: tuple[float, ...]) -> None:
        if not len(stems):
            return
        covariances, share, inside = shape.refit(
            self.shapes, self.returns, self.counts, self.boles_m, stems, np.array(widths), self.noise_m, self.spill_rad
        )
        self.covariances[stems], self.state["share"][stems] = covariances, share
        self.state["inside"][stems], self.state["noise_m"][stems] = inside, self.noise_m
        self.state["fitted"][stems] = self.state["offered"][stems]
        self.state["sigma_m"][stems] = self.noise_m * np.sqrt(_SHARING / np.maximum(share * self.counts[stems], 1))


@kernel
def _landmark_sigmas(state: NDArray[np.void], rays: Floats, feet: Floats, first_from: Floats, stems: Ints) -> Floats:
    sigmas = np.empty(len(state))
    for s in stems:
        near = (feet[s, 0] - first_from[s, 0]) ** 2 + (feet[s, 1] - first_from[s, 1]) ** 2 < _CRANE_M**2
        rooted = rays[s, FOOT] > _ROOTED_SHARE * (rays[s, FOOT] + rays[s, UNDER] + 1)
        sigmas[s] = _CARRIED_M if near and not rooted and state[s]["baseline_m"] < _STAYED_M else state[s]["sigma_m"]
    return sigmas


@kernel
def _shear(returns: Floats, counts: Ints, stems: Ints, lean_x: np.float32, lean_y: np.float32) -> None:
    for s in stems:
        for n in range(counts[s]):
            returns[s, n, 0] -= returns[s, n, 2] * lean_x
            returns[s, n, 1] -= returns[s, n, 2] * lean_y
