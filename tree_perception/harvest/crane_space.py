"""The space around the crane, in voxels that follow the ground: seen to be empty, occupied, or unseen."""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.poses import apply
from tree_perception.core.geometry.window import Window
from tree_perception.ground.planarized import Planarized
from tree_perception.ground.planes import lay_ground

CELL_M = 0.25
LAYERS, LAYER_M, LOWEST_M = 8, 0.5, 0.5  # above the ground; what is lower, the head passes over
EMPTY, OCCUPIED, UNSEEN = range(3)
SOLID_SHARE = 0.5  # of a voxel's rays that end in it, where it holds more than twigs
AT_STEM_M = 0.35  # beyond its bark, within which the middle of a voxel is a stem's own

_OCCUPIED_SHARE = 0.15  # a stem of 7 cm on the edge between two voxels stops about so many in each
STEM_LAYERS = 4  # that any tree fills
_OVER_BUSHES = 5  # the layer in which it still stops half as many, though it may have leant into the next column
_LEAST_RAYS = 2
_TWIGS_M = 1.0  # beyond its bark, within which what is not solid belongs to a tree
_MEMORY = 40  # rays in a voxel
_TRACED_RAYS = 15_000
_AROUND_M = 7.0  # beyond the reach: the lidar is not at the crane's foot, nor in the middle of the window
_ENDED, _CROSSED, _GROUND = 0, LAYERS, 2 * LAYERS  # the numbers of a column
_BLANK = np.array([0.0] * _GROUND + [np.nan], np.float32)


@dataclass(frozen=True, eq=False)
class Voxels:
    """Those that are not known to be empty."""

    centres: Floats  # (n, 3) in the map frame. They are `CELL_M` wide and `LAYER_M` high
    kinds: Ints  # `OCCUPIED` or `UNSEEN`
    tree_ids: Ints  # of the standing tree whose stem is there, or 0


@dataclass(frozen=True, eq=False)
class CraneSpace:
    """The columns of voxels within the crane's reach at one keyframe."""

    feet: Floats  # (n, 3): the ground in the middle of each, in the map frame
    shares: Floats  # (n, LAYERS) of the rays that end in each voxel; NaN where it is unseen
    stems: Floats  # (m, 6): the id, the radius, x and y at the ground, and the lean of each standing tree

    @property
    def kinds(self) -> Ints:
        """(n, LAYERS)."""
        return np.where(np.isnan(self.shares), UNSEEN, np.where(self.shares >= _OCCUPIED_SHARE, OCCUPIED, EMPTY))

    def shows_no_stem(self, xy: Floats) -> bool:
        """Whether rays have shown the voxels around a place (2,) to be empty, from 1 to 2.5 m above the ground."""
        near = np.flatnonzero(np.abs(self.feet[:, 0] - xy[0]) < CELL_M)
        near = near[np.linalg.norm(self.feet[near, :2] - xy, axis=1) < CELL_M]
        return bool(len(near) and (self.shares[near, 1:4] < _OCCUPIED_SHARE).all())

    def may_hold_trees(self, rows: Ints) -> Mask:
        """Which of these columns stop as many rays as a tree does in each low layer, and go on above the bushes.

        Each counts together with its fullest neighbour.
        """
        places, shares = self.feet[rows, :2] @ np.array([1, 1j]), np.nan_to_num(self.shares[rows, :STEM_LAYERS], nan=1)
        apart_m = np.abs(places[:, None] - places)
        beside = (apart_m > 0) & (apart_m < 1.5 * CELL_M)
        fullest = (beside[..., None] * shares).max(axis=1, initial=0.0)
        is_filled = ((shares >= _OCCUPIED_SHARE) & (shares + fullest >= 2 * _OCCUPIED_SHARE)).all(axis=1)
        tall = self.feet[~(self.shares[:, _OVER_BUSHES] < _OCCUPIED_SHARE / 2), :2] @ np.array([1, 1j])
        return is_filled & (np.abs(places[:, None] - tall) < 1.5 * CELL_M).any(axis=1)

    def voxels(self) -> Voxels:
        """For a motion planner."""
        kinds, tree_ids = self.kinds, np.zeros(self.shares.shape, int)
        heights_m = LOWEST_M + LAYER_M * (np.arange(LAYERS) + 0.5)
        for tree_id, radius_m, x, y, *lean in self.stems.tolist():
            reach_m = radius_m + AT_STEM_M + heights_m[-1] * math.hypot(*lean)
            near = np.flatnonzero(np.hypot(self.feet[:, 0] - x, self.feet[:, 1] - y) < reach_m)
            apart_m = np.linalg.norm(self.feet[near, None, :2] - [x, y] - heights_m[:, None] * lean, axis=2)
            tree_ids[near] = np.where(apart_m < radius_m + AT_STEM_M, int(tree_id), tree_ids[near])
            kinds[near] = np.where(apart_m < radius_m + CELL_M / 2, OCCUPIED, kinds[near])  # its far side is hidden
        columns, layers = np.nonzero(kinds != EMPTY)
        centres = self.feet[columns] + np.outer(heights_m[layers], [0, 0, 1])
        return Voxels(centres, kinds[columns, layers], tree_ids[columns, layers])


