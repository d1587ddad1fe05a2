"""Which top is whose, once the stems have their pose in the flight.

The model: a stem shows a top of its own unless it was missed, or its tip lies under a higher crown. A top is a mapped
stem's, or else nobody's: it is false, or its tree has gone or was never seen from the road. So a top close by is weak
evidence by itself. Were it another tree's, it would hide this stem's own, and the flight would look much the same.
"""

from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Complexes, Floats, Ints, Mask
from tree_perception.mapping.prior.fitting import Fits, Stems, top_odds
from tree_perception.mapping.prior.flight import Flight
from tree_perception.mapping.prior.height_curve import MAD_TO_SIGMA, HeightCurve, fit_height_curve

_LIKELY, _SURE = 0.6, 0.9  # probabilities: for a pair to hold the map, and for a tree to get the top's height
_CANDIDATES, _PASSES = 4, 20
_LEAST_UNOWNED = 0.3  # share of the tops among mapped stems. More are where many trees have gone since the flight
_HIDING_M = 1.5  # from a higher top, within which a tip is likely to be lost in its crown
_HEIGHT_SIGMAS = 3.0  # off the stand's curve, beyond which a top is never surely the stem's
_LOGISTIC_SLOPE = 1.7  # at which that curve is nearest to the normal distribution


@dataclass(frozen=True)
class Pairs:
    """Stems that are likely to own a top."""

    stems: Ints
    tops: Ints
    feet: Complexes  # where the top says that the stem stands in the flight
    sigmas_m: Floats  # of that, on each axis
    sure: Mask


def pair_up(flight: Flight, stems: Stems, fit: Fits) -> Pairs:
    """First by place alone. Those pairs show how high a stem should be, and how many tops are nobody's."""
    usual_m = flight.likely_heights_m[flight.nearest(fit.feet(stems), 1)[1][..., 0]]
    tips = (fit.feet(stems) + fit.turn * fit.reach(stems, usual_m))[0]
    tops = flight.nearest(tips, _CANDIDATES)[1].T
    apart_m = abs(flight.places[tops] - tips)
    by_place, heights_m = top_odds(flight, stems, fit, tops), flight.heights_m[tops]
    chances = _chances(by_place / _LEAST_UNOWNED * _odds_of_showing(stems, apart_m, np.zeros(tops.shape)), tops)

    likely = chances > _LIKELY
    curve = fit_height_curve(np.broadcast_to(stems.dbh_m, tops.shape)[likely], heights_m[likely])
    misses, by_height = _by_height(curve, stems, heights_m)
    unowned = max(1 - chances.sum() / len(np.unique(tops[:2])), _LEAST_UNOWNED)
    chances = _chances(by_place * by_height / unowned * _odds_of_showing(stems, apart_m, misses), tops)

    chosen, tall_m = chances > _LIKELY, flight.likely_heights_m[tops]
    feet, sigmas_m = flight.places[tops] - fit.turn * fit.reach(stems, tall_m), np.sqrt(fit.variances_m2(stems, tall_m))
    sure = (chances > _SURE) & (abs(misses) < _HEIGHT_SIGMAS)
    return Pairs(np.nonzero(chosen)[1], tops[chosen], feet[chosen], sigmas_m[chosen], sure[chosen])


def _by_height(curve: HeightCurve | None, stems: Stems, heights_m: Floats) -> tuple[Floats, Floats]:
    """By how many sigmas each top is too high for its stem, and how much likelier that height is than by chance."""
    if curve is None:
        return np.zeros(heights_m.shape), np.ones(heights_m.shape)
    misses = np.log(heights_m / curve.height_m(stems.dbh_m)) / curve.sigma
    unusual = np.log(heights_m / np.nanmedian(heights_m))
    spread = max(MAD_TO_SIGMA * float(np.nanmedian(abs(unusual))), curve.sigma)
    odds = (_heavy_tailed(misses) / curve.sigma) / (_heavy_tailed(unusual / spread) / spread)
    return np.nan_to_num(misses), np.nan_to_num(odds, nan=1.0)


def _odds_of_showing(stems: Stems, apart_m: Floats, misses: Floats) -> Floats:
    """For each candidate: that the stem has a top clear of the others, against that it has none among them all."""
    is_higher = 1 / (1 + np.exp(-_LOGISTIC_SLOPE * np.clip(misses, -_HEIGHT_SIGMAS, _HEIGHT_SIGMAS)))
    clear = 1 - is_higher * np.exp(-((apart_m / _HIDING_M) ** 4))
    shows = stems.top_chances * clear.prod(axis=0)
    return shows / clear / (1 - shows)


def _heavy_tailed(misses: Floats) -> Floats:
    """Student's density with seven degrees of freedom, but for its constant."""
    return (1 + misses**2 / 7) ** -4


def _chances(odds: Floats, tops: Ints) -> Floats:
    """The probability of each pair (candidates, stems), given that no stem or top is in two (Williams and Lau 2014)."""
    own_rows = np.unique(tops, return_inverse=True)[1].reshape(tops.shape)
    free = np.ones(odds.shape)  # how far the other stems leave that top
    for _ in range(_PASSES):
        claims = odds / (1 + (odds * free).sum(axis=0) - odds * free)
        free = 1 / (1 + np.bincount(own_rows.ravel(), claims.ravel())[own_rows] - claims)
    return odds * free / (1 + (odds * free).sum(axis=0))
