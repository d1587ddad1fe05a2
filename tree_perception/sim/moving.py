"""What moves in a stand: the crane, a tree that is being felled, a walker, and trees in the wind."""

import numpy as np
from numpy.random import Generator

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import UP, apply
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.sim.raycast import NO_PARTS
from tree_perception.sim.world import FOLIAGE, ROD, STUMP_HEIGHT_M, TrueTree, World, primitives

LOGS_AFTER_S = 4.0  # from the cut
WALKER_WAITS_S = 8.0
MOST_SWAY = 3.5  # no part moves further than this many times the wind's own figure


def eased(time_s: float, start_s: float, end_s: float) -> float:
    """Rises smoothly from 0 at the start to 1 at the end."""
    share = min(max((time_s - start_s) / (end_s - start_s), 0), 1)
    return share * share * (3 - 2 * share)


def falling(tree: TrueTree, age_s: float, machine: Floats, world: World, carried: bool) -> tuple[Floats, Floats]:
    """Where the cut end is, and the tree's parts, `age_s` after the cut: it falls, is drawn in, and becomes logs.

    A `carried` tree is first lifted and moved upright, as in a tight thinning.
    """
    away = np.append((tree.base - machine)[:2], 0)
    away /= np.linalg.norm(away)
    drawn = eased(age_s, 0, 1.5) if carried else eased(age_s, 2, LOGS_AFTER_S)
    butt = tree.base + (STUMP_HEIGHT_M + 0.5 * eased(age_s, 0, 1)) * UP - 2 * away * drawn
    if age_s < 0:
        return butt, NO_PARTS
    if age_s > LOGS_AFTER_S:
        return butt, _logs(tree, butt, away, world)
    tilt = np.radians(88) * np.clip((age_s - 1.5 * carried) / 2.5, 0, 1) ** 2
    heights = np.linspace(0, 0.9 * tree.height_m, 7)
    axis = butt + np.outer(heights, np.sin(tilt) * away + np.cos(tilt) * UP)
    stem = primitives(ROD, axis[:-1], axis[1:], tree.diameter(heights[:-1] + BREAST_HEIGHT_M) / 2)
    return butt, np.vstack([stem, primitives(FOLIAGE, axis[3:], axis[3:], [1.4, 1.3, 1.0, 0.6], 0.8)])


def _logs(tree: TrueTree, butt: Floats, away: Floats, world: World) -> Floats:
    starts = butt + np.outer([-0.3, 0, 0.3], np.cross(UP, away))
    ends, slash = starts + 4.5 * away, world.foot((butt - away)[:2])
    for points in (starts, ends):
        points[:, 2] = world.ground(points[:, :2]) + tree.dbh_m / 2
    logs = primitives(ROD, starts, ends, tree.dbh_m * np.array([0.5, 0.42, 0.33]))
    return np.vstack([logs, primitives(FOLIAGE, slash, slash, 0.6, 6.0)])


def reaching_crane(world_from_sensor: Floats, target: Floats, share: float) -> Floats:
    """Boom, stick and head, with the head `share` of the way from its rest to `target`."""
    root, rest = apply(world_from_sensor, np.array([[-0.5, -1.1, -0.8], [4.5, -0.6, -2.0]]))
    head = rest + share * (target - rest)
    tip = head + 2.2 * UP
    elbow = (root + tip) / 2 + 1.8 * UP
    starts, ends = [root, elbow, tip, head + 1.3 * UP], [elbow, tip, head, head + 0.3 * UP]
    return primitives(ROD, starts, ends, [0.18, 0.14, 0.1, 0.45])


def walker(time_s: float, trail: Floats, world: World) -> Floats:
    """A person who stands beside the trail, and then crosses it ahead of the machine."""
    aside_m = 3 - 1.2 * max(time_s - WALKER_WAITS_S, 0)
    feet = world.foot(trail[int(0.8 * len(trail))] + [0, aside_m])
    return primitives(ROD, feet + 0.15 * UP, feet + 1.6 * UP, 0.19)


class Wind:
    """Bends each tree at its own pace, slender ones most, and stirs the foliage. It moves `parts` in place."""

    def __init__(self, world: World, parts: Floats, sway_m: float, rng: Generator) -> None:
        self._parts, self._rest, self._owners = parts, parts[:, 1:7].copy(), parts[:, 9].astype(int)
        bush = 2, 0.03  # what belongs to no tree sways like this
        height_m, dbh_m = np.array([*((tree.height_m, tree.dbh_m) for tree in world.trees), bush]).T
        self._paces, self._phases = 2 * np.pi * (0.2 + 2 / height_m[:, None]), rng.uniform(0, 7, (len(dbh_m), 2))
        ends = self._rest.reshape(-1, 3)
        above_m = np.maximum(ends[:, 2] - world.ground(ends[:, :2]), 0).reshape(-1, 2)
        bend = (above_m / 10) ** 2 * np.minimum(0.25 / dbh_m[self._owners, None], 8)
        self._bends_m = sway_m * np.minimum(bend + 0.3 * (parts[:, :1] == FOLIAGE), 2)

    def blow(self, time_s: float) -> None:
        """Put every part where it is at this time."""
        gust = np.array([0.7 * np.sin(0.5 * time_s), 0])
        pushes = (np.sin(self._paces * time_s + self._phases) * [1, 0.5] + gust)[self._owners]
        self._parts[:, 1:3] = self._rest[:, 0:2] + pushes * self._bends_m[:, :1]
        self._parts[:, 4:6] = self._rest[:, 3:5] + pushes * self._bends_m[:, 1:]
