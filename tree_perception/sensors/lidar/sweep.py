"""One scan, deskewed into the axes of odom and indexed by azimuth, so that the rays towards a stem are a slice."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tree_perception.core.algebra import COLUMNS, require_columns, take
from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel, step
from tree_perception.core.geometry.poses import cross_matrix
from tree_perception.core.motion import Motion

SECTORS = 2048

Triple = tuple[float, float, float]
Moving = tuple[float, ...]  # a rotation by rows, a spin and a velocity: numbers that a kernel keeps in registers


@dataclass(frozen=True)
class Returns:
    """The usable returns of a scan, in the sensor's frame."""

    points: Floats  # (n, 4) float32: x, y, z, and the time after the middle of the sweep
    middle_s: float  # of the sweep, after the scan's stamp
    lidar: int = 0  # which of the machine's lidars; 0 is the main one

    def thinned(self, most: int) -> "Returns":
        """About `most` of the returns. The stride is odd, so as not to pick the same rings each time round."""
        stride = (len(self.points) // most) | 1
        if stride == 1:
            return self
        return Returns(self.points.view(np.complex128)[::stride].copy().view(np.float32), self.middle_s, self.lidar)

    def frozen_in_time(self) -> "Returns":
        """The same returns as if all were taken at once."""
        return replace(self, points=self.points * np.array([1, 1, 1, 0], np.float32))


class Sweep(NamedTuple):
    """Returns in order of azimuth. A tuple, so that kernels can take it whole."""

    points: Floats  # (n, 4) float32: x, y, z from `position` along the axes of odom, and time
    source: Ints  # (n,) the row of each in its `Returns`
    starts: Ints  # (SECTORS + 1,) where each sector begins
    position: Floats  # (3,) of the sensor in odom, in the middle of the sweep
    velocity: Floats  # (3,) a ray of time t starts `velocity * t` from there
    measured: Floats  # the points of its `Returns`, in the sensor's frame
    lidar: int = 0  # as in `Returns`


def place(returns: Returns, motion: Motion) -> Sweep:
    """Where the returns lie if the sensor moved as `motion` says."""
    placed = _place(returns.points, moving(motion))
    return Sweep(*placed, motion.position.copy(), motion.velocity.copy(), returns.points, returns.lidar)


def moving(motion: Motion) -> Moving:
    """A motion as kernels take it."""
    return (*motion.rotation.ravel().tolist(), *motion.spin.tolist(), *motion.velocity.tolist())


@step
def turned(px: float, py: float, pz: float, time: float, state: Moving) -> tuple[Triple, Triple]:
    """A return along the axes of odom: from where the sensor was at that instant, and from the middle of the sweep."""
    x = state[0] * px + state[1] * py + state[2] * pz
    y = state[3] * px + state[4] * py + state[5] * pz
    z = state[6] * px + state[7] * py + state[8] * pz
    a, b, c = state[9] * time, state[10] * time, state[11] * time
    u, v, w = b * z - c * y, c * x - a * z, a * y - b * x
    # The turn within a sweep is small: first order will do, but for a slewing cab's, which is about z.
    x, y, z = x + u - 0.5 * c * v, y + v + 0.5 * c * u, z + w
    return (x, y, z), (x + state[12] * time, y + state[13] * time, z + state[14] * time)


def undone_turns(spin: Floats, times_s: Floats) -> Floats:
    """(n, 3, 3): the inverse of what `turned` does for `spin` at each of these times."""
    first = cross_matrix(spin)
    second = 0.5 * spin[2] * np.array([-first[1], first[0], np.zeros(3)])
    times_s = times_s[:, None, None]
    return np.linalg.inv(np.eye(3) + times_s * first + times_s**2 * second)


@step
def xyz(points: Floats, n: int) -> Triple:
    """A return's place. A vectorised loop that uses all four columns loads whole rows, where others gather slowly."""
    return points[n, 0] + np.float32(0) * (points[n, 2] * points[n, 3]), points[n, 1], points[n, 2]


@step
def sector(x: float, y: float) -> int:
    """The sector of a direction. Sectors rise with azimuth, but are of unequal angle, which spares an arc tangent."""
    share = y / (abs(x) + abs(y) + 1e-12)
    turn = (2 + math.copysign(1 - share, -x)) * (SECTORS // 4)
    return int(np.int32(min(turn, SECTORS - 1.0) if turn > 0 else 0.0))


@step
def rays_towards(sweep: Sweep, x: float, y: float, radius: float) -> tuple[int, int]:
    """The range of rows, modulo their number, whose rays may cross a circle around (x, y) from the sensor."""
    distance = math.sqrt(x * x + y * y)
    radius += 0.06 * abs(sweep.velocity[0] * y - sweep.velocity[1] * x) / (distance + 1e-9)
    if radius > 0.9 * distance:
        return 0, len(sweep.points)
    side = radius / math.sqrt(distance * distance - radius * radius)
    first, last = sector(x + side * y, y - side * x), sector(x - side * y, y + side * x)
    return sweep.starts[first], sweep.starts[last + 1] + (len(sweep.points) if last < first else 0)


@step
def rows_beyond(sweep: Sweep, x: float, y: float, radius: float, distance: float, rows: Ints) -> int:
    """Fill `rows` with those `rays_towards` a circle that end beyond a level `distance`. Returns how many.

    In a dense stand few do, and a branch would be mispredicted. `rows` is unsigned, and one longer than the sweep.
    """
    points, (first, last) = sweep.points, rays_towards(sweep, x, y, radius)
    least, count, end = np.float32(max(distance, 0.0) ** 2), np.uint64(0), len(points)
    for start, stop in ((first, min(last, end)), (0, max(min(last - end, first), 0))):
        for n in range(np.uint64(start), np.uint64(stop)):
            rows[count] = n
            count += np.uint64(points[n, 0] * points[n, 0] + points[n, 1] * points[n, 1] >= least)
    return int(np.int64(count))


@step
def rows_before(sweep: Sweep, x: float, y: float, radius: float, z: float, rows: Ints) -> int:
    """Like `rows_beyond`, the rays that end short of the circle's middle, and would have met it above the level `z`."""
    points, (first, last) = sweep.points, rays_towards(sweep, x, y, radius)
    most, steep = np.float32(x * x + y * y), np.float32(z * abs(z) / (x * x + y * y))
    count, end = np.uint64(0), len(points)
    for start, stop in ((first, min(last, end)), (0, max(min(last - end, first), 0))):
        for n in range(np.uint64(start), np.uint64(stop)):
            square, rows[count] = points[n, 0] * points[n, 0] + points[n, 1] * points[n, 1], n
            count += np.uint64((square < most) & (points[n, 2] * abs(points[n, 2]) > steep * square))
    return int(np.int64(count))


@step
def rows_within(sweep: Sweep, x: float, y: float, radius: float, rows: Ints) -> int:
    """Like `rows_beyond`, the returns inside the circle."""
    points, (first, last) = sweep.points, rays_towards(sweep, x, y, radius)
    (east, north, most), count, end = (np.float32(x), np.float32(y), np.float32(radius**2)), np.uint64(0), len(points)
    for start, stop in ((first, min(last, end)), (0, max(min(last - end, first), 0))):
        for n in range(np.uint64(start), np.uint64(stop)):
            dx, dy, rows[count] = points[n, 0] - east, points[n, 1] - north, n
            count += np.uint64(dx * dx + dy * dy < most)
    return int(np.int64(count))


@kernel
def evenly_spread(points: Floats, spacing_m2: float) -> Ints:
    """Rows of returns that lie about as densely near by as far off.

    All are kept whose squared range exceeds `spacing_m2` times their number. Each adds credit, and 256 of it keep one.
    """
    rows, count = np.empty(len(points) + 1, np.int32), np.uint64(0)
    per_m2, credit = np.float32(256 / (spacing_m2 * len(points) + 1e-9)), np.uint64(0)
    for n in range(len(points)):
        credit += np.uint64(np.int32(min((points[n, 0] ** 2 + points[n, 1] ** 2) * per_m2, np.float32(256))))
        rows[count] = n
        count += credit >> np.uint64(8)
        credit &= np.uint64(255)
    return rows[:count]


@step
def placed(points: Floats, n: int, state: Moving) -> Triple:
    """Row `n` of a scan's returns as `Sweep.points` has it."""
    return turned(take(points, n, 0), take(points, n, 1), take(points, n, 2), take(points, n, 3), state)[1]


@kernel
def _place(points: Floats, state: Moving) -> tuple[Floats, Ints, Ints]:
    """A counting sort. Turning each return twice is quicker than keeping it.

    Indices are unsigned, which spares each a test for counting from the end.
    """
    require_columns(points, 4)
    after, starts = np.empty(len(points), np.uint16), np.zeros(SECTORS + 2, np.int64)  # one more than each sector
    for n in range(len(points)):
        x, y, _ = placed(points, n, state)
        after[n] = sector(x, y) + 1
    for n in range(len(points)):
        starts[after[n] + np.uint16(1)] += 1
    for k in range(2, SECTORS + 2):
        starts[k] += starts[k - 1]
    ordered, source = np.empty((len(points), 4), np.float32), np.empty(len(points), np.int32)
    block = np.empty((COLUMNS, 4), np.float32)
    for first in range(0, len(points), COLUMNS):
        part, sectors = points[first : first + COLUMNS], after[first:]
        for n in range(len(part)):
            (block[n, 0], block[n, 1], block[n, 2]), block[n, 3] = placed(part, n, state), part[n, 3]
        for n in range(len(part)):
            k, whole = sectors[n], (block[n, 0], block[n, 1], block[n, 2], block[n, 3])
            row = np.uint64(starts[k])
            starts[k], source[row] = row + np.uint64(1), first + n
            ordered[row, 0], ordered[row, 1], ordered[row, 2], ordered[row, 3] = whole
    return ordered, source, starts[: SECTORS + 1]
