"""Whether a stem is part of a wall or a fence.

A pillar, a drainpipe, a corner and a strip of wall between two shadows all fit a stem's shape. Seen from above, a ridge
of returns runs on from each of them, with open ground on one side. Foliage is as dense beside any line as on it, a
branch holds few returns, and a twin ends too soon.
"""

import math
from collections.abc import Sequence

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel, step
from tree_perception.sensors.lidar.sweep import Sweep

_LOW_M, _HIGH_M = 0.5, 2.5  # above the ground: a fence is no higher
_CELL_M = 0.1  # returns are counted in squares of two by two cells
_STEP_M, _STEPS, _ASIDE_M = 0.2, 4, 0.3  # along a ridge from the stem's surface, and to what it is compared with
_EMPTIER = 4.0  # than a ridge, that its open side must be: there may be anything behind a wall
_DIRECTIONS = 48
_MARGIN_M = 3.0  # around the stems' centres, which holds the longest ridge of the thickest
_CHANCE_RETURNS = 5

RIDGE, OWN = range(2)
WALL_SHARE = 0.13  # the `ridge_shares` from which a stem is more likely a part of a wall than not


def ridge_shares(sums: Floats) -> Floats:
    """How dense each stem's ridge is against the stem itself, from the sums of its `ridges`."""
    return sums[:, RIDGE] / (sums[:, OWN] + _CHANCE_RETURNS)


def ridges(sweeps: Sequence[tuple[Sweep, Floats]], centres: Floats, radii: Floats) -> Floats:
    """For each stem, the returns in a square on the strongest ridge that leaves it, and in its own fullest square.

    Each sweep comes with its returns' heights above the ground. `centres` (n, 2) are in odom.
    """
    if not len(centres):
        return np.zeros((0, 2))
    corner = centres.min(axis=0) - _MARGIN_M
    counts = np.zeros(((centres.max(axis=0) + _MARGIN_M - corner) / _CELL_M).astype(int), np.uint16)
    for sweep, heights in sweeps:
        _count(sweep.points, heights, sweep.position[:2] - corner, counts)
    return _ridges(counts, centres - corner, np.minimum(radii, _MARGIN_M / 4))


@kernel
def _count(points: Floats, heights: Floats, origin: Floats, counts: Floats) -> None:
    """The cells at the rim take the returns beyond it."""
    east, north = origin[0], origin[1]
    for n in range(len(points)):
        i = np.uint32(min(max((points[n, 0] + east) / _CELL_M, 0.0), counts.shape[0] - 1.0))
        j = np.uint32(min(max((points[n, 1] + north) / _CELL_M, 0.0), counts.shape[1] - 1.0))
        counts[i, j] += np.uint16((heights[n] > _LOW_M) & (heights[n] < _HIGH_M))


@step
def _square(counts: Floats, x: float, y: float) -> float:
    i, j = int(x / _CELL_M - 0.5), int(y / _CELL_M - 0.5)
    return 1.0 * counts[i, j] + counts[i + 1, j] + counts[i, j + 1] + counts[i + 1, j + 1]


@kernel
def _ridges(counts: Floats, centres: Floats, radii: Floats) -> Floats:
    found = np.zeros((len(centres), 2))
    turns = np.arange(_DIRECTIONS) * math.tau / _DIRECTIONS
    cosines, sines = np.cos(turns), np.sin(turns)
    for k in range(len(centres)):
        x = y = 0.0  # the fullest place on its surface
        for way in range(0, _DIRECTIONS, 3):
            at_x, at_y = centres[k, 0] + radii[k] * cosines[way], centres[k, 1] + radii[k] * sines[way]
            if _square(counts, at_x, at_y) >= found[k, OWN]:
                x, y, found[k, OWN] = at_x, at_y, _square(counts, at_x, at_y)
        for way in range(_DIRECTIONS):
            weakest, aside_x, aside_y = np.inf, -_ASIDE_M * sines[way], _ASIDE_M * cosines[way]
            for steps in range(_STEPS, 0, -1):
                out = radii[k] + steps * _STEP_M
                at_x, at_y = x + out * cosines[way], y + out * sines[way]
                left = _square(counts, at_x + aside_x, at_y + aside_y)
                right = _square(counts, at_x - aside_x, at_y - aside_y)
                weakest = min(weakest, _square(counts, at_x, at_y) - _EMPTIER * min(left, right))
                if weakest <= found[k, RIDGE]:
                    break
            found[k, RIDGE] = max(found[k, RIDGE], weakest)
    return found
