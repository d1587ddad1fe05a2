"""The machine's body: the boxes that the settings give, and what stays in place before the sensor as it drives."""

import math
from collections import deque

import numpy as np

from tree_perception.core.algebra import COLUMNS, marked_rows, require_columns
from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.compiled import kernel, step
from tree_perception.core.geometry.ground_plane import ground_plane
from tree_perception.core.geometry.poses import apply
from tree_perception.core.motion import Motion
from tree_perception.core.pace import Pace
from tree_perception.core.records import Scan
from tree_perception.sensors.lidar.sweep import Returns
from tree_perception.settings import Settings
from tree_perception.settings.drive import mask_boxes

_REACH_M = 5.0
_VOXEL_M = 0.2
_SIDE = round(2 * _REACH_M / _VOXEL_M)
_LEVEL_AROUND_M = 8.0
_MOST_RANGE_M = 100.0
_STRIDE_M = 0.5  # of travel between two looks
_RETRY_S = 1.0  # after which a standing machine seeks its ground again, if it has found none
_LEAST_LOOKS, _REMEMBERED_LOOKS, _SHARE = 4, 20, 0.8
_ABOVE_M = 0.5  # level ground stays in place too
_MAPPED_M = 2.2  # the terrain does not hold what is higher
_LEAST_RETURNS = 3  # in a voxel
_NEIGHBOURS = np.argwhere(np.ones((3, 3, 3))) - 1


class Body:
    """Learns only within the machine's own width, where no wall or hedge can run alongside."""

    def __init__(self, settings: Settings, main_from_lidar: Floats | None = None) -> None:
        """The boxes are in the frame of the main lidar's clouds, in which this lidar is at `main_from_lidar`."""
        self._main_from_lidar = main_from_lidar
        self._machine, self._min_range_m = settings.machine, settings.tracking.min_range_m
        self._boxes = np.array(mask_boxes(settings.machine.mask), np.float64).reshape(-1, 6)
        self._share, self._own = np.zeros(_SIDE**3, np.float32), np.zeros((_SIDE,) * 3, bool)
        self._looks, self._known = 0, False  # whether any voxel is its own
        self._poses: deque[Floats] = deque(maxlen=_LEAST_LOOKS + 1)
        self._plane: tuple[Floats, float] | None = None
        self._plane_tries = Pace(_STRIDE_M, 180.0, _RETRY_S)

    def returns(self, scan: Scan) -> Returns:
        """The returns of a scan that are not the body's, timed from the middle of the sweep."""
        offsets = np.zeros(len(scan.points), np.float32) if scan.offsets_s is None else scan.offsets_s
        middle_s = sum(scan.extent_s) / 2
        if not math.isfinite(middle_s):
            offsets, middle_s = np.zeros_like(offsets), 0.0
        points, offsets = np.require(scan.points, np.float32, ["C", "W"]), np.require(offsets, np.float32, ["C", "W"])
        boxes = self._boxes
        if len(boxes) and self._main_from_lidar is not None:
            in_main = apply(self._main_from_lidar.astype(np.float32), points)[:, None]
            clear = np.all(np.any((in_main < boxes[:, ::2]) | (in_main > boxes[:, 1::2]), axis=2), axis=1)
            points, offsets, boxes = points[clear], offsets[clear], boxes[:0]
        kept = _outside(points, offsets, middle_s, self._min_range_m, boxes, self._own, self._known)
        return Returns(kept, middle_s, scan.lidar)

    def heights(self, points: Floats) -> Floats:
        """The heights of `points` (n, 3), in the sensor's frame, above the plane that the machine stands on.

        They are NaN beyond the machine's surroundings, and until that plane is known.
        """
        if self._plane is None:
            return np.full(len(points), np.nan)
        near = (points**2).sum(axis=1) < _LEVEL_AROUND_M**2
        return np.where(near, points @ self._plane[0] + self._plane[1], np.nan)

    def learn(self, scan: Scan, motion: Motion) -> Floats:
        """Take a look, if the machine has moved enough. Returns where in odom (n, 3) its newly known parts were."""
        if self._plane is None and self._plane_tries.due(motion, scan.stamp_ns / 1e9):
            self._plane = ground_plane(scan.points)
        way, nowhere = motion.position - self._poses[-1][:3, 3] if self._poses else None, np.zeros((0, 3))
        if way is not None and math.hypot(*way.tolist()) < _STRIDE_M:
            return nowhere
        self._poses.append(pose := motion.pose())
        if way is None or self._plane is None or not self._machine.learn_mask:
            return nowhere
        up, height_m = self._plane
        side = np.cross(up, way @ pose[:3, :3])
        side /= np.linalg.norm(side) * self._machine.footprint_m / 2 + 1e-9
        self._looks += 1
        points, weight = np.require(scan.points, np.float32, ["C", "W"]), 1 / min(self._looks, _REMEMBERED_LOOKS)
        _add_look(points, side, up, _ABOVE_M - height_m, weight, self._share)
        steady = np.flatnonzero(self._share > (_SHARE if self._looks >= _LEAST_LOOKS else 1))
        if not (len(steady) or self._known):
            return nowhere
        self._known = bool(len(steady))
        voxels = np.column_stack(np.unravel_index(steady, self._own.shape))
        parts = (voxels[~self._own.ravel()[steady]] + 0.5) * _VOXEL_M - _REACH_M
        self._own.fill(False)
        self._own[tuple(np.clip(voxels[:, None] + _NEIGHBOURS, 0, _SIDE - 1).T)] = True
        parts = parts[parts @ up + height_m < _MAPPED_M]
        places = np.vstack([apply(earlier, parts) for earlier in self._poses])
        return np.unique((places * [1, 1, 0] / _VOXEL_M).round(), axis=0) * _VOXEL_M if len(places) else nowhere


