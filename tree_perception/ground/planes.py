"""The ground near the machine as a small plane in each cell, started by the TIN and refined by every scan.

Grass and moss only ever lift a return, so the planes learn from the lowest of each few. The remaining lift must be
the same near and far, or it is mistaken for a pitch. So the few are a fixed number of neighbouring rays, and not the
returns of one cell: far off, a lifted return falls a cell short of its neighbours.
"""

import math

import numpy as np

from tree_perception.core.algebra import COLUMNS, PADDED, marked_rows, require_columns
from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel, step
from tree_perception.core.geometry.window import Window
from tree_perception.ground.tin import Tin
from tree_perception.sensors.lidar.sweep import Sweep, xyz

CELL_M = 0.5
REACH_M = 32.0
NOISE_M = 0.012  # of the lowest return of a group about its plane

# A cell: height at its middle, gradient, their covariance, how many samples it has had, and their mean square miss.
Z, DX, DY, ZZ, ZX, ZY, XX, XY, YY, SAMPLES, MISFIT = range(11)
_BLANK = np.array([np.nan, 0, 0, 0.15**2, 0, 0, 0.15**2, 0, 0.15**2, 0, 0])
_GROUP = 4
_LINES = 128  # bands of elevation, within which neighbouring rays are grouped
_GATE_M = 0.4
_ASSUMED_M = 0.7  # deviation of ground that was not seen
_MEMORY = 200  # samples that a cell remembers
_FIRM_SAMPLES, _FIRM_M = 8, 0.02
_NONE = 2**62


class GroundPlanes:
    """The ground within `REACH_M` of the sensor, in odom."""

    def __init__(self) -> None:
        self.window = Window(2 * REACH_M + 8, CELL_M, _BLANK)

    def start_from(self, tin: Tin, position: Floats) -> None:
        """Take the cells that have had no sample from `tin`, whose origin is the sensor's `position`."""
        self.window.follow(position)
        cells, corner = self.window.around(position, REACH_M)
        xy = np.empty((*cells.shape[:2], 2))
        xy[..., 0] = (corner[0] - position[0] + (np.arange(cells.shape[0]) + 0.5) * CELL_M)[:, None]
        xy[..., 1] = corner[1] - position[1] + (np.arange(cells.shape[1]) + 0.5) * CELL_M
        heights = tin.heights(xy.reshape(-1, 2)).reshape(cells.shape[:2]) + position[2]
        first = np.round((corner - self.window.corner) / CELL_M).astype(np.int64)
        _start(self.window.cells, first[0], first[1], heights)

    def assume(self, places: Floats, gradient: Floats, position: Floats) -> None:
        """Give the unknown cells around `places` (n, 3) from the sensor that height, until a TIN reaches them."""
        _assume(self.window.cells, self.origin(position), places, gradient)

    def samples(self, sweep: Sweep, slack: float = 0.0) -> Ints:
        """The rows of `sweep` that sample the ground, if its tilt may be off by `slack` radians."""
        return _samples(sweep.points, self.heights(sweep), slack)

    def learn(self, sweep: Sweep) -> Floats:
        """Refine the planes by a registered sweep. Returns its `heights` as they were before."""
        heights = self.heights(sweep)
        _learn(self.window.cells, self.origin(sweep.position), sweep.points, _samples(sweep.points, heights, 0.0))
        return heights

    def heights(self, sweep: Sweep) -> Floats:
        """The height of each return above the ground; NaN where that is unknown."""
        return _heights(self.window.cells, self.origin(sweep.position), sweep.points)

    def under(self, xy: Floats) -> Floats:
        """The ground's z around the feet of stems at `xy` (n, 2); NaN where unknown."""
        return _under(self.window.cells, xy - self.window.corner)

    def was_seen(self, xy: Floats) -> Mask:
        """Whether returns have sampled the ground around the feet of stems at `xy` (n, 2). Elsewhere it is a guess."""
        cells = ((xy - self.window.corner) / CELL_M).astype(int)[:, None] + np.mgrid[-1:2, -1:2].reshape(2, -1).T
        i, j = cells.clip(0, len(self.window.cells) - 1).T
        return np.count_nonzero(self.window.cells[i, j, SAMPLES], axis=0) > 0

    def tilt(self, lean: Floats, about: Floats) -> None:
        """Turn the ground, about a place, by the small angle that stands a line of `lean` (2,) upright."""
        cells = self.window.cells
        x, y = ((np.arange(len(cells)) + 0.5) * CELL_M - self.origin(about)[:2, None]) * lean[:, None]
        cells[..., Z] += x[:, None] + y + (cells[..., Z] - about[2]) * (cells[..., DX : DY + 1] @ lean)
        cells[..., DX : DY + 1] += lean

    def origin(self, position: Floats) -> Floats:
        """`position` with x and y measured from the corner of the cells."""
        return self.window.from_corner(position)


