"""How well stems fit under a flight's tops, and the pose at which they fit best. Many poses are fitted at once.

The model: a stem has a top with a probability that rises with its thickness. That top stands over the foot, moved by a
share of the stem's lean, with a normal scatter, and the ground under it is the ground at the stem. Share and scatter
differ between stands, so they are fitted with the pose, by expectation maximisation. Places are x + iy.
"""

from dataclasses import dataclass, fields

import numpy as np

from tree_perception.core.arrays import Complexes, Floats, Ints
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.mapping.prior.flight import Flight
from tree_perception.stems.records import Landmarks

GROUND_SIGMA_M = 0.25  # between the ground as seen from the air and from below, where it is level
TILT_SIGMA_RAD = 0.03  # of a map that its stems have levelled
_TOP_CHANCE = (0.1, 0.85)  # of the thinnest stems, and of those in the thickest quarter
_UNKNOWN_TOP_CHANCE = 0.6
_CARRY, _CARRY_SIGMA = 0.6, 0.4  # of the lean near the ground that goes on to the top: many stems bend upright
_SCATTER_M, _SCATTER_RANGE_M, _SCATTER_PAIRS = 0.7, (0.2, 1.2), 3.0  # on each axis: at first, and the weight of that
_LEAN_BASE_M = 2.0  # a lean is as uncertain as the stem's place over this length
_USUAL_LEAN = 0.03  # on each axis, and so the most that a lean is uncertain by
_UNFLOWN_M = 8.0  # a stem this far from every top is off the survey, and says nothing


@dataclass(frozen=True)
class Stems:
    """Stems about their own middle."""

    middle: complex
    places: Complexes
    ground_m: Floats
    leans: Complexes  # zero where unknown
    lean_sigmas: Floats
    dbh_m: Floats
    top_chances: Floats
    slope: float  # of the ground among them

    @classmethod
    def of(cls, marks: Landmarks) -> "Stems":
        """From at least one landmark."""
        places, dbh_m = marks.centres[:, 0] + 1j * marks.centres[:, 1], 2 * marks.radii_m
        middle, ground_m = complex(places.mean()), marks.centres[:, 2] - BREAST_HEIGHT_M
        chances, measured = np.full(len(places), _UNKNOWN_TOP_CHANCE), dbh_m > 0
        if measured.any():
            thickness = dbh_m[measured] / np.quantile(dbh_m[measured], 0.75)
            chances[measured] = np.clip(_TOP_CHANCE[1] * thickness**2, *_TOP_CHANCE)
        known = np.isfinite(ground_m)
        plane = np.linalg.lstsq(_plane_terms(places[known] - middle), ground_m[known], rcond=None)[0]
        leans = np.nan_to_num(marks.leans) @ np.array([1, 1j])
        lean_sigmas = np.minimum(marks.sigmas_m / _LEAN_BASE_M, _USUAL_LEAN)
        return cls(middle, places - middle, ground_m, leans, lean_sigmas, dbh_m, chances, float(np.hypot(*plane[1:])))

    def __len__(self) -> int:
        return len(self.places)


@dataclass(frozen=True)
class Fits:
    """One row for each pose: a stem at `place` stands at `shift + turn * place` in the flight."""

    turn: Complexes
    shift: Complexes
    carry: Floats  # the share of a stem's lean that its top follows
    scatter_m: Floats
    ground: Floats  # (k, 3) the flight's ground less the stems': at their middle, and its slopes along x and y
    pairs: Floats  # how many stems have a top
    evidence: Floats  # the logarithm of how much likelier the tops are with the stems here than by chance

    def __getitem__(self, rows: Ints | slice) -> "Fits":
        return Fits(*(getattr(self, field.name)[rows] for field in fields(self)))

    def feet(self, stems: Stems) -> Complexes:
        """(k, n) in the flight."""
        return self.shift[:, None] + self.turn[:, None] * stems.places

    def reach(self, stems: Stems, heights_m: Floats) -> Complexes:
        """(k, n) from each foot to a top of this height, along the stems' axes once those are level."""
        return (heights_m - BREAST_HEIGHT_M) * self.carry[:, None] * (stems.leans - self.upright[:, None])

    @property
    def upright(self) -> Complexes:
        """The lean in the stems' frame of what is truly vertical."""
        return self.ground[:, 1] + 1j * self.ground[:, 2]

    def variances_m2(self, stems: Stems, heights_m: Floats) -> Floats:
        """(k, n) of a top's place on each axis."""
        return self.scatter_m[:, None] ** 2 + (self.carry[:, None] * heights_m * stems.lean_sigmas) ** 2


def fitted(flight: Flight, stems: Stems, turn: Complexes, shift: Complexes, steps: int = 8) -> Fits:
    """The best fit near each of these poses, which must be right to about a metre."""
    ones = np.ones(len(turn))
    fits = Fits(turn, shift, _CARRY * ones, _SCATTER_M * ones, np.zeros((len(turn), 3)), 0 * ones, 0 * ones)
    tops = flight.nearest(fits.feet(stems), 1)[1][..., 0]
    rises_m = np.ma.masked_invalid(flight.terrain_m[tops] - stems.ground_m)
    fits.ground[:, 0] = np.ma.filled(np.ma.median(rises_m, axis=1), 0.0)
    for step in range(steps):
        expected = fits.feet(stems) + fits.turn[:, None] * fits.reach(stems, flight.likely_heights_m[tops])
        tops = flight.nearest(expected, 1)[1][..., 0]
        fits = _improved(flight, stems, fits, tops, TILT_SIGMA_RAD * (step == 0))
    return fits


