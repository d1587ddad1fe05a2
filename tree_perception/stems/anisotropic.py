"""The anisotropic 3D filter, which keeps the echoes of upright surfaces (Brolly, algorithm 1).

The thesis summary gives the idea, an asymmetric structuring element, and no sizes. Here the element is a slim double
cone: a voxel stays if some straight line through it is nearly all occupied, while the voxels beside it are mostly not.
"""

import math

import numpy as np

from tree_perception.arrays import Floats, Ints, Mask
from tree_perception.compiled import kernel
from tree_perception.geometry.voxels import thinned
from tree_perception.stems.plot import Plot

CELL_SPACINGS = 1.3  # so that a voxel on a surface is seldom empty
STEEPEST_DEG = 18.0  # a stem that leans more is still thick enough to hold such lines
LAYER_CELLS = 2.5
ARM_LAYERS = 5  # above and below
MOST_EMPTY = 1
SIDE_CELLS = 3
MOST_SIDE_SHARE = 0.4  # a wall fills one seventh, foliage near the scanner most


def voxel_size(spacing_m: float, smallest_m: float) -> tuple[float, float, float]:
    """The voxel that suits a point spacing."""
    cell = max(CELL_SPACINGS * spacing_m, smallest_m)
    return cell, cell, LAYER_CELLS * cell


def upright_echoes(
    plot: Plot, echoes: Ints, size_m: tuple[float, float, float], max_lean_deg: float
) -> tuple[Ints, Ints]:
    """One of `echoes` for each voxel, and those of them that the filter keeps.

    The voxels follow the ground, which keeps their grid low on a steep slope.
    """
    planarized = plot.points.take(echoes, axis=0)
    planarized[:, 2] = plot.heights_m[echoes]
    first = thinned(planarized, size_m)
    echoes = echoes[first]
    return echoes, echoes[_upright(planarized.compress(first, axis=0), size_m, max_lean_deg)]


def _upright(points: Floats, size_m: tuple[float, float, float], max_lean_deg: float) -> Mask:
    if not len(points):
        return np.zeros(0, bool)
    paths = _paths(math.tan(math.radians(min(max_lean_deg, STEEPEST_DEG))) * ARM_LAYERS * size_m[2] / size_m[0])
    margin = max(int(np.abs(paths).max()), SIDE_CELLS)
    cells = np.empty((len(points), 3), np.int32)
    for axis, size in enumerate(size_m):
        cells[:, axis] = np.floor(points[:, axis].astype(np.float64) / size)
        cells[:, axis] += margin - cells[:, axis].min()
    rows, columns, layers = (int(cells[:, axis].max()) + margin + 1 for axis in range(3))
    return _filtered(cells, paths, np.zeros((rows, columns, layers // 8 + 1), np.uint8))


def _paths(reach_cells: float) -> Ints:
    """The steps (lines, layers, 3) along every line through the element, the most upright line first."""
    span = range(-int(reach_cells), int(reach_cells) + 1)
    ends = sorted(((x, y) for x in span for y in span if math.hypot(x, y) <= reach_cells), key=lambda e: math.hypot(*e))
    layers = np.array([sign * layer for layer in range(ARM_LAYERS, 0, -1) for sign in (1, -1)])
    return np.rint([np.outer(layers, [x / ARM_LAYERS, y / ARM_LAYERS, 1]) for x, y in ends]).astype(np.int32)


@kernel
def _filtered(cells: Ints, paths: Ints, bits: Ints) -> Mask:
    """`bits` is an empty grid with one bit for each voxel."""
    for n in range(len(cells)):
        bits[cells[n, 0], cells[n, 1], cells[n, 2] >> 3] |= 1 << (cells[n, 2] & 7)
    keep = np.zeros(len(cells), np.bool_)
    for n in range(len(cells)):
        i, j, k = cells[n, 0], cells[n, 1], cells[n, 2]
        for line in range(len(paths)):
            empty = 0
            for step in range(paths.shape[1]):
                layer = k + paths[line, step, 2]
                empty += 1 - (bits[i + paths[line, step, 0], j + paths[line, step, 1], layer >> 3] >> (layer & 7) & 1)
                if empty > MOST_EMPTY:
                    break
            if empty <= MOST_EMPTY:
                keep[n] = True
                break
        if keep[n]:
            beside = 0
            for a in range(i - SIDE_CELLS, i + SIDE_CELLS + 1):
                for b in range(j - SIDE_CELLS, j + SIDE_CELLS + 1):
                    for layer in range(k - 2, k + 3, 2):
                        beside += bits[a, b, layer >> 3] >> (layer & 7) & 1
            keep[n] = beside <= MOST_SIDE_SHARE * 3 * (2 * SIDE_CELLS + 1) ** 2
    return keep
