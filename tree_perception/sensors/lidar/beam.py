"""What a drive shows of its lidars: how far a beam widens a stem, and how noisy and biased the ranges are.

Nothing here is known beforehand. Each stem's fit leaves evidence, an information matrix and vector over `values`.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple, cast

import numpy as np

from tree_perception.core.algebra import angle_of
from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import step
from tree_perception.settings.drive import TrackingSettings

# `values` begins with SWAY, the variance of the strain with which wind bends stems. Each lidar's terms follow.
SWAY, FIRST_LIDAR = 0, 1
# At the range R, returns reach EDGE + EDGE_SLOPE R beyond a stem's outline, which is blurred with the variance
# BLUR + BLUR_SLOPE R^2. Ranges are too long by BIAS + BIAS_SLOPE R and have the variance
# NOISE + NOISE_SLOPE R^2. Each is the mean over a footprint that is FOOTPRINT times as wide as the blur.
EDGE, EDGE_SLOPE, BIAS, BIAS_SLOPE, FOOTPRINT, BLUR, BLUR_SLOPE, NOISE, NOISE_SLOPE = range(9)
TERMS = 9
RINGS = 360  # bands of elevation, which stand in for the lasers: not every driver says which one fired
QUOTED_AT_M = 10.0

_EDGE_M, _BLUR_M = 0.0015, 0.006  # a beam leaves the window 5 to 15 mm wide
_SLOPE_DOUBT_RAD = 0.0005  # the setting may be the default, and the lidar any
_RING_SIGMA_M = 0.01  # data sheets give an accuracy of 1 to 3 cm
_STRAIN, _MOST_STRAIN = 0.001, 0.005  # stems break at about twice the latter
# Each term's deviation before any stem, where the settings do not give it, and its bounds.
_SIGMAS = np.array([0.002, np.nan, 0.015, 0.002, 0.5, 0.01**2, np.nan, 0.03**2, 0.001**2])
_BOUNDS = np.array(
    [
        [-0.01, -0.003, -0.1, -0.01, 0.1, 0.002**2, 0.0, 0.003**2, 0.0],
        [0.02, 0.01, 0.1, 0.01, 3.0, 0.04**2, 0.01**2, 0.1**2, 0.005**2],
    ]
)
_RESUMED = ("edge_m", "edge_mrad", "edge_sigma_m", "edge_sigma_mrad", "blur_m", "range_noise_m")
_ALIKE, _SAVED_DOUBT = 1.2, 1.5  # factors: on blur and noise, and on a saved edge's deviations
_LEAST_STEMS = 5
_DOUBTFUL_M = 0.01
_REMEMBERED_STEMS = 300  # older evidence fades, since lidars drift as they warm up
_RING_MEMORY = 0.6  # of the evidence on rings, at each measurement


Report = dict[str, float]


class Evidence(NamedTuple):
    """A Gaussian over the values, in information form."""

    matrix: Floats
    vector: Floats


@step
def channel(lidar: int, points: Floats, n: int) -> int:
    """The lidar and the ring of return `n` of `points`, which are in that lidar's frame, as one number."""
    elevation = angle_of(points[n, 2], math.sqrt(points[n, 0] ** 2 + points[n, 1] ** 2))
    return lidar * RINGS + min(int((elevation / math.pi + 0.5) * RINGS), RINGS - 1)