@step
def _voxel(x: float, y: float, z: float) -> int:
    """The place in a flat array of voxels; for a point out of reach, the first, which is out of reach too."""
    i, j, k = np.floor((x + _REACH_M) / _VOXEL_M), np.floor((y + _REACH_M) / _VOXEL_M), (z + _REACH_M) / _VOXEL_M
    return int(np.int32((i * _SIDE + j) * _SIDE + k if x * x + y * y + z * z < 0.99 * _REACH_M**2 else 0.0))


@kernel
def _outside(
    points: Floats, offsets: Floats, middle: float, min_range: float, boxes: Floats, own: Mask, known: bool
) -> Floats:
    require_columns(points, 3)
    kept, count, parts = np.empty((len(points), 4), np.float32), 0, own.reshape(-1)
    clear, rows = np.empty(COLUMNS, np.bool_), np.empty(COLUMNS + 1, np.uint32)
    for first in range(0, len(points), COLUMNS):
        part, times, block, left = points[first : first + COLUMNS], offsets[first:], kept[count:], 0
        for n in range(len(part)):
            x, y, z = part[n, 0], part[n, 1], part[n, 2]
            block[n, 0], block[n, 1], block[n, 2], block[n, 3] = x, y, z, times[n] - middle
            square = x * x + y * y + z * z
            clear[n], rows[n] = (min_range * min_range < square) & (square < _MOST_RANGE_M**2), _voxel(x, y, z)
        for n in range(len(part) * known):
            clear[n] &= not parts[rows[n]]
        for b in range(len(boxes)):
            west, east, south, north, low, high = boxes[b]
            for n in range(len(part)):
                x, y, z = part[n, 0], part[n, 1], part[n, 2]
                clear[n] &= (x < west) | (x > east) | (y < south) | (y > north) | (z < low) | (z > high)
        for n in range(len(part)):
            left += clear[n]
        for k in range(marked_rows(clear, len(part), 0, rows, 0) if left < len(part) else 0):
            for axis in range(4):
                block[k, axis] = block[rows[k], axis]
        count += left
    return kept[:count]


@kernel
def _add_look(points: Floats, side: Floats, up: Floats, lowest: float, weight: float, shares: Floats) -> None:
    """Move each voxel's share of the looks at which it was filled towards this look."""
    require_columns(points, 3)
    counts, voxels = np.zeros(_SIDE**3, np.int32), np.empty(len(points), np.uint32)
    (side_x, side_y, side_z), (up_x, up_y, up_z) = side, up
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        over = (abs(x * side_x + y * side_y + z * side_z) < 1) & (x * up_x + y * up_y + z * up_z > lowest)
        voxels[n] = _voxel(x, y, z) * over
    for voxel in voxels:
        if voxel:
            counts[voxel] += 1
    for k in range(len(shares)):
        shares[k] += (np.float32(counts[k] >= _LEAST_RETURNS) - shares[k]) * np.float32(weight)
