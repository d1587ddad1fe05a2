"""Whether a stem is part of a wall or a fence, and whether it stands among such things or in a stand.

A pillar, a drainpipe, a corner and a strip of wall between two shadows all fit a stem's shape. Seen from above, a ridge
of returns runs on from each of them, with open ground on one side. Foliage is as dense beside any line as on it, a
branch holds few returns, and a twin ends too soon.
"""

import math
from collections.abc import Sequence

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.compiled import kernel, step
from tree_perception.sensors.lidar.sweep import Sweep

_LOW_M, _HIGH_M = 0.5, 2.5  # above the ground: a fence is no higher
_CELL_M = 0.1  # returns are counted in squares of two by two cells
_STEP_M, _STEPS, _ASIDE_M = 0.2, 4, 0.3  # along a ridge from the stem's surface, and to what it is compared with
_EMPTIER = 4.0  # than a ridge, that its open side must be: there may be anything behind a wall
_DIRECTIONS = 48
_MARGIN_M = 3.0  # around the stems' centres, which holds the longest ridge of the thickest
_CHANCE_RETURNS = 5

_CLOSE_M, _AROUND_M = 0.2, 1.0  # outside a stem's surface: up to where returns are its own, and lie around it
_BUILT_SHARE = 0.1  # of the followed shapes, that are plainly walls in a built-up place. In a thicket it is 0.02
_STAND_STEMS = 25  # that stand free around the machine in any stand, whatever else is there

# The columns of a stem's evidence, each summed over its looks: the returns in a square on the strongest ridge that
# leaves it, and in its own fullest square; those close to it and around it, counted only among walls; and the shapes
# that were followed with it, as far as they are plainly walls or stand free.
RIDGE, OWN, CLOSE, AROUND, WALLS, FREE, LOOKS = range(COLUMNS := 7)
WALL_SHARE = 0.13  # the `ridge_shares` from which a stem is more likely a part of a wall than not


def ridge_shares(evidence: Floats) -> Floats:
    """How dense each stem's ridge is against the stem itself."""
    return evidence[:, RIDGE] / (evidence[:, OWN] + _CHANCE_RETURNS)


def built_up(evidence: Floats) -> Mask:
    """Which stems stand in a street or a yard: among walls, and among too few others to be a stand."""
    walls, free, looks = evidence[:, WALLS:].T
    return (walls > _BUILT_SHARE * (walls + free + _CHANCE_RETURNS * looks)) & (free < _STAND_STEMS * looks)


def clutter(evidence: Floats) -> Floats:
    """The returns within a metre of each stem, for each of its own. It is known only for those that are `built_up`."""
    return evidence[:, AROUND] / (evidence[:, CLOSE] + _CHANCE_RETURNS)


def looked_at(evidence: Floats, sweeps: Sequence[tuple[Sweep, Floats]], centres: Floats, radii: Floats) -> Floats:
    """The `evidence` of all followed stems, with one more look. `centres` (n, 2) are in odom.

    Each sweep of the look comes with its returns' heights above the ground.
    """
    if not len(centres):
        return evidence
    corner = centres.min(axis=0) - _MARGIN_M
    counts = np.zeros(((centres.max(axis=0) + _MARGIN_M - corner) / _CELL_M).astype(int), np.uint16)
    for sweep, heights in sweeps:
        _count(sweep.points, heights, sweep.position[:2] - corner, counts)
    evidence, centres, radii = evidence.copy(), centres - corner, np.minimum(radii, _MARGIN_M / 4)
    evidence[:, :CLOSE] += _ridges(counts, centres, radii)
    shares = ridge_shares(evidence)
    evidence[:, WALLS:] += np.array([np.sum(shares > 2 * WALL_SHARE), np.sum(shares < WALL_SHARE), 1])
    built = built_up(evidence)
    evidence[built, CLOSE:WALLS] += _surroundings(counts, centres[built], radii[built])
    return evidence


@kernel
def _count(points: Floats, heights: Floats, origin: Floats, counts: Floats) -> None:
    """The cells at the rim take the returns beyond it."""
    east, north = origin[0], origin[1]
    for n in range(len(points)):
        i = np.uint32(min(max((points[n, 0] + east) / _CELL_M, 0.0), counts.shape[0] - 1.0))
        j = np.uint32(min(max((points[n, 1] + north) / _CELL_M, 0.0), counts.shape[1] - 1.0))
        counts[i, j] += np.uint16((heights[n] > _LOW_M) & (heights[n] < _HIGH_M))


@kernel
def _surroundings(counts: Floats, centres: Floats, radii: Floats) -> Floats:
    """Rows of the returns close to each stem, and of those around it."""
    found = np.zeros((len(centres), 2))
    for k in range(len(centres)):
        x, y, reach = centres[k, 0], centres[k, 1], radii[k] + _AROUND_M
        for i in range(int((x - reach) / _CELL_M), int((x + reach) / _CELL_M) + 1):
            for j in range(int((y - reach) / _CELL_M), int((y + reach) / _CELL_M) + 1):
                outside = math.hypot((i + 0.5) * _CELL_M - x, (j + 0.5) * _CELL_M - y) - radii[k]
                if outside < _AROUND_M:
                    found[k, int(outside > _CLOSE_M)] += counts[i, j]
    return found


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