@step
def locate(cells: Floats, x: float, y: float) -> tuple[int, int, float, float]:
    """The cell at (x, y) from the corner, and the way from its middle. The first is -1 where the ground is unknown."""
    i, j = int(x / CELL_M), int(y / CELL_M)
    if not (0 <= x < cells.shape[0] * CELL_M and 0 <= y < cells.shape[1] * CELL_M) or math.isnan(cells[i, j, Z]):
        return -1, 0, 0.0, 0.0
    return i, j, x - (i + 0.5) * CELL_M, y - (j + 0.5) * CELL_M


@step
def plane_z(cells: Floats, i: int, j: int, u: float, v: float) -> float:
    """The height of a cell's plane at (u, v) from its middle."""
    return cells[i, j, Z] + u * cells[i, j, DX] + v * cells[i, j, DY]


@kernel
def lay_ground(ground: Floats, corner: Floats, cell_m: float, planes: Floats) -> None:
    """Set each cell of a grid to the height of the `planes`, where they are known. `corner` is measured from theirs."""
    for i in range(ground.shape[0]):
        for j in range(ground.shape[1]):
            a, b, u, v = locate(planes, corner[0] + (i + 0.5) * cell_m, corner[1] + (j + 0.5) * cell_m)
            if a >= 0:
                ground[i, j] = plane_z(planes, a, b, u, v)


@step
def plane_variance(cells: Floats, i: int, j: int, u: float, v: float) -> float:
    """The variance of that height."""
    tilted = u * u * cells[i, j, XX] + 2 * u * v * cells[i, j, XY] + v * v * cells[i, j, YY]
    return cells[i, j, ZZ] + 2 * (u * cells[i, j, ZX] + v * cells[i, j, ZY]) + tilted


@step
def _is_firm(cells: Floats, i: int, j: int) -> bool:
    """Whether many samples lie closely on a cell's plane, as they do on a road and do not on brush."""
    return bool(cells[i, j, SAMPLES] >= _FIRM_SAMPLES and cells[i, j, MISFIT] < _FIRM_M**2)


@kernel
def _start(cells: Floats, first_i: int, first_j: int, heights: Floats) -> None:
    """A cell just outside the TIN takes the plane of one inside, for the stems at the edge of the view."""
    for a in range(3, heights.shape[0] - 3):
        for b in range(3, heights.shape[1] - 3):
            i, j = first_i + a, first_j + b
            if cells[i, j, SAMPLES] > 0 and not heights[a, b] < cells[i, j, Z] - 0.75 * _GATE_M:
                continue
            if _is_firm(cells, i, j):  # one TIN does not overrule it, but a second with no samples between does
                cells[i, j, SAMPLES] = 1
                continue
            for da, db in ((0, 0), (2, 0), (-2, 0), (0, 2), (0, -2)):
                p, q = a + da, b + db
                dx, dy = (heights[p + 1, q] - heights[p - 1, q]) / 2, (heights[p, q + 1] - heights[p, q - 1]) / 2
                z = heights[p, q] - da * dx - db * dy
                if not math.isnan(z):
                    for k in range(len(_BLANK)):
                        cells[i, j, k] = _BLANK[k]
                    cells[i, j, Z], cells[i, j, DX], cells[i, j, DY] = z, dx / CELL_M, dy / CELL_M
                if not math.isnan(cells[i, j, Z]):
                    break


@kernel
def _assume(cells: Floats, origin: Floats, places: Floats, gradient: Floats) -> None:
    for n in range(len(places)):
        x, y = places[n, 0] + origin[0], places[n, 1] + origin[1]
        i, j = int(x / CELL_M), int(y / CELL_M)
        if 0 <= i < cells.shape[0] and 0 <= j < cells.shape[1] and math.isnan(cells[i, j, Z]):
            rise = ((i + 0.5) * CELL_M - x) * gradient[0] + ((j + 0.5) * CELL_M - y) * gradient[1]
            cells[i, j, Z], cells[i, j, DX], cells[i, j, DY] = places[n, 2] + origin[2] + rise, gradient[0], gradient[1]
            cells[i, j, ZZ] = _ASSUMED_M**2


@kernel
def _heights(cells: Floats, origin: Floats, points: Floats) -> Floats:
    """`locate` without a branch, and apart from the looking up, so that it is vectorised."""
    require_columns(points, 4)
    heights, (east, north, up) = np.empty(len(points), np.float32), (origin[0], origin[1], origin[2])
    side, planes = len(cells), cells.reshape(-1, cells.shape[2])
    block, rows = np.empty((3, PADDED)), np.empty(PADDED, np.uint32)
    for first in range(0, len(points), COLUMNS):
        part, found = points[first : first + COLUMNS], heights[first:]
        for n in range(len(part)):
            x, y, z = xyz(part, n)
            x, y = (x + east) / CELL_M, (y + north) / CELL_M
            i, j = np.floor(x), np.floor(y)
            inside = (i >= 0) & (j >= 0) & (i < side) & (j < side)
            block[0, n], block[1, n] = (x - i - 0.5) * CELL_M, (y - j - 0.5) * CELL_M
            block[2, n], rows[n] = z + up if inside else np.nan, np.int32(i * side + j if inside else 0.0)
        for n in range(len(part)):
            row = rows[n]
            found[n] = block[2, n] - planes[row, Z] - block[0, n] * planes[row, DX] - block[1, n] * planes[row, DY]
    return heights


