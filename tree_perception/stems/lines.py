"""Stem lines: the principal axis of the returns around each stem (Sihvo et al.)."""

import math

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel

_LEAST_RETURNS = 6
_LEAST_UPRIGHT = math.cos(math.radians(30))
_POWER_STEPS = 12

# A line: its centre, its lean in x and y for each metre of height, half its length in height, and the standard
# deviation of the returns' distances from it. From one view, it lies on the near side of its stem.
X, Y, Z, LEAN_X, LEAN_Y, HALF_LENGTH, SPREAD = range(7)


@kernel
def fit_lines(points: Floats, pairs: Ints, count: int) -> Floats:
    """`count` lines through `points` (n, 3 or more), NaN where the returns are few or lie flat.

    `pairs` are of a line and a row of `points`, in order of line.
    """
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
        u, v, w, scale = 0.01, 0.01, 1.0, 1 / (xx + yy + zz)
        for _ in range(_POWER_STEPS):
            u, v, w = scale * u, scale * v, scale * w
            u, v, w = xx * u + xy * v + xz * w, xy * u + yy * v + yz * w, xz * u + yz * v + zz * w
        length = math.sqrt(u * u + v * v + w * w)
        u, v, w = u / length, v / length, w / length
        along = xx * u * u + yy * v * v + zz * w * w + 2 * (xy * u * v + xz * u * w + yz * v * w)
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
