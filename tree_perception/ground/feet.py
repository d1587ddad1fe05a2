"""Clouds without ground: telling them from others, and finding the feet of their stems."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.geometry.delaunay import Triangulation
from tree_perception.core.geometry.voxels import clusters, thinned
from tree_perception.ground.cells import cell_floors
from tree_perception.ground.tin import Tin

_CELL_M = 0.5
_GRADIENT, _ROUGHNESS_M = 1.0, 0.3  # what rises more steeply from another cell hangs in the air
_WIDEST_FOOT_CELLS = 36
_LEAST_SHARE = 0.5  # of the low cells that must be feet
_VOXEL_M, _NEAR_M, _LEAST_NEIGHBOURS = 0.08, 0.4, 5
_STEM_REACH_M, _STEM_LAYERS_M = 0.75, (0.3, 0.8, 1.3, 1.8, 2.3)  # above a foot, each layer holds a return
_ON_SHEET_M, _OVER_SHEET_M = (-0.15, 0.45), (0.9, 1.5)  # two layers of one thickness
_FINE_CELL_M, _COARSE_CELL_M = 0.25, 1.0
_CONTRAST, _CONTRAST_IF_WIDE = 3.0, 1.5  # the room that the first takes up, over that of the second
_THIN_COVER, _WIDE_COVER = 0.35, 0.7  # shares of the cloud's plan
_ROUGHEST_M = 0.12
_MOST_JUDGED = 2_000_000


def stem_feet(points: Floats) -> Floats | None:
    """The lowest return (n, 3) of each stem, if the cloud's underside is stems and no surface. Otherwise None."""
    cells = cell_floors(points, _CELL_M, (_STEM_LAYERS_M[-1], np.inf))
    lone = (cells.counts[:, 0] == 1) & (points[cells.lowest, 2] == points[:, 2].min())  # a stray from below
    floors = points[cells.lowest[~lone | lone.all()]].astype(np.float64)
    low = floors[~overhanging(floors, _GRADIENT)]
    small = [island for island in clusters(low * (1, 1, 0), _CELL_M) if len(island) <= _WIDEST_FOOT_CELLS]
    sizes = np.array([len(island) for island in small])
    if not small or sizes.sum() < _LEAST_SHARE * len(low):
        return None
    feet = low[[island[low[island, 2].argmin()] for island in small]]
    rooted = _have_stems(feet, points[thinned(points, _VOXEL_M)])
    return feet[rooted] if sizes[rooted].sum() >= _LEAST_SHARE * len(low) else None


def is_sheet(surface: Tin, points: Floats) -> bool:
    """Whether the lowest `surface` of a cloud is ground, and not where undergrowth, stems or crowns were cut off.

    Ground is a sheet: it takes up far more room than the layer above it, or more and lies under most of the cloud.
    A few low returns from foliage pass that too, so a surface that rests on few must also be smooth.
    """
    points = points[:: 1 + len(points) // _MOST_JUDGED]
    heights_m = points[:, 2] - surface.heights(points)
    on, over = (points[(heights_m > low) & (heights_m < high)] for low, high in (_ON_SHEET_M, _OVER_SHEET_M))
    contrast = _cells(on, _FINE_CELL_M) / max(_cells(over, _FINE_CELL_M), 0.1)
    cover = _cells(on, _COARSE_CELL_M) / _cells(points, _COARSE_CELL_M)
    if cover >= _WIDE_COVER:
        return contrast >= _CONTRAST_IF_WIDE
    return contrast >= _CONTRAST and (cover >= _THIN_COVER or _roughness_m(surface.vertices) <= _ROUGHEST_M)


def _roughness_m(vertices: Floats) -> float:
    """How far a vertex typically lies from the surface through the others."""
    tried = np.arange(len(vertices)) % 5 == 0
    misses_m = abs(Tin(vertices[~tried]).planarize(vertices[tried])[:, 2])
    return float(np.median(np.nan_to_num(misses_m)))


def _cells(points: Floats, cell_m: float) -> int:
    return len(cell_floors(points, cell_m, (0.0, 0.0)).lowest)


def overhanging(vertices: Floats, gradient: float, margin_m: float = _ROUGHNESS_M) -> Mask:
    """Which of `vertices` (n, 3) rise from some other more steeply than `gradient`, by over `margin_m`."""
    count = len(vertices)
    triangles = Triangulation(vertices[:, :2]).triangles
    first, second = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()  # all turn one way, so none comes twice
    chain = np.arange(count - 1, dtype=first.dtype)  # joins what lies on one line
    first, second = np.append(chain, first[second != first + 1]), np.append(chain + 1, second[second != first + 1])
    x, y = vertices[:, 0], vertices[:, 1]
    rises = gradient * np.hypot(x[first] - x[second], y[first] - y[second])
    # The way up from a level below them all, straight to one vertex and on from there, gives the highest it may be.
    levels = vertices[:, 2] - vertices[:, 2].min() + 1
    ends = np.append(first, np.full(count, count, first.dtype)), np.append(second, np.arange(count, dtype=first.dtype))
    ways = coo_matrix((np.append(rises, levels) + 1e-9, ends), (count + 1, count + 1))
    return levels > dijkstra(ways.tocsr(), directed=False, indices=count)[:count] + margin_m


def _have_stems(feet: Floats, points: Floats) -> Mask:
    """Noise from below the ground may have something in every layer above it too, but it is alone."""
    around = cKDTree(points[:, :2], balanced_tree=False).query_ball_point(feet[:, :2], _STEM_REACH_M)
    rooted = []
    for foot, near in zip(feet, around, strict=True):
        neighbours = np.count_nonzero(np.linalg.norm(points[near] - foot, axis=1) < _NEAR_M)
        rooted.append(
            neighbours >= _LEAST_NEIGHBOURS and np.histogram(points[near, 2] - foot[2], _STEM_LAYERS_M)[0].all()
        )
    return np.array(rooted)
