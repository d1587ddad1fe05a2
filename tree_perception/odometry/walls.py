"""Walls, fences and the sides of vehicles around the machine, as a small plane in each cubic metre.

On a street or a landing they hold the pose that stems hold in a stand. The view is long there, so far ground gets
planes too: a lidar whose beams point a little high or low pitches odom the less, the further off the ground is.

Foliage and stems make a plane only by chance, so the planes are used only while a good share of what stands is on them.
"""

import math

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel, step
from tree_perception.sensors.lidar.sweep import Sweep, Triple, evenly_spread

# A voxel: its returns, their mean from its corner, and their covariance; the normal of its plane, and their variance
# along that, which is 0 without a plane; and its corner in odom.
_COUNT, _MEAN, _XX, _XY, _XZ, _YY, _YZ, _ZZ, _NORMAL, _VARIANCE, _CORNER = 0, 1, 4, 5, 6, 7, 8, 9, 10, 13, 14
_SIDE, _LAYERS, _FIELDS = 128, 8, 17  # of the table of voxels, which is used round and round
_NEAREST_M, _REACH_M = 3.0, 60.0  # a nearer plane may be the machine's own
_UNDER_M = 3  # below the sensor, from which the layers begin
_ABOVE_M, _FAR_M = 0.3, 20.0  # lower returns are ground, which has planes of its own up to that range
_LEARNT_M2, _PAIRED_M2 = 0.005, 0.01  # times a sweep's returns: the squared range from which all of them are used
_LEAST_RETURNS, _MEMORY = 10, 300  # of a voxel
_THICKEST_M, _NARROWEST_M = 0.05, 0.12  # deviations of a plane's returns across it, and along its shorter side
_LEVEL_NORMAL = 0.5  # the z of the normal from which a plane is ground or a roof
_NOISE_M = 0.015
_WALL_DOUBT = 3.0  # a wall's returns share the errors of their ranges, which hardly lift far ground
_LEAST_SHARE = 0.12  # of the standing returns. In forest it is a few per cent, and on a street a third.
_IDLE_M = 5.0  # while the planes are not used, they are sought afresh after so much travel

_NO_ROWS = np.zeros(0, np.int32)


class Walls:
    """The planes around the sensor, in odom."""

    def __init__(self) -> None:
        self._voxels = np.empty((_SIDE * _SIDE * _LAYERS, _FIELDS), np.float32)
        self._filled = np.zeros(len(self._voxels), bool)  # the other rows mean nothing, and are never touched
        self.in_use, self._sought_from = False, np.full(3, np.inf)

    def learn(self, sweep: Sweep, heights: Floats) -> None:
        """Add a registered keyframe, with the heights of its returns above the ground."""
        if not self.in_use:
            if math.dist(sweep.position, self._sought_from) < _IDLE_M:
                return
            self._sought_from = sweep.position
            self._filled.fill(False)
        rows = evenly_spread(sweep.points, _LEARNT_M2)
        self.in_use = _learn(self._voxels, self._filled, sweep, heights, rows) >= _LEAST_SHARE

    def pairs(self, sweep: Sweep, position: Floats) -> Floats:
        """Rows of a return as it was measured (4), a point of its plane from `position`, the normal and a variance."""
        rows = evenly_spread(sweep.points, _PAIRED_M2) if self.in_use else _NO_ROWS
        return _pairs(self._voxels, self._filled, sweep, rows, position)

    def tilt(self, lean: Floats, about: Floats) -> None:
        """Turn the planes, about a place, by the small angle that stands a line of `lean` (2,) upright."""
        if not self.in_use:
            return
        rows, (u, v) = np.flatnonzero(self._filled), lean
        voxels, turn = self._voxels[rows], np.array([[0, 0, u], [0, 0, v], [-u, -v, 0]])
        voxels[:, _MEAN:_XX] += (voxels[:, _CORNER:] - about + voxels[:, _MEAN:_XX]) @ turn
        voxels[:, _NORMAL:_VARIANCE] += voxels[:, _NORMAL:_VARIANCE] @ turn
        voxels[:, _XZ] += u * (voxels[:, _XX] - voxels[:, _ZZ]) + v * voxels[:, _XY]
        voxels[:, _YZ] += v * (voxels[:, _YY] - voxels[:, _ZZ]) + u * voxels[:, _XY]
        self._voxels[rows] = voxels


@step
def _is_far(sweep: Sweep, n: int) -> bool:
    return bool(sweep.points[n, 0] ** 2 + sweep.points[n, 1] ** 2 > _FAR_M**2)


@step
def _locate(sweep: Sweep, n: int) -> tuple[int, tuple[int, int, int], Triple]:
    """A return's row of the table, which is -1 out of reach; its voxel's corner; and the way to it from there."""
    points, position = sweep.points, sweep.position
    x, y, z = points[n, 0] + position[0], points[n, 1] + position[1], points[n, 2] + position[2]
    i, j, k = math.floor(x), math.floor(y), math.floor(z)
    within = _NEAREST_M**2 < points[n, 0] ** 2 + points[n, 1] ** 2 < _REACH_M**2
    within &= 0 <= k - math.floor(position[2]) + _UNDER_M < _LAYERS
    row = (i % _SIDE * _SIDE + j % _SIDE) * _LAYERS + k % _LAYERS
    return row if within else -1, (i, j, k), (x - i, y - j, z - k)


