"""Chains of circles at several heights that agree in place and size."""

import math

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.geometry.voxels import groups, linked

SKIPPED_LAYERS = 2  # may hide the stem between two circles
RADIUS_AGREEMENT = 0.25
LINK_REACH_M = 1.0


def ring_chains(rings: Floats, layer_of: Ints, least: int, max_lean_deg: float, tolerance_m: float) -> list[Ints]:
    """Chains of at least `least` of `rings` (n, 4), the longest first. A ring is x, y, z and radius; layers rise."""
    lower, upper = cKDTree(rings[:, :2]).query_pairs(LINK_REACH_M, output_type="ndarray").T
    steps, apart = layer_of[upper] - layer_of[lower], rings[upper] - rings[lower]
    shifts = np.hypot(apart[:, 0], apart[:, 1])
    agree = (steps > 0) & (steps <= SKIPPED_LAYERS + 1)
    agree &= shifts <= math.tan(math.radians(max_lean_deg)) * np.abs(apart[:, 2]) + tolerance_m
    agree &= np.abs(apart[:, 3]) <= RADIUS_AGREEMENT * rings[lower, 3] + tolerance_m / 2
    # Each ring has one above it and one below, the nearest, so that the stems of a clump stay apart.
    links = np.flatnonzero(agree)
    links = links[np.argsort(shifts[links] + tolerance_m * steps[links], kind="stable")]
    for end in (lower, upper):
        links = links[np.sort(np.unique(end[links], return_index=True)[1])]
    return sorted(groups(linked(len(rings), lower[links], upper[links]), least), key=len, reverse=True)
