"""Strip roads: the road ahead of the chassis, and the distance to the last one."""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.records import Grids
from tree_perception.harvest.machine import CHORD_M, STEP_M, travel_direction

_TURNS = np.radians([0, -4, 4, -8, 8, -12, 12])  # from the direction of travel
_BENDS = np.array([0, -1, 1, -2, 2]) / 50  # 1/m
_SWERVE_COST = 0.3  # as much as that share of a tree, for each metre by which a road ends beside the straight one
_CROSSING_M = 4.0  # by which a planned road that runs across the heading must be nearer than one along it
_ABEAM, _ALONGSIDE = 0.35, 0.7  # cosines with the heading: of the way to an earlier road, and of that road's own


@dataclass(frozen=True)
class Course:
    """What is known of the way on from the end of the trail."""

    heading: complex | None  # of the chassis, as a unit number
    planned: tuple[Floats, ...] = ()  # the site's roads, each (n, 2)
    unseen: Floats | None = None  # (n, 2) a prior's trees, on ground that the lidar has not seen


def in_steps(line: Floats) -> Floats:
    """A line (n, 2) by points that lie no more than `STEP_M` apart."""
    along_m = np.append(0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1)))
    steps_m = np.linspace(0, along_m[-1], max(math.ceil(along_m[-1] / STEP_M), 1) + 1)
    return np.column_stack([np.interp(steps_m, along_m, axis) for axis in line.T])


def planned_ahead(here: Floats, course: Course, length_m: float, within_m: float) -> Floats | None:
    """The points (n, 2) onward along the planned road that the chassis is on. None if there is none `within_m`.

    At a crossing it is the one that runs its way. Without a heading, onward is where more of the road lies.
    """
    choices = []
    for road in map(in_steps, course.planned):
        distances_m = np.linalg.norm(road - here, axis=1)
        tangents = np.exp(1j * np.angle(np.gradient(road @ np.array([1, 1j]))))
        cosines = (tangents / course.heading).real if course.heading else np.ones(len(road))
        costs_m = np.where(distances_m <= within_m, distances_m + _CROSSING_M * (1 - np.abs(cosines)), np.inf)
        k = int(costs_m.argmin())
        backwards = cosines[k] < 0 if course.heading else k > len(road) / 2
        onward = road[k::-1] if backwards else road[k:]
        if np.isfinite(costs_m[k]):
            has_ended = len(onward) == 1  # then a road that takes over from it comes first
            choices.append((costs_m[k] + _CROSSING_M * has_ended, onward))
    if not choices:
        return None
    return min(choices, key=lambda choice: choice[0])[1][1 : round(length_m / STEP_M)]


def road_ahead(here: Floats, way: complex, length_m: float, xy: Floats, clearances_m: Floats, costs: Floats) -> Floats:
    """The points (n, 2) of the gentle curve onward that costs least, as an operator would choose it.

    A tree at `xy` adds its cost to each curve that comes within its clearance.
    """
    along_m = np.arange(STEP_M, length_m, STEP_M)
    turns = (_TURNS[:, None, None] + _BENDS[:, None] * along_m).reshape(-1, len(along_m))
    curves = np.cumsum(STEP_M * np.exp(1j * turns), axis=1)
    trees = (xy - here) @ np.array([1, 1j]) / way
    near = (trees.real > 0) & (np.abs(trees) < length_m + clearances_m)
    in_the_way = np.abs(curves[:, :, None] - trees[near]).min(axis=1) < clearances_m[near]
    best = curves[np.argmin(in_the_way @ costs[near] + _SWERVE_COST * np.abs(curves.imag).max(axis=1))] * way
    return here + np.column_stack([best.real, best.imag])


def on_ground(road: Floats, grids: Grids, flown_m: Floats | None = None) -> Floats | None:
    """A road (n, 2) with the ground's elevation. None if none of that is known.

    Where it was not seen, it is that of a flight, `flown_m` (n,), or else carried over.
    """
    columns, rows = np.floor((road - grids.origin) / grids.cell_m).astype(int).T
    height, width = grids.elevation_m.shape
    inside = np.flatnonzero((rows >= 0) & (rows < height) & (columns >= 0) & (columns < width))
    elevations_m = np.full(len(road), np.nan)
    elevations_m[inside] = grids.elevation_m[rows[inside], columns[inside]]
    if flown_m is not None:
        elevations_m = np.where(np.isnan(elevations_m), flown_m, elevations_m)
    if not len(known := np.flatnonzero(np.isfinite(elevations_m))):
        return None
    return np.column_stack([road, np.interp(np.arange(len(road)), known, elevations_m[known])])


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
