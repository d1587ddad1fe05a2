"""Takes out of a sweep the shaking that the IMU felt, and leaves the steady motion that a `Motion` describes."""

from dataclasses import dataclass, replace

import numpy as np

from tree_perception.core.algebra import require_columns
from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel, step
from tree_perception.core.geometry.poses import inverse, transform, vector_from_rotation
from tree_perception.core.motion import Motion
from tree_perception.sensors.imu.strapdown import ImuState, course
from tree_perception.sensors.lidar.sweep import Returns, Triple, undone_turns

_STEPS = 24  # to each side of the middle of a sweep
_SHORTEST_S = 0.005


@dataclass(frozen=True)
class Deskewed:
    """A sweep as a lidar in steady motion would have seen it."""

    returns: Returns
    motion: Motion  # with the mean velocity and spin of the sweep, and no covariance
    to_stamp: Floats  # (4, 4) the lidar's pose at the scan's stamp, in its own frame in the middle of the sweep


def half_sweep_s(returns: Returns) -> float:
    """How far the returns' times and the stamp reach from the middle of the sweep."""
    return max(float(np.abs(returns.points[::16, 3]).max(initial=_SHORTEST_S)), abs(returns.middle_s))


def deskew(returns: Returns, state: ImuState, imu_from_lidar: Floats, samples: Floats, half_s: float) -> Deskewed:
    """`state` is that in the middle of the sweep, from which the stamps of `samples` are measured."""
    back, forth = (course(state, samples, span_s, _STEPS) for span_s in (-half_s, half_s))
    rotations = np.concatenate([back.rotations[:0:-1], forth.rotations])
    positions = np.concatenate([back.positions[:0:-1], forth.positions]) + rotations @ imu_from_lidar[:3, 3]
    rotations = rotations @ imu_from_lidar[:3, :3]
    spin = vector_from_rotation(rotations[-1] @ rotations[0].T) / (2 * half_s)
    motion = Motion(rotations[_STEPS], positions[_STEPS], (positions[-1] - positions[0]) / (2 * half_s), spin)

    times_s = np.arange(-_STEPS, _STEPS + 1) * (half_s / _STEPS)
    sway = positions - motion.position - times_s[:, None] * motion.velocity
    table = motion.rotation.T @ undone_turns(spin, times_s) @ np.concatenate([rotations, sway[:, :, None]], axis=2)
    steady = replace(returns, points=_moved(returns.points, table, half_s))

    place = _STEPS * (1 - returns.middle_s / half_s)
    knot = round(place)
    rest = replace(motion, rotation=rotations[knot], position=positions[knot]).pose((place - knot) * half_s / _STEPS)
    return Deskewed(steady, motion, inverse(transform(motion.rotation, motion.position)) @ rest)


@kernel
def _moved(points: Floats, table: Floats, half: float) -> Floats:
    """Each point after the transform (3, 4) of its time, between those of `table`."""
    require_columns(points, 4)
    moved, last, knots = np.empty((len(points), 4), np.float32), len(table) - 1, np.empty(len(points), np.int32)
    per_second, middle = np.float32(last / 2 / half), np.float32(last / 2)
    for n in range(len(points)):
        knots[n] = np.int32(min(max(points[n, 3] * per_second + middle, np.float32(0)), np.float32(last - 1)))
    at_knots, first = table.astype(np.float32), 0
    slopes = at_knots[1:] - at_knots[:-1]
    while first < len(points):  # points come in runs between the same two knots, and a run's loop is vectorised
        k, end = knots[first], first + 1
        while end < len(points) and knots[end] == k:
            end += 1
        _move_run(points[first:end], at_knots[k], slopes[k], per_second, middle - np.float32(k), moved[first:end])
        first = end
    return moved


@step
def _move_run(
    points: Floats, start: Floats, slope: Floats, per_second: np.float32, middle: np.float32, moved: Floats
) -> None:
    rows = _row(start, 0), _row(start, 1), _row(start, 2)
    gains = _row(slope, 0), _row(slope, 1), _row(slope, 2)
    for n in range(len(points)):
        point, time = (points[n, 0], points[n, 1], points[n, 2]), points[n, 3]
        share = min(max(time * per_second + middle, np.float32(0)), np.float32(1))
        moved[n, 0] = _times(rows[0], point) + share * _times(gains[0], point)
        moved[n, 1] = _times(rows[1], point) + share * _times(gains[1], point)
        moved[n, 2] = _times(rows[2], point) + share * _times(gains[2], point)
        moved[n, 3] = time


@step
def _row(matrix: Floats, i: int) -> tuple[float, float, float, float]:
    return matrix[i, 0], matrix[i, 1], matrix[i, 2], matrix[i, 3]


@step
def _times(row: tuple[float, float, float, float], point: Triple) -> float:
    return row[0] * point[0] + row[1] * point[1] + row[2] * point[2] + row[3]
