"""Whole trees by simultaneous region growing from their stems, and their heights and crown areas (Brolly, 5)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import ConvexHull, QhullError, cKDTree

from tree_perception.arrays import Floats, Ints
from tree_perception.geometry.voxels import Voxels, groups, thinned
from tree_perception.stems.plot import Plot
from tree_perception.stems.taper import FORM, typical_height_m
from tree_perception.stems.tracing import Stem

SMALLEST_VOXEL_M, LARGEST_VOXEL_M, VOXEL_SPACINGS = 0.2, 0.35, 3.0
LOW_VEGETATION_M = 1.0  # growing would spread through it from tree to tree
DETACHED_REACH_M = 2.0
DETACHED_ROUNDS = 3
SEEDED_SHARE_OF_TIP = 0.9
LEAST_TRACED_SHARE = 0.4  # of a stem's height, for its taper to say where its tip is
TOP_REACH_M, TOP_REACH_PER_M = 1.0, 0.03  # of a tree's top from its axis
CROWN_SHARE = 99  # per cent of a crown's voxels, the nearest to the stem: the rest may be a neighbour's
NO_TREE = -1


@dataclass(frozen=True)
class Crown:
    """What grew from one stem. What it cannot tell is None."""

    voxels: Ints  # their keys, for the size that `voxel_m` gives
    height_m: float | None = None
    area_m2: float | None = None


def voxel_m(spacing_m: float) -> float:
    """The size of voxel in which a crown holds together."""
    return min(max(VOXEL_SPACINGS * spacing_m, SMALLEST_VOXEL_M), LARGEST_VOXEL_M)


def grow_crowns(plot: Plot, stems: list[Stem]) -> tuple[list[Crown], dict[str, int]]:
    """The crown of each stem, and counts. A voxel goes to the stem that reaches it first through its neighbours."""
    size = voxel_m(plot.spacing_m)
    points = plot.points[plot.heights_m >= LOW_VEGETATION_M]
    points = points[thinned(points, size / 2)]
    voxels = Voxels(points, size)
    centres = voxels.means(points)
    owners = _seeds(centres, stems, size, plot.profile.canopy_height_m)
    counts = {"voxels": len(voxels), "stem voxels": int((owners >= 0).sum())}
    if counts["stem voxels"]:
        seeds = np.flatnonzero(owners >= 0)
        sources = dijkstra(voxels.graph, False, seeds, return_predecessors=True, min_only=True)[2]
        owners = np.where(sources >= 0, owners[np.maximum(sources, 0)], NO_TREE)
        counts["voxels grown into"] = int((owners >= 0).sum())
        _attach_detached(voxels, centres, owners)
        counts["voxels with detached parts"] = int((owners >= 0).sum())
    crowns = [Crown(voxels.keys[:0])] * len(stems)
    owned = np.flatnonzero(owners >= 0)
    for members in (owned[group] for group in groups(owners[owned])):
        tree = int(owners[members[0]])
        crowns[tree] = Crown(voxels.keys[members], *_height_and_area(stems[tree], centres[members], size))
    return crowns, counts


def _tip_z(stem: Stem, canopy_height_m: float) -> float:
    """Where the measured taper runs out. Where too little was measured, a stem of that size stands in."""
    z, top = stem.axis[:, 2], float(stem.axis[-1, 2])
    if not stem.sections:
        return top
    typical = stem.ground_z + min(typical_height_m(2 * float(stem.radius_at(stem.position[2])[0])), canopy_height_m)
    z = z[z > stem.ground_z + 1.0]
    if len(z) < 4 or top - stem.ground_z < LEAST_TRACED_SHARE * (typical - stem.ground_z):
        return max(top, typical)
    slope, at_top = np.polyfit(z - top, stem.radius_at(z) ** (1 / FORM), 1)
    return top + min(max(-at_top / slope, 0) if slope < 0 else math.inf, max(typical - top, 0) + 2.0)


def _seeds(centres: Floats, stems: list[Stem], size_m: float, canopy_height_m: float) -> Ints:
    """The owner of each voxel on a stem. Stems are drawn on into the crown, or the tallest seen would take it all."""
    owners = np.full(len(centres), NO_TREE)
    if not stems or not len(centres):
        return owners
    axes, radii = [], []
    for stem in stems:
        top = max(
            stem.axis[-1, 2], stem.ground_z + SEEDED_SHARE_OF_TIP * (_tip_z(stem, canopy_height_m) - stem.ground_z)
        )
        levels = np.arange(stem.ground_z, top + size_m, size_m / 2)
        axes.append(stem.at(levels))
        radii.append(stem.radius_at(levels) + size_m)
    trees, reaches = np.repeat(np.arange(len(stems)), [len(axis) for axis in axes]), np.concatenate(radii)
    distances, nearest = cKDTree(np.vstack(axes)).query(centres, distance_upper_bound=reaches.max())
    on_stem = distances <= np.append(reaches, 0)[nearest]
    owners[on_stem] = trees[nearest[on_stem]]
    return owners


def _attach_detached(voxels: Voxels, centres: Floats, owners: Ints) -> None:
    """Each region without a stem goes to the tree that is closest to its nodal end, its nearest voxel."""
    loose = np.flatnonzero(owners < 0)
    if not len(loose):
        return
    regions = connected_components(voxels.graph[loose][:, loose], directed=False)[1]
    attached = np.flatnonzero(owners >= 0)
    for _ in range(DETACHED_ROUNDS):
        if not len(loose) or not len(attached):
            return
        lookup = cKDTree(centres[attached], balanced_tree=False)
        distances, nearest = lookup.query(centres[loose], distance_upper_bound=DETACHED_REACH_M)
        order = np.lexsort((distances, regions))
        ends = order[np.unique(regions[order], return_index=True)[1]]
        ends = ends[np.isfinite(distances[ends])]
        tree_of_region = np.full(regions.max() + 1, NO_TREE)
        tree_of_region[regions[ends]] = owners[attached[nearest[ends]]]
        owners[loose] = tree_of_region[regions]
        done = owners[loose] >= 0
        attached, loose, regions = loose[done], loose[~done], regions[~done]


def _height_and_area(stem: Stem, centres: Floats, size_m: float) -> tuple[float | None, float | None]:
    heights = centres[:, 2] - stem.ground_z
    offsets = (centres - stem.at(centres[:, 2]))[:, :2]
    distances = np.hypot(offsets[:, 0], offsets[:, 1])
    near = distances <= TOP_REACH_M + TOP_REACH_PER_M * heights
    height = float(heights[near].max()) if near.any() else None
    crown = distances > stem.radius_at(centres[:, 2]) + size_m
    if height is None or crown.sum() < 10:
        return height, None
    crown &= distances <= np.percentile(distances[crown], CROWN_SHARE)
    try:
        return height, float(ConvexHull(centres[crown, :2]).volume)
    except QhullError:
        return height, None
