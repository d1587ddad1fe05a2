"""Strip roads: the planned ones, what stands on the road ahead, and the distance to the last one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.records import BREAST_HEIGHT_M, Grids
from tree_perception.harvest.machine import CHORD_M, STEP_M, travel_direction
from tree_perception.settings.drive import MachineSettings
from tree_perception.stems.records import Sighting

_STAYING_COST, _STAYING_COST_PER_M2 = 5.0, 100.0  # of a tree that must stay, by how far it stands on the road
_SWERVE_COST = 0.2  # as much as that share of a tree, for each metre by which a road ends beside the straight one
_WIDE_SWERVE_M = 2.5  # beyond which each metre costs ever more
_JOINING_M = 4.0  # within which a chassis that stands beside the road's middle steers onto it
_DETOURS_M = np.outer(np.arange(0.5, 7, 0.5), [1, -1]).ravel()  # to the side of a planned road
_DETOUR_RADIUS_M = 12.0  # of its bends
_CROSSING_M = 4.0  # by which a planned road that runs across the heading must be nearer than one along it
_ABEAM, _ALONGSIDE = 0.35, 0.7  # cosines with the heading: of the way to an earlier road, and of that road's own


@dataclass(frozen=True)
class Course:
    """What is known of the way on from the end of the trail."""

    heading: complex | None  # of the chassis, as a unit number
    planned: tuple[Floats, ...] = ()  # the site's roads, each (n, 2)
    workable: Callable[[Floats], Mask] | None = None  # whether trees may be cut around places (n, 2)
    unseen: Floats | None = None  # (n, 2) a prior's trees, on ground that the lidar has not seen
    blocking: tuple[int, ...] = ()  # the ids of the stems that must go before the machine can drive on
    avoided: tuple[int, ...] = ()  # and of those that the head cannot take, which the road goes round if it can


def in_steps(line: Floats) -> Floats:
    """A line (n, 2) by points that lie no more than `STEP_M` apart."""
    along_m = np.append(0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1)))
    steps_m = np.linspace(0, along_m[-1], max(math.ceil(along_m[-1] / STEP_M), 1) + 1)
    return np.column_stack([np.interp(steps_m, along_m, axis) for axis in line.T])


def detoured(line: Floats, xy: Floats, clearances_m: Floats, costs: Floats, marked: Mask) -> Floats:
    """A planned road `in_steps`, with the cheapest bend round each of the `marked` trees that stand on it.

    The other arguments are those of `GuessedRoad.lay`. Where no bend gets past a tree, the road is left as it is.
    """
    road = in_steps(line) @ np.array([1, 1j])
    trees, half_lengths_m = xy @ np.array([1, 1j]), np.pi * np.sqrt(np.abs(_DETOURS_M) * _DETOUR_RADIUS_M / 2)
    aside = 1j * np.exp(1j * np.angle(np.gradient(road)))
    for row in np.flatnonzero(marked).tolist():
        distances_m = np.abs(road - trees[row])
        if distances_m.min() >= clearances_m[row]:
            continue
        along_m = STEP_M * (np.arange(len(road)) - distances_m.argmin())
        part, near = np.abs(along_m) < half_lengths_m.max(), np.abs(trees - trees[row]) < half_lengths_m.max()
        shares = np.cos(np.pi / 2 * np.minimum(np.abs(along_m[part]) / half_lengths_m[:, None], 1)) ** 2
        bends = road[part] + aside[part] * _DETOURS_M[:, None] * shares
        totals = tree_costs(bends, trees[near], clearances_m[near], costs[near])[0] + swerve_costs(_DETOURS_M)
        totals[np.abs(bends - trees[row]).min(axis=1) < clearances_m[row]] = np.inf
        if np.isfinite(totals.min()):
            road[part] = bends[totals.argmin()]
    return np.column_stack([road.real, road.imag])


def as_driven(road: Floats, here: Floats) -> Floats:
    """A road (n, 2) as the chassis will drive it from `here`."""
    if len(road) < 2:
        return road
    left = (road[1] - road[0])[::-1] * [-1, 1] / math.dist(road[0], road[1])
    shares = np.maximum(1 - STEP_M * np.arange(len(road)) / _JOINING_M, 0)
    return road + np.outer(shares * ((here - road[0]) @ left), left)


def first_in_the_way(road: Floats, stems: list[Sighting], machine: MachineSettings) -> tuple[int, int | None]:
    """How many points of a road (n, 2) come before the first stem that the chassis would touch, and that stem's row."""
    feet = np.reshape([stem.centre[:2] - BREAST_HEIGHT_M * stem.lean for stem in stems], (-1, 2))
    tops = feet + machine.height_m * np.reshape([stem.lean for stem in stems], (-1, 2))
    distances_m, nearest = cKDTree(road).query([feet, tops])
    clearances_m = machine.footprint_m / 2 + np.array([stem.radius_m for stem in stems])
    if not len(rows := np.flatnonzero(distances_m.min(axis=0) < clearances_m)):
        return len(road), None
    row = int(rows[nearest[0, rows].argmin()])
    return int(nearest[0, row]), row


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


def tree_costs(curves: Floats, trees: Floats, clearances_m: Floats, costs: Floats) -> tuple[Floats, Ints]:
    """Of rows of points x + iy, and how many stand on each. An infinite cost is that of a tree that must stay.

    The further such a tree stands on the road, the more it costs, since the chassis can pass one at the very edge.
    """
    within_m = clearances_m - np.abs(curves[:, :, None] - trees).min(axis=1)
    each = np.where(np.isinf(costs), _STAYING_COST + _STAYING_COST_PER_M2 * within_m**2, costs)
    return (each * (within_m > 0)).sum(axis=1), (within_m > 0).sum(axis=1)


def swerve_costs(aside_m: Floats) -> Floats:
    """In trees, of roads that end so far beside the straight one."""
    return _SWERVE_COST * np.abs(aside_m) * (1 + np.abs(aside_m) / _WIDE_SWERVE_M)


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
