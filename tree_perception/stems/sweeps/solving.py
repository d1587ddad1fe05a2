"""What is expected of a stem's sections, and the step that its returns make from there."""

from functools import cache
from typing import NamedTuple

import numpy as np

from tree_perception.core.algebra import LANES, ROW_GROUP, subtract_rows, whole_vectors
from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel, step
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.stems import shape
from tree_perception.stems.sweeps.likelihood import (
    BULGE,
    DEPTH,
    FRAYED,
    HEIGHTS_M,
    OUTLINE,
    OVAL_C,
    OVAL_S,
    OWN_SWAY,
    RADIUS,
    ROUGH,
    SECTIONS,
    TERMS,
    Sums,
    X,
)
from tree_perception.stems.taper import usual_taper

AT_BREAST = np.array([np.interp(BREAST_HEIGHT_M, HEIGHTS_M, section) for section in np.eye(SECTIONS)])
RADII = slice(RADIUS, RADIUS + SECTIONS)
WORTH = 0.9  # of a return against an independent one: those of one sweep share the pose's error

_CROOK_M, _CROOK_LENGTH_M = 0.008, 1.0  # of the axis about a smooth bend, in ten scanned stems
_OUTLINE_M, _DEPTH_M = 0.0015, 0.03  # the latter as dark and bright bark are timed differently
_ROUGH_M = 0.007
_LOBES, _BULGING = 0.9, 3.0  # of the ovality: how much finer unevenness moves the outline, and bends the front
_LEAST_SWAY = 1e-11
_INVERTED = TERMS - RADIUS  # the covariance of the axis is not needed
_SIZE_STEP = 1.2  # stems of about the same radius share a prior


class Solution(NamedTuple):
    """For each stem. Its own terms are eliminated, which leaves its evidence on the beams (a Schur complement)."""

    change: Floats  # (TERMS,) if the beams stay as they are
    by_beams: Floats  # (TERMS, values): and its slopes by theirs
    covariance: Floats  # of the sections' radii, if the beams were known
    oval_seen: Floats  # how many of the ovality's two terms the returns have shown
    frayed_seen: Floats  # and how much of FRAYED, from 0 to 1
    matrix: Floats  # normal equations for a step of the beams' values
    slope: Floats


def axis_at_breast(terms: Floats) -> Floats:
    """Where the axes are at breast height, (n, 2), from the stems' feet."""
    return terms[:, X:RADIUS].reshape(-1, 2, SECTIONS) @ AT_BREAST


def solve(sums: Sums, terms: Floats, ridges_m: Floats, ovality: float, fraying: float, sway: float) -> Solution:
    """One step from `terms`. `ridges_m` is how much each stem's bark is expected to widen its outline."""
    radii = terms[:, RADII] @ AT_BREAST
    sizes, size_of = np.unique(np.round(np.log(radii) / np.log(_SIZE_STEP)), return_inverse=True)
    of_radii, usual_radii = (np.array(part) for part in zip(*map(_radii_prior, sizes.tolist()), strict=True))
    usual, variances = np.zeros_like(terms), np.ones_like(terms)
    usual[:, X:RADIUS] = np.repeat(axis_at_breast(terms), SECTIONS, axis=1)
    usual[:, RADII], usual[:, OUTLINE] = usual_radii[size_of], ridges_m
    variances[:, OVAL_C] = variances[:, OVAL_S] = uneven = (ovality * radii) ** 2
    variances[:, BULGE], variances[:, DEPTH] = _BULGING**2 * uneven, _DEPTH_M**2
    variances[:, OUTLINE] = _OUTLINE_M**2 + (ridges_m / 2) ** 2 + _LOBES**2 * uneven
    variances[:, OWN_SWAY] = sway**2 + _LEAST_SWAY**2  # a stem in shelter, or seen along the wind, shows none
    for term, deviation in ((ROUGH, _ROUGH_M**2), (FRAYED, fraying)):
        smooth = (terms[:, term] == 0) & (sums.slope[:, term] <= 0)  # it would go below zero
        variances[:, term] = np.where(smooth, 1e-6, 1) * deviation**2
    information = _axis_prior() / WORTH, of_radii[size_of] / WORTH, 1 / (WORTH * variances)

    steps, inverse, rest = _solve(sums.normal, sums.slope, *information, usual - terms)
    left = inverse.diagonal(axis1=1, axis2=2) / (WORTH * variances[:, RADIUS:])  # of each prior's variance
    oval_seen, frayed_seen = 2 - left[:, OVAL_C - RADIUS] - left[:, OVAL_S - RADIUS], 1 - left[:, FRAYED - RADIUS]
    covariance = inverse[:, :SECTIONS, :SECTIONS] / WORTH
    return Solution(steps[..., -1], -steps[..., :-1], covariance, oval_seen, frayed_seen, rest[..., :-1], rest[..., -1])