class Beams:
    """The estimate for all lidars of a machine. The settings say where it begins."""

    def __init__(self, settings: TrackingSettings) -> None:
        slope = settings.beam_divergence_mrad / 4000  # a beam returns until its middle is off by up to half its width
        self._usual = np.array([_EDGE_M, slope, 0, 0, 1, _BLUR_M**2, slope**2, settings.range_noise_m**2, 0])
        self._usual_sigmas = _SIGMAS.copy()
        self._usual_sigmas[[EDGE_SLOPE, BLUR_SLOPE]] = slope + _SLOPE_DOUBT_RAD, (2 * (slope + _SLOPE_DOUBT_RAD)) ** 2
        self.values, self.covariance = np.zeros(FIRST_LIDAR), np.zeros((FIRST_LIDAR, FIRST_LIDAR))
        self.ring_biases_m, self._ring_weights = np.zeros(0), np.zeros(0)  # by channel
        self._by_stem: dict[int, Evidence] = {}
        self._live = self._past = Evidence(np.zeros((1, 1)), np.zeros(1))
        self.frayed = 0.0  # the variance that the stems' own edges add to the blur, on average
        self._past_stems, self._saved, self._dispersion = 0, list[Report](), 1.0
        self.include(0)

    @property
    def lidars(self) -> int:
        """How many there are terms for."""
        return len(self.values) // TERMS

    def terms(self, lidar: int) -> Floats:
        """A lidar's part of `values`."""
        return self.values[_part(lidar)]

    def noise_terms(self) -> Floats:
        """One for each of `values` that is a lidar's NOISE or NOISE_SLOPE, and zero for the others."""
        return np.append(0.0, np.tile(np.arange(TERMS) >= NOISE, self.lidars))

    def spill_rad(self) -> float:
        """By how much the main lidar's returns from an edge miss the bark, roughly, as an angle. For tracking."""
        terms = self.terms(0)
        edge, footprint = terms[EDGE] / QUOTED_AT_M + terms[EDGE_SLOPE], terms[FOOTPRINT] * math.sqrt(terms[BLUR_SLOPE])
        return max(float(edge / 2 + footprint / 8), 0.0)

    def include(self, lidar: int) -> None:
        """Make room for a lidar, and for those before it."""
        while self.lidars <= lidar:
            self.values = np.append(self.values, self._usual)
            self.ring_biases_m = np.append(self.ring_biases_m, np.zeros(RINGS))
            self._ring_weights = np.append(self._ring_weights, np.zeros(RINGS))
            self._by_stem = {key: _widened(evidence) for key, evidence in self._by_stem.items()}
            self._live, self._past = _widened(self._live), _widened(self._past)
            self.learn({})

    def learn(self, by_stem: dict[int, Evidence | None]) -> None:
        """Replace what these stems, by their keys, said before. None takes it back."""
        old = [self._by_stem.pop(key) for key in by_stem if key in self._by_stem]
        new = {key: evidence for key, evidence in by_stem.items() if evidence is not None}
        self._by_stem |= new
        self._live = _sum([self._live, *new.values(), *([_scaled(_sum(old), -1)] if old else [])])
        matrix, vector = _scaled(_sum([self._live, self._past]), 1 / self._dispersion)
        priors = np.hstack([[[0.0], [_STRAIN**2]], *(self._prior(lidar) for lidar in range(self.lidars))])
        least, most = np.hstack([[[0.0], [_MOST_STRAIN**2]], *[_BOUNDS] * self.lidars])
        prior, scale = priors  # the terms' sizes differ by many orders, so each is taken in its prior's deviations
        matrix, vector = matrix * np.outer(scale, scale) + np.eye(len(scale)), vector * scale + prior / scale
        self.values = scale * _bounded(matrix, vector, least / scale, most / scale)
        self.covariance = np.linalg.inv(matrix) * np.outer(scale, scale)

    def weigh(self) -> None:
        """Trust the evidence less if the stems disagree about EDGE_SLOPE more than they say that they could."""
        if len(self._by_stem) < _LEAST_STEMS:
            return
        way, known = self.covariance[FIRST_LIDAR + EDGE_SLOPE], self.values
        matrices, vectors = (np.array(parts) for parts in zip(*self._by_stem.values(), strict=True))
        pulls = (vectors - matrices @ known) @ way
        if (expected := way @ self._live.matrix @ way) > 0:  # else only further lidars have seen these stems
            self._dispersion = max(float(np.square(pulls).sum() / expected), 1.0)
        self.learn({})

    def learn_rings(self, misses: Floats, weights: Floats) -> None:
        """Take each channel's weighted sum of the range errors that are left, and the sum of those weights.

        What a lidar's rings have in common is its BIAS, which the stems' fit estimates.
        """
        self._ring_weights = np.where(weights > 0, _RING_MEMORY, 1) * self._ring_weights + weights
        certainty = self._ring_weights + _RING_SIGMA_M**-2
        step = (misses - (weights > 0) * self.ring_biases_m / _RING_SIGMA_M**2) / certainty
        biases, shares = (
            (self.ring_biases_m + step).reshape(-1, RINGS),
            (self._ring_weights / certainty).reshape(-1, RINGS),
        )
        self.ring_biases_m = (biases - shares * (biases.sum(axis=1) / (shares.sum(axis=1) + 1e-9))[:, None]).ravel()

    def retire(self, followed: set[int]) -> None:
        """Keep what the stems that are no longer `followed` said of the lidars, but not of the wind."""
        gone = [self._by_stem.pop(key) for key in list(self._by_stem) if key not in followed]
        self._live = _sum([_scaled(self._live, 0), *self._by_stem.values()])
        self._past_stems += len(gone)
        matrix, vector = _sum([_scaled(self._past, math.exp(-len(gone) / _REMEMBERED_STEMS)), *gone])
        vector -= matrix[SWAY] * self.values[SWAY]
        matrix[SWAY], matrix[:, SWAY], vector[SWAY] = 0.0, 0.0, 0.0
        self._past = Evidence(matrix, vector)

    def report(self) -> list[Report]:
        """What is known of each lidar, fit for JSON; nothing before the first stem. See docs/diameters.md."""
        stems = len(self._by_stem) + self._past_stems
        return [{"stems": stems, **self._report(lidar)} for lidar in range(self.lidars) if stems]

    def resume(self, saved: object) -> None:
        """Begin from the `report` of an earlier drive, for as long as the lidars seem to be the same."""
        with suppress(TypeError, ValueError, LookupError):
            figures = np.array([[report[name] for name in _RESUMED] for report in cast(Any, saved)], float)
            if np.isfinite(figures).all() and (figures[:, 2:] > 0).all():
                self._saved = [dict(zip(_RESUMED, row, strict=True)) for row in figures.tolist()]
                self.learn({})

    def _report(self, lidar: int) -> Report:
        terms, covariance = self.terms(lidar), self.covariance[_part(lidar), _part(lidar)]
        widening, rings = np.zeros(TERMS), slice(lidar * RINGS, (lidar + 1) * RINGS)
        widening[[EDGE, EDGE_SLOPE]] = 2, 2 * QUOTED_AT_M
        figures = {
            "widening_m": widening @ terms,
            "widening_sigma_m": math.sqrt(widening @ covariance @ widening),
            "edge_m": terms[EDGE],
            "edge_sigma_m": math.sqrt(covariance[EDGE, EDGE]),
            "edge_mrad": 1000 * terms[EDGE_SLOPE],
            "edge_sigma_mrad": 1000 * math.sqrt(covariance[EDGE_SLOPE, EDGE_SLOPE]),
            "blur_m": self._blur_m(terms),
            "range_noise_m": _deviation(terms, NOISE),
            "range_bias_m": terms[BIAS] + terms[BIAS_SLOPE] * QUOTED_AT_M,
            "ring_bias_m": math.sqrt(
                np.average(self.ring_biases_m[rings] ** 2, weights=self._ring_weights[rings] + 1e-9)
            ),
        }
        return {name: round(float(value), 5) for name, value in figures.items()}

    def _blur_m(self, terms: Floats) -> float:
        """A short drive cannot tell the beam's part from the bark's, so it is their sum that is reported."""
        return math.sqrt(_deviation(terms, BLUR) ** 2 + self.frayed)

    def _alike(self, lidar: int, variance: int, now_m: float, saved_m: float) -> bool:
        """Whether a deviation is about the saved one, as far as the stems have shown it yet."""
        first, weights = _part(lidar).start + variance, np.array([1, QUOTED_AT_M**2])
        if first >= len(self.covariance):
            return True
        doubt = 2 * math.sqrt(weights @ self.covariance[first : first + 2, first : first + 2] @ weights)
        return now_m**2 - doubt < (saved_m * _ALIKE) ** 2 and now_m**2 + doubt > (saved_m / _ALIKE) ** 2

    def _prior(self, lidar: int) -> Floats:
        """Rows of mean and deviation. Blur and noise show at once, and tell whether a saved edge is this lidar's."""
        prior = np.array([self._usual, self._usual_sigmas])
        if lidar < len(self._saved):
            saved, terms = self._saved[lidar], self.terms(lidar)
            blurs = self._alike(lidar, BLUR, self._blur_m(terms), saved["blur_m"])
            if blurs and self._alike(lidar, NOISE, _deviation(terms, NOISE), saved["range_noise_m"]):
                prior[0, [EDGE, EDGE_SLOPE]] = saved["edge_m"], saved["edge_mrad"] / 1000
                sigmas = _SAVED_DOUBT * saved["edge_sigma_m"], _SAVED_DOUBT * saved["edge_sigma_mrad"] / 1000
                prior[1, [EDGE, EDGE_SLOPE]] = np.minimum(prior[1, [EDGE, EDGE_SLOPE]], sigmas)
        return prior


