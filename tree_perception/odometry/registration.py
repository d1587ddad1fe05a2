"""Twelve unknowns a sweep, the pose and the velocity within it, from returns against stem surfaces and ground.

An iterated Kalman update: Gauss-Newton steps on the returns, with the predicted motion as the prior.
"""

import math
from dataclasses import replace

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel, step
from tree_perception.core.motion import Motion
from tree_perception.ground import planes
from tree_perception.ground.planes import GroundPlanes, locate, plane_variance, plane_z
from tree_perception.odometry.records import Aligned, Fit, Near
from tree_perception.sensors.lidar.sweep import Moving, Returns, Triple, moving, place, turned
from tree_perception.stems import shape
from tree_perception.stems.shape import surface_miss
from tree_perception.stems.sweeps.rays import returns_near
from tree_perception.stems.sweeps.tracks import StemTracks

_RETURNS_PER_STEM = 24
_MOST_GROUND = 2000
_STEM_FLOOR_M = 0.003  # of a stem's surface, however many returns it has had
_GATE_M, _GATE_RAD = 0.12, 0.012  # how far from where it is expected a return is sought
_STEPS = ((3, 0.7), (1, 0.2), (1, 0.06), (1, 0.0))  # every how many returns are used, and in what share of the gate
_WIDTH = 2.5  # deviations at which a return has a quarter of its weight
_ROUNDS = 6
_GRIP_DOUBT = 1.5  # a plane's samples share errors, so its gradient is noisier than its filter says
_UPRIGHT = np.array([2, 3, 4, 8, 9, 10])  # height and tilt, and their rates
_TINY = 1e-6 * np.eye(6)


