"""How much the trees have grown in height since the flight."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.mapping.prior.height_curve import MAD_TO_SIGMA

_RATE_SIGMA_M = 0.15  # a year: by which a stand's growth may differ from the setting
_UNDATED_SIGMA_M = 3.0  # of the growth since a flight of any year
_FLIGHT_SIGMA_M = 0.3  # by which all its heights may be off, mostly because pulses miss the tips
_LEAST_MEASURED = 3  # trees, so that their median can overrule a bad one
_LEAST_SCATTER_M = 0.5  # between a tree's two heights
_MEDIAN_COST = 1.25  # its standard error over that of the mean


@dataclass(frozen=True)
class Growth:
    """What is added to every height of the flight."""

    height_m: float = 0.0
    sigma_m: float | None = None  # None if nothing is known of it
    source: Literal["heights", "date"] | None = None  # the better of those that it rests on
    years: float | None = None  # since the flight
    measured: int = 0  # trees that have a height from the ground and from the flight


def estimate_growth(gains_m: Floats, years: float | None, rate_m: float) -> Growth:
    """From the `years` at a yearly `rate_m`, and from the `gains_m` of measured trees over their tops.

    Each counts by its precision, so a few measured trees overrule the rate. With neither, the growth is zero.
    """
    expected = Growth(measured=len(gains_m))
    if years is not None:
        sigma_m = math.hypot(_RATE_SIGMA_M * years, _FLIGHT_SIGMA_M)
        expected = Growth(rate_m * years, sigma_m, "date", years, len(gains_m))
    if len(gains_m) < _LEAST_MEASURED:
        return expected
    gain_m = float(np.median(gains_m))
    scatter_m = max(MAD_TO_SIGMA * float(np.median(abs(gains_m - gain_m))), _LEAST_SCATTER_M)
    by_heights, by_date = len(gains_m) / (_MEDIAN_COST * scatter_m) ** 2, (expected.sigma_m or _UNDATED_SIGMA_M) ** -2
    height_m = (by_heights * gain_m + by_date * expected.height_m) / (by_heights + by_date)
    source = "heights" if by_heights > by_date else expected.source or "heights"
    return Growth(height_m, (by_heights + by_date) ** -0.5, source, years, len(gains_m))
