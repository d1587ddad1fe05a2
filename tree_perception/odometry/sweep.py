"""One scan, deskewed into the axes of odom and indexed by azimuth, so that the rays towards a stem are a slice."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tree_perception.arrays import Floats, Ints
from tree_perception.compiled import kernel, step
from tree_perception.odometry.motion import Motion

SECTORS = 2048


@dataclass(frozen=True)
class Echoes:
    """The usable echoes of a scan, in the sensor's frame."""

    points: Floats  # (n, 4) float32: x, y, z, and the time after the middle of the sweep
    middle_s: float  # of the sweep, after the scan's stamp

    def frozen_in_time(self) -> "Echoes":
        """The same echoes as if all were taken at once."""
        return Echoes(self.points * np.array([1, 1, 1, 0], np.float32), self.middle_s)


class Sweep(NamedTuple):
    """Echoes in order of azimuth. A tuple, so that kernels can take it whole."""

    points: Floats  # (n, 4) float32: x, y, z from `position` along the axes of odom, and time
    source: Ints  # (n,) the row of each in its `Echoes`
    starts: Ints  # (SECTORS + 1,) where each sector begins
    position: Floats  # (3,) of the sensor in odom, in the middle of the sweep
    velocity: Floats  # (3,) a ray of time t starts `velocity * t` from there


def place(echoes: Echoes, motion: Motion) -> Sweep:
    """Where the echoes lie if the sensor moved as `motion` says."""
    position, velocity = motion.position.copy(), motion.velocity.copy()
    arrays = _place(echoes.points, np.ascontiguousarray(motion.rotation), velocity, motion.spin.copy())
    return Sweep(*arrays, position, velocity)


@step
def turned(points: Floats, i: int, rotation: Floats, spin: Floats) -> tuple[float, float, float]:
    """Echo `i` along the axes of odom, from where the sensor was at that instant."""
    px, py, pz, time = points[i, 0], points[i, 1], points[i, 2], points[i, 3]
    x = rotation[0, 0] * px + rotation[0, 1] * py + rotation[0, 2] * pz
    y = rotation[1, 0] * px + rotation[1, 1] * py + rotation[1, 2] * pz
    z = rotation[2, 0] * px + rotation[2, 1] * py + rotation[2, 2] * pz
    a, b, c = spin[0] * time, spin[1] * time, spin[2] * time
    u, v, w = b * z - c * y, c * x - a * z, a * y - b * x  # the turn within a sweep is small: second order will do
    return x + u + 0.5 * (b * w - c * v), y + v + 0.5 * (c * u - a * w), z + w + 0.5 * (a * v - b * u)


@step
def sector(x: float, y: float) -> int:
    """The sector of a direction. Sectors rise with azimuth, but are of unequal angle, which spares an arc tangent."""
    share = y / (abs(x) + abs(y) + 1e-12)
    return max(min(int((1 + share if x >= 0 else 3 - share) * (SECTORS // 4)), SECTORS - 1), 0)


@step
def rays_towards(sweep: Sweep, x: float, y: float, radius: float) -> tuple[int, int]:
    """The range of rows, to be taken modulo their number, whose rays may cross a circle around (x, y) from the sensor."""
    distance = math.sqrt(x * x + y * y)
    radius += 0.06 * abs(sweep.velocity[0] * y - sweep.velocity[1] * x) / (distance + 1e-9)
    if radius > 0.9 * distance:
        return 0, len(sweep.points)
    side = radius / math.sqrt(distance * distance - radius * radius)
    first, last = sector(x + side * y, y - side * x), sector(x - side * y, y + side * x)
    return sweep.starts[first], sweep.starts[last + 1] + (len(sweep.points) if last < first else 0)


@kernel
def _place(points: Floats, rotation: Floats, velocity: Floats, spin: Floats) -> tuple[Floats, Ints, Ints]:
    count = len(points)
    placed, sectors = np.empty((count, 3), np.float32), np.empty(count, np.uint16)
    starts = np.zeros(SECTORS + 2, np.int64)
    for i in range(count):
        x, y, z = turned(points, i, rotation, spin)
        time = points[i, 3]
        x, y = x + velocity[0] * time, y + velocity[1] * time
        placed[i, 0], placed[i, 1], placed[i, 2] = x, y, z + velocity[2] * time
        sectors[i] = sector(x, y)
    for i in range(count):
        starts[sectors[i] + 2] += 1
    for k in range(2, SECTORS + 2):
        starts[k] += starts[k - 1]
    ordered, source = np.empty((count, 4), np.float32), np.empty(count, np.int32)
    for i in range(count):
        row = starts[sectors[i] + 1]
        starts[sectors[i] + 1] = row + 1
        ordered[row, 0], ordered[row, 1], ordered[row, 2] = placed[i, 0], placed[i, 1], placed[i, 2]
        ordered[row, 3], source[row] = points[i, 3], i
    return ordered, source, starts[: SECTORS + 1]