@step
def _lies_at(voxel: Floats, corner: tuple[int, int, int]) -> bool:
    return bool(voxel[_CORNER] == corner[0] and voxel[_CORNER + 1] == corner[1] and voxel[_CORNER + 2] == corner[2])


@kernel
def _learn(voxels: Floats, filled: Mask, sweep: Sweep, heights: Floats, rows: Ints) -> float:
    """Returns the share of the standing returns that lie in voxels with a plane."""
    touched = np.full(len(rows), -1, np.int32)
    for k, n in enumerate(rows):
        row, corner, place = _locate(sweep, n)
        if row >= 0 and (not heights[n] < _ABOVE_M or _is_far(sweep, n)):
            if not (filled[row] and _lies_at(voxels[row], corner)):
                _begin(voxels[row], corner)
            _add(voxels[row], place)
            touched[k], filled[row] = row, True
    standing = on_planes = 0
    for k in range(len(rows)):
        row = int(touched[k])
        if row >= 0 and voxels[row, _VARIANCE] < 0:
            _fit_plane(voxels[row])
        if row >= 0 and heights[rows[k]] >= _ABOVE_M:
            standing, on_planes = standing + 1, on_planes + (voxels[row, _VARIANCE] > 0)
    return on_planes / max(standing, 1)


@step
def _begin(voxel: Floats, corner: tuple[int, int, int]) -> None:
    for field in range(_CORNER):
        voxel[field] = 0.0
    voxel[_CORNER], voxel[_CORNER + 1], voxel[_CORNER + 2] = corner


@step
def _add(voxel: Floats, place: Triple) -> None:
    """Leaves the variance negative, for a plane that has to be fitted again."""
    voxel[_COUNT], voxel[_VARIANCE] = min(voxel[_COUNT] + 1, _MEMORY), -1.0
    share = 1 / voxel[_COUNT]
    x, y, z = place[0] - voxel[_MEAN], place[1] - voxel[_MEAN + 1], place[2] - voxel[_MEAN + 2]
    for axis, way in enumerate((x, y, z)):
        voxel[_MEAN + axis] += share * way
    for entry, product in enumerate((x * x, x * y, x * z, y * y, y * z, z * z)):
        voxel[_XX + entry] = (1 - share) * (voxel[_XX + entry] + share * product)


@step
def _fit_plane(voxel: Floats) -> None:
    """In a flat voxel, each row of the covariance's adjugate lies along the normal."""
    voxel[_VARIANCE] = 0.0
    if voxel[_COUNT] < _LEAST_RETURNS:
        return
    xx, xy, xz, yy, yz, zz = voxel[_XX], voxel[_XY], voxel[_XZ], voxel[_YY], voxel[_YZ], voxel[_ZZ]
    a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
    x, y, z = (a, b, c) if a > d else (b, d, e)
    if f > max(a, d):
        x, y, z = c, e, f
    for _ in range(2):
        x, y, z = a * x + b * y + c * z, b * x + d * y + e * z, c * x + e * y + f * z
        length = np.float32(math.sqrt(x * x + y * y + z * z) + 1e-30)
        x, y, z = x / length, y / length, z / length
    across = xx * x * x + yy * y * y + zz * z * z + 2 * (xy * x * y + xz * x * z + yz * y * z)
    along = xx + yy + zz - across  # the sum of the two other eigenvalues, of which `length` is the product
    shorter = along / 2 - math.sqrt(max(along * along / 4 - length, 0.0))
    if across < _THICKEST_M**2 and shorter > _NARROWEST_M**2:
        voxel[_NORMAL], voxel[_NORMAL + 1], voxel[_NORMAL + 2] = x, y, z
        doubt = 1.0 if abs(z) > _LEVEL_NORMAL else _WALL_DOUBT
        voxel[_VARIANCE] = doubt**2 * (max(across, 0.0) + _NOISE_M**2) * (1 + _LEAST_RETURNS / voxel[_COUNT])


@kernel
def _pairs(voxels: Floats, filled: Mask, sweep: Sweep, rows: Ints, position: Floats) -> Floats:
    pairs, count = np.empty((len(rows), 11), np.float32), 0
    for n in rows:
        row, corner, _ = _locate(sweep, n)
        if row < 0 or not filled[row] or voxels[row, _VARIANCE] <= 0 or not _lies_at(voxels[row], corner):
            continue
        if abs(voxels[row, _NORMAL + 2]) > _LEVEL_NORMAL and not _is_far(sweep, n):
            continue
        for axis in range(4):
            pairs[count, axis] = sweep.measured[sweep.source[n], axis]
            pairs[count, 7 + axis] = voxels[row, _NORMAL + axis]
        for axis in range(3):
            pairs[count, 4 + axis] = corner[axis] - position[axis] + voxels[row, _MEAN + axis]
        count += 1
    return pairs[:count]
