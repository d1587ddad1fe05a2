"""The machine's body: the boxes that the settings give, and what stays in place before the sensor as it drives."""

import math

import numpy as np

from tree_perception.arrays import Floats, Mask
from tree_perception.compiled import kernel
from tree_perception.io.records import Scan
from tree_perception.odometry.records import Keyframe
from tree_perception.odometry.sweep import Echoes
from tree_perception.odometry.upright import ground_plane
from tree_perception.settings import Settings
from tree_perception.settings.drive import mask_boxes

REACH_M = 5.0
_VOXEL_M = 0.2
_SIDE = round(2 * REACH_M / _VOXEL_M)
_MOST_RANGE_M = 100.0
_STRIDE_M = 0.4  # of travel between two looks
_LEAST_LOOKS, _REMEMBERED_LOOKS, _SHARE = 4, 20, 0.8
_ABOVE_M = 0.5  # level ground stays in place too
_LEAST_ECHOES = 3  # in a voxel


class Body:
    """Learns only within the machine's own width, where no wall or hedge can run alongside."""

    def __init__(self, settings: Settings) -> None:
        self._machine, self._min_range_m = settings.machine, settings.tracking.min_range_m
        self._boxes = np.array(mask_boxes(settings.machine.mask), np.float64).reshape(-1, 6)
        self._share, self._own = np.zeros((_SIDE,) * 3, np.float32), np.zeros((_SIDE,) * 3, bool)
        self._looks = 0
        self._last: Floats | None = None
        self._plane: tuple[Floats, float] | None = None

    def echoes(self, scan: Scan) -> Echoes:
        """The echoes of a scan that are not the body's, timed from the middle of the sweep."""
        offsets = np.zeros(len(scan.points), np.float32) if scan.offsets_s is None else scan.offsets_s
        middle_s = float(offsets.min() + offsets.max()) / 2 if len(offsets) else 0.0
        if not math.isfinite(middle_s):
            offsets, middle_s = np.zeros_like(offsets), 0.0
        points, offsets = np.require(scan.points, np.float32, "CW"), np.require(offsets, np.float32, "CW")
        return Echoes(_outside(points, offsets, middle_s, self._min_range_m, self._boxes, self._own), middle_s)

    def learn(self, scan: Scan, keyframe: Keyframe) -> bool:
        """Take a look, if the machine has moved enough. True when the body has grown by it."""
        position, last = keyframe.motion.position, self._last
        if not self._machine.learn_mask or (last is not None and math.dist(position, last) < _STRIDE_M):
            return False
        self._last = position
        self._plane = self._plane or ground_plane(scan.points)
        if last is None or self._plane is None:
            return False
        up, height_m = self._plane
        side = np.cross(up, keyframe.motion.rotation.T @ (position - last))
        side /= np.linalg.norm(side) * self._machine.footprint_m / 2 + 1e-9
        self._looks += 1
        counts = _counts(np.require(scan.points, np.float32, "CW"), side, up, _ABOVE_M - height_m)
        self._share += ((counts >= _LEAST_ECHOES) - self._share) / np.float32(min(self._looks, _REMEMBERED_LOOKS))
        before, own = self._own, (self._share > _SHARE) & (self._looks >= _LEAST_LOOKS)
        for axis in range(3 if own.any() else 0):
            own = own | np.roll(own, 1, axis) | np.roll(own, -1, axis)
        self._own = own
        return bool((own & ~before).any())


@kernel
def _outside(points: Floats, offsets: Floats, middle: float, min_range: float, boxes: Floats, own: Mask) -> Floats:
    kept, count = np.empty((len(points), 4), np.float32), 0
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        square = x * x + y * y + z * z
        keep = min_range * min_range < square < _MOST_RANGE_M**2
        if square < 0.99 * REACH_M**2:
            keep &= not own[int((x + REACH_M) / _VOXEL_M), int((y + REACH_M) / _VOXEL_M), int((z + REACH_M) / _VOXEL_M)]
        for b in range(len(boxes)):
            if boxes[b, 0] <= x <= boxes[b, 1] and boxes[b, 2] <= y <= boxes[b, 3] and boxes[b, 4] <= z <= boxes[b, 5]:
                keep = False
        kept[count, 0], kept[count, 1], kept[count, 2], kept[count, 3] = x, y, z, offsets[n] - middle
        count += keep
    return kept[:count]


@kernel
def _counts(points: Floats, side: Floats, up: Floats, lowest: float) -> Floats:
    counts = np.zeros((_SIDE, _SIDE, _SIDE), np.float32)
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        if not x * x + y * y + z * z < 0.99 * REACH_M**2:
            continue
        if abs(x * side[0] + y * side[1] + z * side[2]) < 1 and x * up[0] + y * up[1] + z * up[2] > lowest:
            counts[int((x + REACH_M) / _VOXEL_M), int((y + REACH_M) / _VOXEL_M), int((z + REACH_M) / _VOXEL_M)] += 1
    return counts