def find_near(returns: Returns, motion: Motion, stems: StemTracks, ground: GroundPlanes, doubt_m: float = 0.0) -> Near:
    """The returns that are within the gate of each stem, or within `doubt_m`, and those that sample the ground."""
    sweep, usable = place(returns, motion), stems.usable()
    gates = max(_GATE_M, doubt_m) + _GATE_RAD * np.hypot(*(stems.feet[usable, :2] - motion.position[:2]).T)
    pairs = returns_near(sweep, stems.feet, stems.shapes, stems.spans, usable, gates, _RETURNS_PER_STEM)
    samples = ground.samples(sweep, _GATE_RAD)
    return Near(sweep, pairs, samples[:: len(samples) // _MOST_GROUND + 1])


def register(aligned: Aligned, stems: StemTracks, ground: GroundPlanes) -> Fit:
    """The motion near the prior that puts the returns on the stems and the ground."""
    returns, prior, motion, near = aligned.returns, aligned.prior, aligned.motion, aligned.near
    information, corner = np.linalg.inv(prior.covariance), np.append(ground.window.corner, 0.0)
    near = near if math.dist(prior.position, motion.position) < _GATE_M / 2 else None
    sought_at = prior if near else motion
    for _ in range(_ROUNDS):
        sweep, pairs, samples = near or find_near(returns, motion, stems, ground)
        pairs, samples = np.column_stack([pairs[:, 0], sweep.source[pairs[:, 1]]]), sweep.source[samples]
        paired = np.bincount(pairs[:, 0], minlength=len(stems.feet))
        # The returns of one stem share its error, so that together they weigh no more than it is worth.
        shared = paired * (stems.state["sigma_m"] ** 2 + _STEM_FLOOR_M**2)
        for stride, slack in _STEPS:
            state = moving(motion)
            on_stems, agreed = _stem_rows(
                returns.points, state, motion.position, stems.feet, stems.shapes, shared, pairs,
                stride, slack, stems.noise_m, stems.spill_rad,
            )  # fmt: skip
            on_ground, on_planes, false_grip = _ground_rows(
                returns.points, state, motion.position - corner, ground.window.cells, samples, stride, slack
            )
            sums = on_stems.T @ on_stems + _without_false_grip(on_ground.T @ on_ground, false_grip)
            normal = sums[:12, :12] + information
            motion = motion.stepped(np.linalg.solve(normal, -sums[:12, 12] - information @ motion.minus(prior)))
        moved, sought_at, near = motion.minus(sought_at), motion, None
        if math.hypot(*moved[:3]) < _GATE_M / 2 and math.hypot(*moved[3:6]) < _GATE_RAD:
            break
    motion = replace(motion, covariance=np.linalg.inv(normal))
    hold_m = math.sqrt(np.linalg.inv(sums[:6, :6] + np.eye(6)).diagonal()[:2].max())
    in_use = int(np.count_nonzero((agreed >= 2) & (agreed > paired / 4)))
    return Fit(motion, in_use, hold_m, len(samples), on_planes / max(len(samples), 1))


def _without_false_grip(sums: Floats, false_grip: float) -> Floats:
    """The ground's normal equations, less the hold on x, y and heading that comes from mere noise in its gradients."""
    upright = sums[_UPRIGHT]
    level = sums - upright.T @ np.linalg.solve(upright[:, _UPRIGHT] + _TINY, upright)
    return sums - level * min(_GRIP_DOUBT * false_grip / max(level[0, 0] + level[1, 1], 1e-9), 0.999)


@step
def _fill(rows: Floats, k: int, arm: Triple, normal: Triple, time: float, miss: float, weight: float) -> None:
    """Row `k`: how `miss` changes with the twelve unknowns, and `miss` itself, all times the root of `weight`."""
    root = math.sqrt(weight)
    x, y, z = arm
    nx, ny, nz = root * normal[0], root * normal[1], root * normal[2]
    slopes = (nx, ny, nz, y * nz - z * ny, z * nx - x * nz, x * ny - y * nx)
    for column in range(6):
        rows[k, column], rows[k, 6 + column] = slopes[column], time * slopes[column]
    rows[k, 12] = root * miss


@kernel
def _stem_rows(
    points: Floats, state: Moving, position: Floats, feet: Floats, shapes: Floats, shared: Floats, pairs: Ints,
    stride: int, slack: float, noise: float, spill: float,
) -> tuple[Floats, Ints]:  # fmt: skip
    """The rows, and for each stem how many returns agree."""
    rows, agreed = np.empty((len(pairs) // stride, 13)), np.zeros(len(feet), np.int64)
    for k in range(len(rows)):
        s, n = pairs[k * stride, 0], pairs[k * stride, 1]
        arm, at = turned(points, n, state)
        x, y = at[0] + position[0] - feet[s, 0], at[1] + position[1] - feet[s, 1]
        height, reach = at[2] + position[2] - feet[s, 2], math.sqrt(arm[0] ** 2 + arm[1] ** 2)
        miss, nx, ny, variance = surface_miss(shapes, s, x, y, height, arm[0], arm[1], noise, spill)
        nz = -nx * shapes[s, shape.LEAN_X] - ny * shapes[s, shape.LEAN_Y]
        trust = 1 / (1 + miss * miss / (_WIDTH**2 * variance + (slack * (_GATE_M + _GATE_RAD * reach)) ** 2)) ** 2
        _fill(rows, k, arm, (nx, ny, nz), np.float64(points[n, 3]), miss, trust / (variance + shared[s]))
        agreed[s] += trust > 0.25
    return rows, agreed


@kernel
def _ground_rows(
    points: Floats, state: Moving, origin: Floats, cells: Floats, samples: Ints, stride: int, slack: float
) -> tuple[Floats, float, float]:
    """The rows, how many samples agree, and how much of their grip on x and y the gradients' noise would give."""
    rows, count, agreed, false_grip = np.empty((len(samples), 13)), 0, 0.0, 0.0
    for k in range(0, len(samples), stride):
        arm, at = turned(points, samples[k], state)
        i, j, u, v = locate(cells, at[0] + origin[0], at[1] + origin[1])
        if i < 0:
            continue
        miss = at[2] + origin[2] - plane_z(cells, i, j, u, v)
        variance = planes.NOISE_M**2 + cells[i, j, planes.MISFIT] + 4 * plane_variance(cells, i, j, u, v)
        loose = slack * (_GATE_M + _GATE_RAD * (abs(arm[0]) + abs(arm[1])))
        trust = 1 / (1 + miss * miss / (_WIDTH**2 * variance + loose * loose)) ** 2
        weight = trust / (4 * variance + loose * loose)
        normal = (-cells[i, j, planes.DX], -cells[i, j, planes.DY], 1.0)
        _fill(rows, count, arm, normal, np.float64(points[samples[k], 3]), miss, weight)
        count, agreed = count + 1, agreed + (trust > 0.25)
        false_grip += weight * (cells[i, j, planes.XX] + cells[i, j, planes.YY])
    return rows[:count], agreed, false_grip
