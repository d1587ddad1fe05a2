"""What else is found on a working site: vehicles, a log pile, houses, and water that mirrors the beam."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import UP
from tree_perception.sim.raycast import GROUND, NOTHING, Hits
from tree_perception.sim.world import ROD, primitives

_ABOVE_GRASS_M = 0.3  # from which a mirrored ray goes on


@dataclass(frozen=True)
class Puddles:
    """Round pools. A ray that meets one goes on upwards, and its return seems to lie below the ground."""

    places: tuple[tuple[float, float], ...]
    radius_m: float = 0.6

    def mirror(self, hits: Hits, origins: Floats, rays: Floats, cast: Callable[[Floats, Floats], Hits]) -> None:
        """Change the `hits` that lie in a pool to what their mirrored rays meet."""
        ends = origins + rays * hits.ranges_m[:, None]
        wet = (hits.kinds == GROUND) & (rays[:, 2] < 0) & (cKDTree(self.places).query(ends[:, :2])[0] < self.radius_m)
        upwards = rays[wet] * [1, 1, -1]
        clear_m = _ABOVE_GRASS_M / upwards[:, 2]
        seen = cast(ends[wet] + upwards * clear_m[:, None], upwards)
        hits.ranges_m[wet] += clear_m + seen.ranges_m
        hits.kinds[wet] = np.where(seen.kinds == NOTHING, NOTHING, GROUND)


def _bars(foot: ArrayLike, rows: list[tuple[float, float, float, float, float]]) -> Floats:
    """Rods along x from a `foot` on the ground. A row is their first and last x, their y and z, and their radius."""
    first, last, y, z, radius = np.array(rows).T
    return primitives(ROD, np.c_[first, y, z] + foot, np.c_[last, y, z] + foot, radius)


def _posts(foot: ArrayLike, xs: list[float], half_width_m: float, low_m: float, high_m: float) -> Floats:
    feet = np.array([(x, y, 0) for x in xs for y in (-half_width_m, half_width_m)]) + foot
    return primitives(ROD, feet + low_m * UP, feet + high_m * UP, 0.05)


def pickup(foot: ArrayLike) -> Floats:
    """5 by 1.8 m around `foot`. Rays pass under it, and through its windows."""
    body = [(-2.2, 2.2, y, 0.7, 0.35) for y in (-0.55, 0, 0.55)]
    roof = [(-0.3, 1.1, y, 1.7, 0.08) for y in np.arange(-0.75, 0.8, 0.15).tolist()]
    return np.vstack([_bars(foot, body + roof), _posts(foot, [-0.3, 1.1], 0.8, 1.0, 1.7)])


def forwarder(foot: ArrayLike) -> Floats:
    """9 by 2.8 m around `foot`: bogies, a frame high above the ground, a cab and an empty bunk."""
    bogies = [(x, x + 1.6, y, 0.6, 0.5) for x in (-4.0, 1.8) for y in (-0.9, 0.9)]
    frame_and_cab = [(-4.2, 4.2, 0, 1.2, 0.3), (1.8, 3.2, 0, 2.4, 1.0)]
    return np.vstack([_bars(foot, bogies + frame_and_cab), _posts(foot, [-4, -3, -2, -1], 1.3, 1.3, 3.2)])


def log_pile(foot: ArrayLike) -> Floats:
    """Logs of 4.5 m, stacked 3 m wide and 1.6 m high around `foot`."""
    logs = [
        (-2.25, 2.25, 0.3 * (k - (9 - tier) / 2), 0.15 + 0.26 * tier, 0.14)
        for tier in range(6)
        for k in range(10 - tier)
    ]
    return _bars(foot, logs)


def house(foot: ArrayLike, length_m: float, depth_m: float, height_m: float = 5.0) -> Floats:
    """Four walls of close upright boards, from the corner `foot` along x and y."""
    corners = np.array([(0, 0), (length_m, 0), (length_m, depth_m), (0, depth_m), (0, 0)])
    sides = [np.linspace(a, b, int(math.dist(a, b) / 0.1), endpoint=False) for a, b in pairwise(corners)]
    feet = np.pad(np.vstack(sides), ((0, 0), (0, 1))) + foot
    return primitives(ROD, feet - UP, feet + height_m * UP, 0.08)
