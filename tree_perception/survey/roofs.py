"""The returns of buildings, in a flight that does not classify them.

A roof is a plane that stops every beam, whereas beams end at any depth in a crown. Walls, eaves and chimneys are on no
such plane, so all that lies close around a roof, and not far above it, goes with it.
"""

import math

import numpy as np
from scipy import ndimage

from tree_perception.core.arrays import Floats, Mask
from tree_perception.ground.cells import plan_bounds
from tree_perception.survey.lattice import Lattice

FINEST_CELL_M, CELL_SPACINGS = 0.5, 1.1
WINDOW, LEAST_RETURNS = 3, 7  # cells across a patch, and the returns that it takes to judge it
MOST_PER_M2 = 40.0  # more returns show a plane no better
LOWEST_ROOF_M = 2.0
SMOOTH_M, STEEPEST_DEG = 0.09, 60.0  # RMS from a plane. The flank of a slim spruce is steeper, and may be as smooth.
LEAST_PATCHES = 4  # that touch: a few returns of foliage lie on a plane by chance
AROUND_M, ABOVE_M = 3.0, 3.0  # beyond a roof's patches, and over the highest of them nearby
MOST_CELLS = 8_000_000


def of_buildings(points: Floats, heights_m: Floats, per_m2: float) -> Mask:
    """Which of a flight's `points` (n, 3) are of buildings. They include the ground, and are `heights_m` above it."""
    low, high = plan_bounds(points)
    cell_m = max(FINEST_CELL_M, CELL_SPACINGS * per_m2**-0.5, math.sqrt(np.prod(high - low) / MOST_CELLS))
    lattice, sample = Lattice.over(points, cell_m), slice(None, None, math.ceil(per_m2 / MOST_PER_M2))
    roofs_z = _roofs_z(points[sample].astype(np.float64), heights_m[sample], lattice)
    if np.isinf(roofs_z).all():
        return np.zeros(len(points), np.bool_)
    reach = WINDOW / 2 + AROUND_M / cell_m
    steps = np.arange(-int(reach), int(reach) + 1)
    highest_z = ndimage.maximum_filter(roofs_z, footprint=np.hypot(steps[:, None], steps) <= reach)
    return points[:, 2] < highest_z.ravel()[lattice.cells(points)] + ABOVE_M


def _roofs_z(points: Floats, heights_m: Floats, lattice: Lattice) -> Floats:
    """A raster of the mean z of the patch around each cell, and minus infinity where that is no roof."""
    cells, shape = lattice.cells(points), lattice.shape

    def sums(values: Floats | Mask | None) -> Floats:
        in_cells = np.bincount(cells, values, math.prod(shape)).reshape(shape).astype(np.float64)
        return ndimage.uniform_filter(in_cells, WINDOW, mode="constant") * WINDOW**2

    counts = sums(None).round()
    judged = (counts >= LEAST_RETURNS) & (sums(heights_m < LOWEST_ROOF_M) < 0.5)
    count, middle = counts[judged], points.mean(axis=0)
    offsets = points - middle
    means = [sums(column)[judged] / count for column in offsets.T]
    xx, xy, yy, xz, yz, zz = (
        sums(offsets[:, a] * offsets[:, b])[judged] / count - means[a] * means[b]
        for a, b in ((0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2))
    )
    spread = np.maximum(xx * yy - xy * xy, 1e-9)
    along_x, along_y = (xz * yy - yz * xy) / spread, (yz * xx - xz * xy) / spread
    steepness = along_x**2 + along_y**2
    variances = (zz - along_x * xz - along_y * yz) / (1 + steepness) * count / (count - 3)

    planar = np.zeros(shape, np.bool_)
    planar[judged] = (variances <= SMOOTH_M**2) & (steepness <= math.tan(math.radians(STEEPEST_DEG)) ** 2)
    regions = ndimage.label(planar, np.ones((3, 3)))[0]
    roofs_z = np.full(shape, -np.inf)
    roofs_z[judged] = means[2] + middle[2]
    return np.where(planar & (np.bincount(regions.ravel())[regions] >= LEAST_PATCHES), roofs_z, -np.inf)
