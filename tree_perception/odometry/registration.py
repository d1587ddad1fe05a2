"""Twelve unknowns a sweep, the pose and the velocity within it, from echoes against stem surfaces and ground.

An iterated Kalman update: Gauss-Newton steps on the echoes, with the predicted motion as the prior.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from tree_perception.arrays import Floats, Ints
from tree_perception.compiled import kernel, step
from tree_perception.odometry import ground_planes as planes
from tree_perception.odometry import stem_shape as shape
from tree_perception.odometry.ground_planes import GroundPlanes, locate, plane_variance, plane_z
from tree_perception.odometry.motion import Motion
from tree_perception.odometry.stem_rays import echoes_near
from tree_perception.odometry.stem_shape import axis_at, surface_miss
from tree_perception.odometry.stem_tracks import StemTracks
from tree_perception.odometry.sweep import Echoes, place, turned

_ECHOES_PER_STEM = 40
_MOST_GROUND = 2500
_STEM_FLOOR_M = 0.003  # of a stem's surface, however many echoes it has had
_GATE_M, _GATE_RAD = 0.12, 0.012  # how far from where it is expected an echo is sought
_AXIS_STEPS = (1.0, 0.4)  # shares of the gate within which echoes pull on a stem's axis
_SURFACE_STEPS = (0.25, 0.08, 0.0)  # and then on its surface
_WIDTH = 2.5  # deviations at which an echo has a quarter of its weight
_ROUNDS = 3


@dataclass(frozen=True)
class Fit:
    """A registered sweep's motion, and how much of the ground agrees with it."""

    motion: Motion
    ground_samples: int
    ground_share: float


