"""Strapdown integration: the poses that an IMU's samples lead to."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel, step

_STEP_S = 0.002


@dataclass(frozen=True)
class ImuState:
    """The IMU in odom at one instant, and all that is needed to go on from there."""

    time_s: float  # on the IMU's clock
    rotation: Floats
    position: Floats
    velocity: Floats
    rate_bias: Floats  # (3,) rad/s
    force_bias: Floats  # (3,) m/s²
    gravity: Floats  # (3,) m/s², along the axes of odom, which is only roughly level
    imu_from_main: Floats  # (4, 4) the main lidar's pose in the IMU's frame
    clock_offset_s: float  # by which the IMU's stamps are later than the lidar's


@dataclass(frozen=True)
class Course:
    """The IMU at evenly spaced times."""

    rotations: Floats  # (n, 3, 3)
    positions: Floats  # (n, 3)
    velocities: Floats  # (n, 3)


def course(state: ImuState, samples: Floats, span_s: float, steps: int = 0) -> Course:
    """From `state` onward, or backward if `span_s` is negative. The stamps of `samples` are measured from its time."""
    start = np.vstack([state.rotation, state.position, state.velocity, state.gravity])
    biases = np.concatenate([state.rate_bias, state.force_bias])
    rows = _integrate(samples, start, biases, float(span_s), steps or int(abs(span_s) / _STEP_S) + 1)
    return Course(rows[:, :3], rows[:, 3], rows[:, 4])


def at_end(state: ImuState, way: Course, span_s: float) -> ImuState:
    """`state` at the end of its course."""
    rotation = way.rotations[-1]
    rotation = 1.5 * rotation - 0.5 * rotation @ rotation.T @ rotation  # rounding errors must not add up
    time_s = state.time_s + span_s
    return replace(state, time_s=time_s, rotation=rotation, position=way.positions[-1], velocity=way.velocities[-1])


@step
def _turn(rows: Floats, k: int, x: float, y: float, z: float) -> None:
    """Rotation `k + 1` is rotation `k`, turned about its own axes (Rodrigues)."""
    angle = math.sqrt(x * x + y * y + z * z) + 1e-12
    sine, versine = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    for i in range(3):
        a, b, c = rows[k, i, 0], rows[k, i, 1], rows[k, i, 2]
        u, v, w = b * z - c * y, c * x - a * z, a * y - b * x
        rows[k + 1, i, 0] = a + sine * u + versine * (v * z - w * y)
        rows[k + 1, i, 1] = b + sine * v + versine * (w * x - u * z)
        rows[k + 1, i, 2] = c + sine * w + versine * (u * y - v * x)


@kernel
def _integrate(samples: Floats, start: Floats, biases: Floats, span: float, steps: int) -> Floats:
    """Midpoint steps. Each entry is three rows of rotation, the position and the velocity; `start` also has gravity."""
    rows, reading, interval, n = np.empty((steps + 1, 5, 3)), np.empty(6), span / steps, 0
    for i in range(5):
        for j in range(3):
            rows[0, i, j] = start[i, j]
    for k in range(steps):
        time = (k + 0.5) * interval
        while n + 2 < len(samples) and samples[n + 1, 0] < time:
            n += 1
        while n > 0 and samples[n, 0] > time:
            n -= 1
        share = min(max((time - samples[n, 0]) / (samples[n + 1, 0] - samples[n, 0]), 0.0), 1.0)
        for j in range(6):
            reading[j] = (1 - share) * samples[n, j + 1] + share * samples[n + 1, j + 1] - biases[j]
        _turn(rows, k, reading[0] * interval, reading[1] * interval, reading[2] * interval)
        for i in range(3):
            acceleration = start[5, i]
            for j in range(3):
                acceleration += (rows[k, i, j] + rows[k + 1, i, j]) / 2 * reading[3 + j]
            rows[k + 1, 3, i] = rows[k, 3, i] + (rows[k, 4, i] + acceleration * interval / 2) * interval
            rows[k + 1, 4, i] = rows[k, 4, i] + acceleration * interval
    return rows
