"""Stem-line ICP (Sihvo et al.): points along one set of lines are laid on the nearest along another."""

import numpy as np

from tree_perception.core.algebra import eliminate
from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel, step
from tree_perception.core.geometry.turns import IDENTITY, Rotation, rotated, turned_by
from tree_perception.stems.lines import HALF_LENGTH, LEAN_X, LEAN_Y, X, Y, Z

LEAST_LINES = 3
PAIRING_M = 0.5
_SAMPLES = 8  # points along each line
_SETTLED_M, _SETTLED_RAD, _MOST_STEPS = 0.002, 0.0005, 30

Point = tuple[float, float, float]


def align_lines(moving: Floats, reference: Floats) -> tuple[Floats, int] | None:
    """The transform that lays the lines `moving` on `reference`, and how many it paired; None if those are too few."""
    change, paired = _align(moving, reference)
    return (change, round(paired / _SAMPLES)) if paired else None


@kernel
def _align(moving: Floats, reference: Floats) -> tuple[Floats, int]:
    rotation, shift, change = IDENTITY, (0.0, 0.0, 0.0), np.zeros((4, 4))
    sums, normal = np.empty((4, 4)), np.empty((3, 4))
    for _ in range(_MOST_STEPS):
        _pair(moving, reference, rotation, shift, sums)
        paired = sums[3, 3]
        if paired < LEAST_LINES * _SAMPLES * 0.75:
            return change, 0
        ours = (sums[3, 0] / paired, sums[3, 1] / paired, sums[3, 2] / paired)
        theirs = (sums[0, 3] / paired, sums[1, 3] / paired, sums[2, 3] / paired)
        a, b, c = _best_turn(sums, normal)
        x, y, z = rotated(turned_by(IDENTITY, a, b, c), shift[0] - ours[0], shift[1] - ours[1], shift[2] - ours[2])
        rotation, shift = turned_by(rotation, a, b, c), (x + theirs[0], y + theirs[1], z + theirs[2])
        moved = (ours[0] - theirs[0]) ** 2 + (ours[1] - theirs[1]) ** 2 + (ours[2] - theirs[2]) ** 2
        if moved < _SETTLED_M**2 and a * a + b * b + c * c < _SETTLED_RAD**2:
            break
    for k in range(9):
        change[k // 3, k % 3] = rotation[k]
    change[0, 3], change[1, 3], change[2, 3], change[3, 3] = shift[0], shift[1], shift[2], 1.0
    return change, int(paired)


@step
def _sample(lines: Floats, k: int, n: int) -> Point:
    rise = lines[k, HALF_LENGTH] * (2 * n / (_SAMPLES - 1) - 1)
    return lines[k, X] + rise * lines[k, LEAN_X], lines[k, Y] + rise * lines[k, LEAN_Y], lines[k, Z] + rise


@step
def _pair(moving: Floats, reference: Floats, rotation: Rotation, shift: Point, sums: Floats) -> None:
    """Sum their x, y, z and 1 times our x, y, z and 1, over those of our points that have one of theirs near."""
    for k in range(16):
        sums[k // 4, k % 4] = 0.0
    for n in range(len(moving) * _SAMPLES):
        point = _sample(moving, n // _SAMPLES, n % _SAMPLES)
        x, y, z = rotated(rotation, point[0], point[1], point[2])
        x, y, z, least, nearest = x + shift[0], y + shift[1], z + shift[2], PAIRING_M**2, (0.0, 0.0, 0.0, 0.0)
        for k in range(len(reference)):
            reach = PAIRING_M + reference[k, HALF_LENGTH] * (abs(reference[k, LEAN_X]) + abs(reference[k, LEAN_Y]))
            for m in range(_SAMPLES if max(abs(x - reference[k, X]), abs(y - reference[k, Y])) < reach else 0):
                a, b, c = _sample(reference, k, m)
                apart = (x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2
                if apart < least:
                    least, nearest = apart, (a, b, c, 1.0)
        for row in range(4):
            for column, value in enumerate((x, y, z, 1.0)):
                sums[row, column] += nearest[row] * value


@step
def _best_turn(sums: Floats, normal: Floats) -> Point:
    """One Newton step towards the turn, about their middles, that takes our points nearest to theirs."""
    trace = 0.0
    for a in range(3):
        for b in range(3):
            sums[a, b] -= sums[a, 3] * sums[3, b] / sums[3, 3]
        trace += sums[a, a]
    for a in range(3):
        for b in range(3):
            normal[a, b] = (a == b) * (trace + 1e-9) - (sums[a, b] + sums[b, a]) / 2
        normal[a, 3] = sums[(a + 2) % 3, (a + 1) % 3] - sums[(a + 1) % 3, (a + 2) % 3]
    for k in range(3):
        eliminate(normal, k)
    return normal[0, 3], normal[1, 3], normal[2, 3]