def doubts(reports: list[Report]) -> list[str]:
    """A warning for each lidar whose effect on diameters the drive has not shown."""
    return [
        f"Too few stems were seen from both near and far to tell how much lidar {lidar} widens them: all diameters may "
        f"be off by {100 * report['widening_sigma_m']:.1f} cm or more, which `dbh_sigma_m` includes. "
        "Drive further, or set tracking.beam_divergence_mrad from the data sheet."
        for lidar, report in enumerate(reports)
        if report["widening_sigma_m"] > _DOUBTFUL_M
    ]


def _deviation(terms: Floats, variance: int) -> float:
    """At the quoted range, from a variance's term and its slope, which follows it."""
    return math.sqrt(terms[variance] + terms[variance + 1] * QUOTED_AT_M**2)


def _sum(parts: list[Evidence]) -> Evidence:
    return Evidence(*(np.array(values).sum(axis=0) for values in zip(*parts, strict=True)))


def _widened(evidence: Evidence) -> Evidence:
    """With nothing on one more lidar."""
    return Evidence(np.pad(evidence.matrix, (0, TERMS)), np.pad(evidence.vector, (0, TERMS)))


def _scaled(evidence: Evidence, factor: float) -> Evidence:
    return Evidence(factor * evidence.matrix, factor * evidence.vector)


def _part(lidar: int) -> slice:
    return slice(FIRST_LIDAR + lidar * TERMS, FIRST_LIDAR + (lidar + 1) * TERMS)


def _bounded(matrix: Floats, vector: Floats, least: Floats, most: Floats) -> Floats:
    """The solution, with each term that would leave its bounds held at them."""
    values, free = np.zeros(len(vector)), np.ones(len(vector), bool)
    while True:
        values[free] = np.linalg.solve(matrix[free][:, free], (vector - matrix[:, ~free] @ values[~free])[free])
        outside = (values < least) | (values > most)
        if not outside.any():
            return values
        values, free = np.clip(values, least, most), free & ~outside
