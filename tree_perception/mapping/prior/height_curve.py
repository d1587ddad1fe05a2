"""A stand's own curve of height over DBH, after Näslund: h = 1.3 + (d / (a + b d))²."""

from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.records import BREAST_HEIGHT_M

LEAST_PAIRS = 8
# By how many percent height grows for each percent of DBH. It holds the curve where the pairs are all of one size.
_ELASTICITY, _ELASTICITY_SIGMA = 0.5, 0.25
_LEAST_SIGMA, _OUTLIER_SIGMAS, _STEPS = 0.05, 2.5, 6
MAD_TO_SIGMA = 1.48


@dataclass(frozen=True)
class HeightCurve:
    """With DBH and height in metres."""

    a: float
    b: float
    sigma: float  # of the logarithm of a tree's height about the curve

    def height_m(self, dbh_m: Floats) -> Floats:
        """Of trees this thick."""
        return BREAST_HEIGHT_M + (dbh_m / (self.a + self.b * dbh_m)) ** 2


def fit_height_curve(dbh_m: Floats, heights_m: Floats) -> HeightCurve | None:
    """None from too few trees that have both. A tree far off the curve counts less."""
    both = (dbh_m > 0) & (heights_m > 2 * BREAST_HEIGHT_M)
    if both.sum() < LEAST_PAIRS:
        return None
    # The curve is the line y = a x + b, and an error of y by one percent is one of the height by two.
    x, y = 1 / dbh_m[both], (heights_m[both] - BREAST_HEIGHT_M) ** -0.5
    usual_x, usual_y = float(np.median(x)), float(np.median(y))
    per_elasticity = usual_y / usual_x / 2
    a, b = _ELASTICITY * per_elasticity, usual_y * (1 - _ELASTICITY / 2)
    for _ in range(_STEPS):
        misses = 2 * np.log(y / (a * x + b))
        sigma = max(MAD_TO_SIGMA * float(np.median(abs(misses))), _LEAST_SIGMA)
        weights = (2 / (sigma * (a * x + b))) ** 2 / (1 + (misses / sigma / _OUTLIER_SIGMAS) ** 4)
        mean_x, mean_y = float(np.average(x, weights=weights)), float(np.average(y, weights=weights))
        held = (_ELASTICITY_SIGMA * per_elasticity) ** -2
        moment = weights @ ((x - mean_x) * (y - mean_y)) + held * _ELASTICITY * per_elasticity
        a = float(np.clip(moment / (weights @ (x - mean_x) ** 2 + held), 0, 0.9 * mean_y / mean_x))
        b = mean_y - a * mean_x
    return HeightCurve(a, b, sigma)
