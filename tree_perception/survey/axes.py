"""Which axis of a cloud points up, and whether its unit can be the metre."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats
from tree_perception.core.blocks import sampled, with_points
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.voxels import thinned
from tree_perception.core.records import Cloud, Tree
from tree_perception.settings import Settings
from tree_perception.stems.clouds.methods import stacked
from tree_perception.stems.clouds.stacks import ZONE_M
from tree_perception.survey.noise import HIGHEST_TREE_M
from tree_perception.survey.points import above_ground

TURNS = {  # rotations that take the named axis to z
    "z": ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
    "-z": ((1, 0, 0), (0, -1, 0), (0, 0, -1)),
    "y": ((1, 0, 0), (0, 0, -1), (0, 1, 0)),
    "-y": ((1, 0, 0), (0, 0, 1), (0, -1, 0)),
    "x": ((0, 0, -1), (0, 1, 0), (1, 0, 0)),
    "-x": ((0, 0, 1), (0, 1, 0), (-1, 0, 0)),
}
TRIAL_POINTS, TRIAL_VOXEL_M = 300_000, 0.04
CLEARLY_MORE = 2.0
LEAST_BARK_M2 = 1.0
WITHOUT_GROUND = 0.3  # stems that hang from the ground count this much
SAMPLES, NEIGHBOURS = 50_000, 30


def upright(cloud: Cloud, up: str) -> Cloud:
    """`cloud` turned so that its axis `up` becomes z."""
    if up == "z":
        return cloud
    turn = np.array(TURNS[up], np.float32)
    return replace(with_points(cloud, lambda points: points @ turn.T), origin=turn @ cloud.origin, crs_wkt=None)


def likelier_up(cloud: Cloud, standing: list[Tree], settings: Settings) -> str | None:
    """The value of `survey.up` with which far more stems stand on the ground than `cloud` has `standing`, if any."""
    points = cloud.points[thinned(cloud.points, TRIAL_VOXEL_M)]
    points = points[:: 1 + len(points) // TRIAL_POINTS] @ np.array(TURNS[settings.survey.up], np.float32)
    bark = {up: _bark_m2(points @ np.array(turn, np.float32).T, settings) for up, turn in TURNS.items()}
    best = max(bark, key=bark.__getitem__)
    found = sum(np.pi * (tree.dbh_m or 0) * min(tree.curve[-1].height_m, ZONE_M[1]) for tree in standing)
    return best if bark[best] > max(CLEARLY_MORE * bark[settings.survey.up], found, LEAST_BARK_M2) else None


def _bark_m2(points: Floats, settings: Settings) -> float:
    """About how much of it is on stems that stand on the ground."""
    try:
        returns, ground, _ = above_ground(Cloud(points, np.zeros(3)), settings)
    except InputError:
        return 0.0
    stems = stacked.detect(returns.plot(), settings.survey).candidates if returns.profile.shows_stems else []
    bark = sum(np.pi * stem.reach_m * stem.length_m for stem in stems)
    return bark * (WITHOUT_GROUND if ground.source == "absent" else 1)


def require_metres(cloud: Cloud) -> None:
    """Raise InputError if what stands on one spot is higher than any tree, in a good part of the cloud."""
    points = sampled(cloud.points, SAMPLES)
    if len(points) <= NEIGHBOURS:
        return
    near = cKDTree(points[:, :2], balanced_tree=False).query(points[:: 1 + len(points) // 500, :2], NEIGHBOURS)[1]
    if (height := np.percentile(np.ptp(points[near, 2], axis=1), 60)) > HIGHEST_TREE_M:
        likely = "mm" if height > 30 * HIGHEST_TREE_M else "cm or mm"
        raise InputError(
            f"what stands in the cloud is about {height:,.0f} m high: it is not in metres, or z is not up. "
            f"Set input.unit, most likely to {likely}"
        )
