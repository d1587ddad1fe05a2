"""Delaunay triangulation of the plane by insertion and edge flips, and interpolation in it.

A ground filter triangulates several times for each scan, which Qhull is too slow for. Coordinates are rounded to whole
numbers whose products float64 holds exactly, so the side of a line on which a point lies is never in doubt.
"""

from functools import cached_property

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel, step

_HALF_EXTENT = 2.0**20  # the points are scaled to lie within this of their centre
_FRAME = 2.0**24 * np.array([[-2.0, -1.0], [2.0, -1.0], [0.0, 2.0]])  # a triangle far outside them all
_HINTS_PER_POINT = 6


class Triangulation:
    """The Delaunay triangles of `xy` (n, 2). Quickest when consecutive points are near each other."""

    def __init__(self, xy: Floats) -> None:
        xy = np.asarray(xy, np.float64)
        columns = xy.T.copy()  # along which the least is found ten times as quickly
        low, high = (columns.min(axis=1), columns.max(axis=1)) if len(xy) else (np.zeros(2), np.zeros(2))
        self._centre = (low + high) / 2
        self._scale = 2 * _HALF_EXTENT / max(float((high - low).max()), 1e-6)
        self._reach = np.ceil((high - low) / 2 * self._scale) + 1
        self._xy = np.concatenate([np.floor((xy - self._centre) * self._scale + 0.5), _FRAME])
        self._corners, self._across = _triangulate(self._xy)
        first, second, third = self._corners.T
        self._inner = np.maximum(np.maximum(first, second), third) < len(xy)
        self.triangles: Ints = self._corners[self._inner]  # (m, 3) anticlockwise

    def interpolate(self, values: Floats, points: Floats, usable: Mask) -> Floats:
        """The linear surface through `values` at the first two columns of `points`; NaN off the `usable` triangles."""
        centre = self._centre
        if points.dtype != np.float32:
            points, centre = points[:, :2] - centre, np.zeros(2)
        allowed = np.zeros(len(self._corners), np.bool_)
        allowed[self._inner] = usable
        values = np.concatenate([values, np.full(3, np.nan)])
        lattice = np.array([*centre, self._scale, *self._reach, self._hint_step])
        points = np.require(points, np.float32, ["C", "W"])
        return _interpolate(self._xy, self._corners, self._across, self._hints, lattice, values, allowed, points)

    @cached_property
    def _hint_step(self) -> float:
        cells = _HINTS_PER_POINT * len(self._xy)
        return float(max(2 * np.sqrt(self._reach.prod() / cells), 2 * self._reach.max() / cells))

    @cached_property
    def _hints(self) -> Ints:
        """For each cell of a raster, the triangle at its centre: where a walk starts."""
        columns, rows = (2 * self._reach / self._hint_step).astype(int) + 2
        return _hint_raster(self._xy, self._corners, self._across, rows, columns, self._reach, self._hint_step)


@step
def _side(xy: Floats, a: int, b: int, x: float, y: float) -> float:
    """Twice the area of the triangle from a to b to (x, y): positive when that is on the left."""
    return (xy[a, 0] - x) * (xy[b, 1] - y) - (xy[a, 1] - y) * (xy[b, 0] - x)


@step
def _walk(xy: Floats, corners: Ints, across: Ints, triangle: int, x: float, y: float) -> int:
    """The triangle that holds (x, y), by stepping over sides that have it beyond them."""
    for _ in range(len(corners)):
        a, b, c = corners[triangle, 0], corners[triangle, 1], corners[triangle, 2]
        if _side(xy, b, c, x, y) < 0:
            triangle = across[triangle, 0]
        elif _side(xy, c, a, x, y) < 0:
            triangle = across[triangle, 1]
        elif _side(xy, a, b, x, y) < 0:
            triangle = across[triangle, 2]
        else:
            break
    return triangle


@step
def _link(corners: Ints, across: Ints, triangle: int, new: int, a: int, b: int, beyond: int) -> None:
    """Make `triangle` (new, a, b), with `beyond` on the far side of a-b."""
    corners[triangle, 0], corners[triangle, 1], corners[triangle, 2] = new, a, b
    across[triangle, 0] = beyond
    if beyond >= 0:
        for k in range(3):
            if corners[beyond, k] != a and corners[beyond, k] != b:
                across[beyond, k] = triangle


