"""Takes out of a sweep the shaking that the IMU felt, and leaves the steady motion that a `Motion` describes."""

from dataclasses import dataclass, replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.poses import inverse, transform, vector_from_rotation
from tree_perception.core.motion import Motion
from tree_perception.sensors.imu.strapdown import ImuState, course
from tree_perception.sensors.lidar.sweep import Returns, undone_turns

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
    moved, last = np.empty((len(points), 4), np.float32), len(table) - 1
    for n in range(len(points)):
        x, y, z, time = points[n, 0], points[n, 1], points[n, 2], points[n, 3]
        place = min(max((time / half + 1) * last / 2, 0.0), last - 1e-6)
        k = np.uint64(place)
        after, share = k + np.uint64(1), place - k
        for i in range(3):
            first = table[k, i, 0] * x + table[k, i, 1] * y + table[k, i, 2] * z + table[k, i, 3]
            second = table[after, i, 0] * x + table[after, i, 1] * y + table[after, i, 2] * z + table[after, i, 3]
            moved[n, i] = first + share * (second - first)
        moved[n, 3] = time
    return moved
