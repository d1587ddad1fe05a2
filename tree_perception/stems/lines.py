"""Stem lines: the principal axis of the returns around each stem (Sihvo et al.)."""

import math
from typing import NamedTuple

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel

_LEAST_RETURNS = 6
_LEAST_UPRIGHT = math.cos(math.radians(30))
_POWER_STEPS = 12


class StemLines(NamedTuple):
    """From one view, a line lies on the near side of its stem. All is NaN where the returns are few or lie flat."""

    centres: Floats  # (n, 3) m
    leans: Floats  # (n, 2) of x and y for each metre of height
    half_lengths_m: Floats  # (n,) in height
    radial_spreads_m: Floats  # (n,) standard deviation of the returns' distances from the line

    def take(self, which: Ints | Mask) -> "StemLines":
        """Some of the lines."""
        return StemLines(*(column[which] for column in self))


def fit_lines(points: Floats, pairs: Ints, count: int) -> StemLines:
    """`count` lines through `points` (n, 3 or more). `pairs` are of a line and a row of `points`, in order of line."""
    rows = _fit_lines(points, pairs, count)
    return StemLines(rows[:, :3], rows[:, 3:5], rows[:, 5], rows[:, 6])


@kernel
def _fit_lines(points: Floats, pairs: Ints, count: int) -> Floats:
    rows, first = np.full((count, 7), np.nan), 0
    for last in range(1, len(pairs) + 1):
        if last < len(pairs) and pairs[last, 0] == pairs[first, 0]:
            continue
        start, first, n = first, last, last - first
        x = y = z = xx = xy = xz = yy = yz = zz = 0.0
        for k in range(start, last):
            row = pairs[k, 1]
            x, y, z = x + points[row, 0] / n, y + points[row, 1] / n, z + points[row, 2] / n
        for k in range(start, last):
            a, b, c = points[pairs[k, 1], 0] - x, points[pairs[k, 1], 1] - y, points[pairs[k, 1], 2] - z
            xx, xy, xz, yy, yz, zz = xx + a * a, xy + a * b, xz + a * c, yy + b * b, yz + b * c, zz + c * c
        u, v, w, along = 0.01, 0.01, 1.0, 0.0
        for _ in range(_POWER_STEPS):
            u, v, w = xx * u + xy * v + xz * w, xy * u + yy * v + yz * w, xz * u + yz * v + zz * w
            along = math.sqrt(u * u + v * v + w * w)
            u, v, w = u / along, v / along, w / along
        if not (n >= _LEAST_RETURNS and w >= _LEAST_UPRIGHT and along > max(xx, yy)):
            continue
        apart = squared = 0.0
        for k in range(start, last):
            a, b, c = points[pairs[k, 1], 0] - x, points[pairs[k, 1], 1] - y, points[pairs[k, 1], 2] - z
            square = max(a * a + b * b + c * c - (a * u + b * v + c * w) ** 2, 0.0)
            apart, squared = apart + math.sqrt(square) / n, squared + square / n
        line = (x, y, z, u / w, v / w, math.sqrt(3 * zz / n), math.sqrt(max(squared - apart * apart, 0.0)))
        for column in range(7):
            rows[pairs[start, 0], column] = line[column]
    return rows
