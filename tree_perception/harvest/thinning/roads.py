"""Strip roads: the way that the machine has come, the road ahead, and the distance to the last one."""

import math
from array import array

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.mapping.pose_graph import SAVED, PoseGraph

STEP_M = 0.5  # between the points of a road
_CHORD_M = 4.0  # over which the heading is taken: a slewing cab moves the sensor about on the spot
_TURNS = np.radians([0, -4, 4, -8, 8, -12, 12])  # from that heading
_BENDS = np.array([0, -1, 1, -2, 2]) / 50  # 1/m
_SWERVE_COST = 0.3  # as much as that share of a tree, for each metre by which a road ends beside the straight one
_ABEAM, _ALONGSIDE = 0.35, 0.7  # cosines with the heading: of the way to an earlier road, and of that road's own


class Road:
    """The machine's way in steps of `STEP_M`, which follow the pose graph when a loop is closed."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph, self._rows = graph, array("d")  # node, and the place in its odom
        self._here: list[float] = []

    @property
    def driven(self) -> bool:
        """Whether the machine has had a place since the map was opened."""
        return bool(self._here)

    def resume(self, path: Floats) -> None:
        """Begin with the way (n, 2) in the pieces that have joined, in the map frame."""
        rows = np.reshape(self._rows, (-1, 4))
        earlier = np.column_stack([np.full(len(path), SAVED), path, np.zeros(len(path))])
        self._rows = array("d", np.vstack([earlier, rows[rows[:, 0] != SAVED]]).ravel())

    def extend(self, positions: list[Floats]) -> None:
        """Go on through places in odom."""
        for position in positions:
            self._here = [self._graph.latest, *position.tolist()]
            if not self._rows or math.dist(self._rows[-3:-1], self._here[1:3]) >= STEP_M:
                self._rows.extend(self._here)

    def in_map(self) -> Floats:
        """(n, 2), up to where the machine is now."""
        rows = np.append(self._rows, self._here).reshape(-1, 4)
        to_map = self._graph.map_from_odom[rows[:, 0].astype(int), :2]
        return np.einsum("nij,nj->ni", to_map[..., :3], rows[:, 1:]) + to_map[..., 3]


def heading(path: Floats) -> complex | None:
    """The direction of travel at the end of `path` (n, 2), as a unit number; None until the machine has moved."""
    chords = (path[-1] - path[-200:]) @ np.array([1, 1j])
    far = chords[np.abs(chords) >= _CHORD_M]
    return (
        complex(far[-1] / abs(far[-1])) if len(far) and abs(far[-1]) < 1.5 * _CHORD_M else None
    )  # else it was carried


def road_ahead(path: Floats, length_m: float, xy: Floats, clearances_m: Floats, costs: Floats) -> Floats:
    """The points (n, 2) of the gentle curve onward that costs least, as an operator would choose it.

    A tree at `xy` adds its cost to each curve that comes within its clearance.
    """
    if (way := heading(path)) is None:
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
    if (way := heading(path)) is None:
        return None
    points = (path - path[-1]) @ np.array([1, 1j]) / way
    span = round(_CHORD_M / STEP_M / 2)
    ways, points = points[2 * span :] - points[: -2 * span], points[span:-span]
    apart_m = np.abs(points)
    beside = (np.abs(points.real) < _ABEAM * apart_m) & (np.abs(ways.real) > _ALONGSIDE * np.abs(ways))
    beside &= (width_m < apart_m) & (apart_m < within_m)
    return float(apart_m[beside].min()) if beside.any() else None
