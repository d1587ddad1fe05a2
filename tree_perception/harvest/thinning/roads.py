"""Strip roads: the road ahead of the chassis, and the distance to the last one."""

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.harvest.machine import CHORD_M, STEP_M, travel_direction

_TURNS = np.radians([0, -4, 4, -8, 8, -12, 12])  # from the direction of travel
_BENDS = np.array([0, -1, 1, -2, 2]) / 50  # 1/m
_SWERVE_COST = 0.3  # as much as that share of a tree, for each metre by which a road ends beside the straight one
_ABEAM, _ALONGSIDE = 0.35, 0.7  # cosines with the heading: of the way to an earlier road, and of that road's own


def road_ahead(path: Floats, length_m: float, xy: Floats, clearances_m: Floats, costs: Floats) -> Floats:
    """The points (n, 2) of the gentle curve onward that costs least, as an operator would choose it.

    A tree at `xy` adds its cost to each curve that comes within its clearance.
    """
    if (way := travel_direction(path)) is None:
        return np.zeros((0, 2))
    along_m = np.arange(STEP_M, length_m, STEP_M)
    turns = (_TURNS[:, None, None] + _BENDS[:, None] * along_m).reshape(-1, len(along_m))
    curves = np.cumsum(STEP_M * np.exp(1j * turns), axis=1)
    trees = (xy - path[-1]) @ np.array([1, 1j]) / way
    near = (trees.real > 0) & (np.abs(trees) < length_m + clearances_m)
    in_the_way = np.abs(curves[:, :, None] - trees[near]).min(axis=1) < clearances_m[near]
    best = curves[np.argmin(in_the_way @ costs[near] + _SWERVE_COST * np.abs(curves.imag).max(axis=1))] * way
    return path[-1] + np.column_stack([best.real, best.imag])


def last_road_m(path: Floats, width_m: float, within_m: float) -> float | None:
    """How far to the side the nearest earlier road runs. One nearer than `width_m` is this road, driven again."""
    if (way := travel_direction(path)) is None:
        return None
    points = (path - path[-1]) @ np.array([1, 1j]) / way
    span = round(CHORD_M / STEP_M / 2)
    ways, points = points[2 * span :] - points[: -2 * span], points[span:-span]
    apart_m = np.abs(points)
    beside = (np.abs(points.real) < _ABEAM * apart_m) & (np.abs(ways.real) > _ALONGSIDE * np.abs(ways))
    beside &= (width_m < apart_m) & (apart_m < within_m)
    return float(apart_m[beside].min()) if beside.any() else None
