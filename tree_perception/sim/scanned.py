"""Real trees in a simulated stand: the points of a terrestrial scan, each a small ball that stops rays."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.extras import require
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.sim.world import FOLIAGE, ROCK, STEM, TrueTree, World, primitives

REACH_M = 22.0  # from the trail; the trees beyond stay simulated
SMALLEST_DBH_M = 0.075
CORE = 0.7  # a solid stem of this share of the radius reaches into the ground
OPAQUE = 1e6  # foliage that stops every ray


@dataclass(frozen=True)
class ScannedTree:
    """With its stem's centre at breast height over the origin, and the ground at zero."""

    points: Floats  # (n, 3) m
    ball_radii_m: Floats  # (n,)
    stem: Floats  # (m, 4) m: height, x, y and radius, from the foot up


def read_scanned(folder: Path) -> list[ScannedTree]:
    """Each NAME.laz, whose intensity is a ball's radius in mm, with its stem in NAME.txt."""
    laspy, trees = require("laspy", "Planting scanned trees"), []
    for path in sorted(folder.glob("*.laz")):
        try:
            cloud, stem = laspy.read(path), np.loadtxt(path.with_suffix(".txt"), ndmin=2)
        except (OSError, ValueError, RuntimeError, laspy.LaspyException) as error:
            raise InputError(f"{path} and {path.stem}.txt cannot be read as a scanned tree: {error}") from error
        if not len(cloud) or stem.shape[1] != 4 or len(stem) < 2 or not (np.diff(stem[:, 0]) > 0).all():
            raise InputError(f"{path} needs points, and in {path.stem}.txt rising rows of height, x, y and radius")
        trees.append(ScannedTree(cloud.xyz, cloud.intensity / 1000, stem))
    if not trees:
        raise InputError(f"{folder} has no scanned trees: each is a NAME.laz with a NAME.txt")
    return trees


def transplant(world: World, trail: Floats, scanned: list[ScannedTree], rng: Generator) -> None:
    """Replace the trees near the trail by scanned ones, turned and widened at random."""
    sites, parts = world.sites(), np.vstack(world.parts)
    large = np.array([tree.dbh_m for tree in world.trees]) > SMALLEST_DBH_M
    chosen = np.flatnonzero((cKDTree(trail).query(sites)[0] < REACH_M) & large)
    stumps = (parts[:, 0] == STEM) & (cKDTree(sites[chosen]).query(parts[:, 1:3])[0] < 0.2)
    world.parts = [parts[~np.isin(parts[:, 9], chosen) & ~stumps]]
    for owner in chosen.tolist():
        tree, base, wider = scanned[rng.integers(len(scanned))], world.trees[owner].base, rng.uniform(0.85, 1.15)
        turn = Rotation.from_rotvec([0, 0, rng.uniform(0, 2 * np.pi)]).as_matrix() * [wider, wider, 1]
        axis, radii = tree.stem[:, [1, 2, 0]] @ turn + base, wider * tree.stem[:, 3]
        world.parts.append(primitives(STEM, axis[:-1], axis[1:], CORE * radii[:-1], CORE * radii[1:], owner))
        dbh_m = 2 * float(np.interp(BREAST_HEIGHT_M, tree.stem[:, 0], radii))
        world.trees[owner] = TrueTree(base, dbh_m, tree.points[:, 2].max(), np.zeros(2), np.zeros(2), scanned=True)
        points = tree.points @ turn + base
        balls = primitives(FOLIAGE, points, points, tree.ball_radii_m, OPAQUE, owner).astype(np.float32)
        balls[np.hypot(*tree.points[:, :2].T) < 0.1 + tree.stem[:, 3].max(), 0] = ROCK
        world.balls.append(balls)
