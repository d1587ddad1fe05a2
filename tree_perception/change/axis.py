"""A tree as a line over planarized ground, and the points around it."""

from dataclasses import dataclass

import numpy as np

from tree_perception.change.distance import search_tree
from tree_perception.core.arrays import Floats, Ints

STEM_REACH_M = 0.3  # from the axis

# The radius of a slender crown: at its top, for each metre down, and at most for each metre of the tree's height.
APEX_M, _WIDENING, _WIDEST = 1.2, 0.4, 0.17


@dataclass(frozen=True)
class Axis:
    """One tree."""

    foot: Floats  # (2,) m
    slope: Floats  # (2,) metres in x and y for each metre up
    top_m: float
    stem_m: tuple[float, float] | None = None  # the heights between which its stem shows
    spread_m: float = 0.0  # the radius of a broad crown
    bends: Floats | None = (
        None  # (n, 3) from the foot up, of a tree that was traced; the slope is then its lower stem's
    )

    def at(self, heights_m: Floats | float) -> Floats:
        if self.bends is not None:
            return np.stack([np.interp(heights_m, self.bends[:, 2], self.bends[:, k]) for k in (0, 1)], axis=-1)
        return self.foot + np.multiply.outer(heights_m, self.slope)

    def gaps(self, points: Floats) -> Floats:
        """The level distance of each of `points` (n, 3) from the axis."""
        return np.hypot(*(points[:, :2] - self.at(points[:, 2])).T)

    def crown_radii(self, heights_m: Floats | float) -> Floats:
        """How far the tree's branches may reach at each height."""
        slender = np.minimum(APEX_M + _WIDENING * np.maximum(self.top_m - heights_m, 0), _WIDEST * self.top_m)
        return np.maximum(slender, max(self.spread_m, APEX_M))


class Columns:
    """Planarized points, to be looked up by their distance from an axis."""

    def __init__(self, points: Floats) -> None:
        self.points, self._plan = points, search_tree(points[:, :2])

    def around(self, axis: Axis, radius_m: float) -> Ints:
        middle = axis.at(axis.top_m / 2)
        ends = axis.at(np.array([-3, axis.top_m + 3])) if axis.bends is None else axis.bends[:, :2]
        reach_m = radius_m + float(np.hypot(*(ends - middle).T).max())
        near = np.array(self._plan.query_ball_point(middle, reach_m, return_sorted=True), np.int64)
        return near[axis.gaps(self.points[near]) <= radius_m]


def fit_line(points: Floats, weights: Floats, damping_m2: float) -> tuple[Floats, Floats]:
    """The foot and slope of the line through `points`. It stays upright unless their heights vary by `damping_m2`."""
    weights = weights / weights.sum()
    mean = weights @ points.astype(np.float64)
    offsets = points - mean
    slope = (weights * offsets[:, 2]) @ offsets[:, :2] / (weights @ offsets[:, 2] ** 2 + damping_m2)
    return mean[:2] - slope * mean[2], slope