def top_odds(flight: Flight, stems: Stems, fits: Fits, tops: Ints, tilt_rad: float = 0.0) -> Floats:
    """(k, n) how much likelier each of `tops` is to be where it is if it is that stem's, than by chance."""
    heights_m, offsets = flight.likely_heights_m[tops], flight.places[tops] - fits.feet(stems)
    misses_m = abs(offsets - fits.turn[:, None] * fits.reach(stems, heights_m))
    variances = fits.variances_m2(stems, heights_m)
    steps_m = np.nan_to_num(flight.terrain_m[tops] - stems.ground_m - fits.ground @ _plane_terms(stems.places).T)
    step_variances = GROUND_SIGMA_M**2 + abs(stems.slope * offsets) ** 2 + abs(tilt_rad * stems.places) ** 2
    # The ground only ever counts against a pair: neighbours share its shape, so they are no separate witnesses.
    exponents = misses_m**2 / variances + np.maximum(steps_m**2 / step_variances - 1, 0)
    return np.exp(-exponents / 2) / (2 * np.pi * variances * flight.per_m2[tops])


def rigid_fit(source: Complexes, target: Complexes, weights: Floats) -> tuple[Complexes, Complexes]:
    """The turn and shift that take `source` nearest to `target`, along the last axis."""
    shares = weights / weights.sum(axis=-1, keepdims=True)
    start, end = (shares * source).sum(axis=-1), (shares * target).sum(axis=-1)
    moment = (shares * (target - end[..., None]) * np.conj(source - start[..., None])).sum(axis=-1)
    turn = np.exp(1j * np.angle(moment))
    return turn, end - turn * start


def _improved(flight: Flight, stems: Stems, fits: Fits, tops: Ints, tilt_rad: float) -> Fits:
    """One step, from each stem's nearest top. The evidence is that from before the step."""
    odds = _best_of_each_top(stems.top_chances * top_odds(flight, stems, fits, tops, tilt_rad), tops)
    ratios, places, heights_m = 1 - stems.top_chances + odds, flight.places[tops], flight.likely_heights_m[tops]
    evidence = np.where(abs(places - fits.feet(stems)) < _UNFLOWN_M, np.log(ratios), 0.0).sum(axis=1)
    paired, variances = odds / ratios + 1e-12, fits.variances_m2(stems, heights_m)
    weights, reach = paired / variances, fits.reach(stems, heights_m)
    turn, shift = rigid_fit(stems.places + reach, places, weights)

    misses = (places - shift[:, None]) / turn[:, None] - stems.places - reach
    levers = (heights_m - BREAST_HEIGHT_M) * (stems.leans - fits.upright[:, None])
    pull = (weights * (misses * np.conj(levers)).real).sum(axis=1) + (_CARRY - fits.carry) / _CARRY_SIGMA**2
    carry = np.clip(fits.carry + pull / ((weights * abs(levers) ** 2).sum(axis=1) + _CARRY_SIGMA**-2), 0, 1)
    own_share = fits.scatter_m[:, None] ** 2 / variances
    squares_m2 = (paired * own_share * abs(misses) ** 2).sum(axis=1) / 2 + _SCATTER_PAIRS * _SCATTER_M**2
    scatter_m = np.clip(np.sqrt(squares_m2 / (paired.sum(axis=1) + _SCATTER_PAIRS)), *_SCATTER_RANGE_M)
    ground = ground_plane(stems.places, flight.terrain_m[tops] - stems.ground_m, paired / GROUND_SIGMA_M**2)
    return Fits(turn, shift, carry, scatter_m, ground, paired.sum(axis=1), evidence)


def ground_plane(places: Complexes, rises_m: Floats, weights: Floats) -> Floats:
    """(k, 3) height at zero and two small slopes, through rises (k, n) of which some may be NaN."""
    terms, weights = _plane_terms(places), weights * np.isfinite(rises_m)
    system = (weights[:, None, :] * terms.T) @ terms + np.diag([1e-20, TILT_SIGMA_RAD**-2, TILT_SIGMA_RAD**-2])
    return np.linalg.solve(system, ((weights * np.nan_to_num(rises_m)) @ terms)[..., None])[..., 0]


def _plane_terms(places: Complexes) -> Floats:
    return np.column_stack([np.ones(len(places)), places.real, places.imag])


def _best_of_each_top(odds: Floats, tops: Ints) -> Floats:
    """A top has one stem: the odds of the others are zero."""
    order = np.lexsort((-odds, tops), axis=1)
    first = np.empty(tops.shape, bool)
    np.put_along_axis(first, order, np.diff(np.take_along_axis(tops, order, axis=1), axis=1, prepend=-1) != 0, axis=1)
    return odds * first
