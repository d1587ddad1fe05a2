"""Trees that show only as crowns from above: the summits of the canopy, and the crown around each."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.geometry.voxels import groups, thinned, voxel_keys
from tree_perception.stems.clouds.crowns import voxel_m
from tree_perception.stems.clouds.plot import Plot
from tree_perception.stems.clouds.tracing import Stem

# Distances are in cells, and a cell is as wide as the returns lie apart, but no finer than the tufts of a crown.
FINEST_CELL_M = 0.25
RETURN_CELLS, GAP_CELLS, SMOOTHING_CELLS = 1.5, 2.0, 1.0
WINDOW_M, LEAST_WINDOW_CELLS = 0.75, 2.0  # a summit is the highest within this
LOWEST_TREE_M = 4.0
CROWN_FROM, CROWN_REACH = 0.45, 0.3  # of a tree's height: the lowest of its crown, and the furthest from its top
SMALLEST_CROWN_M2 = 1.0
BESIDE_STEM_M, BESIDE_STEM = 2.0, 0.2  # a summit this near a stem, or this share of its height, is that stem's
ROOF_VOXEL_M = 0.2  # closer returns would lie on a plane wherever they are
LEAST_RETURNS = 8  # of a crown: a wire or a lamp has fewer
ROOF_M, ROOF_SHARE, ROOF_CELLS = (
    0.03,
    0.25,
    10.0,
)  # RMS from a plane of the returns around a summit: no crown is as smooth


@dataclass(frozen=True)
class Top:
    """A tree's summit and crown."""

    foot: Floats  # (3,) m, the ground below the summit
    height_m: float
    area_m2: float
    voxels: Ints  # the keys of its crown's, for the size that `voxel_m` gives


def find_tops(plot: Plot, stems: list[Stem]) -> list[Top]:
    """The summits of the canopy that belong to none of `stems`."""
    if not len(plot.points) or plot.heights_m.max() < LOWEST_TREE_M:
        return []
    cell_m = max(FINEST_CELL_M, math.floor(plot.profile.density_per_m2**-0.5 / 0.05) * 0.05)
    cells = np.floor(plot.points[:, :2].astype(np.float64) / cell_m).astype(np.int64)
    corner = cells.min(axis=0) - 8
    cells -= corner
    canopy, ground = _surfaces(plot, cells)
    # True z, since heights above a slope would move a round crown's summit downhill.
    smooth = ndimage.gaussian_filter(canopy + ground, SMOOTHING_CELLS)
    highest = smooth == ndimage.maximum_filter(smooth, footprint=_disc(max(WINDOW_M / cell_m, LEAST_WINDOW_CELLS)))
    labels = ndimage.label(highest & (canopy >= LOWEST_TREE_M), np.ones((3, 3)))[0]
    summits = np.argwhere(labels)[np.unique(labels[labels > 0], return_index=True)[1]]
    if not len(summits):
        return []
    heights = ndimage.maximum_filter(canopy, 3)[tuple(summits.T)]
    owners = _crowns(ndimage.grey_erosion(canopy, footprint=_disc(1)), summits, heights, cell_m)
    areas = np.bincount(owners.ravel(), minlength=len(summits) + 1)[1:] * cell_m**2
    feet = np.column_stack([(summits + corner + 0.5) * cell_m, ground[tuple(summits.T)]])
    wanted = (areas >= SMALLEST_CROWN_M2) & ~_of_stems(feet, heights, stems)

    owner_of, tops = owners[tuple(cells.T)], []
    for members in groups(owner_of):
        k = owner_of[members[0]] - 1
        crown = plot.points[members[plot.heights_m[members] >= CROWN_FROM * heights[k]]]
        if k >= 0 and wanted[k] and len(crown) >= LEAST_RETURNS and not _is_roof(plot, feet[k], ROOF_CELLS * cell_m):
            voxels = np.unique(voxel_keys(crown, voxel_m(plot.spacing_m)))
            tops.append(Top(feet[k], float(heights[k]), float(areas[k]), voxels))
    return tops


def _surfaces(plot: Plot, cells: Ints) -> tuple[Floats, Floats]:
    """Rasters of the canopy's height, without the holes between returns and between branches, and of the ground's z."""
    canopy = np.zeros(cells.max(axis=0) + 9, np.float32)
    ground = np.full(canopy.shape, np.nan, np.float32)
    np.maximum.at(canopy, tuple(cells.T), plot.heights_m)
    ground[tuple(cells.T)] = plot.points[:, 2] - plot.heights_m
    nearest = ndimage.distance_transform_edt(np.isnan(ground), return_distances=False, return_indices=True)
    canopy = ndimage.grey_dilation(canopy, footprint=_disc(RETURN_CELLS))
    return ndimage.grey_closing(canopy, footprint=_disc(GAP_CELLS)), ground[tuple(nearest)]


def _crowns(canopy: Floats, summits: Ints, heights_m: Floats, cell_m: float) -> Ints:
    """A raster of each cell's summit, numbered from 1: of the nearest few, the one nearest for its height."""
    cells = np.argwhere(canopy >= CROWN_FROM * LOWEST_TREE_M)
    distances, near = cKDTree(summits).query(cells, np.arange(min(4, len(summits))) + 1)
    shares, levels = distances * cell_m / heights_m[near], canopy[tuple(cells.T)][:, None] / heights_m[near]
    shares[(levels < CROWN_FROM) | (levels > 1.1)] = np.inf
    owners = np.zeros(canopy.shape, np.int64)
    best = near[np.arange(len(near)), shares.argmin(axis=1)]
    owners[tuple(cells.T)] = np.where(shares.min(axis=1) <= CROWN_REACH, best + 1, 0)
    return owners


def _of_stems(feet: Floats, heights_m: Floats, stems: list[Stem]) -> Mask:
    taken = np.zeros(len(feet), bool)
    for stem in stems:
        for share in (0.0, 1.0):  # a leaning stem may bend upright again
            apart = np.linalg.norm(stem.at(feet[:, 2] + share * heights_m)[:, :2] - feet[:, :2], axis=1)
            taken |= apart <= np.maximum(BESIDE_STEM_M, BESIDE_STEM * heights_m)
    return taken


def _is_roof(plot: Plot, foot: Floats, reach_m: float) -> bool:
    """Whether many of the returns around a summit lie on planes, as on a roof and on either side of its ridge."""
    near = plot.points[plot.around(foot[0], foot[1], reach_m, foot[2] + LOWEST_TREE_M / 2)].astype(np.float64)
    near = near[thinned(near, ROOF_VOXEL_M)]
    if len(near) < 16:
        return False
    patches = near[cKDTree(near[:, :2]).query(near[:: 1 + len(near) // 100, :2], 8)[1]]
    patches -= patches.mean(axis=1, keepdims=True)
    thinnest = np.linalg.eigvalsh(patches.transpose(0, 2, 1) @ patches / 8)[:, 0]
    return bool(np.mean(thinnest <= ROOF_M**2) >= ROOF_SHARE)


def _disc(radius_cells: float) -> Mask:
    steps = np.arange(-int(radius_cells), int(radius_cells) + 1)
    return np.hypot(steps[:, None], steps) <= radius_cells
