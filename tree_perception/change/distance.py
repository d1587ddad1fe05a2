"""Which points of one survey have no counterpart in the other (Pietrzyk and Lindenbergh, section 3.1)."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Mask

_NEAR_M, _NEAR_SPREADS = 0.3, 0.7
_BLOCK = 200_000  # points whose neighbours are held at a time


@dataclass(frozen=True)
class Deviations:
    """For each point of the earlier survey."""

    distances_m: Floats  # the robust cloud-to-cloud distance: the mean over the k nearest later points
    changed: Mask
    missing: Mask  # not even the nearest later point is close: noisy, but it shows a stem beside one that stays


def search_tree(points: Floats) -> cKDTree:
    """A k-d tree that is quick to build."""
    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def deviations(points: Floats, reference: cKDTree, neighbours: int, threshold_m: float) -> Deviations:
    """A point has changed if its distance exceeds `threshold_m` plus the spread of the reference around it."""
    count = min(neighbours, reference.n - 1)
    ranks = np.arange(1, count + 1)
    distances, changed = np.full(len(points), np.inf, np.float32), np.ones(len(points), np.bool_)
    missing = changed.copy()
    spreads = np.full(reference.n, np.nan, np.float32)  # of each reference point from its own neighbours
    for start in range(0, len(points) if count > 0 else 0, _BLOCK):
        block = slice(start, start + _BLOCK)
        gaps, near = reference.query(points[block], ranks)
        distances[block] = gaps.mean(axis=1)
        far = (distances[block] > threshold_m) | (gaps[:, 0] > _NEAR_M)  # the rest pass both tests at any spread
        near = near[far]
        wanted = np.unique(near[np.isnan(spreads[near])])
        spreads[wanted] = reference.query(reference.data[wanted], ranks + 1)[0].mean(axis=1)
        local = np.full(len(far), np.inf)
        local[far] = spreads[near].mean(axis=1)
        changed[block] = distances[block] > local + threshold_m
        missing[block] = gaps[:, 0] > np.maximum(_NEAR_M, _NEAR_SPREADS * local)
    return Deviations(distances, changed, missing | changed)