@kernel
def _samples(points: Floats, heights: Floats, slack: float) -> Ints:
    """No loop has a branch, which ground and foliage would mislead: height and row are packed into one integer."""
    require_columns(points, 4)
    members, lowest = np.zeros(_LINES, np.int64), np.full(_LINES, _NONE)
    rows, count = np.empty(len(points) // _GROUP + 1, np.int32), np.uint64(0)
    lines, near, low = np.empty(COLUMNS, np.uint8), np.empty(COLUMNS, np.bool_), np.empty(PADDED, np.uint32)
    for first in range(0, len(points), COLUMNS):
        part, above = points[first : first + COLUMNS], heights[first:]
        for n in range(len(part)):
            x, y, z = xyz(part, n)
            gate = np.float32(_GATE_M) + np.float32(slack) * (abs(x) + abs(y))
            line = (z / math.sqrt(x * x + y * y + z * z) + 1) * (_LINES / 2)
            lines[n] = np.int32(min(line, _LINES - 1.0) if line > 0 else 0.0)
            near[n] = (-gate - gate < above[n]) & (above[n] < gate)
        for k in range(marked_rows(near, len(part), 0, low, 0)):
            line = lines[low[k]]
            least = min(lowest[line], np.int64(above[low[k]] * np.float32(2**20)) << 32 | first + low[k])
            seen = members[line] + 1
            rows[count], full = least & (2**32 - 1), seen // _GROUP
            lowest[line], members[line] = max(least, (2 * full - 1) * _NONE), seen % _GROUP
            count += np.uint64(full)
    return rows[:count]


@kernel
def _learn(cells: Floats, origin: Floats, points: Floats, rows: Ints) -> None:
    """One Kalman update of a plane for each sample."""
    for n in rows:
        i, j, u, v = locate(cells, points[n, 0] + origin[0], points[n, 1] + origin[1])
        miss = points[n, 2] + origin[2] - plane_z(cells, i, j, u, v)
        noise = NOISE_M**2 + cells[i, j, MISFIT]
        surprise = miss * miss / (plane_variance(cells, i, j, u, v) + noise)
        if miss < 0 and surprise > 16 and not _is_firm(cells, i, j):  # the plane rests on what stands on the ground
            cells[i, j, ZZ] += 0.25 * miss * miss
        else:
            noise *= 1 + surprise / 4
        a = cells[i, j, ZZ] + u * cells[i, j, ZX] + v * cells[i, j, ZY]
        b = cells[i, j, ZX] + u * cells[i, j, XX] + v * cells[i, j, XY]
        c = cells[i, j, ZY] + u * cells[i, j, XY] + v * cells[i, j, YY]
        gain = 1 / (a + u * b + v * c + noise)
        cells[i, j, Z] += gain * a * miss
        cells[i, j, DX] += gain * b * miss
        cells[i, j, DY] += gain * c * miss
        cells[i, j, ZZ] -= gain * a * a - (NOISE_M / _MEMORY) ** 2
        cells[i, j, ZX] -= gain * a * b
        cells[i, j, ZY] -= gain * a * c
        cells[i, j, XX] -= gain * b * b - (NOISE_M / _MEMORY / CELL_M) ** 2
        cells[i, j, XY] -= gain * b * c
        cells[i, j, YY] -= gain * c * c - (NOISE_M / _MEMORY / CELL_M) ** 2
        cells[i, j, SAMPLES] += 1
        left = min(abs(miss * gain * noise), 0.1)
        cells[i, j, MISFIT] += (left * left - cells[i, j, MISFIT]) / min(cells[i, j, SAMPLES] + 2, 30)


@kernel
def _under(cells: Floats, xy: Floats) -> Floats:
    """The planes of the cells around each foot, carried to it. One above the rest may have been fitted to the stem."""
    ground = np.full(len(xy), np.inf)
    for n in range(len(xy)):
        for _ in range(3):
            total = weights = 0.0
            for k in range(9):
                a, b = (k // 3 - 1) * CELL_M, (k % 3 - 1) * CELL_M
                i, j, u, v = locate(cells, xy[n, 0] + a, xy[n, 1] + b)
                if i >= 0:
                    z = plane_z(cells, i, j, u - a, v - b)
                    doubt = plane_variance(cells, i, j, u - a, v - b) + 10 * cells[i, j, MISFIT] + 0.03**2
                    weight = 1 / (doubt + 20 * max(z - ground[n] - 0.03, 0.0) ** 2)
                    total, weights = total + weight * z, weights + weight
            ground[n] = total / weights
    return ground
