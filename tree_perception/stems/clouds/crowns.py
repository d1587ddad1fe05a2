"""Whole trees by simultaneous region growing from their stems, and their heights and crown areas (Brolly, 5)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import ConvexHull, QhullError, cKDTree

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.geometry.voxels import Voxels, groups, thinned
from tree_perception.stems.clouds.plot import Plot
from tree_perception.stems.clouds.profile import ScanProfile
from tree_perception.stems.clouds.stacks import ZONE_M
from tree_perception.stems.clouds.tracing import Stem
from tree_perception.stems.taper import FORM, typical_height_m

SMALLEST_VOXEL_M, LARGEST_VOXEL_M, VOXEL_SPACINGS = 0.2, 0.35, 3.0
LOW_VEGETATION_M = 1.0  # growing would spread through it from tree to tree
DETACHED_REACH_M = 2.0
DETACHED_ROUNDS = 3
LEAST_TRACED_SHARE = 0.4  # of a stem's height, for its taper to say where its tip is
TOP_REACH_M, TOP_REACH_PER_M = 1.0, 0.03  # of a tree's top from its axis
OVERGROWN = 1.15  # times the height at which the taper runs out
TOP_REACH_OF_LEAN = 0.7  # of how far an axis runs sideways past its last section: a leaning stem bends
WIDEST_CROWN_M = 6.0  # from its tip
CROWN_SHARE = 99  # per cent of a crown's voxels, the nearest to the stem: the rest may be a neighbour's
CROWN_REACH_M, CROWN_REACH_DBHS = 1.5, 12.0  # as far as the crown of a tree in the open
SLENDERNESS = 70.0  # height over DBH, where that was not measured
UNDERSTOREY_SHARE = 0.2  # of a tree's height: what touches it below that is seldom its own crown
LEAST_CROWN_VOXELS = 10
LONGEST_EMPTY_M = 5.0
SKY_M = (0.5, 30.0)  # above a top, where nothing may be for it to stand free
STUB_DIAMETERS, BARE_STUB_DIAMETERS = 4.0, 15.0  # a tree goes on for longer above a section; with no crown, far longer
LIMB_DIAMETERS = 25.0  # a limb goes on for about so many times its diameter
CROPPED_VOXELS, CROPPED_SHARE = 15, 0.6  # in a top layer, and of those in the layers below: a real top narrows
NO_TREE = -1


@dataclass(frozen=True)
class Crown:
    """What grew from one stem. What it cannot tell is None."""

    voxels: Ints  # their keys, for the size that `voxel_m` gives
    height_m: float | None = None
    area_m2: float | None = None
    outline: Floats | None = None  # (n, 2) m, which encloses that area


def voxel_m(spacing_m: float) -> float:
    """The size of voxel in which a crown holds together."""
    return min(max(VOXEL_SPACINGS * spacing_m, SMALLEST_VOXEL_M), LARGEST_VOXEL_M)


def grow_crowns(plot: Plot, stems: list[Stem]) -> tuple[list[Crown], dict[str, int]]:
    """The crown of each stem, and counts. A voxel goes to the stem that reaches it first through its neighbours."""
    size = voxel_m(plot.spacing_m)
    points = plot.points.compress(plot.heights_m >= LOW_VEGETATION_M, axis=0)
    points = points[thinned(points, size / 2)]
    voxels = Voxels(points, size)
    centres = voxels.means(points)
    tips = [max([_tip_z(stem, plot.profile), *map(_limb_tip_z, stem.limbs)]) for stem in stems]
    owners = _seeds(centres, stems, tips, size)
    counts = {"voxels": len(voxels), "stem voxels": int((owners >= 0).sum())}
    if counts["stem voxels"]:
        seeds = np.flatnonzero(owners >= 0)
        sources = dijkstra(voxels.graph, False, seeds, return_predecessors=True, min_only=True)[2]
        owners = np.where(sources >= 0, owners[np.maximum(sources, 0)], NO_TREE)
        counts["voxels grown into"] = int((owners >= 0).sum())
        _attach_detached(voxels, centres, owners)
        _give_back_overgrowth(stems, tips, centres, owners)
        counts["voxels with detached parts"] = int((owners >= 0).sum())
    crowns = [Crown(voxels.keys[:0])] * len(stems)
    highest_z, highest_m = float(plot.points[:, 2].max(initial=-np.inf)), float(plot.heights_m.max(initial=0))
    for tree, members in _members(owners):
        crown = _crown(stems[tree], voxels.keys[members], centres[members], size)
        heights = centres[members, 2] - stems[tree].ground_z
        if heights.max() + 2 * size >= min(highest_z - stems[tree].ground_z, highest_m) and _is_cropped(heights, size):
            crown = Crown(crown.voxels)
        if crown.height_m and _may_be_anothers(plot, stems[tree], crown.height_m, tips[tree], centres[members]):
            crown = Crown(crown.voxels)
        crowns[tree] = crown
    return crowns, counts


def _members(owners: Ints) -> list[tuple[int, Ints]]:
    owned = np.flatnonzero(owners >= 0)
    return [(int(owners[owned[group[0]]]), owned[group]) for group in groups(owners[owned])]


def _tip_z(stem: Stem, profile: ScanProfile) -> float:
    """Where the measured taper runs out. Where too little was measured, a stem of that size stands in."""
    z, top = stem.axis[:, 2], float(stem.axis[-1, 2])
    if not stem.sections:
        return top
    height = profile.slenderness * typical_height_m(2 * float(stem.radius_at(stem.position[2])[0]))
    typical = stem.ground_z + min(height, profile.canopy_height_m)
    z = z[z > stem.ground_z + 1.0]
    if len(z) < 4 or top - stem.ground_z < LEAST_TRACED_SHARE * (typical - stem.ground_z):
        return max(top, typical)
    slope, at_top = np.polyfit(z - top, stem.radius_at(z) ** (1 / FORM), 1)
    return top + min(max(-at_top / slope, 0) if slope < 0 else math.inf, max(typical - top, 0) + 2.0)


def _limb_tip_z(limb: Stem) -> float:
    return float(limb.axis[-1, 2]) + LIMB_DIAMETERS * 2 * limb.sections[-1].radius_m


def _seeds(centres: Floats, stems: list[Stem], tips_z: list[float], size_m: float) -> Ints:
    """The owner of each voxel on a stem, up to any long, empty stretch.

    Stems are drawn on into the crown, or the one that was traced highest would take it all.
    """
    owners = np.full(len(centres), NO_TREE)
    if not stems or not len(centres):
        return owners
    axes, radii = [], []
    for stem, tip_z in zip(stems, tips_z, strict=True):
        parts = [(stem, np.arange(stem.ground_z, max(stem.axis[-1, 2], tip_z) + size_m, size_m / 2))]
        parts += [(limb, np.arange(limb.axis[0, 2], _limb_tip_z(limb), size_m / 2)) for limb in stem.limbs]
        axes.append(np.vstack([part.at(levels) for part, levels in parts]))
        radii.append(np.concatenate([part.radius_at(levels) for part, levels in parts]) + size_m)
    trees, reaches = np.repeat(np.arange(len(stems)), [len(axis) for axis in axes]), np.concatenate(radii)
    distances, nearest = cKDTree(np.vstack(axes)).query(centres, distance_upper_bound=reaches.max())
    on_stem = distances <= np.append(reaches, 0)[nearest]
    owners[on_stem] = trees[nearest[on_stem]]
    for tree, members in _members(owners):
        levels = np.sort(np.maximum(centres[members, 2], stems[tree].axis[-1, 2]))
        if len(gaps := np.flatnonzero(np.diff(levels) > LONGEST_EMPTY_M)):
            owners[members[centres[members, 2] > levels[gaps[0]]]] = NO_TREE
    return owners


def _may_be_anothers(plot: Plot, stem: Stem, height_m: float, tip_z: float, centres: Floats) -> bool:
    """Whether a top may only be where this tree's crown meets a neighbour's.

    A top is sure if it stands over its stem and under open sky. Any other must be borne out by the stem: that must
    have been traced for a good part of the way, and its taper must run out near there.
    """
    top_z = stem.ground_z + height_m
    traced_m = max(float(part.axis[-1, 2]) for part in (stem, *stem.limbs)) - stem.ground_z
    agrees = 1 / OVERGROWN <= height_m / max(tip_z - stem.ground_z, 1.0) <= OVERGROWN
    if not stem.sections or (agrees and traced_m >= LEAST_TRACED_SHARE * height_m):
        return False
    top = centres[np.abs(centres[:, 2] - top_z).argmin()]
    if min(math.dist(part.at(top_z)[0], top) for part in (stem, *stem.limbs)) > TOP_REACH_M:
        return True
    sky = stem.at(top_z + sum(SKY_M) / 2)[0]
    return len(plot.along(sky, stem.end_slopes[1], TOP_REACH_M, SKY_M[1] - SKY_M[0])) > 0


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


def _give_back_overgrowth(stems: list[Stem], tips_z: list[float], centres: Floats, owners: Ints) -> None:
    """A tree that grew far past its taper's tip beside a taller one grew into that one's crown."""
    tips = np.array([stem.at(tip_z)[0] for stem, tip_z in zip(stems, tips_z, strict=True)])
    handed = []
    for tree, members in _members(owners):
        stem, top = stems[tree], centres[members[centres[members, 2].argmax()]]
        if stem.sections and top[2] - stem.ground_z > OVERGROWN * (tips_z[tree] - stem.ground_z):
            distances = np.linalg.norm(tips - top, axis=1)
            distances[tips[:, 2] - stem.ground_z <= OVERGROWN * (tips_z[tree] - stem.ground_z)] = np.inf
            taller = int(distances.argmin())
            own, other = (math.dist(one.at(top[2])[0], top) for one in (stem, stems[taller]))
            if distances[taller] <= WIDEST_CROWN_M and other <= own:
                handed.append((members[centres[members, 2] > tips_z[tree]], taller))
    for members, taller in handed:
        owners[members] = taller


def _crown(stem: Stem, keys: Ints, centres: Floats, size_m: float) -> Crown:
    """The height of the top voxel near the axis, and the level convex hull of the crown."""
    heights = centres[:, 2] - stem.ground_z
    distances = np.linalg.norm(centres - stem.at(centres[:, 2]), axis=1)
    near = np.any([_near_axis(part, centres, heights) for part in (stem, *stem.limbs)], axis=0)
    if not near.any():
        return Crown(keys[:0])
    height = float(heights[near].max())
    dbh = 2 * float(stem.radius_at(stem.position[2])[0]) or height / SLENDERNESS
    own = distances <= CROWN_REACH_M + CROWN_REACH_DBHS * dbh
    crown = own & (distances > stem.radius_at(centres[:, 2]) + size_m) & (heights >= UNDERSTOREY_SHARE * height)
    if _is_cut_off(stem, height, crown.sum() >= LEAST_CROWN_VOXELS):
        return Crown(keys[own])
    if crown.sum() < LEAST_CROWN_VOXELS:
        return Crown(keys[own], height)
    crown &= distances <= np.percentile(distances[crown], CROWN_SHARE)
    return outlined_crown(keys[own], height, centres[crown, :2])


def outlined_crown(keys: Ints, height_m: float, foliage: Floats) -> Crown:
    """A crown whose outline is the convex hull of `foliage` (n, 2), if that has an area."""
    try:
        hull = ConvexHull(foliage)
    except (QhullError, ValueError):
        return Crown(keys, height_m)
    return Crown(keys, height_m, float(hull.volume), hull.points[hull.vertices])


def _near_axis(stem: Stem, centres: Floats, heights_m: Floats) -> Mask:
    sideways = math.hypot(*stem.end_slopes[1]) * np.maximum(centres[:, 2] - stem.axis[-1, 2], 0)
    reach = TOP_REACH_M + TOP_REACH_PER_M * heights_m + TOP_REACH_OF_LEAN * sideways
    return np.linalg.norm(centres - stem.at(centres[:, 2]), axis=1) <= reach


def _is_cut_off(stem: Stem, height_m: float, has_crown: bool) -> bool:
    """Whether the scan ends before the tree does: its stem is still thick there."""
    if not stem.sections:
        return not has_crown and height_m < ZONE_M[1]
    at_top, at_breast = 2 * stem.radius_at(np.array([stem.axis[-1, 2], stem.position[2]]))
    beyond = stem.ground_z + height_m - stem.axis[-1, 2]
    if any(limb.axis[-1, 2] > stem.axis[-1, 2] + 1 for limb in stem.limbs):
        return False
    return bool(at_top > at_breast / 2 and beyond < (STUB_DIAMETERS if has_crown else BARE_STUB_DIAMETERS) * at_top)


def _is_cropped(heights_m: Floats, size_m: float) -> bool:
    """Whether the voxels of a crown are sliced level at the top."""
    layers = np.bincount(((heights_m.max() - heights_m) / size_m).astype(np.int64), minlength=4)
    return bool(layers[0] >= max(CROPPED_VOXELS, CROPPED_SHARE * layers[1:4].mean()))
