"""Rotations and rigid transforms. A transform is a 4 x 4 matrix; a quaternion is x, y, z, w.

SciPy's `Rotation` would do, but takes longer to import than a hundred scans take to track.
"""

import math

import numpy as np

from tree_perception.core.arrays import Floats

UP = np.array([0.0, 0.0, 1.0])
_IDENTITY = np.eye(4)


def cross_matrix(vector: Floats) -> Floats:
    """The matrix that takes the cross product of `vector` with what it multiplies."""
    x, y, z = vector
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def rotation_from_vector(turn: Floats) -> Floats:
    """The rotation about `turn` by its length in radians."""
    x, y, z = np.asarray(turn).tolist()
    angle = math.sqrt(x * x + y * y + z * z)
    scale = math.sin(angle / 2) / angle if angle > 1e-12 else 0.5
    return _rotation(x * scale, y * scale, z * scale, math.cos(angle / 2))


def vector_from_rotation(rotation: Floats) -> Floats:
    """The inverse of `rotation_from_vector`, no longer than pi."""
    x, y, z, w = _quaternion(rotation)
    sine = math.hypot(x, y, z)
    scale = 2 * math.atan2(sine, w) / sine if sine > 1e-12 else 2.0
    return np.array([x * scale, y * scale, z * scale])


def rotation_from_quaternion(quaternion: Floats) -> Floats:
    """The rotation of a quaternion of any length."""
    return _rotation(*(np.asarray(quaternion) / np.linalg.norm(quaternion)).tolist())


def quaternion_from_rotation(rotation: Floats) -> Floats:
    """The unit quaternion, with w >= 0, of a rotation or of a transform's rotation."""
    return np.array(_quaternion(rotation))


def rotation_between(start: Floats, end: Floats) -> Floats:
    """The smallest rotation that turns the direction `start` into the direction `end`."""
    start, end = start / np.linalg.norm(start), end / np.linalg.norm(end)
    if start @ end < -1 + 1e-9:
        return rotation_from_quaternion(np.append(np.cross(start, np.eye(3)[np.abs(start).argmin()]), 0))
    return rotation_from_quaternion(np.append(np.cross(start, end), 1 + start @ end))


def transform(rotation: Floats, translation: Floats) -> Floats:
    """The transform that rotates, and then translates."""
    matrix = _IDENTITY.copy()
    matrix[:3, :3], matrix[:3, 3] = rotation, translation
    return matrix


def inverse(matrix: Floats) -> Floats:
    """The transform that undoes `matrix`."""
    return transform(matrix[:3, :3].T, -matrix[:3, :3].T @ matrix[:3, 3])


def apply(matrix: Floats, points: Floats) -> Floats:
    """`points` (n, 3) or (3,) after the transform."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def blend(first: Floats, second: Floats, share: float) -> Floats:
    """The pose that lies `share` of the way from `first` to `second`."""
    turn = vector_from_rotation(second[:3, :3] @ first[:3, :3].T)
    place = first[:3, 3] + share * (second[:3, 3] - first[:3, 3])
    return transform(rotation_from_vector(share * turn) @ first[:3, :3], place)


def _quaternion(rotation: Floats) -> tuple[float, float, float, float]:
    (a, b, c), (d, e, f), (g, h, i) = rotation[:3, :3].tolist()
    # Each row is the quaternion times one of its own parts. That of the largest part loses least to rounding.
    rows = (
        (1 + a - e - i, b + d, c + g, h - f),
        (b + d, 1 - a + e - i, f + h, c - g),
        (c + g, f + h, 1 - a - e + i, d - b),
        (h - f, c - g, d - b, 1 + a + e + i),
    )
    x, y, z, w = rows[3 if a + e + i > max(a, e, i) else (a, e, i).index(max(a, e, i))]
    length = math.copysign(math.hypot(x, y, z, w), w)
    return x / length, y / length, z / length, w / length


def _rotation(x: float, y: float, z: float, w: float) -> Floats:
    rows = (
        1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w),
        2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w),
        2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y),
    )  # fmt: skip
    return np.array(rows).reshape(3, 3)
