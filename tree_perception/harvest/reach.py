"""The trees that the crane can reach."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import apply, inverse

MARGIN_M = 10.0  # around the reach: more than the machine moves before the map has its next keyframe


class NearbyTree(NamedTuple):
    """A standing tree, as the map last knew it."""

    id: int
    centre: Floats  # (3,) at breast height, in the map frame
    dbh_m: float | None
    advice: Literal["cut", "leave"] | None


@dataclass(frozen=True)
class ReachableTree:
    """A standing tree as seen from the machine's base. Range and bearing are level."""

    id: int
    centre: Floats  # (3,) at breast height, in the base frame
    range_m: float
    bearing_deg: float  # to the left of ahead
    dbh_m: float | None
    advice: Literal["cut", "leave"] | None


def within_reach(trees: tuple[NearbyTree, ...], map_from_base: Floats, reach_m: float) -> list[ReachableTree]:
    """The nearest first."""
    centres = np.reshape([tree.centre for tree in trees], (-1, 3))
    east, north = (centres[:, :2] - map_from_base[:2, 3]).T
    heading = math.atan2(map_from_base[1, 0], map_from_base[0, 0])
    ranges_m, bearings_deg = np.hypot(east, north), (np.degrees(np.arctan2(north, east) - heading) + 180) % 360 - 180
    in_base = apply(inverse(map_from_base), centres)
    return [
        ReachableTree(trees[k].id, in_base[k], ranges_m[k], bearings_deg[k], trees[k].dbh_m, trees[k].advice)
        for k in np.argsort(ranges_m)[: np.count_nonzero(ranges_m <= reach_m)].tolist()
    ]
