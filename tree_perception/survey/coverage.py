"""The area that a survey covers, and the part of it where the returns are dense enough to show trees."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull, QhullError

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.geometry.voxels import groups, voxel_keys

CELL_M = 1.0
WIDEST_SHADOW_CELLS = 3
WINDOW_CELLS = 9
LEAST_PER_M2 = 25.0  # a static scan reaches far beyond this, and shows only one stem in many there
BESIDE_M = 0.3
LARGEST_RASTER = 50_000_000
LEAST_HULL_PER_M2 = 100.0  # in a sparser cloud, the number of returns in a cell says more than their hull
MOST_EDGE_CELLS = 5000  # in a longer edge, the cells that are too full and too empty even out


@dataclass(frozen=True)
class Coverage:
    """The cells that were scanned. The arrays run alike."""

    centres: Floats  # (n, 2) m
    areas_m2: Floats  # less than a whole cell at the edge
    dense: Mask  # enough to show stems from the ground

    @property
    def scanned_m2(self) -> float:
        return float(self.areas_m2.sum())

    def holds(self, points: Floats) -> Mask:
        """Which of `points` (n, 2 or more) lie in a cell that was scanned."""
        return np.isin(_keys(points), _keys(self.centres))

    def reaches(self, points: Floats) -> Mask:
        """Which of `points` (n, 2 or more) lie in a cell that was scanned, or a stem's width from one."""
        corners = BESIDE_M * np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])
        held = self.holds((points[:, None, :2] + corners).reshape(-1, 2))
        return np.count_nonzero(held.reshape(-1, len(corners)), axis=1) > 0

    def dense_at(self, points: Floats) -> Mask:
        """Which of `points` (n, 2 or more) lie in no faint cell."""
        return ~np.isin(_keys(points), _keys(self.centres[~self.dense]))


def coverage_of(points: Floats) -> Coverage:
    """Cells with a return count, and so do the shadows between them."""
    stride = 1 + min(len(points) // 1_000_000, 7)
    sample = points[::stride, :2]
    _, first, cell_of, counts = np.unique(_keys(sample), return_index=True, return_inverse=True, return_counts=True)
    cells = np.floor(sample[first] / CELL_M).astype(np.int64)
    (rows, xs), (columns, ys) = (_closed_up(column) for column in cells.T)
    if not len(cells) or len(xs) * len(ys) > LARGEST_RASTER:
        return Coverage((cells + 0.5) * CELL_M, np.full(len(cells), CELL_M**2), np.ones(len(cells), bool))
    density = np.zeros((len(xs), len(ys)), np.float32)
    density[rows, columns] = counts * stride / CELL_M**2
    scanned = ndimage.binary_closing(density > 0, np.ones((WIDEST_SHADOW_CELLS,) * 2))
    share = ndimage.uniform_filter(scanned, WINDOW_CELLS, np.float32)
    dense = ndimage.uniform_filter(density, WINDOW_CELLS) >= LEAST_PER_M2 * share

    areas, inner = scanned * CELL_M**2, ndimage.binary_erosion(scanned, np.ones((3, 3)))
    at_edge = np.flatnonzero(~inner[rows, columns][cell_of])
    areas[scanned & ~inner] /= 2
    if inner.any() and 0 < (usual := density[inner].mean()) < LEAST_HULL_PER_M2:
        areas[scanned & ~inner] = np.minimum(density[scanned & ~inner] / usual, 2) * CELL_M**2
    elif (scanned & ~inner).sum() <= MOST_EDGE_CELLS:
        for members in groups(cell_of[at_edge]):
            k = cell_of[at_edge[members[0]]]
            around = inner[rows[k] - 1 : rows[k] + 2, columns[k] - 1 : columns[k] + 2]
            areas[rows[k], columns[k]] = _edge_area_m2(sample[at_edge[members]] - cells[k] * CELL_M, around)
    i, j = np.nonzero(scanned)
    return Coverage((np.column_stack([xs[i], ys[j]]) + 0.5) * CELL_M, areas[scanned], dense[scanned])


def _closed_up(cells: Ints) -> tuple[Ints, Ints]:
    """Places on an axis whose long empty stretches are shortened, and the cell that each place stands for."""
    margin = WINDOW_CELLS // 2 + 1
    axis = np.unique(np.unique(cells)[:, None] + np.arange(-margin, margin + 1))
    return np.searchsorted(axis, cells), axis


def _edge_area_m2(xy: Floats, inner_around: Mask) -> float:
    """The hull of a cell's returns (n, 2), and of the corners that it shares with cells inside the survey."""
    corners = [(i * CELL_M, j * CELL_M) for i, j in np.ndindex(2, 2) if inner_around[i : i + 2, j : j + 2].any()]
    try:
        return float(ConvexHull(np.vstack([xy, *corners])).volume)
    except QhullError:
        return 0.0


def _keys(points: Floats) -> Ints:
    return voxel_keys(np.column_stack([points[:, :2], np.zeros(len(points), points.dtype)]), CELL_M)
