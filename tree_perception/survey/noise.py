"""Returns that belong to nothing: mist, birds and sunlight above the canopy, and strays far from the survey.

A cloud falls into bodies of touching voxels. The ground with all that stands on it is one. A crown whose stem gave no
return is another, but it takes a good share of the returns at its place. Noise is what lies clear of all such bodies.
"""

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.blocks import rows_of
from tree_perception.core.geometry.voxels import Voxels
from tree_perception.core.records import Cloud

HIGHEST_TREE_M = 130.0  # anything higher is a bird, a cloud or a fault
# Voxels of 1 m join the parts of a crown from the first of these densities on, and those of 2 m from the second.
DENSE_PER_M2, SPARSE_PER_M2 = 50.0, 6.0
LEAST_RETURNS, LEAST_SHARE = 4, 0.1  # of a solid body; the share is of the returns in its columns
HIGH_BASE_M = 30.0  # few crowns begin higher, so a body that does must also cast a shadow
MOST_IN_SHADOW = 0.75  # returns under a crown, as a share of those in a usual column
CLEARANCE_M = 2.0  # above the solid bodies around, up to which a loose return may be a tree's tip
NEAR_COLUMNS = 21  # those within two and a half voxels
STRAY_M = 25.0  # in plan, from the nearest solid body
FAINT_SHARE = 0.003  # of a column's usual returns: a voxel with fewer is faint
LONGEST_TIP_M, LEAST_THICK_SHARE = 10.0, 0.02  # noise is thick if this share of the voxels is further above the firm


def without_noise(cloud: Cloud) -> Cloud:
    """`cloud` itself if it has none."""
    noise = noise_of(cloud.points)
    return rows_of(cloud, np.flatnonzero(~noise)) if noise.any() else cloud


def noise_of(points: Floats) -> Mask:
    """Which of `points` (n, 3) are noise."""
    if not len(points):
        return np.zeros(0, bool)
    voxels, per_m2 = _voxels(points)
    counts = np.bincount(voxels.of_point)
    noise, _ = _clear_of(voxels, _solid(voxels, counts), counts)
    # Noise may be so thick that its voxels touch. Then faint voxels reach far higher than a tree's tip could.
    firm = counts >= FAINT_SHARE * per_m2
    if not firm.all() and firm.any():
        solid = firm.copy()
        centres = ((voxels.cells[firm] + 0.5) * voxels.size_m).astype(points.dtype)
        solid[firm] = _solid(Voxels(centres, float(voxels.size_m[0])), counts[firm])
        thick, rises_m = _clear_of(voxels, solid, counts)
        if np.mean(~noise & (rises_m > LONGEST_TIP_M)) > LEAST_THICK_SHARE:
            noise = thick
    return noise[voxels.of_point]


def _clear_of(voxels: Voxels, solid: Mask, counts: Ints) -> tuple[Mask, Floats]:
    """Which voxels lie clear of the `solid` ones, and how high each is above those around it."""
    clear, rises_m = np.zeros(len(voxels), bool), np.zeros(len(voxels))
    if solid.all() or 2 * counts[solid].sum() < counts.sum():  # scattered points are no survey with noise in it
        return clear, rises_m
    places = voxels.cells * voxels.size_m
    held, loose = places[solid], places[~solid]
    lowest = np.flatnonzero(np.diff(_column_numbers(held), prepend=-1))
    highest = np.append(lowest[1:], len(held)) - 1
    lookup = cKDTree(held[lowest, :2], balanced_tree=False)
    apart_m, near = lookup.query(loose[:, :2], np.arange(min(NEAR_COLUMNS, len(lowest))) + 1)
    rises_m[~solid] = loose[:, 2] - held[highest, 2][near].max(axis=1) - voxels.size_m[2] / 2
    # Under a closed canopy, a lone return far below may be the only one from the ground.
    sunk = loose[:, 2] < held[lowest, 2][near].min(axis=1) - HIGHEST_TREE_M
    clear[~solid] = sunk | (apart_m[:, 0] > STRAY_M)
    return clear | (rises_m > CLEARANCE_M), rises_m


def _voxels(points: Floats) -> tuple[Voxels, float]:
    """Coarser ones in a sparser cloud, and its usual number of returns on a square metre."""
    voxels = Voxels(points, 1.0)
    per_m2 = float(np.median(np.bincount(_column_numbers(voxels.cells), np.bincount(voxels.of_point))))
    if per_m2 < DENSE_PER_M2:
        voxels = Voxels(points, 2.0 if per_m2 >= SPARSE_PER_M2 else 3.0)
    return voxels, per_m2


def _column_numbers(cells: Ints | Floats) -> Ints:
    """Voxels are in the order of their columns, each from the bottom up."""
    return np.append(0, np.cumsum((cells[1:, :2] != cells[:-1, :2]).any(axis=1)))


def _solid(voxels: Voxels, counts: Ints) -> Mask:
    """Which voxels are of a body that is no noise."""
    bodies, levels_m = voxels.regions(), voxels.cells[:, 2] * voxels.size_m[2]
    columns = _column_numbers(voxels.cells)
    in_column, in_body = np.bincount(columns, counts), np.bincount(bodies, counts)
    # A body's lowest voxel in each of its columns.
    undersides = np.unique(bodies.astype(np.int64) * len(in_column) + columns, return_index=True)[1]
    owners, under = bodies[undersides], columns[undersides]
    in_its_columns, widths = np.bincount(owners, in_column[under]), np.bincount(owners)
    solid = (in_body >= LEAST_RETURNS) & (in_body >= LEAST_SHARE * in_its_columns)

    floors_m = levels_m[np.flatnonzero(np.diff(columns, prepend=-1))]
    bases_m = np.bincount(owners, levels_m[undersides] - floors_m[under]) / widths
    casts_shadow = (in_its_columns - in_body) / widths < MOST_IN_SHADOW * np.median(in_column)
    solid &= (bases_m < HIGH_BASE_M) | casts_shadow
    solid[in_body.argmax()] = True
    return solid[bodies]
