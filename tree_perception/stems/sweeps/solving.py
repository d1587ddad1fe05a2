"""What is expected of a stem's sections, and the step that its returns make from there."""

from functools import cache
from typing import NamedTuple

import numpy as np

from tree_perception.core.algebra import eliminate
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

    steps, rest = _solve(sums.normal, sums.slope, *information, usual - terms)
    own, by_beams = TERMS - RADIUS, -steps[:, :-1].transpose(0, 2, 1)
    oval_variance = rest[:, SECTIONS, SECTIONS] + rest[:, SECTIONS + 1, SECTIONS + 1]
    oval_seen, covariance = 2 - oval_variance / (WORTH * uneven), rest[:, :SECTIONS, :SECTIONS] / WORTH
    frayed_seen = 1 - rest[:, FRAYED - RADIUS, FRAYED - RADIUS] / (WORTH * variances[:, FRAYED])
    return Solution(
        steps[:, -1], by_beams, covariance, oval_seen, frayed_seen, rest[:, own:, own:-1], rest[:, own:, -1]
    )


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
) -> tuple[Floats, Floats]:
    """For each stem, its terms' solutions for each beam value's column and for the slope; and what `eliminate` leaves
    of the equations from RADIUS on. The axis, whose covariance is not needed, goes by the cheaper way of Gauss.
    """
    count, size = slope.shape
    steps, rests = np.empty((count, size - TERMS + 1, TERMS)), np.empty((count, size - RADIUS, size - RADIUS + 1))
    system = np.empty((size, size + 1))
    for s in range(count):
        _with_priors(normal[s], slope[s], of_axis, of_radii[s], of_others[s], to_usual[s], system)
        _clear_axis(system, rests[s])
        for k in range(TERMS - RADIUS):
            eliminate(rests[s], k)
        for column in range(size - TERMS + 1):
            _substitute(system, rests[s], TERMS + column, steps[s, column])
    return steps, rests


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
def _clear_axis(system: Floats, rest: Floats) -> None:
    """Only the upper triangle is kept up. A section without returns has zeros there, which are passed over."""
    for k in range(RADIUS):
        for a in range(k + 1, len(system)):
            if system[k, a]:
                factor, pivots, row = system[k, a] / system[k, k], system[k, a:], system[a, a:]
                for b in range(len(row)):
                    row[b] -= factor * pivots[b]
    for a in range(rest.shape[0]):
        for b in range(rest.shape[1]):
            rest[a, b] = system[RADIUS + min(a, b), RADIUS + max(a, b)]


@step
def _substitute(system: Floats, rest: Floats, column: int, solution: Floats) -> None:
    for a in range(RADIUS, TERMS):
        solution[a] = rest[a - RADIUS, column - RADIUS]
    for a in range(RADIUS - 1, -1, -1):
        left, row, known = system[a, column], system[a, a + 1 : TERMS], solution[a + 1 :]
        for b in range(len(known)):
            left -= row[b] * known[b]
        solution[a] = left / system[a, a]
