"""A drive's own cloud. Its returns wait in a temporary file until the loops are closed, so memory stays flat."""

import tempfile
import weakref
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.geometry.poses import apply
from tree_perception.core.geometry.voxels import thinned
from tree_perception.core.records import BREAST_HEIGHT_M, Cloud, Result, Tree, tree_values
from tree_perception.io.crs import units_of
from tree_perception.io.laz import write_laz_blocks
from tree_perception.io.projection import projection
from tree_perception.mapping.keyframe import Keyframe
from tree_perception.mapping.pose_graph import PoseGraph
from tree_perception.mapping.stand_map import StandMap
from tree_perception.onboard.empty_space import EmptySpace
from tree_perception.survey import labels
from tree_perception.survey.points import GROUND_LAYER_M

_REACH_M, _VOXEL_M = 20.0, 0.02
_BLOCK_POINTS, _RECENT_POINTS = 500_000, 2_000_000  # that wait in memory; that a block is thinned against
_FIRST_NODE, _HALF_WIDTH_M = 1, 1.5  # of a stretch, and of the machine
_CROWN_M = 3.0  # around a felled tree's axis, where the returns stay although it has gone
_STEM_M, _AXIS_STEP_M, _SQUEEZE = 10.0, 0.5, 0.1  # a stem is labelled so far up, by its axis with z squeezed
_THIN_RADIUS_M = 0.05  # of a stem without a DBH


@dataclass
class _Stretch:
    """Of odometry, as its piece of the map last lay."""

    graph: PoseGraph
    number: int = 0
    joined: dict[int, Floats] = field(default_factory=dict)  # by the other piece's number: `map_from_piece`
    views_end: int = 0  # the number of the first view of empty space that is not its own


class _Block(NamedTuple):
    """Returns that lie together in the file."""

    stretch: int
    node: int
    first_view: int  # of empty space, since it was begun


class DriveCloud:
    """Takes the keyframes of one map."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - closed with this object
        weakref.finalize(self, self._file.close)
        self._stretches: list[_Stretch] = []
        self._blocks: list[_Block] = []
        self._open = _Block(0, 0, 0)
        self._waiting: list[Floats] = []  # its rows of x, y and z from its node's place, and height above the ground
        self._empty = EmptySpace()

    def add(self, stand: StandMap, keyframe: Keyframe) -> None:
        """Take a keyframe that the map has. A sweep that only repeats earlier ones is passed over."""
        graph = stand.graph
        is_new = not self._stretches or self._stretches[-1].graph is not graph
        if is_new:
            self._stretches.append(_Stretch(graph))
            self._empty.begin_stretch()
        if is_new or graph.latest != self._open.node or sum(map(len, self._waiting)) > _BLOCK_POINTS:
            self._put_away()
            self._open = _Block(len(self._stretches) - 1, graph.latest, len(self._empty))
        stretch = self._stretches[-1]
        stretch.number, stretch.joined = stand.number, {k: join.map_from_piece for k, join in stand.joins.items()}
        if (view := keyframe.view) is None or not keyframe.aligned:
            return
        if view.look.is_new:
            points = view.sweep.points
            kept = np.isfinite(view.heights) & (points[:, 0] ** 2 + points[:, 1] ** 2 < _REACH_M**2)
            raised = np.flatnonzero(kept & (view.heights > GROUND_LAYER_M))
            kept[raised] = ~self._empty.was_empty(points[raised, :3] + view.sweep.position)
            places = points[kept, :3] + (view.sweep.position - graph.places[-1])
            self._waiting.append(np.column_stack([places, view.heights[kept]]).astype(np.float32))
        self._empty.add(keyframe)
        stretch.views_end = len(self._empty)

    def write(self, result: Result, crs_name: str, path: Path) -> None:
        """The result's main piece as LAZ: in the system of its rasters if it is on the Earth, else in the map frame."""
        self._put_away()
        frame, slopes = Cloud(np.zeros((0, 3), np.float32), np.zeros(3)), np.eye(3)
        if result.anchor:
            placed = projection(result.anchor, crs_name)
            unit_m = units_of(placed.crs)[0] or 1.0
            affine = placed.affine(np.zeros(2)) * unit_m
            slopes[:2, :2], origin = affine[:, :2], np.append(affine[:, 2], 0.0)
            frame = replace(frame, origin=origin, crs_wkt=placed.crs.to_wkt(), metres_per_unit=(unit_m, unit_m))
        stems = _Stems(result.trees)

        def blocks() -> Iterator[tuple[Cloud, dict[str, Floats]]]:
            for points, heights_m in self._in_map(result, stems):
                ids, raised = np.zeros(len(points), np.uint32), heights_m >= GROUND_LAYER_M
                ids[raised] = stems.ids_at(points[raised])
                classes = labels.ground_classes(heights_m)
                classes[ids > 0] = labels.STEM
                block = replace(frame, points=(points @ slopes.T).astype(np.float32), classification=classes)
                columns: list[np.ndarray] = [ids, heights_m]
                yield block, dict(zip(labels.DIMENSIONS, columns, strict=True))

        write_laz_blocks(path, frame, [], blocks(), labels.DIMENSIONS)

    def _put_away(self) -> None:
        if self._waiting:
            rows = np.vstack(self._waiting)
            self._file.seek(0, 2)
            np.save(self._file, rows[thinned(rows[:, :3], _VOXEL_M)])
            self._blocks.append(self._open)
        self._waiting.clear()

    def _in_map(self, result: Result, stems: "_Stems") -> Iterator[tuple[Floats, Floats]]:
        """The blocks of a result's piece, with their heights, less the voxels that the latest before them have."""
        recent: deque[Floats] = deque()
        for points, heights_m in _batched(self._stayed(result, stems)):
            together = np.vstack([*recent, points], dtype=np.float32)
            new = thinned(together, _VOXEL_M)[len(together) - len(points) :]
            recent.append(points[new].astype(np.float32))
            while sum(map(len, recent)) > _RECENT_POINTS:
                recent.popleft()
            yield points[new], heights_m[new]

    def _stayed(self, result: Result, stems: "_Stems") -> Iterator[tuple[Floats, Floats]]:
        """Each block in the map frame, less what has left its place since. A felled tree stays."""
        felled = _Stems([tree for tree in result.trees if tree.state == "felled"], _CROWN_M)
        path = cKDTree(np.zeros((0, 2)) if result.trajectory is None else result.trajectory[:, 1:3])
        self._file.seek(0)
        for number, node, first_view in self._blocks:
            rows, stretch = np.load(self._file), self._stretches[number]
            if (piece_from_stretch := self._laid_in(result.summary["piece"], number)) is None:
                continue
            places = rows[:, :3] + stretch.graph.places[node]
            points = apply(piece_from_stretch @ stretch.graph.map_from_odom[node], places)
            raised = np.flatnonzero(rows[:, 3] > GROUND_LAYER_M)
            left = self._empty.became_empty(places[raised], first_view, stretch.views_end)
            left[left] = felled.ids_at(points[raised[left]]) == 0
            if node == _FIRST_NODE:  # the machine's shape was not known yet, and a lidar may never look back
                in_its_way = np.isfinite(path.query(points[raised, :2], distance_upper_bound=_HALF_WIDTH_M)[0])
                left[in_its_way] |= stems.ids_at(points[raised[in_its_way]]) == 0
            yield np.delete(points, raised[left], axis=0), np.delete(rows[:, 3], raised[left])

    def _laid_in(self, piece: int, stretch: int) -> Floats | None:
        """The transform from a stretch's frame, through all later joins. None if it has not become part of `piece`."""
        number = self._stretches[stretch].number
        pose: Floats = np.eye(4)
        for later in self._stretches[stretch + 1 :]:
            if number in later.joined:
                number, pose = later.number, later.joined[number] @ pose
        return pose if number == piece else None


