"""Which top is whose, once the stems have their pose in the flight."""

from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Complexes, Floats, Ints, Mask
from tree_perception.mapping.prior.fitting import Fits, Stems, top_odds
from tree_perception.mapping.prior.flight import Flight
from tree_perception.mapping.prior.height_curve import fit_height_curve

_LIKELY, _SURE = 0.6, 0.9  # probabilities: for a pair to hold the map, and for a tree to get the top's height
_CANDIDATES, _PASSES = 4, 20
_UNOWNED_SHARE = 0.3  # of the tops among mapped stems: false ones, and those of trees that are hidden or have gone
_HEIGHT_SIGMAS = 3.0  # off the stand's curve, beyond which a top is never surely the stem's
_LEAST_HEIGHT_SPREAD = 0.15  # of the logarithms of a stand's heights


@dataclass(frozen=True)
class Pairs:
    """Stems that are likely to own a top."""

    stems: Ints
    tops: Ints
    feet: Complexes  # where the top says that the stem stands in the flight
    sigmas_m: Floats  # of that, on each axis
    sure: Mask


def pair_up(flight: Flight, stems: Stems, fit: Fits) -> Pairs:
    """By place, and then also by whether the top is as high as such a stem should be."""
    usual_m = flight.likely_heights_m[flight.nearest(fit.feet(stems), 1)[1][..., 0]]
    tops = flight.nearest((fit.feet(stems) + fit.turn * fit.reach(stems, usual_m))[0], _CANDIDATES)[1].T
    odds = top_odds(flight, stems, fit, tops) * stems.top_chances / (1 - stems.top_chances) / _UNOWNED_SHARE
    chances, heights_m = _chances(odds, tops), flight.heights_m[tops]
    likely, fitting = chances > _LIKELY, np.ones(tops.shape, bool)
    if curve := fit_height_curve(np.broadcast_to(stems.dbh_m, tops.shape)[likely], heights_m[likely]):
        misses = np.log(heights_m / curve.height_m(stems.dbh_m)) / curve.sigma
        logs = np.log(heights_m)
        spread = max(float(np.nanstd(logs)), curve.sigma, _LEAST_HEIGHT_SPREAD)
        by_chance = _heavy_tailed((logs - np.nanmedian(logs)) / spread) / spread
        chances = _chances(odds * np.nan_to_num(_heavy_tailed(misses) / curve.sigma / by_chance, nan=1.0), tops)
        fitting = ~(abs(misses) > _HEIGHT_SIGMAS)
    chosen, tall_m = chances > _LIKELY, flight.likely_heights_m[tops]
    feet, sigmas_m = flight.places[tops] - fit.turn * fit.reach(stems, tall_m), np.sqrt(fit.variances_m2(stems, tall_m))
    sure = (chances > _SURE) & fitting
    return Pairs(np.nonzero(chosen)[1], tops[chosen], feet[chosen], sigmas_m[chosen], sure[chosen])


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
