"""Connected regions of changed points, without noise and undergrowth (Pietrzyk and Lindenbergh, sections 3.2-3.3)."""

import numpy as np

from tree_perception.change.distance import search_tree
from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.geometry.voxels import linked
from tree_perception.settings.change import ChangeSettings

_PAPER_DENSITY_PER_M2 = 115.0  # of the cloud that the paper's least region size was chosen for
_FEWEST_POINTS = 12
_LINK_SPACINGS = 6.0


def grow_regions(points: Floats, distances_m: Floats, spacing_m: float, settings: ChangeSettings) -> Ints:
    """The region of each changed point, numbered from the largest distance down; -1 where no seed reaches.

    Growing from seed after seed to all that is linked gives the connected components, so they are found at once.
    """
    if not len(points):
        return np.zeros(0, np.int64)
    link_m = max(settings.link_m, _LINK_SPACINGS * spacing_m)
    ranks = np.arange(2, max(settings.neighbours, 5) + 2)
    gaps, near = search_tree(points).query(points, ranks, distance_upper_bound=link_m)
    components = linked(len(points), np.nonzero(np.isfinite(gaps))[0], near[np.isfinite(gaps)])
    seeds_m = _greatest(components, distances_m)
    numbers = np.argsort(np.argsort(-seeds_m, kind="stable"))
    return np.where(seeds_m >= settings.seed_m, numbers, -1)[components]


def least_points(spacing_m: float, settings: ChangeSettings) -> float:
    """The size of the smallest region that counts, in a cloud with `spacing_m` between its points in plan."""
    scaled = settings.min_points / spacing_m**2 / _PAPER_DENSITY_PER_M2
    return min(settings.min_points, max(scaled, _FEWEST_POINTS))


def in_tree_regions(regions: Ints, heights_m: Floats, spacing_m: float, settings: ChangeSettings) -> Mask:
    """Which points belong to a region that is neither small nor undergrowth."""
    large = np.bincount(regions + 1) >= least_points(spacing_m, settings)
    tall = _greatest(regions + 1, heights_m) >= settings.min_height_m
    return (large & tall)[regions + 1] & (regions >= 0)


def _greatest(labels: Ints, values: Floats) -> Floats:
    greatest = np.full(labels.max(initial=-1) + 1, -np.inf, values.dtype)
    np.maximum.at(greatest, labels, values)
    return greatest