@cache
def _axis_prior() -> Floats:
    """The information on the sections' x, or y: a lean, a bend, and crooks about that."""
    t = HEIGHTS_M - shape.PIVOT_M
    apart = np.abs(t[:, None] - t) / _CROOK_LENGTH_M
    smooth = 1 + np.outer(t, t) * shape.LEAN**2 + np.outer(t * t, t * t) * shape.BEND**2
    return np.linalg.inv(smooth + _CROOK_M**2 * (1 + apart) * np.exp(-apart))


@cache
def _radii_prior(size: float) -> tuple[Floats, Floats]:
    """The information on the sections' radii, and their mean."""
    radius = _SIZE_STEP**size
    shares, spread = usual_taper(HEIGHTS_M, 2 * radius)
    return np.linalg.inv(radius**2 * (spread + np.outer(shares, shares))), radius * shares


@kernel
def _solve(
    normal: Floats, slope: Floats, of_axis: Floats, of_radii: Floats, of_others: Floats, to_usual: Floats
) -> tuple[Floats, Floats, Floats]:
    """For each stem: its terms' solutions for each beam value's column and for the slope, the inverse for the terms
    from RADIUS on, and what is left of the beams' equations.
    """
    count, size = slope.shape
    values = size - TERMS
    steps, rests = np.empty((count, TERMS, values + 1)), np.empty((count, values, values + 1))
    inverses, factors = np.empty((count, _INVERTED, _INVERTED)), np.zeros(TERMS + ROW_GROUP)
    system, pivots = np.zeros((size, whole_vectors(size + 1))), np.empty(TERMS)
    solved = np.zeros((TERMS, whole_vectors(_INVERTED) + whole_vectors(values + 1)))
    for s in range(count):
        _with_priors(normal[s], slope[s], of_axis, of_radii[s], of_others[s], to_usual[s], system)
        _triangulate(system, pivots, factors)
        _substitute(system, pivots, factors, solved)
        for a in range(TERMS):
            for b in range(values + 1):
                steps[s, a, b] = solved[a, whole_vectors(_INVERTED) + b]
        for a in range(_INVERTED):
            for b in range(_INVERTED):
                inverses[s, a, b] = solved[RADIUS + a, b]
        for a in range(values):
            for b in range(values + 1):
                rests[s, a, b] = system[TERMS + min(a, b), TERMS + max(a, b)]
    return steps, inverses, rests


@step
def _with_priors(
    normal: Floats,
    slope: Floats,
    of_axis: Floats,
    of_radii: Floats,
    of_others: Floats,
    to_usual: Floats,
    system: Floats,
) -> None:
    size = len(slope)
    for a in range(size):
        for b in range(size):
            system[a, b] = normal[a, b]
        system[a, size] = slope[a]
    for a in range(OVAL_C):
        row, first = a % SECTIONS, a - a % SECTIONS
        for b in range(SECTIONS):
            information = of_axis[row, b] if a < RADIUS else of_radii[row, b]
            system[a, first + b] += information
            system[a, size] += information * to_usual[first + b]
    for a in range(OVAL_C, TERMS):
        system[a, a] += of_others[a]
        system[a, size] += of_others[a] * to_usual[a]


@step
def _triangulate(system: Floats, pivots: Floats, factors: Floats) -> None:
    """Gauss's elimination of the stem's terms, row by row. Only the upper triangle means anything afterwards.

    `pivots` gets the inverses of their diagonal.
    """
    for a in range(len(system)):
        above = min(a, TERMS)
        for k in range(above):
            factors[k] = system[k, a] * pivots[k]
        subtract_rows(system, a, 0, above, factors, a - a % LANES)
        if a < TERMS:
            pivots[a] = 1 / system[a, a]


@step
def _substitute(system: Floats, pivots: Floats, factors: Floats, solved: Floats) -> None:
    """Fill a row of `solved` for each term: its part of the inverse (by Takahashi's equations), and its solutions."""
    first = whole_vectors(_INVERTED)
    for a in range(TERMS - 1, -1, -1):
        for b in range(first):
            solved[a, b] = 0.0
        for b in range(len(system) + 1 - TERMS):
            solved[a, first + b] = system[a, TERMS + b] * pivots[a]
        for k in range(a + 1, TERMS):
            factors[k] = system[a, k] * pivots[a]
        subtract_rows(solved, a, a + 1, TERMS, factors, first if a < RADIUS else 0)
        if a >= RADIUS:
            own = pivots[a]
            for k in range(a + 1, TERMS):
                solved[k, a - RADIUS] = solved[a, k - RADIUS]
                own -= factors[k] * solved[a, k - RADIUS]
            solved[a, a - RADIUS] = own
