"""Trees from the summits of the foliage: first those of the canopy, then those that their crowns do not explain."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.geometry.voxels import groups, voxel_keys
from tree_perception.stems.clouds.crowns import Crown, outlined_crown, voxel_m
from tree_perception.stems.clouds.plot import Plot
from tree_perception.stems.clouds.tops.breadth import crown_breadths
from tree_perception.stems.clouds.tops.foliage import Foliage
from tree_perception.stems.clouds.tops.summits import NO_SUMMIT, Summits
from tree_perception.stems.clouds.tracing import Stem

LOWEST_TREE_M, UNDERGROWTH_SHARE = (4.0, 7.0), 0.25  # what is lower than this share of the canopy is undergrowth
# Foliage is counted in square metres of the canopy around it, so that the density of the flight does not matter.
CORE_M, CROWN_DEPTH = 1.5, 0.4  # the radius of a crown's core, and the share of the height that both are counted over
LEAST_CANOPY_CORE_M2, LEAST_LOWER_CORE_M2, LEAST_CORE_RETURNS = 0.7, 2.5, 3
LEAST_CANOPY_SHARE, LEAST_LOWER_SHARE = 0.2, 0.45  # of the crown that is expected, for a summit to own
CROWN_FROM = 0.45  # of a tree's height: the lowest foliage in its outline
BESIDE_STEM_M, BESIDE_STEM = 2.0, 0.2  # a summit this near a stem, or this share of its height, is that stem's


@dataclass(frozen=True)
class Top:
    """A tree that shows as a crown."""

    foot: Floats  # (3,) m, the ground below its middle
    height_m: float
    crown: Crown


def find_tops(plot: Plot, stems: list[Stem]) -> list[Top]:
    """The crowns that belong to none of `stems`."""
    lowest_m = float(np.clip(UNDERGROWTH_SHARE * plot.profile.canopy_height_m, *LOWEST_TREE_M))
    if plot.heights_m.max(initial=0) < lowest_m:
        return []
    foliage = Foliage(plot)
    summits = _summits(foliage, np.ones(len(foliage.points), bool), LEAST_CANOPY_CORE_M2, lowest_m)
    if not len(summits):
        return []
    summits = replace(summits, breadths=crown_breadths(foliage, summits.places, summits.heights_m))
    summits = summits.distinct(foliage).centred(foliage)
    lower = _summits(foliage, ~summits.explained(foliage), LEAST_LOWER_CORE_M2, lowest_m)
    beside = cKDTree(summits.places).query(lower.places)[1]
    lower = replace(lower, breadths=summits.breadths[beside], in_canopy=np.zeros(len(lower), bool))
    summits = _with_own_crowns(foliage, (summits + lower).distinct(foliage).centred(foliage))
    return _tops(plot, foliage, summits.clear_of_skirts(foliage), stems)


def _summits(foliage: Foliage, among: Mask, least_core_m2: float, lowest_m: float) -> Summits:
    """Those of some of the foliage that have enough of it under them. Their breadths are not known yet."""
    places, apexes = foliage.summits(among)
    z, heights_m = foliage.points[apexes, 2], foliage.heights_m[apexes]
    pairs = foliage.near(places, CORE_M)
    depths = (z[pairs.place] - foliage.points[pairs.point, 2]) / heights_m[pairs.place]
    cores = np.bincount(pairs.place, among[pairs.point] & (depths >= 0) & (depths < CROWN_DEPTH), len(places))
    enough = cores >= np.maximum(least_core_m2 * foliage.usual_per_m2(places), LEAST_CORE_RETURNS)
    summits = Summits(places, z, heights_m, np.zeros(len(z)), np.ones(len(z), bool))
    return summits[enough & (heights_m >= lowest_m)]


def _with_own_crowns(foliage: Foliage, summits: Summits) -> Summits:
    """Without the summits that own too little foliage. The weakest go first, and leave it to the rest."""
    for strictness in (0.5, 0.75, 1.0):
        owners = summits.owners(foliage)
        own = np.bincount(owners[summits.upper_returns(foliage, owners, CROWN_DEPTH)], minlength=len(summits))
        expected = np.pi * summits.radii_m**2 * foliage.usual_per_m2(summits.places)
        least = np.where(summits.in_canopy, LEAST_CANOPY_SHARE, LEAST_LOWER_SHARE) * expected
        summits = summits[own >= strictness * least]
    return summits


def _tops(plot: Plot, foliage: Foliage, summits: Summits, stems: list[Stem]) -> list[Top]:
    """The trees among `summits`, each with the foliage that it owns."""
    feet = np.column_stack([summits.places, summits.z - summits.heights_m])
    left_out = _of_stems(feet, summits.heights_m, stems)
    owners, tops = summits.owners(foliage)[foliage.kept_for], []
    for members in groups(owners - NO_SUMMIT):
        k = owners[members[0]]
        if k == NO_SUMMIT or left_out[k]:
            continue
        points, height_m = foliage.all_points[members], float(summits.heights_m[k])
        points = points[points[:, 2] >= feet[k, 2] + CROWN_FROM * height_m]
        keys = np.unique(voxel_keys(points, voxel_m(plot.spacing_m)))
        tops.append(Top(feet[k], height_m, outlined_crown(keys, height_m, points[:, :2])))
    return tops


def _of_stems(feet: Floats, heights_m: Floats, stems: list[Stem]) -> Mask:
    taken = np.zeros(len(feet), bool)
    for stem in stems:
        for share in (0.0, 1.0):  # a leaning stem may bend upright again
            apart = np.linalg.norm(stem.at(feet[:, 2] + share * heights_m)[:, :2] - feet[:, :2], axis=1)
            taken |= apart <= np.maximum(BESIDE_STEM_M, BESIDE_STEM * heights_m)
    return taken