def register(
    echoes: Echoes, prior: Motion, stems: StemTracks, ground: GroundPlanes, start: Motion | None = None
) -> Fit:
    """The motion that puts `echoes` on the stems and the ground, sought from `start` or else from `prior`."""
    motion = start or prior
    information = np.linalg.inv(prior.covariance)
    usable = stems.usable()
    for _ in range(_ROUNDS):
        before, sweep = motion, place(echoes, motion)
        gates = _GATE_M + _GATE_RAD * np.linalg.norm(stems.feet[usable, :2] - motion.position[:2], axis=1)
        pairs = echoes_near(sweep, stems.feet, stems.shapes, stems.spans, usable, gates, _ECHOES_PER_STEM)
        pairs[:, 1] = sweep.source[pairs[:, 1]]
        samples = sweep.source[ground.samples(sweep, _GATE_RAD)]
        samples = np.ascontiguousarray(samples[:: len(samples) // _MOST_GROUND + 1])
        # The echoes of one stem share its error, so that together they weigh no more than it is worth.
        shared = np.bincount(pairs[:, 0], minlength=len(stems.feet)) * (stems.state["sigma_m"] ** 2 + _STEM_FLOOR_M**2)
        few_pairs, few_samples = pairs[::3].copy(), samples[::4].copy()

        for number, slack in enumerate(_AXIS_STEPS + _SURFACE_STEPS):
            on_axis = number < len(_AXIS_STEPS)
            moving = (echoes.points, np.ascontiguousarray(motion.rotation), motion.velocity.copy(), motion.spin.copy())
            on_stems = _stem_rows(
                *moving, stems.feet - motion.position, stems.shapes, shared, few_pairs if slack > 0.1 else pairs,
                on_axis, slack, stems.noise_m, stems.beam_rad,
            )  # fmt: skip
            on_ground, agreed, false_grip = _ground_rows(
                *moving,
                ground.window.cells,
                ground.origin(motion.position),
                few_samples if slack > 0.1 else samples,
                slack,
            )
            sums = on_stems.T @ on_stems + on_ground.T @ on_ground
            normal = sums[:12, :12] + information
            motion = motion.stepped(np.linalg.solve(normal, -sums[:12, 12] - information @ motion.minus(prior)))
        moved = motion.minus(before)
        if np.linalg.norm(moved[:3]) < _GATE_M / 2 and np.linalg.norm(moved[3:6]) < _GATE_RAD:
            break
    grip = on_ground.T @ on_ground
    normal -= min(false_grip / max(_least_level_grip(grip), 1e-9), 0.999) * _level_part(grip)
    return Fit(replace(motion, covariance=np.linalg.inv(normal)), len(samples), agreed / max(len(samples), 1))


_LEVEL, _UPRIGHT = [0, 1, 5, 6, 7, 11], [2, 3, 4, 8, 9, 10]


def _level_part(grip: Floats) -> Floats:
    """What the ground says about x, y and heading, beyond what height and tilt could explain."""
    level, mixed, upright = (
        grip[np.ix_(_LEVEL, _LEVEL)],
        grip[np.ix_(_LEVEL, _UPRIGHT)],
        grip[np.ix_(_UPRIGHT, _UPRIGHT)],
    )
    part = np.zeros((12, 12))
    part[np.ix_(_LEVEL, _LEVEL)] = level - mixed @ np.linalg.solve(upright + 1e-6 * np.eye(6), mixed.T)
    return part


def _least_level_grip(grip: Floats) -> float:
    return float(np.trace(_level_part(grip)[:2, :2]))


@step
def _fill(
    rows: Floats, k: int, arm: tuple[float, float, float], normal: tuple[float, float, float], time: float,
    miss: float, weight: float,
) -> None:  # fmt: skip
    """Row `k`: how `miss` changes with the twelve unknowns, and `miss` itself, all times the root of `weight`."""
    root = math.sqrt(weight)
    x, y, z = arm
    nx, ny, nz = root * normal[0], root * normal[1], root * normal[2]
    rows[k, 0], rows[k, 1], rows[k, 2] = nx, ny, nz
    rows[k, 3], rows[k, 4], rows[k, 5] = y * nz - z * ny, z * nx - x * nz, x * ny - y * nx
    for column in range(6):
        rows[k, 6 + column] = time * rows[k, column]
    rows[k, 12] = root * miss


@kernel
def _stem_rows(
    points: Floats, rotation: Floats, velocity: Floats, spin: Floats, feet: Floats, shapes: Floats, shared: Floats,
    pairs: Ints, on_axis: bool, slack: float, noise: float, beam: float,
) -> Floats:  # fmt: skip
    """With `on_axis` this is ICP on stem lines, which reaches further than a fit to the surface can."""
    rows = np.empty((len(pairs), 13))
    for k in range(len(pairs)):
        s, n = pairs[k, 0], pairs[k, 1]
        arm, time = turned(points, n, rotation, spin), np.float64(points[n, 3])
        x, y = arm[0] + velocity[0] * time - feet[s, 0], arm[1] + velocity[1] * time - feet[s, 1]
        height = arm[2] + velocity[2] * time - feet[s, 2]
        reach = math.sqrt(arm[0] ** 2 + arm[1] ** 2)
        if on_axis:
            centre_x, centre_y, radius = axis_at(shapes, s, height)
            nx, ny = (arm[0] / reach, arm[1] / reach) if k % 2 else (-arm[1] / reach, arm[0] / reach)
            miss = nx * (x - centre_x) + ny * (y - centre_y) + (radius * math.pi / 4 if k % 2 else 0.0)
            variance = noise * noise + radius * radius / (16 if k % 2 else 3)
        else:
            miss, nx, ny, variance = surface_miss(shapes, s, x, y, height, arm[0], arm[1], noise, beam)
        nz = -nx * shapes[s, shape.LEAN_X] - ny * shapes[s, shape.LEAN_Y]
        trust = 1 / (1 + miss * miss / (_WIDTH**2 * variance + (slack * (_GATE_M + _GATE_RAD * reach)) ** 2)) ** 2
        _fill(rows, k, arm, (nx, ny, nz), time, miss, trust / (variance + shared[s]))
    return rows


@kernel
def _ground_rows(
    points: Floats, rotation: Floats, velocity: Floats, spin: Floats, cells: Floats, origin: Floats, samples: Ints,
    slack: float,
) -> tuple[Floats, float, float]:  # fmt: skip
    """The rows, how many samples agree, and how much of their grip on x and y comes from mere noise in the gradients."""
    rows, count, agreed, false_grip = np.empty((len(samples), 13)), 0, 0.0, 0.0
    for n in samples:
        arm, time = turned(points, n, rotation, spin), np.float64(points[n, 3])
        i, j, u, v = locate(cells, arm[0] + velocity[0] * time + origin[0], arm[1] + velocity[1] * time + origin[1])
        if i < 0:
            continue
        miss = arm[2] + velocity[2] * time + origin[2] - plane_z(cells, i, j, u, v)
        variance = planes.NOISE_M**2 + cells[i, j, planes.MISFIT] + 4 * plane_variance(cells, i, j, u, v)
        loose = slack * (_GATE_M + _GATE_RAD * (abs(arm[0]) + abs(arm[1])))
        trust = 1 / (1 + miss * miss / (_WIDTH**2 * variance + loose * loose)) ** 2
        weight = trust / (4 * variance + loose * loose)
        _fill(rows, count, arm, (-cells[i, j, planes.DX], -cells[i, j, planes.DY], 1.0), time, miss, weight)
        count, agreed = count + 1, agreed + (trust > 0.25)
        false_grip += weight * (cells[i, j, planes.XX] + cells[i, j, planes.YY])
    return rows[:count], agreed, false_grip
