"""Twelve unknowns a sweep, the pose and the velocity within it, from returns against stems, ground and walls.

An iterated Kalman update: Gauss-Newton steps on the returns, with the predicted motion as the prior.
"""

import math

import numpy as np

from tree_perception.core.algebra import COLUMNS, PADDED, add_products, eliminate, put, take
from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel, step
from tree_perception.core.geometry.turns import turned_by
from tree_perception.core.motion import Motion
from tree_perception.ground import planes
from tree_perception.ground.planes import GroundPlanes, locate, plane_variance, plane_z
from tree_perception.odometry.records import Aligned, Fit, Near
from tree_perception.odometry.walls import Walls
from tree_perception.sensors.lidar.sweep import Moving, Returns, Sweep, Triple, moving, place, turned
from tree_perception.stems import shape
from tree_perception.stems.shape import axis_at, section_miss, shape_of
from tree_perception.stems.sweeps.rays import returns_near
from tree_perception.stems.sweeps.tracks import StemTracks

_RETURNS_PER_STEM = 24
_MOST_GROUND = 2000
_STEM_FLOOR_M = 0.003  # of a stem's surface, however many returns it has had
GATE_M, _GATE_RAD = 0.12, 0.012  # how far from where it is expected a return is sought
_SLACKS = (0.7, 0.2, 0.06, 0.0)  # the share of the gate within which returns count, step by step
_SLIGHT, _SWEPT_S = 0.04, 0.05  # after a step within this share of the gate, even at a sweep's ends, the last follows
_WIDTH = 2.5  # deviations at which a return has a quarter of its weight
_ROUNDS = 6
_GRIP_DOUBT = 1.5  # a plane's samples share errors, so its gradient is noisier than its filter says
_GROUND_TILT_RAD = 0.001
_UPRIGHT, _LEVEL = (2, 3, 4, 8, 9, 10), (0, 1, 5, 6, 7, 11)  # height and tilt, and their rates; and the others

# The rows of a block: a return as it was measured, what it is held against, and then its equation. A stem is there a
# point of its axis with its lean and its section, and the ground a point of its plane with its gradient. Places are
# measured from the position of the prior.
_X, _Y, _Z, _LEAN_X, _LEAN_Y, _VARIANCE, _RADIUS, _OVAL_C, _OVAL_S, _TRUST, _EQUATION = range(4, 15)
_NORMAL, _WALL_VARIANCE = _Z + 1, _Z + 4  # a wall is a point of its plane with its normal
_GRIP = _RADIUS  # the variance of the ground's gradient


def find_near(returns: Returns, motion: Motion, stems: StemTracks, ground: GroundPlanes, doubt_m: float = 0.0) -> Near:
    """The returns that are within the gate of each stem, or within `doubt_m`, and those that sample the ground."""
    sweep, gate = place(returns, motion), (max(GATE_M, doubt_m), _GATE_RAD)
    known = stems.feet, stems.shapes, stems.spans, stems.boles_m
    pairs = returns_near(sweep, *known, stems.usable(), gate, _RETURNS_PER_STEM)
    return Near(sweep, pairs, ground.samples(sweep, _GATE_RAD))