@kernel
def _triangulate(xy: Floats) -> tuple[Ints, Ints]:
    """Corners of each triangle, and the triangle across from each corner. The last three points enclose the rest."""
    count = len(xy) - 3
    corners, across = np.empty((2 * count + 1, 3), np.int64), np.empty((2 * count + 1, 3), np.int64)
    pending = np.empty(2 * count + 3, np.int64)
    for k in range(3):
        corners[0, k], across[0, k] = count + k, -1
    used, home = int(np.int64(1)), int(np.int64(0))  # as literals, they would have each step compiled twice
    for new in range(count):
        x, y = xy[new, 0], xy[new, 1]
        home = _walk(xy, corners, across, home, x, y)
        a, b, c = corners[home, 0], corners[home, 1], corners[home, 2]
        if (_side(xy, b, c, x, y) == 0) + (_side(xy, c, a, x, y) == 0) + (_side(xy, a, b, x, y) == 0) > 1:
            continue  # on two sides at once: a repeated point
        second, third = used, used + 1
        _link(corners, across, second, new, c, a, across[home, 1])
        _link(corners, across, third, new, a, b, across[home, 2])
        _link(corners, across, home, new, b, c, across[home, 0])
        across[home, 1], across[second, 1], across[third, 1] = second, third, home
        across[home, 2], across[second, 2], across[third, 2] = third, home, second
        pending[0], pending[1], pending[2] = home, second, third
        used, waiting = used + 2, 3
        while waiting:
            near = pending[waiting - 1]
            far, a, b = across[near, 0], corners[near, 1], corners[near, 2]
            waiting -= 1
            if far < 0:
                continue
            k = 0 if across[far, 0] == near else 1 if across[far, 1] == near else 2
            c = corners[far, k]
            left, right = _side(xy, a, c, x, y), _side(xy, c, b, x, y)
            in_circle = (
                ((xy[b, 0] - x) ** 2 + (xy[b, 1] - y) ** 2) * left
                + ((xy[a, 0] - x) ** 2 + (xy[a, 1] - y) ** 2) * right
                - ((xy[c, 0] - x) ** 2 + (xy[c, 1] - y) ** 2) * _side(xy, a, b, x, y)
            )
            if in_circle > 0 and left > 0 and right > 0:
                following = across[near, 1]
                beyond_left, beyond_right = across[far, (k + 1) % 3], across[far, (k + 2) % 3]
                _link(corners, across, near, new, a, c, beyond_left)
                _link(corners, across, far, new, c, b, beyond_right)
                across[near, 1], across[far, 2], across[far, 1], across[following, 2] = far, near, following, far
                pending[waiting + 1] = far
                waiting += 2
    return corners[:used], across[:used]


@kernel
def _hint_raster(xy: Floats, corners: Ints, across: Ints, rows: int, columns: int, reach: Floats, size: float) -> Ints:
    hints = np.empty((rows, columns), np.int64)
    triangle = len(corners) - 1
    for row in range(rows):
        for k in range(columns):
            column = columns - 1 - k if row % 2 else k
            x, y = np.floor((column + 0.5) * size - reach[0]), np.floor((row + 0.5) * size - reach[1])
            triangle = _walk(xy, corners, across, triangle, x, y)
            hints[row, column] = triangle
    return hints


@kernel
def _interpolate(
    xy: Floats, corners: Ints, across: Ints, hints: Ints, lattice: Floats, values: Floats, allowed: Mask, points: Floats
) -> Floats:
    """`lattice` is the centre's x and y, the scale, the reach in x and y, and the step of `hints`."""
    result = np.empty(len(points), np.float64)
    scale, reach_x, reach_y, per_step = lattice[2], lattice[3], lattice[4], 1 / lattice[5]
    for i in range(len(points)):
        result[i] = np.nan
        x, y = np.floor((points[i, 0] - lattice[0]) * scale + 0.5), np.floor((points[i, 1] - lattice[1]) * scale + 0.5)
        if not (abs(x) <= reach_x and abs(y) <= reach_y):
            continue
        start = hints[int((y + reach_y) * per_step), int((x + reach_x) * per_step)]
        triangle = _walk(xy, corners, across, start, x, y)
        if allowed[triangle]:
            a, b, c = corners[triangle, 0], corners[triangle, 1], corners[triangle, 2]
            u, v, w = _side(xy, b, c, x, y), _side(xy, c, a, x, y), _side(xy, a, b, x, y)
            result[i] = (u * values[a] + v * values[b] + w * values[c]) / (u + v + w)
    return result