def _batched(blocks: Iterable[tuple[Floats, Floats]]) -> Iterator[tuple[Floats, Floats]]:
    """Small blocks of points and heights joined, since each is thinned against many more."""
    points: list[Floats] = []
    heights_m: list[Floats] = []
    for more_points, more_heights_m in blocks:
        points.append(more_points)
        heights_m.append(more_heights_m)
        if sum(map(len, points)) >= _BLOCK_POINTS:
            yield np.vstack(points), np.concatenate(heights_m)
            points, heights_m = [], []
    if points:
        yield np.vstack(points), np.concatenate(heights_m)


class _Stems:
    """The lower part of each of some stems, out to their bark, or else to `reach_m`."""

    def __init__(self, trees: list[Tree], reach_m: float = 0.0) -> None:
        lean, azimuth = np.radians(np.nan_to_num(tree_values(trees, "lean_deg", "lean_azimuth_deg"))).T
        ways = np.column_stack([np.tan(lean) * np.cos(azimuth), np.tan(lean) * np.sin(azimuth), np.ones(len(trees))])
        rises_m = np.arange(0, _STEM_M, _AXIS_STEP_M) - BREAST_HEIGHT_M
        axes = tree_values(trees, "x", "y", "z")[:, None] + rises_m[:, None] * ways[:, None]
        radii_m = np.nan_to_num(tree_values(trees, "dbh_m")[:, 0] / 2, nan=_THIN_RADIUS_M)
        self._axes = cKDTree(axes.reshape(-1, 3) * (1, 1, _SQUEEZE))
        self._reaches_m = np.append(
            np.repeat(np.maximum(1.15 * radii_m + 2 * labels.BARK_M, reach_m), len(rises_m)), 0.0
        )
        self._ids = np.append(np.repeat([tree.id for tree in trees], len(rises_m)), 0)

    def ids_at(self, points: Floats) -> Ints:
        """Zero off every stem."""
        apart_m, nearest = self._axes.query(points * (1, 1, _SQUEEZE), distance_upper_bound=self._reaches_m.max())
        return np.where(apart_m <= self._reaches_m[nearest], self._ids[nearest], 0)