def register(aligned: Aligned, stems: StemTracks, ground: GroundPlanes, walls: Walls) -> Fit:
    """The motion near the prior that puts the returns on the stems, the ground and the walls."""
    prior, motion, near = aligned.prior, aligned.motion, aligned.near
    change, origin = motion.minus(prior), ground.origin(prior.position)
    near = near if math.dist(prior.position, motion.position) < GATE_M / 2 else None
    sought_at = np.zeros(12) if near else change.copy()
    for _ in range(_ROUNDS):
        sweep, pairs, samples = near or find_near(aligned.returns, motion, stems, ground)
        stride, sigmas = len(samples) // _MOST_GROUND + 1, stems.landmark_sigmas_m()
        on_walls = walls.pairs(sweep, prior.position)
        covariance, in_use, hold_m, on_planes = _round(
            change, moving(prior), prior.position, prior.covariance, sweep,
            pairs, stems.feet, stems.shapes, sigmas, stems.noise_m, stems.spill_rad,
            samples, stride, ground.window.cells, origin, on_walls,
        )  # fmt: skip
        moved, sought_at, near = (change - sought_at).tolist(), change.copy(), None
        if not math.isfinite(sum(moved)):
            raise np.linalg.LinAlgError("the returns do not determine a motion")
        motion = prior.stepped(change, covariance)
        if math.hypot(*moved[:3]) < GATE_M / 2 and math.hypot(*moved[3:6]) < _GATE_RAD:
            break
    sampled = -(-len(samples) // stride)
    return Fit(motion, in_use, hold_m, sampled, on_planes / max(sampled, 1), on_walls=len(on_walls) > 0)


@kernel
def _round(
    change: Floats, prior: Moving, position: Floats, covariance: Floats, sweep: Sweep,
    pairs: Ints, feet: Floats, shapes: Floats, sigmas: Floats, noise: float, spill: float,
    samples: Ints, stride: int, cells: Floats, origin: Floats, on_walls: Floats,
) -> tuple[Floats, int, float, float]:  # fmt: skip
    """Improve the `change` from the prior in place.

    Returns its covariance, the stems in use, how well the returns alone hold x and y, and the samples on the ground.
    """
    stem_blocks, paired = len(pairs) // COLUMNS + 1, np.zeros((2, len(feet)), np.int32)
    blocks = np.empty((stem_blocks + len(samples) // stride // COLUMNS + 1, _EQUATION + 13, PADDED), np.float32)
    _gather_stems(blocks, position, sweep, pairs, feet, shapes, sigmas, paired[0])
    sampled = _gather_ground(blocks[stem_blocks:], position, sweep, samples, stride, cells, origin)
    wall_blocks = np.empty((len(on_walls) // COLUMNS + 1, _EQUATION + 13, PADDED), np.float32)
    _gather_walls(wall_blocks, on_walls)
    information, sums, normal = covariance.copy(), np.empty((13, 13)), np.empty((13, 13))
    for k in range(12):
        eliminate(information, k)
    settled = False
    for slack in _SLACKS:
        if settled and slack:
            continue
        state, shift = _stepped(prior, change), (change[0], change[1], change[2])
        sums[:], on_planes, false_grip = 0.0, 0.0, 0.0
        for first in range(0, sampled, COLUMNS):
            block, count = blocks[stem_blocks + first // COLUMNS], min(sampled - first, COLUMNS)
            agreed, grip = _ground_rows(block, count, state, shift, slack)
            add_products(block, _EQUATION, 13, count, sums)
            on_planes, false_grip = on_planes + agreed, false_grip + grip
        _remove_false_grip(sums, false_grip, normal)
        _loosen_tilt(sums, normal[0])
        for first in range(0, len(on_walls), COLUMNS):
            block, count = wall_blocks[first // COLUMNS], min(len(on_walls) - first, COLUMNS)
            _wall_rows(block, count, state, shift, slack)
            add_products(block, _EQUATION, 13, count, sums)
        for first in range(0, len(pairs), COLUMNS):
            block, count = blocks[first // COLUMNS], min(len(pairs) - first, COLUMNS)
            _stem_rows(block, count, state, shift, slack, noise, spill)
            add_products(block, _EQUATION, 13, count, sums)
        settled = _solve(sums, information, change, normal)
    return normal[:12, :12].copy(), _in_use(blocks, pairs, paired), _hold(sums), on_planes


@step
def _stepped(prior: Moving, change: Floats) -> Moving:
    spin = (prior[9] + change[9], prior[10] + change[10], prior[11] + change[11])
    velocity = (prior[12] + change[6], prior[13] + change[7], prior[14] + change[8])
    return turned_by(prior[:9], change[3], change[4], change[5]) + spin + velocity


@step
def _gather_stems(
    blocks: Floats, position: Floats, sweep: Sweep, pairs: Ints, feet: Floats, shapes: Floats, sigmas: Floats,
    paired: Ints,
) -> None:  # fmt: skip
    for k in range(len(pairs)):
        paired[pairs[k, 0]] += 1
    for k in range(len(pairs)):
        s, row, block, n = pairs[k, 0], pairs[k, 1], blocks[k // COLUMNS], k % COLUMNS
        stem, z = shape_of(shapes, s), sweep.points[row, 2] + sweep.position[2]
        (x, y, radius), t = axis_at(stem, z - feet[s, 2]), z - feet[s, 2] - shape.PIVOT_M
        for axis in range(4):
            block[axis, n] = sweep.measured[sweep.source[row], axis]
        put(block, _X, n, (x + feet[s, 0] - position[0], y + feet[s, 1] - position[1], z - position[2]), 1.0)
        lean = (stem[shape.LEAN_X] + 2 * t * stem[shape.BEND_X], stem[shape.LEAN_Y] + 2 * t * stem[shape.BEND_Y])
        # The returns of one stem share its error, so that together they weigh no more than it is worth.
        shared = paired[s] * (sigmas[s] ** 2 + _STEM_FLOOR_M**2)
        put(block, _LEAN_X, n, (*lean, shared, radius, stem[shape.OVAL_C], stem[shape.OVAL_S]), 1.0)


@step
def _gather_ground(
    blocks: Floats, position: Floats, sweep: Sweep, samples: Ints, stride: int, cells: Floats, origin: Floats
) -> int:
    count = 0
    for k in range(0, len(samples), stride):
        row, block, n = samples[k], blocks[count // COLUMNS], count % COLUMNS
        x, y = (
            sweep.points[row, 0] + sweep.position[0] - position[0],
            sweep.points[row, 1] + sweep.position[1] - position[1],
        )
        i, j, u, v = locate(cells, x + origin[0], y + origin[1])
        if i < 0:
            continue
        for axis in range(4):
            block[axis, n] = sweep.measured[sweep.source[row], axis]
        variance = planes.NOISE_M**2 + cells[i, j, planes.MISFIT] + 4 * plane_variance(cells, i, j, u, v)
        put(block, _X, n, (x, y, plane_z(cells, i, j, u, v) - origin[2]), 1.0)
        grip = cells[i, j, planes.XX] + cells[i, j, planes.YY]
        put(block, _LEAN_X, n, (cells[i, j, planes.DX], cells[i, j, planes.DY], variance, grip), 1.0)
        count += 1
    return count


@step
def _gather_walls(blocks: Floats, on_walls: Floats) -> None:
    for k in range(len(on_walls)):
        for row in range(on_walls.shape[1]):
            blocks[k // COLUMNS, row, k % COLUMNS] = on_walls[k, row]


@step
def _from_target(block: Floats, n: int, state: Moving, shift: Triple) -> tuple[Triple, Triple]:
    """The way to a return from the sensor, and from the point that it is held against."""
    arm, (x, y, z) = turned(take(block, 0, n), take(block, 1, n), take(block, 2, n), take(block, 3, n), state)
    return arm, (
        x + shift[0] - take(block, _X, n),
        y + shift[1] - take(block, _Y, n),
        z + shift[2] - take(block, _Z, n),
    )


@step
def _put_equation(block: Floats, n: int, arm: Triple, normal: Triple, miss: float, root: float) -> None:
    """How `miss` changes with the twelve unknowns, and `miss` itself, all times the `root` of their weight."""
    (x, y, z), (nx, ny, nz) = arm, normal
    slopes = (nx, ny, nz, y * nz - z * ny, z * nx - x * nz, x * ny - y * nx)
    put(block, _EQUATION, n, slopes, root)
    put(block, _EQUATION + 6, n, slopes, root * take(block, 3, n))
    block[_EQUATION + 12, n] = root * miss


@step
def _stem_rows(
    block: Floats, count: int, state: Moving, shift: Triple, slack: float, noise: float, spill: float
) -> None:
    for n in range(count):
        arm, (x, y, z) = _from_target(block, n, state, shift)
        lean_x, lean_y = take(block, _LEAN_X, n), take(block, _LEAN_Y, n)
        section = (take(block, _RADIUS, n), take(block, _OVAL_C, n), take(block, _OVAL_S, n))
        miss, nx, ny, variance = section_miss(section, x - lean_x * z, y - lean_y * z, arm[0], arm[1], noise, spill)
        loose = slack * (GATE_M + _GATE_RAD * math.sqrt(arm[0] ** 2 + arm[1] ** 2))
        trust = 1 / (1 + miss * miss / (_WIDTH**2 * variance + loose * loose))
        root = trust / math.sqrt(variance + take(block, _VARIANCE, n))
        _put_equation(block, n, arm, (nx, ny, -nx * lean_x - ny * lean_y), miss, root)
        block[_TRUST, n] = trust


@step
def _ground_rows(block: Floats, count: int, state: Moving, shift: Triple, slack: float) -> tuple[float, float]:
    """Returns how many samples agree, and how much of their grip on x and y the gradients' noise would give."""
    agreed = false_grip = 0.0
    for n in range(count):
        arm, (x, y, z) = _from_target(block, n, state, shift)
        dx, dy, variance = take(block, _LEAN_X, n), take(block, _LEAN_Y, n), take(block, _VARIANCE, n)
        miss, loose = z - dx * x - dy * y, slack * (GATE_M + _GATE_RAD * (abs(arm[0]) + abs(arm[1])))
        trust = 1 / (1 + miss * miss / (_WIDTH**2 * variance + loose * loose))
        root = trust / math.sqrt(4 * variance + loose * loose)
        _put_equation(block, n, arm, (-dx, -dy, 1.0), miss, root)
        agreed, false_grip = agreed + (trust > 0.5), false_grip + root * root * take(block, _GRIP, n)
    return agreed, false_grip


@step
def _wall_rows(block: Floats, count: int, state: Moving, shift: Triple, slack: float) -> None:
    for n in range(count):
        arm, (x, y, z) = _from_target(block, n, state, shift)
        nx, ny, nz = take(block, _NORMAL, n), take(block, _NORMAL + 1, n), take(block, _NORMAL + 2, n)
        miss, loose = nx * x + ny * y + nz * z, slack * (GATE_M + _GATE_RAD * (abs(arm[0]) + abs(arm[1])))
        variance = take(block, _WALL_VARIANCE, n)
        trust = 1 / (1 + miss * miss / (_WIDTH**2 * variance + loose * loose))
        _put_equation(block, n, arm, (nx, ny, nz), miss, trust / math.sqrt(4 * variance + loose * loose))


@step
def _loosen_tilt(sums: Floats, spare: Floats) -> None:
    """Let the ground's samples share an error of tilt: how high ground seems depends on its range."""
    for k in (3, 4):
        for a in range(13):
            spare[a] = sums[k, a]
        for a in range(13):
            for b in range(13):
                sums[a, b] -= spare[a] * spare[b] / (spare[k] + _GROUND_TILT_RAD**-2)


@step
def _remove_false_grip(sums: Floats, false_grip: float, level: Floats) -> None:
    """Take from the ground's normal equations the hold on x, y and heading that comes from noise in its gradients."""
    for a in range(13):
        for b in range(13):
            level[a, b] = sums[a, b] * (1 + 1e-6 * (a == b)) + 1e-6 * (a == b)  # more than the sums' rounding
    for k in _UPRIGHT:
        eliminate(level, k)
    share = min(_GRIP_DOUBT * false_grip / max(level[0, 0] + level[1, 1], 1e-9), 0.999)
    for a in _LEVEL:
        for b in (*_LEVEL, 12):
            sums[a, b] -= share * level[a, b]


@step
def _solve(sums: Floats, information: Floats, change: Floats, normal: Floats) -> bool:
    """One step of `change`, which leaves its covariance in `normal`. True if the step was slight."""
    for a in range(12):
        normal[a, 12], normal[12, a] = sums[a, 12], 0.0
        for b in range(12):
            normal[a, b] = sums[a, b] + information[a, b]
            normal[a, 12] += information[a, b] * change[b]
    for k in range(12):
        eliminate(normal, k)
    for a in range(12):
        change[a] -= normal[a, 12]
        for b in range(a):
            normal[a, b] = normal[b, a]
    shift, turn = 0.0, 0.0
    for a in range(3):
        shift += normal[a, 12] ** 2 + (_SWEPT_S * normal[a + 6, 12]) ** 2
        turn += normal[a + 3, 12] ** 2 + (_SWEPT_S * normal[a + 9, 12]) ** 2
    return bool(shift / GATE_M**2 + turn / _GATE_RAD**2 < _SLIGHT**2)


@step
def _in_use(blocks: Floats, pairs: Ints, paired: Ints) -> int:
    """On how many stems a good part of the paired returns lie."""
    in_use = 0
    for k in range(len(pairs)):
        paired[1, pairs[k, 0]] += blocks[k // COLUMNS, _TRUST, k % COLUMNS] > 0.5
    for s in range(paired.shape[1]):
        in_use += (paired[1, s] >= 2) & (4 * paired[1, s] > paired[0, s])
    return in_use


@step
def _hold(sums: Floats) -> float:
    for k in range(6):
        sums[k, k] += 1
        eliminate(sums, k)
    return math.sqrt(max(sums[0, 0], sums[1, 1]))
