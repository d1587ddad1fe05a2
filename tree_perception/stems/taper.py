"""From measured sections to DBH and volume, by way of a taper curve.

The curve is  ln d(h) = ln DBH + form * ln((H - h) / (H - 1.3)) + swell * (exp(-h / 0.4) - exp(-1.3 / 0.4)).
Form and swell have priors from real stems, so that one section is enough, and many decide for themselves.

The priors of the form and the swell come from harvester measurements of spruce and pine, taken to be of stems of 20 cm.
The typical height is from J.-M. Monnet's field inventory in the Chablais, published with lidaRtRee, whose trees scatter
by a quarter about it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tree_perception.core.algebra import eliminate
from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.compiled import kernel, step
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


def _form_and_swell(height_m: Any, tip_m: float) -> tuple[Any, Any]:
    """What the two are multiplied by, at a height or at an array of them."""
    swell = np.exp(height_m / -SWELL_HEIGHT_M) - math.exp(-BREAST_HEIGHT_M / SWELL_HEIGHT_M)
    return np.log((tip_m - height_m) / (tip_m - BREAST_HEIGHT_M)), swell


_terms_at = step(_form_and_swell)


def _terms(heights_m: Floats, tip_m: float) -> Floats:
    return np.column_stack([np.ones(len(heights_m)), *_form_and_swell(heights_m, tip_m)])


def _harvested_curve() -> tuple[float, float]:
    """The form and swell that come nearest to the harvesters' measurements."""
    terms = _terms(np.array([HARVESTED_AT_M, *HARVESTED_HEIGHTS_M]), typical_height_m(HARVESTED_DBH_M))[:, 1:]
    form, swell = np.linalg.lstsq(terms[1:] - terms[0], np.log(HARVESTED_SHARES).mean(axis=0), rcond=None)[0]
    return float(form), float(swell)


FORM, SWELL = _harvested_curve()
_PRIOR = np.array([0.0, FORM, SWELL])
_PRIOR_INFORMATION = np.array([0.0, FORM_SIGMA**-2, SWELL_SIGMA**-2])
_BUTT_STEPS = 8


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
    high = rows[-1][0]
    typical = typical_height_m(rows[len(rows) // 3][1])
    tip = max(height_m or typical, LEAST_SHARE_OF_TYPICAL_HEIGHT * typical, high + 0.5, 2 * BREAST_HEIGHT_M)

    nearest = sorted(rows, key=lambda row: abs(row[0] - BREAST_HEIGHT_M))[:NEAREST_SECTIONS]
    away = abs(nearest[0][0] - BREAST_HEIGHT_M)
    dbh, form, log_variance, butt = _robust_fit(np.array(nearest + rows, float), len(nearest), float(tip))
    sigma = math.sqrt(dbh**2 * (log_variance + (EXTRAPOLATION_PER_M * away) ** 2) + shared_sigma_m**2)
    seen, top_area = _measured_volume(rows)
    power = 2 * min(max(form, FORM_RANGE[0]), FORM_RANGE[1]) + 1
    broken_off = max(tip - max(height_m or tip, high), 0.0) / (tip - high)
    top = top_area * (tip - high) / power * (1 - broken_off**power)
    return Taper(dbh, sigma, butt + seen + top, butt + top, bool(away > MEASURED_WITHIN_M))


def usual_volume_m3(dbh_m: float, height_m: float | None) -> float:
    """The volume of a stem of the usual form, of which only the DBH and perhaps the height are known."""
    taper = fit_taper([StemSection(BREAST_HEIGHT_M, dbh_m)], height_m)
    return taper.volume_m3 if taper else 0.0


def _measured_volume(rows: list[tuple[float, float, float]]) -> tuple[float, float]:
    """Smalian's formula between the sections, each as the median of three; and the area of the highest."""
    d = [row[1] for row in rows]
    d = [d[0], *(sorted(three)[1] for three in zip(d, d[1:], d[2:], strict=False)), min(d[-2:])][-len(d) :]
    areas = [math.pi / 4 * diameter**2 for diameter in d]
    return sum((areas[k] + areas[k + 1]) / 2 * (rows[k + 1][0] - rows[k][0]) for k in range(len(d) - 1)), areas[-1]


@kernel
def _robust_fit(rows: Floats, near: int, tip: float) -> tuple[float, float, float, float]:
    """The DBH, the form, the variance of the DBH's logarithm, and the volume below the lowest section.

    `rows` are the `near` sections nearest to breast height, from whose median it starts, and then all from below.
    """
    terms, system, nearest = np.empty((len(rows), 5)), np.empty((3, 4)), abs(rows[0, 0] - BREAST_HEIGHT_M)
    for n in range(len(rows)):  # the curve's three terms, the prior's miss, and its variance
        (form, swell), further = _terms_at(rows[n, 0], tip), abs(rows[n, 0] - BREAST_HEIGHT_M) - nearest
        terms[n, 0], terms[n, 1], terms[n, 2] = 1.0, form, swell
        terms[n, 3] = math.log(rows[n, 1]) - FORM * form - SWELL * swell
        drift = DRIFT_PER_M * further * (1 + further / DRIFT_DOUBLES_M)
        terms[n, 4] = (rows[n, 2] / rows[n, 1]) ** 2 + ROUGHNESS**2 + drift**2
    one, two = terms[0, 3], terms[min(1, near - 1), 3]
    change = (max(min(one, two), min(max(one, two), terms[2, 3] if near > 2 else -np.inf)), 0.0, 0.0)
    for _ in range(2):
        before = change
        for a in range(3):
            for b in range(4):
                system[a, b] = _PRIOR_INFORMATION[a] * (a == b)
                for n in range(near, len(rows)):
                    system[a, b] += _weight(terms, n, before) * terms[n, a] * terms[n, b]
        for k in range(3):
            eliminate(system, k)
        change = (system[0, 3], system[1, 3], system[2, 3])
    scatter, butt, low = 0.0, 0.0, max(rows[near, 0], 0.0)
    for n in range(near, len(rows)):
        scatter += _weight(terms, n, before) * _left(terms, n, change) ** 2 / max(len(rows) - near - 1, 1)
    for k in range(_BUTT_STEPS):
        form, swell = _terms_at(low * (k + 0.5) / _BUTT_STEPS, tip)
        butt += math.exp(2 * (change[0] + (FORM + change[1]) * form + (SWELL + change[2]) * swell)) / _BUTT_STEPS
    return math.exp(change[0]), FORM + change[1], system[0, 0] * max(scatter, 1.0), low * math.pi / 4 * butt


@step
def _left(terms: Floats, n: int, change: tuple[float, float, float]) -> float:
    return terms[n, 3] - change[0] - change[1] * terms[n, 1] - change[2] * terms[n, 2]


@step
def _weight(terms: Floats, n: int, change: tuple[float, float, float]) -> float:
    return 1 / (terms[n, 4] * (1 + (_left(terms, n, change) ** 2 / (terms[n, 4] * OUTLIER_SIGMAS**2)) ** 2))
