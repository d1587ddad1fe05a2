"""Walls, fences, lamps and signs, whose pillars, posts and corners have the shape of a stem."""

import numpy as np
from numpy.typing import ArrayLike

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import UP
from tree_perception.sim.world import ROD, World, primitives

_COURSE_M, _PICKET_M = 0.05, 0.12  # between the rods that a wall is laid of, and between pickets


def wall(world: World, start: ArrayLike, end: ArrayLike, height_m: float, pillar_every_m: float = 3.0) -> Floats:
    """The `primitives` of a wall between two places, with a round pillar at each end and some between."""
    courses = np.arange(0, height_m, _COURSE_M)[:, None] * UP
    laid = primitives(ROD, world.foot(start) + courses, world.foot(end) + courses, _COURSE_M)
    return np.vstack([laid, _uprights(world, start, end, pillar_every_m, height_m, 0.15)])


def fence(world: World, start: ArrayLike, end: ArrayLike, height_m: float, post_every_m: float = 2.5) -> Floats:
    """The `primitives` of a picket fence, through which rays pass. Its posts are half a metre higher."""
    pickets = _uprights(world, start, end, _PICKET_M, height_m, 0.025)
    return np.vstack([pickets, _uprights(world, start, end, post_every_m, height_m + 0.5, 0.07)])


def post(world: World, place: ArrayLike, height_m: float, radius_m: float = 0.06, sign_m: float = 0.0) -> Floats:
    """The `primitives` of a post. At its top it carries a square sign of this width, which faces along x."""
    foot, half = world.foot(place), np.array([0.0, sign_m / 2, 0.0])
    rows = foot + (height_m - np.arange(0, sign_m, _COURSE_M))[:, None] * UP
    sign = primitives(ROD, rows - half, rows + half, _COURSE_M / 2)
    return np.vstack([primitives(ROD, foot, foot + height_m * UP, radius_m), sign])


def _uprights(
    world: World, start: ArrayLike, end: ArrayLike, every_m: float, height_m: float, radius_m: float
) -> Floats:
    first, last = np.asarray(start, float), np.asarray(end, float)
    places = np.linspace(first, last, round(float(np.linalg.norm(last - first)) / every_m) + 1)
    feet = np.column_stack([places, world.ground(places)])
    return primitives(ROD, feet, feet + height_m * UP, radius_m)
