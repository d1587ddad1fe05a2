"""Least squares on fixes whose errors wander.

Under a canopy an error lasts for seconds or minutes, so sixty fixes in a minute are worth a few. The error is taken
for a Gauss-Markov process plus white noise, and its size, its time and the white share are found from the fixes.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel

Complexes = NDArray[Any]

_WANDERS_S = (2.0, 4.0, 8.0, 15.0, 30.0, 60.0, 120.0, 300.0)
_USUAL_WANDER_S, _WANDER_SPREAD = 45.0, 1.3  # the median and the log deviation, before any fix is seen
_WHITE_RATIOS = (0.01, 0.2, 1.0, 8.0)  # variance of the white noise, over what the wander adds from one fix to the next
_CLAIM_WORTH = 2.0  # the receiver's own claim counts as so many fixes


@dataclass(frozen=True)
class Regression:
    """A fit, averaged over the models of the error by how well each explains the fixes."""

    values: Complexes  # (k,)
    covariance: Complexes  # (k, k); half of it falls on the real parts, and half on the imaginary
    scale: float  # of the errors, over what was claimed
    wander_s: float
    evidence: float  # the logarithm of the likelihood, to compare with another fit of the same fixes and as many terms


def regress(times_s: Floats, claimed_m: Floats, terms: Complexes, places: Complexes) -> Regression:
    """The `values` for which `terms @ values` comes nearest to `places`. East and north are one complex number."""
    count, unknowns = terms.shape
    columns = np.ascontiguousarray(np.column_stack([terms, places]) / claimed_m[:, None]).view(np.float64)
    gaps_s, freedom = np.abs(np.diff(times_s, prepend=-np.inf)), count - unknowns + _CLAIM_WORTH
    fits, scores = [], []
    usual_gap_s = max(float(np.median(gaps_s)), 0.1)
    for wander_s, ratio in product(_WANDERS_S, _WHITE_RATIOS):
        white = -ratio * math.expm1(-2 * usual_gap_s / wander_s)
        whitened, log_size = _whiten(columns, gaps_s, wander_s, white / (1 + white))
        rows = whitened.view(np.complex128)
        sums = rows.conj().T @ rows
        normal = sums[:-1, :-1] + 1e-9 * np.eye(unknowns)
        values = np.linalg.solve(normal, sums[:-1, -1])
        variance = (float((abs(rows[:, :-1] @ values - rows[:, -1]) ** 2).sum()) + 2 * _CLAIM_WORTH) / freedom
        unusual = (math.log(wander_s / _USUAL_WANDER_S) / _WANDER_SPREAD) ** 2 / 2
        # The restricted likelihood, which allows for the part of a slow error that the fit has absorbed.
        scores.append(-freedom * math.log(variance) - log_size - float(np.linalg.slogdet(normal)[1]) - unusual)
        fits.append((values, variance * np.linalg.inv(normal), math.log(variance / 2) / 2, math.log(wander_s)))
    weights = np.exp(np.array(scores) - max(scores))
    values, covariance, scale, wander = (np.average(part, axis=0, weights=weights) for part in zip(*fits, strict=True))
    return Regression(values, covariance, math.exp(scale), math.exp(wander), max(scores) + math.log(weights.sum()))


@kernel
def _whiten(columns: Floats, gaps: Floats, wander: float, white: float) -> tuple[Floats, float]:
    """Each column's Kalman innovations over their deviations, and the log determinant of the errors' covariance."""
    whitened, expected, doubt, log_size = np.empty_like(columns), np.zeros(columns.shape[1]), 0.0, 0.0
    for n in range(len(columns)):
        kept = math.exp(-gaps[n] / wander)
        doubt = kept * kept * doubt + (1 - kept * kept) * (1 - white)
        for k in range(columns.shape[1]):
            miss = columns[n, k] - kept * expected[k]
            whitened[n, k] = miss / math.sqrt(doubt + white)
            expected[k] = kept * expected[k] + doubt / (doubt + white) * miss
        log_size += math.log(doubt + white)
        doubt *= white / (doubt + white)
    return whitened, log_size
