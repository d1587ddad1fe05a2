"""A survey's points with their tree, their class and their height above the ground."""

import pickle
import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.geometry.voxels import voxel_keys
from tree_perception.core.records import Cloud, Tree, tree_values
from tree_perception.ground.tin import Tin
from tree_perception.io.laz import write_laz_blocks
from tree_perception.stems.clouds.tracing import Stem
from tree_perception.survey.points import GROUND_LAYER_M, shared_columns
from tree_perception.survey.tiles import Cutter, Tile

# ASPRS classes. It has none for stems, and leaves those from 64 on to the user.
UNASSIGNED, GROUND, LOW_VEGETATION, CROWN, STEM = 1, 2, 3, 5, 64
LOW_VEGETATION_M = 2.0
AXIS_STEP_M = 0.05
BARK_M = 0.04
SAME_TREE_M = 0.3  # between a tile's sighting of a tree and the survey's
DIMENSIONS = {"tree_id": np.uint32, "height_above_ground": np.float32}


@dataclass(frozen=True)
class Extent:
    """The space that one tree takes up."""

    place: tuple[float, float]
    axis: Floats  # (n, 4) m: points along the stem, and how far its bark may lie from each
    crown: Ints  # the keys of its voxels


def extent_of(tree: Tree, stem: Stem, crown: Ints) -> Extent:
    """A tree that was found by its top has no stem."""
    top = stem.axis[-1, 2] + 5 * AXIS_STEP_M if tree.found_by == "stem" else stem.ground_z
    levels = np.arange(stem.ground_z, top, AXIS_STEP_M)
    return Extent((tree.x, tree.y), np.column_stack([stem.at(levels), 1.15 * stem.radius_at(levels) + BARK_M]), crown)


def ground_classes(heights_m: Floats) -> NDArray[np.uint8]:
    """The classes that points have by their height above the ground alone."""
    classes = np.full(len(heights_m), UNASSIGNED, np.uint8)
    classes[(heights_m > 0) & (heights_m < LOW_VEGETATION_M)] = LOW_VEGETATION
    classes[np.abs(heights_m) < GROUND_LAYER_M] = GROUND
    return classes


class Labels:
    """What it takes to label the points of each tile, kept in a temporary file."""

    def __init__(self, clouds: list[Cloud], voxel_m: float) -> None:
        self._clouds, self._voxel_m, self._tiles = clouds, voxel_m, 0
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - closed with this object
        weakref.finalize(self, self._file.close)

    def add(self, tile: Tile, ground: Floats, extents: list[Extent]) -> None:
        """`ground` (n, 3) are the vertices of its TIN, and `extents` those of the trees in and around it."""
        pickle.dump((tile, ground, extents), self._file)
        self._tiles += 1

    def blocks(self, trees: list[Tree]) -> Iterator[tuple[Cloud, dict[str, Floats]]]:
        """The classified points, tile by tile, and their `DIMENSIONS`. `trees` are the survey's own."""
        lookup = cKDTree(tree_values(trees, "x", "y") - self._clouds[0].origin[:2])
        numbers, cutters = np.array([*(tree.id for tree in trees), 0]), [Cutter(cloud) for cloud in self._clouds]
        self._file.seek(0)
        for _ in range(self._tiles):
            tile, ground, extents = pickle.load(self._file)
            places = np.reshape([extent.place for extent in extents], (-1, 2))
            ids = numbers[lookup.query(places, distance_upper_bound=SAME_TREE_M)[1]]
            labeller = _Labeller(Tin(ground), extents, ids, self._voxel_m)
            for block in (block for cutter in cutters for block in cutter.blocks(tile)):
                yield labeller.labelled(block)

    def write(self, trees: list[Tree], path: Path) -> None:
        """The survey as LAZ."""
        write_laz_blocks(path, shared_columns(self._clouds), self._clouds, self.blocks(trees), DIMENSIONS)


class _Labeller:
    def __init__(self, ground: Tin, extents: list[Extent], ids: Ints, voxel_m: float) -> None:
        self._ground, self._voxel_m = ground, voxel_m
        self._keys, firsts = np.unique(np.concatenate([[-1], *(e.crown for e in extents)]), return_index=True)
        self._crown_ids = np.append(0, np.repeat(ids, [len(extent.crown) for extent in extents]))[firsts]
        axes = np.vstack([np.zeros((0, 4)), *(extent.axis for extent in extents)])
        self._axes, self._reaches = cKDTree(axes[:, :3]), np.append(axes[:, 3], 0)
        self._axis_ids = np.repeat(ids, [len(extent.axis) for extent in extents])

    def labelled(self, block: Cloud) -> tuple[Cloud, dict[str, Floats]]:
        points = block.points
        heights = (points[:, 2] - self._ground.heights(points)).astype(np.float32)
        ids, classes = np.zeros(len(points), np.uint32), ground_classes(heights)
        above = np.flatnonzero(heights >= GROUND_LAYER_M)
        own = voxel_keys(points[above], self._voxel_m)
        found = np.searchsorted(self._keys, own, side="right") - 1
        in_crown = self._keys[found] == own
        ids[above[in_crown]], classes[above[in_crown]] = self._crown_ids[found[in_crown]], CROWN
        distances, nearest = self._axes.query(points[above], distance_upper_bound=self._reaches.max())
        on_stem = distances <= self._reaches[nearest]
        ids[above[on_stem]], classes[above[on_stem]] = self._axis_ids[nearest[on_stem]], STEM
        columns: list[np.ndarray] = [ids, heights]
        return replace(block, classification=classes), dict(zip(DIMENSIONS, columns, strict=True))