class SpaceEvidence:
    """Counts the rays that end in and cross each voxel around the lidar, in odom. The oldest fade."""

    def __init__(self, reach_m: float) -> None:
        self._window, self._reach_m = Window(2 * (reach_m + _AROUND_M), CELL_M, _BLANK), reach_m

    def add(self, view: Planarized) -> None:
        """Take a keyframe's rays. Returns whose height is NaN, such as the crane's own, count only as rays."""
        window, sweep = self._window, view.sweep
        window.follow(sweep.position)
        lay_ground(window.cells[..., _GROUND], window.corner - view.corner, CELL_M, view.planes)
        stride = len(view.heights) // _TRACED_RAYS | 1
        _trace(window.cells, sweep.points, view.heights, window.from_corner(sweep.position), sweep.velocity, stride)

    def forget(self, centre: Floats, radius_m: float) -> None:
        """A stem in odom has been felled, and its twigs have gone with it. Near the machine no ray would show that."""
        window = self._window
        east, north = (window.corner[:, None] + (np.arange(len(window.cells)) + 0.5) * CELL_M) - centre[:2, None]
        gaps_m = np.hypot(east[:, None], north) - radius_m
        columns, gaps_m = window.cells[near := gaps_m < _TWIGS_M], gaps_m[gaps_m < _TWIGS_M]
        ended, crossed = columns[:, _ENDED:_CROSSED], columns[:, _CROSSED:_GROUND]
        gone = (gaps_m < AT_STEM_M)[:, None] | (ended < SOLID_SHARE * (ended + crossed))
        crossed += gone * ended
        ended *= ~gone
        window.cells[near] = columns

    def around(self, foot: Floats, map_from_odom: Floats, stems: Floats) -> CraneSpace:
        """Within reach of the crane's `foot` (3,), which is in odom. Ground that was never seen is taken as level."""
        window, half = self._window, math.ceil(self._reach_m / CELL_M) + 2
        steps = np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1).T
        indices = steps[np.hypot(*steps.T) <= half] + ((foot[:2] - window.corner) // CELL_M).astype(int)
        inside: Mask = ((indices >= 0) & (indices < len(window.cells))).all(axis=1)
        columns = np.tile(_BLANK, (len(indices), 1))
        columns[inside] = window.cells[indices[inside, 0], indices[inside, 1]]
        ended, ground = columns[:, _ENDED:_CROSSED], columns[:, _GROUND]
        rays, known = ended + columns[:, _CROSSED:_GROUND], np.isfinite(ground)
        shares = np.where(rays >= _LEAST_RAYS, ended / np.maximum(rays, 1), np.float32(np.nan))
        ground = np.where(known, ground, ground[known].mean() if known.any() else foot[2])
        feet = np.column_stack([window.corner + (indices + 0.5) * CELL_M, ground])
        return CraneSpace(apply(map_from_odom, feet), shares, stems)


@kernel
def _trace(cells: Floats, points: Floats, heights: Floats, origin: Floats, velocity: Floats, stride: int) -> None:
    """Each ray is followed back from its end, in steps as long as a voxel is wide."""
    side = len(cells)
    for n in range(0, len(points), stride):
        time = points[n, 3]
        ray_x, ray_y, ray_z = (
            points[n, 0] - velocity[0] * time,
            points[n, 1] - velocity[1] * time,
            points[n, 2] - velocity[2] * time,
        )
        steps = math.sqrt(ray_x * ray_x + ray_y * ray_y) / CELL_M
        if not steps > 1:
            continue
        x, y, z = (origin[0] + points[n, 0]) / CELL_M, (origin[1] + points[n, 1]) / CELL_M, origin[2] + points[n, 2]
        along_x, along_y, along_z = ray_x / CELL_M / steps, ray_y / CELL_M / steps, ray_z / steps
        last = -1
        for k in range(max(int(steps - 0.75 * side), 0), int(steps)):
            u, v = x - k * along_x, y - k * along_y
            if not (0 <= u < side and 0 <= v < side) or int(u) * side + int(v) == last:
                continue
            i, j = int(u), int(v)
            last, layer = i * side + j, (z - k * along_z - cells[i, j, _GROUND] - LOWEST_M) / LAYER_M
            if not 0 <= layer < LAYERS or (k == 0 and math.isnan(heights[n])):
                continue
            ended, crossed = _ENDED + int(layer), _CROSSED + int(layer)
            if cells[i, j, ended] + cells[i, j, crossed] >= _MEMORY:
                cells[i, j, ended] *= 1 - 1 / _MEMORY
                cells[i, j, crossed] *= 1 - 1 / _MEMORY
            cells[i, j, crossed if k else ended] += 1
