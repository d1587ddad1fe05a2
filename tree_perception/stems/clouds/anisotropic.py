"""The anisotropic 3D filter, which keeps the returns of upright surfaces (Brolly, algorithm 1).

The thesis summary gives the idea, an asymmetric structuring element, and no sizes. Here the element is a slim double
cone: a voxel stays if some straight line through it is nearly all occupied, while the voxels beside it are mostly not.
"""

import itertools
import math

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel, step
from tree_perception.core.geometry.voxels import thinned
from tree_perception.stems.clouds.plot import Plot

CELL_SPACINGS = 1.3  # so that a voxel on a surface is seldom empty
STEEPEST_DEG = 18.0  # a stem that leans more is still thick enough to hold such lines
LAYER_CELLS = 2.5
ARM_LAYERS = 5  # above and below
MOST_EMPTY = 1
SIDE_CELLS = 3
MOST_SIDE_SHARE = 0.4  # a wall fills one seventh, foliage near the scanner most
_FIRST_LOOK = 3  # steps after which most lines are given up; a test at every step is slower


def voxel_size(spacing_m: float, smallest_m: float) -> tuple[float, float, float]:
    """The voxel that suits a point spacing."""
    cell = max(CELL_SPACINGS * spacing_m, smallest_m)
    return cell, cell, LAYER_CELLS * cell


def upright_returns(
    plot: Plot, returns: Ints, size_m: tuple[float, float, float], max_lean_deg: float
) -> tuple[Ints, Ints]:
    """One of `returns` for each voxel, and those of them that the filter keeps.

    The voxels follow the ground, which keeps their grid low on a steep slope.
    """
    planarized = plot.points.take(returns, axis=0)
    planarized[:, 2] = plot.heights_m[returns]
    first = thinned(planarized, size_m)
    returns = returns[first]
    return returns, returns[_upright(planarized.compress(first, axis=0), size_m, max_lean_deg)]


def _upright(points: Floats, size_m: tuple[float, float, float], max_lean_deg: float) -> Mask:
    if not len(points):
        return np.zeros(0, bool)
    paths = _paths(math.tan(math.radians(min(max_lean_deg, STEEPEST_DEG))) * ARM_LAYERS * size_m[2] / size_m[0])
    margin = max(int(np.abs(paths).max()), SIDE_CELLS)
    places, strides, size = np.zeros(len(points), np.int64), np.zeros(3, np.int64), 1
    for axis in (2, 1, 0):
        cells = np.floor(points[:, axis].astype(np.float64) / size_m[axis]).astype(np.int64)
        places += (cells + (margin - cells.min())) * size
        strides[axis], size = size, size * (int(np.ptp(cells)) + 2 * margin + 1)
    across = range(-SIDE_CELLS, SIDE_CELLS + 1)
    sides = np.array(list(itertools.product(across, across, (-2, 0, 2))))
    return _filtered(places, paths @ strides, sides @ strides, np.zeros(size // 8 + 1, np.uint8))


def _paths(reach_cells: float) -> Ints:
    """The steps (lines, layers, 3) along every line through the element, the most upright line first."""
    span = range(-int(reach_cells), int(reach_cells) + 1)
    ends = sorted(((x, y) for x in span for y in span if math.hypot(x, y) <= reach_cells), key=lambda e: math.hypot(*e))
    layers = np.array([sign * layer for layer in range(ARM_LAYERS, 0, -1) for sign in (1, -1)])
    return np.rint([np.outer(layers, [x / ARM_LAYERS, y / ARM_LAYERS, 1]) for x, y in ends]).astype(np.int32)


@step
def _occupied(bits: Ints, place: int) -> int:
    return int(bits[np.uint64(place >> 3)] >> (place & 7) & 1)


@kernel
def _filtered(places: Ints, paths: Ints, sides: Ints, bits: Ints) -> Mask:
    """`bits` is an empty, flattened grid with one bit for each voxel. The others are places and steps in it."""
    for place in places:
        bits[place >> 3] |= 1 << (place & 7)
    keep = np.zeros(len(places), np.bool_)
    for n, place in enumerate(places):
        for line in range(len(paths)):
            empty = 0
            for k in range(2 * ARM_LAYERS):
                empty += 1 - _occupied(bits, place + paths[line, k])
                if k == _FIRST_LOOK and empty > MOST_EMPTY:
                    break
            if empty <= MOST_EMPTY:
                beside = 0
                for side in sides:
                    beside += _occupied(bits, place + side)
                keep[n] = beside <= MOST_SIDE_SHARE * len(sides)
                break
    return keep
