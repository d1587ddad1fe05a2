"""What an unmanaged stand has: twins, forks, dead wood, and a lean that all its stems share."""

import numpy as np
from numpy.random import Generator
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import UP
from tree_perception.sim.world import ROD, World, plant

MATURE_DBH_M = 0.12
SHARES = {"twin": 0.12, "fork": 0.12, "log": 0.1, "hung up": 0.06, "plain": 0.6}  # of the mature trees
CLEAR_OF_ROAD_M = 4.0


def rewild(world: World, trail: Floats, rng: Generator) -> None:
    """Add twins from one stump, forks above breast height, logs, and dead trees that hang in living ones."""
    road = cKDTree(trail)
    for tree in [tree for tree in world.trees if tree.dbh_m > MATURE_DBH_M]:
        way, kind = np.append(_any_way(rng), 0), rng.choice(list(SHARES), p=list(SHARES.values()))
        along = tree.base + np.outer([1, 5, 9], way)
        if kind == "twin":
            plant(world, (tree.base + way * (0.9 * tree.dbh_m + 0.08))[:2], 0.8 * tree.dbh_m, "pine", 1, rng)
        elif kind == "fork":
            fork = tree.centre(rng.uniform(2, 5))
            world.add(ROD, fork, fork + 1.5 * way + 8 * UP, 0.35 * tree.dbh_m)
        elif kind != "plain" and road.query(along[:, :2])[0].min() > CLEAR_OF_ROAD_M:
            along[:, 2] = world.ground(along[:, :2]) + 0.15
            world.add(ROD, along[1], along[2] if kind == "log" else tree.centre(7), rng.uniform(0.06, 0.15))


def lean_together(world: World, lean_deg: float, rng: Generator) -> None:
    """Shear the whole stand one way, as a prevailing wind or a creeping slope does."""
    lean, parts = np.radians(lean_deg) * _any_way(rng), np.vstack(world.parts)
    for end in (parts[:, 1:4], parts[:, 4:7]):
        end[:, :2] += np.maximum(end[:, 2] - world.ground(end[:, :2]), 0)[:, None] * lean
    world.parts = [parts]
    for tree in world.trees:
        tree.lean = tree.lean + lean


def _any_way(rng: Generator) -> Floats:
    angle = rng.uniform(0, 2 * np.pi)
    return np.array([np.cos(angle), np.sin(angle)])
