"""Tops and limbs, traced down to the stem that carries them.

A leaning or bent tree has its crown far from its foot, and a broad one has several tops. Where the scan shows the stem,
the shortest path from each top through the changed points ends at its foot, and tops with one foot are one tree.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra

from tree_perception.change.axis import Axis, fit_line
from tree_perception.change.distance import search_tree
from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.geometry.voxels import Voxels
from tree_perception.core.records import BREAST_HEIGHT_M

_VOXEL_M, _LINK_M, _LINKS = 0.3, 1.5, 12
_FOOT_M = 1.0  # paths end below this height, and a stem that shows from there needs none
_STEM_ZONE_M = 4.0  # a path must follow a stem up to this height
_NEAR_M, _FAR_M = 0.5, 1.2
_MOST_FAR = 8.0  # times as many points within the far radius: 2.4 on a thin stem, 6 on a thick one, 14 in foliage
_ON_STEM_SHARE = 0.6
# Points that near a place on a stem, several times what a flight gives: so dense a scan would show a second stem too.
_DENSE_NEAR = 12
_MOST_RISE_M = 1.0  # a way down that first climbs more than this leads over to a neighbour
_BARE_SHARE = 1 / 3  # of a limb's height is empty beneath it
_MOST_BELOW = 0.05  # points there, for each one on the stem
_SAME_FOOT_M = 1.0
_FAR_FOOT_M = 3.0  # a sparse stem replaces the place under the crown only if that is this far off
_DAMPING_M2 = 0.05


def join_limbs(axes: list[Axis], points: Floats) -> tuple[list[Axis], Ints]:
    """The trees that `axes` are parts of, and the tree of each. `points` (n, 3) are planarized and thinned."""
    grounded = np.array([axis.stem_m is not None and axis.stem_m[0] <= _FOOT_M for axis in axes], bool)
    if grounded.all() or not (points[:, 2] < _FOOT_M).any():
        return axes, np.arange(len(axes))
    trees, tree_of, paths = [axes[k] for k in np.flatnonzero(grounded)], np.cumsum(grounded) - 1, _Paths(points)
    for k in np.flatnonzero(~grounded):
        tree_of[k], path = len(trees), paths.up_stem_to(axes[k])
        if path is None:
            trees.append(axes[k])
            continue
        traced, dense = _along(path, axes[k]), paths.is_dense(path)
        gaps_m = np.array([_gap_m(traced, tree) if tree.stem_m else np.inf for tree in trees] + [_SAME_FOOT_M])
        taken = gaps_m.min() < _SAME_FOOT_M
        if taken and dense:
            tree_of[k] = same = gaps_m.argmin()
            trees[same] = traced if traced.top_m > trees[same].top_m else trees[same]
        else:
            least_m = _FAR_FOOT_M if not dense else _SAME_FOOT_M if axes[k].stem_m else 0
            trees.append(traced if not taken and _gap_m(traced, axes[k]) >= least_m else axes[k])
    return trees, tree_of


def with_traced_stems(owners: Ints, trees: list[Axis], points: Floats) -> Ints:
    """`owners`, the tree of each of `points` or -1, with the points along each traced tree given to it."""
    owners = owners.copy()
    for k, tree in enumerate(trees):
        if tree.bends is not None:
            owners[(tree.gaps(points) < _NEAR_M) & (points[:, 2] <= tree.top_m)] = k
    return owners


def _gap_m(first: Axis, second: Axis) -> float:
    return float(np.hypot(*(first.at(BREAST_HEIGHT_M) - second.at(BREAST_HEIGHT_M))))


def _along(path: Floats, axis: Axis) -> Axis:
    """The tree that rises along `path` (n, 3) and ends as `axis` does."""
    path = path[path[:, 2] >= np.maximum.accumulate(path[:, 2])]
    low = path[path[:, 2] <= path[0, 2] + _STEM_ZONE_M]
    slope = fit_line(low, np.ones(len(low)), _DAMPING_M2)[1]
    foot = path[0, :2] - slope * path[0, 2]
    top = np.append(axis.at(axis.top_m) if axis.stem_m else path[-1, :2], axis.top_m)
    bends = np.vstack([np.append(foot, 0), path[path[:, 2] < axis.top_m], top])
    return replace(axis, foot=foot, slope=slope, stem_m=(_FOOT_M, max(_STEM_ZONE_M, axis.top_m / 2)), bends=bends)


class _Paths:
    """The shortest way down from every voxel. A link costs its length squared, so paths avoid gaps."""

    def __init__(self, points: Floats) -> None:
        self._points, self._places = search_tree(points), Voxels(points, _VOXEL_M).means(points)
        self._voxels, count = search_tree(self._places), len(self._places)
        gaps, near = self._voxels.query(self._places, np.arange(2, _LINKS + 2), distance_upper_bound=_LINK_M)
        linked = np.isfinite(gaps)
        graph = coo_matrix((gaps[linked] ** 2, (np.nonzero(linked)[0], near[linked])), (count, count))
        feet = np.flatnonzero(self._places[:, 2] < _FOOT_M)
        self._next = dijkstra(graph, directed=False, indices=feet, min_only=True, return_predecessors=True)[1]

    def up_stem_to(self, axis: Axis) -> Floats | None:
        """(n, 3) places from a foot up to the top of `axis`, or to where its stem begins. None unless up a stem."""
        height_m = axis.stem_m[0] if axis.stem_m else axis.top_m
        voxels = [self._voxels.query(np.append(axis.at(height_m), height_m))[1]]
        while self._next[voxels[-1]] >= 0:
            voxels.append(self._next[voxels[-1]])
        path = self._places[voxels[::-1]]
        if len(path) < 2 or path[0, 2] >= _FOOT_M or path[:, 2].max() > height_m + _MOST_RISE_M:
            return None
        if np.mean(self._counts(path, _FAR_M) <= _MOST_FAR * self._counts(path, _NEAR_M)) < _ON_STEM_SHARE:
            return None
        if self._has_more_below(axis, path, min(height_m, _BARE_SHARE * axis.top_m)):
            return None
        around = self._points.query_ball_point(path, _NEAR_M)
        return np.array([self._points.data[near].mean(axis=0) for near in around])  # from the bark to the middle

    def _has_more_below(self, axis: Axis, path: Floats, height_m: float) -> bool:
        """Whether a stem or low branches of its own may stand under `axis`, apart from what `path` follows."""
        heights_m = np.arange(_FOOT_M, height_m, _NEAR_M)
        below = self._within(np.column_stack([axis.at(heights_m), heights_m]), _FAR_M)
        low = path[path[:, 2] < height_m + _FAR_M]
        return len(below - self._within(low, _FAR_M)) > _MOST_BELOW * len(self._within(low, _NEAR_M))

    def _within(self, places: Floats, reach_m: float) -> set[int]:
        return set().union(*self._points.query_ball_point(places, reach_m))

    def is_dense(self, path: Floats) -> bool:
        return bool(np.median(self._counts(path, _NEAR_M)) >= _DENSE_NEAR)

    def _counts(self, path: Floats, reach_m: float) -> Ints:
        return self._points.query_ball_point(path[path[:, 2] < _STEM_ZONE_M], reach_m, return_length=True)
