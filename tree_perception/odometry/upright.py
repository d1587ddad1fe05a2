"""Which way is up, from one scan and whatever the mount: the ground says roughly, and the stems say exactly."""

import math

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.ground_plane import MOST_POINTS, REACH_M, ground_plane, thinned
from tree_perception.core.geometry.poses import UP, rotation_between

_STEEPEST_RAD = math.radians(40)
_CELL_M = 0.3
_SIDE = 256
_LEAST_CONTRAST = 1.25  # of the sharpest direction over the typical one, for anything to stand upright at all


def find_up(points: Floats) -> Floats | None:
    """The unit vector against gravity in the frame of `points` (n, 3); None if no ground shows."""
    points = points[:: len(points) // MOST_POINTS | 1]
    near = points[np.linalg.norm(points, axis=1) < REACH_M].astype(np.float64)
    plane = ground_plane(near)
    if plane is None:
        return None
    normal, height_m = plane
    above = near @ normal + height_m
    axes = rotation_between(normal, UP)
    standing = thinned(near[(above > 1) & (above < 8)], 0.15) @ axes.T
    standing = standing[:: len(standing) // 4000 + 1]
    in_cells = np.ascontiguousarray(standing.T / _CELL_M, np.float32)
    lean = np.zeros(2)
    for span, steps in ((math.tan(_STEEPEST_RAD), 29), (0.06, 9)):
        ticks = np.linspace(-span, span, steps)
        leans = lean + np.column_stack([np.repeat(ticks, steps), np.tile(ticks, steps)])
        sharpness = _sharpness(in_cells, leans)
        if steps > 9 and (len(standing) < 100 or sharpness.max() < _LEAST_CONTRAST * np.median(sharpness)):
            return normal
        lean = leans[sharpness.argmax()]
    return axes.T @ np.append(lean, 1) / math.hypot(*lean, 1)


@kernel
def _sharpness(points: Floats, leans: Floats) -> Floats:
    """For each lean, how many pairs of points (3, n), in cells, fall in one cell when seen along it."""
    sharpness, counts = np.empty(len(leans)), np.empty(_SIDE * _SIDE, np.uint16)
    cells, middle = np.empty(points.shape[1], np.uint16), np.float32(_SIDE // 2)
    for k in range(len(leans)):
        a, b, pairs = np.float32(leans[k, 0]), np.float32(leans[k, 1]), 0
        for n in range(len(cells)):
            i, j = (
                np.int32(points[0, n] - a * points[2, n] + middle),
                np.int32(points[1, n] - b * points[2, n] + middle),
            )
            cells[n] = (i & (_SIDE - 1)) * _SIDE + (j & (_SIDE - 1))
        for n in range(len(counts)):
            counts[n] = 0
        for cell in cells:
            pairs += counts[cell]
            counts[cell] += 1
        sharpness[k] = pairs
    return sharpness
