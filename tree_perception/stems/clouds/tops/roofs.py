"""Telling the summits of roofs from those of crowns, in a flight whose buildings are not classified."""

import math

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.geometry.voxels import thinned
from tree_perception.stems.clouds.tops.foliage import Foliage

VOXEL_M = 0.2  # closer returns would lie on a plane wherever they are
PATCH = 8  # returns
SMOOTH_M, LEAST_SHARE = 0.03, 0.25  # RMS from a plane, and the share of patches as smooth, that no crown has
STEEPEST_DEG = 65.0  # the flank of a slim spruce is steeper, and may be as smooth
REACH_M, REACH_SPACINGS = 2.5, 10.0
SAMPLES = 60  # about so many patches are tried around a summit


def on_roofs(foliage: Foliage, places: Floats) -> Mask:
    """Around which of `places` (m, 2) many returns lie on planes, as on a roof and on either side of its ridge."""
    points = foliage.all_points[thinned(foliage.all_points, VOXEL_M)].astype(np.float64)
    if len(points) < 2 * PATCH or not len(places):
        return np.zeros(len(places), bool)
    reach_m = max(REACH_M, REACH_SPACINGS * foliage.spacing_m)
    lookup = cKDTree(points[:, :2], balanced_tree=False)
    usual = np.median(lookup.query_ball_point(places, reach_m, return_length=True))
    samples = points[:: max(math.floor(usual / SAMPLES), 1), :2]
    patches = points[lookup.query(samples, PATCH)[1]]
    patches -= patches.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(patches.transpose(0, 2, 1) @ patches / PATCH)
    is_smooth = (variances[:, 0] <= SMOOTH_M**2) & (np.abs(axes[:, 2, 0]) >= math.cos(math.radians(STEEPEST_DEG)))
    tried, smooth = (
        cKDTree(some).query_ball_point(places, reach_m, return_length=True) for some in (samples, samples[is_smooth])
    )
    return smooth >= np.maximum(LEAST_SHARE * tried, PATCH / 2)
