"""Stem-line ICP (Sihvo et al.): points along one set of lines are laid on the nearest along another."""

import math

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.poses import apply, best_rotation, transform, vector_from_rotation
from tree_perception.stems.lines import StemLines

LEAST_LINES = 3
PAIRING_M = 0.5
_SAMPLES = 8  # points along each line
_SETTLED_M, _SETTLED_RAD, _MOST_STEPS = 0.002, 0.0005, 30


def align_lines(moving: StemLines, reference: StemLines) -> tuple[Floats, int] | None:
    """The transform that lays `moving` on `reference`, and how many lines it paired; None if those are too few."""
    ours, theirs = _samples(*moving[:3]), _samples(*reference[:3])
    total = np.eye(4)
    for _ in range(_MOST_STEPS):
        paired, middles, spread = _pair(apply(total, ours), theirs)
        if paired < LEAST_LINES * _SAMPLES * 0.75:
            return None
        turn = best_rotation(spread)
        total = transform(turn, middles[1] - turn @ middles[0]) @ total
        if math.dist(*middles) < _SETTLED_M and math.hypot(*vector_from_rotation(turn)) < _SETTLED_RAD:
            break
    return total, round(paired / _SAMPLES)


@kernel
def _samples(centres: Floats, leans: Floats, half_lengths: Floats) -> Floats:
    points = np.empty((len(centres) * _SAMPLES, 3))
    for n in range(len(points)):
        k = n // _SAMPLES
        rise = half_lengths[k] * (2 * (n % _SAMPLES) / (_SAMPLES - 1) - 1)
        points[n, 0], points[n, 1] = centres[k, 0] + rise * leans[k, 0], centres[k, 1] + rise * leans[k, 1]
        points[n, 2] = centres[k, 2] + rise
    return points


@kernel
def _pair(ours: Floats, theirs: Floats) -> tuple[int, Floats, Floats]:
    """How many of our points have a near one, the middles of both sides' paired points, and their cross-covariance."""
    paired, middles, spread = 0, np.zeros((2, 3)), np.zeros((3, 3))
    for n in range(len(ours)):
        nearest, least = -1, PAIRING_M**2
        for m in range(len(theirs)):
            apart = (ours[n, 0] - theirs[m, 0]) ** 2 + (ours[n, 1] - theirs[m, 1]) ** 2
            if apart < least and (apart := apart + (ours[n, 2] - theirs[m, 2]) ** 2) < least:
                nearest, least = m, apart
        paired += nearest >= 0
        for a in range(3 if nearest >= 0 else 0):
            middles[0, a] += ours[n, a]
            middles[1, a] += theirs[nearest, a]
            for b in range(3):
                spread[a, b] += theirs[nearest, a] * ours[n, b]
    for a in range(3):
        middles[0, a], middles[1, a] = middles[0, a] / paired, middles[1, a] / paired
    for a in range(3):
        for b in range(3):
            spread[a, b] -= paired * middles[1, a] * middles[0, b]
    return paired, middles, spread
