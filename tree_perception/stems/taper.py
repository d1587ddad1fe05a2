"""From measured sections to DBH and volume, by way of a taper curve.

The curve is  ln d(h) = ln DBH + form * ln((H - h) / (H - 1.3)) + swell * (exp(-h / 0.4) - exp(-1.3 / 0.4)).
Form and swell have priors from real stems, so that one section is enough, and many decide for themselves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.records import BREAST_HEIGHT_M, StemSection

# Diameters over that at 1.1 m, as harvester heads measured them. The stems are taken to have had a DBH of 20 cm.
HARVESTED_HEIGHTS_M, HARVESTED_AT_M, HARVESTED_DBH_M = (0.3, 1.8, 3.8, 5.8), 1.1, 0.2
HARVESTED_SHARES = ((1.12, 0.95, 0.87, 0.79), (1.14, 0.96, 0.87, 0.74))  # spruce and pine
HEIGHT_AT_1_M = 43.0  # the median of H / DBH^(2/3) over 110 trees of a field inventory in the Chablais

FORM_SIGMA = 0.25  # a paraboloid has the form 0.5, and a cone 1
FORM_RANGE = (0.3, 1.5)
SWELL_SIGMA, SWELL_HEIGHT_M = 0.15, 0.4
ROUGHNESS = 0.012  # of a diameter: bark, knots and scars
WAVE, WAVE_LENGTH_M = 0.018, 1.0  # of a diameter: how ten scanned stems swell and narrow about the curve
MEASURED_WITHIN_M = 0.5  # of breast height: with no section as near, a DBH is extrapolated
DRIFT_PER_M = 0.012  # of a diameter: how far a real stem leaves the curve for each metre from the nearest section
DRIFT_DOUBLES_M = 3.0  # far sections err together, so that their number must not outweigh the near ones
NEAREST_SECTIONS = 3
LEAST_SHARE_OF_TYPICAL_HEIGHT = 0.6  # a shorter stem is broken, and has the taper of the tree it was
EXTRAPOLATION_PER_M = 0.004  # of the DBH, for each metre to the nearest section
DEFAULT_SIGMA_M = 0.01
OUTLIER_SIGMAS = 2.0


def typical_height_m(dbh_m: float) -> float:
    """Stems that are equally safe from buckling grow in height as the two-thirds power of their diameter."""
    return HEIGHT_AT_1_M * dbh_m ** (2 / 3)


def _terms(heights_m: Floats, tip_m: float) -> Floats:
    terms = np.ones((len(heights_m), 3))
    terms[:, 1] = np.log((tip_m - heights_m) / (tip_m - BREAST_HEIGHT_M))
    terms[:, 2] = np.exp(heights_m / -SWELL_HEIGHT_M) - math.exp(-BREAST_HEIGHT_M / SWELL_HEIGHT_M)
    return terms


def _harvested_curve() -> tuple[float, float]:
    """The form and swell that come nearest to the harvesters' measurements."""
    terms = _terms(np.array([HARVESTED_AT_M, *HARVESTED_HEIGHTS_M]), typical_height_m(HARVESTED_DBH_M))[:, 1:]
    form, swell = np.linalg.lstsq(terms[1:] - terms[0], np.log(HARVESTED_SHARES).mean(axis=0), rcond=None)[0]
    return float(form), float(swell)


FORM, SWELL = _harvested_curve()
_PRIOR = np.array([0.0, FORM, SWELL])
_PRIOR_INFORMATION = np.diag([0.0, FORM_SIGMA**-2, SWELL_SIGMA**-2])
_STEPS = (np.arange(8) + 0.5) / 8


@dataclass(frozen=True)
class Taper:
    """What a stem's sections say about the whole of it."""

    dbh_m: float
    dbh_sigma_m: float
    volume_m3: float  # over bark, from the ground to the tip
    volume_extrapolated_m3: float  # the part below the lowest section and above the highest
    dbh_extrapolated: bool


def usual_taper(heights_m: Floats, dbh_m: float) -> tuple[Floats, Floats]:
    """The diameters over the DBH that a stem is expected to have at `heights_m`, and their covariance."""
    terms = _terms(heights_m, max(typical_height_m(dbh_m), 1.2 * float(heights_m.max()), 2 * BREAST_HEIGHT_M))
    shares = np.exp(terms @ _PRIOR)
    of_logs = terms * (0.0, FORM_SIGMA**2, SWELL_SIGMA**2) @ terms.T
    of_logs += WAVE**2 * np.exp(-np.abs(heights_m[:, None] - heights_m) / WAVE_LENGTH_M)
    return shares, of_logs * np.outer(shares, shares)


