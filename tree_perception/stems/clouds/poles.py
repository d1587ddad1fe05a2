"""Telling trees from poles, by what surrounds a stem's top (after Hetti Arachchige, section 4.3).

Unlike in the paper, a crown is told by foliage all around the stem, because a scan from one side does not show its
outline. A post within a crown is told by having neither sweep nor butt swell.
"""

import math

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.geometry.voxels import thinned
from tree_perception.stems.clouds.plot import Plot
from tree_perception.stems.clouds.tracing import Stem

STEM_REACH_M, CROWN_REACH_M = 0.75, 3.5
LOWEST_CROWN_M, CROWN_MIDDLE_M = 2.0, 3.0
SECTORS, LEAST_SECTORS = 12, 9
LEAST_FOLIAGE_SHARE = 1 / 3  # of the returns within that reach: the edges of a building look like foliage too
FOLIAGE_VOXEL_M, PATCH = 0.2, 10  # returns, of which no two share a voxel
LEAST_DEPTH_M, LEAST_DEPTH_SHARE = 0.05, 0.2  # of a patch of foliage, as a deviation; the share is of its length
TOP_REACH_M = 1.5  # a tree's own top lies this near its axis
TURNED_M, TURNED_HEIGHT_M, LEAST_TURNED_SECTIONS, BUTT_M = 0.004, 6.0, 8, 0.5
LEAST_BUTT_SWELL = 1.04  # of a tree, over the line of the stem above


def is_pole(plot: Plot, stem: Stem) -> bool:
    """Whether a stem has no crown, or is as true as a turned post and stands in the crown of another."""
    return _has_no_crown(plot, stem) or (_is_turned(stem) and _is_overtopped(plot, stem))


def _is_turned(stem: Stem) -> bool:
    """From the ground up, its axis and its radius both follow straight lines: no sweep, and no butt swell."""
    axis = stem.axis[stem.axis[:, 2] <= stem.ground_z + TURNED_HEIGHT_M]
    if not stem.sections or len(axis) < LEAST_TURNED_SECTIONS or axis[0, 2] > stem.ground_z + BUTT_M:
        return False
    shape = np.column_stack([axis[:, :2], stem.radius_at(axis[:, 2])])
    (_, at_butt), squares, *_ = np.polyfit(axis[1:, 2] - axis[0, 2], shape[1:], 1, full=True)
    return bool(math.sqrt(squares.sum() / len(axis)) <= TURNED_M and shape[0, 2] <= LEAST_BUTT_SWELL * at_butt[2])


def _is_overtopped(plot: Plot, stem: Stem) -> bool:
    near = plot.points[plot.around(stem.axis[-1, 0], stem.axis[-1, 1], 2 * TOP_REACH_M)]
    summit = near[near[:, 2].argmax()]
    return math.dist(summit, stem.at(float(summit[2]))[0]) > TOP_REACH_M


def _has_no_crown(plot: Plot, stem: Stem) -> bool:
    """A tree has foliage all around it, though a scan from one side may show only the outside of its crown.

    A post beside a tree has it on one side, and a lamp's arm, a wire or a wall is no foliage.
    """
    middle = stem.at(stem.ground_z + CROWN_MIDDLE_M)[0]
    near = plot.points[plot.around(middle[0], middle[1], CROWN_REACH_M, stem.ground_z + LOWEST_CROWN_M)]
    near = near[thinned(near, FOLIAGE_VOXEL_M)] - middle
    if len(near) <= PATCH:
        return True
    around = near[:, :2] @ (1, 1j)
    in_crown = (np.abs(around) > STEM_REACH_M) & (np.abs(around) <= CROWN_REACH_M)
    foliage = around[in_crown][_is_scattered(near, near[in_crown])]
    sectors = np.unique(np.floor(np.angle(foliage) / (2 * math.pi) * SECTORS))
    return bool(len(sectors) < LEAST_SECTORS or len(foliage) < LEAST_FOLIAGE_SHARE * in_crown.sum())


def _is_scattered(points: Floats, samples: Floats) -> Mask:
    """Whether the `points` (n, 3) around each of `samples` (m, 3) lie on no line and no plane."""
    patches = points[cKDTree(points).query(samples, PATCH)[1]]
    patches -= patches.mean(axis=1, keepdims=True)
    variances = np.linalg.eigvalsh(patches.transpose(0, 2, 1) @ patches / PATCH)
    return variances[:, 0] > np.maximum(LEAST_DEPTH_M**2, LEAST_DEPTH_SHARE**2 * variances[:, 2])
