"""Rotations as kernels keep them in registers: nine numbers, by rows."""

import math

from tree_perception.core.compiled import step

Rotation = tuple[float, ...]
IDENTITY: Rotation = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)


@step
def rotated(rotation: Rotation, x: float, y: float, z: float) -> tuple[float, float, float]:
    """A vector after the rotation."""
    return (
        rotation[0] * x + rotation[1] * y + rotation[2] * z,
        rotation[3] * x + rotation[4] * y + rotation[5] * z,
        rotation[6] * x + rotation[7] * y + rotation[8] * z,
    )


@step
def turned_by(rotation: Rotation, x: float, y: float, z: float) -> Rotation:
    """`rotation`, and then the turn about (x, y, z) by its length in radians."""
    angle = math.sqrt(x * x + y * y + z * z) + 1e-30
    scale, w = math.sin(angle / 2) / angle, math.cos(angle / 2)
    x, y, z = x * scale, y * scale, z * scale
    turn = (
        1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w),
        2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w),
        2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y),
    )  # fmt: skip
    a, d, g = rotated(turn, rotation[0], rotation[3], rotation[6])
    b, e, h = rotated(turn, rotation[1], rotation[4], rotation[7])
    c, f, i = rotated(turn, rotation[2], rotation[5], rotation[8])
    return a, b, c, d, e, f, g, h, i