def near_breast(heights_m: Floats) -> Mask:
    """A DBH is extrapolated unless it rests on a section at one of these."""
    return np.abs(heights_m - BREAST_HEIGHT_M) <= MEASURED_WITHIN_M


def fit_taper(
    sections: Sequence[StemSection], height_m: float | None = None, shared_sigma_m: float = 0.0
) -> Taper | None:
    """DBH and volume from one or more sections; None without any. A section that disagrees with the rest counts less.

    Each section's `sigma_m` is its own error. `shared_sigma_m` is an error of the diameter that they have in common,
    as when an oval stem is seen from one side: it does not average out. Without `height_m`, the extrapolated volume
    rests on `typical_height_m`.
    """
    rows = [(s.height_m, s.diameter_m, s.sigma_m or DEFAULT_SIGMA_M) for s in sections if s.diameter_m > 0]
    if not rows:
        return None
    rows.sort()
    heights, diameters, sigmas = np.array(rows).T
    low, high = max(rows[0][0], 0.0), rows[-1][0]
    typical = typical_height_m(rows[len(rows) // 3][1])
    tip = max(height_m or typical, LEAST_SHARE_OF_TYPICAL_HEIGHT * typical, high + 0.5, 2 * BREAST_HEIGHT_M)

    terms = _terms(np.concatenate([heights, low * _STEPS]), tip)  # the sections, then steps up to the lowest
    away = np.abs(heights - BREAST_HEIGHT_M)
    nearest = np.argsort(away)[:NEAREST_SECTIONS]
    further = away - away[nearest[0]]
    drift = DRIFT_PER_M * further * (1 + further / DRIFT_DOUBLES_M)
    variances = (sigmas / diameters) ** 2 + ROUGHNESS**2 + drift**2
    curve, log_variance = _robust_fit(terms[: len(rows)], np.log(diameters), variances, nearest)

    dbh = math.exp(curve[0])
    sigma = math.sqrt(dbh**2 * (log_variance + (EXTRAPOLATION_PER_M * away[nearest[0]]) ** 2) + shared_sigma_m**2)
    butt = low * math.pi / 4 * float(np.exp(2 * (terms[len(rows) :] @ curve)).sum()) / len(_STEPS)
    seen, top_area = _measured_volume(rows)
    power = 2 * min(max(float(curve[1]), FORM_RANGE[0]), FORM_RANGE[1]) + 1
    broken_off = max(tip - max(height_m or tip, high), 0.0) / (tip - high)
    top = top_area * (tip - high) / power * (1 - broken_off**power)
    return Taper(dbh, sigma, butt + seen + top, butt + top, not near_breast(heights).any())


def _measured_volume(rows: list[tuple[float, float, float]]) -> tuple[float, float]:
    """Smalian's formula between the sections, each as the median of three; and the area of the highest."""
    d = [row[1] for row in rows]
    d = [d[0], *(sorted(three)[1] for three in zip(d, d[1:], d[2:], strict=False)), min(d[-2:])][-len(d) :]
    areas = [math.pi / 4 * diameter**2 for diameter in d]
    return sum((areas[k] + areas[k + 1]) / 2 * (rows[k + 1][0] - rows[k][0]) for k in range(len(d) - 1)), areas[-1]


def _robust_fit(terms: Floats, values: Floats, variances: Floats, nearest: Ints) -> tuple[Floats, float]:
    """The curve's three numbers, and the variance of the first. It starts from the median of the `nearest`."""
    misses = values - terms @ _PRIOR
    left = misses - sorted(misses[nearest].tolist())[(len(nearest) - 1) // 2]
    for _ in range(2):
        weights = 1 / (variances * (1 + (left * left / (variances * OUTLIER_SIGMAS**2)) ** 2))
        weighted = terms.T * weights
        covariance = np.linalg.inv(weighted @ terms + _PRIOR_INFORMATION)
        step = covariance @ (weighted @ misses)
        left = misses - terms @ step
    scatter = float(weights @ (left * left)) / max(len(values) - 1, 1)
    return _PRIOR + step, float(covariance[0, 0]) * max(scatter, 1.0)
