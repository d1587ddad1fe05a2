"""The area that a survey covers, and the part of it where the returns are dense enough to show stems."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.geometry.voxels import voxel_keys

CELL_M = 1.0
WIDEST_SHADOW_CELLS = 3
WINDOW_CELLS = 9
LEAST_PER_M2 = 25.0  # a static scan reaches far beyond this, and shows only one stem in many there
LARGEST_RASTER = 50_000_000


@dataclass(frozen=True)
class Coverage:
    scanned_m2: float
    seen_m2: float  # what the stand figures are taken over
    faint_cells: Ints  # keys of the cells that have returns, but lie outside that

    def sees(self, points: Floats) -> Mask:
        """Which of `points` (n, 3) lie in the area that was seen."""
        return ~np.isin(_keys(points), self.faint_cells)


def coverage_of(points: Floats) -> Coverage:
    """Cells with a return count, and so do the shadows between them."""
    stride = 1 + min(len(points) // 1_000_000, 7)
    sample = points[::stride]
    keys, first, counts = np.unique(_keys(sample), return_index=True, return_counts=True)
    if not len(keys):
        return Coverage(0.0, 0.0, keys)
    cells = np.floor(sample[first, :2] / CELL_M).astype(np.int64)
    for column in cells.T:  # long empty stretches are shortened, so that the raster stays small
        values, places = np.unique(column, return_inverse=True)
        column[:] = np.cumsum(np.minimum(np.diff(values, prepend=values[0] - WINDOW_CELLS), WINDOW_CELLS))[places]
    if np.prod(cells.max(axis=0)) > LARGEST_RASTER:
        return Coverage(len(keys) * CELL_M**2, len(keys) * CELL_M**2, keys[:0])
    density = np.zeros(cells.max(axis=0) + WINDOW_CELLS, np.float32)
    density[tuple(cells.T)] = counts * stride / CELL_M**2
    scanned = ndimage.binary_closing(density > 0, np.ones((WIDEST_SHADOW_CELLS,) * 2))
    share = ndimage.uniform_filter(scanned, WINDOW_CELLS, np.float32)
    seen = scanned & (ndimage.uniform_filter(density, WINDOW_CELLS) >= LEAST_PER_M2 * share)
    return Coverage(float(scanned.sum()) * CELL_M**2, float(seen.sum()) * CELL_M**2, keys[~seen[tuple(cells.T)]])


def _keys(points: Floats) -> Ints:
    return voxel_keys(points * np.array([1, 1, 0], np.float32), CELL_M)
