"""What the rays of a sweep say about each stem: they end on it, end near it, or pass through where it should be."""

import math

import numpy as np

from tree_perception.core.algebra import COLUMNS, PADDED, take, whole_vectors
from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel, step
from tree_perception.sensors.lidar.sweep import Sweep, Triple, rays_towards, rows_before, rows_beyond, rows_within
from tree_perception.stems.shape import FINE_NOISE_M, HIGHEST_M, LOWEST_M, Shape, axis_at, shape_of, surface_miss

# Columns of a tally. FOOT and UNDER are the ON and THROUGH of the lowest part, where a hanging thing has no stem.
# BUTT and BUTT_THROUGH are those of the next part, up to breast height. OVER pass above the highest part that was seen.
# Of the rays next to it, LEFT and RIGHT go on, and FLANK end about as far off. LOW and HIGH are the heights between
# which returns lie on it. BOLE is the height up to which it is bare and solid, and ON, NEAR and THROUGH count.
ON, NEAR, THROUGH, LEFT, RIGHT, FLANK, FOOT, UNDER, OVER, BUTT, BUTT_THROUGH, LOW, HIGH, BOLE = range(14)
COUNTS = LOW  # of the columns, those that count rays
_NO_SAY, _CLOSE = 14, 16  # a column for the other rays; and what is added to that of a return near the stem
# The columns from LAYERED on are ON, NEAR and THROUGH of each layer, at all heights.
_LAYER_M, _LAYERS_FROM_M, _BUTT_LAYER = 0.5, 0.25, 1
LAYERED, LAYER_COLUMNS = _NO_SAY + 1, 3 * math.ceil((HIGHEST_M - _LAYERS_FROM_M) / _LAYER_M)
_LEAST_BOLE_M = 1.5  # above the lowest return
_NEAR_COST, _THROUGH_COST, _CROWN_COST = 1.0, 2.5, 4.0  # in returns on the stem; the last is for ending the bole at all
NEAR_M = 0.1  # outside the surface, within which a return is kept for fitting
_FOOT_LOW_M, _FOOT_HIGH_M = 0.15, 0.75
_BESIDE_M, _FLANK_M = 0.18, 1.2  # how far to the side, and how far before or behind
_ON_SIGMAS = 2.0
_ENOUGH_STOPPED = 40  # rays that end before a stem; of more, a sample is taken
_BEYOND_M = 0.2  # behind the stem, from where a return shows that its ray went on
# The rows of a block after a return's four: its column and its height at the stem; its squared miss, in deviations;
# and whether it counts for FOOT.
_COLUMN, _HEIGHT, _MISS, _ON_FOOT, _ROWS = range(4, 9)
_AIM_M, _AIM_RAD = 0.008, 0.001  # how far inside the edge a ray must pass to count


@step
def _bounds(stem: Shape, low: float, high: float) -> tuple[float, float, float]:
    """A level circle, about the foot, that holds the stem between two heights."""
    low_x, low_y, radius = axis_at(stem, low)
    high_x, high_y, _ = axis_at(stem, high)
    return (low_x + high_x) / 2, (low_y + high_y) / 2, radius + 0.02 + math.hypot(high_x - low_x, high_y - low_y) / 2


@step
def _passing(
    block: Floats,
    count: int,
    stem: Shape,
    foot: Triple,
    bounds: Triple,
    heights: Triple,
    velocity: Triple,
    aim: float,
    spill: float,
) -> None:
    """Fill in the column in which each ray counts unless it ends on the stem or near it, and the height at which it
    passes.

    `heights` are the stem's span, and the highest at which rays count.
    """
    (x, y, z), (middle_x, middle_y, reach), (lowest, highest, high) = foot, bounds, heights
    nearest = math.sqrt(middle_x**2 + middle_y**2) - _FLANK_M
    for n in range(whole_vectors(count)):
        end_x, end_y, end_z, time = take(block, 0, n), take(block, 1, n), take(block, 2, n), take(block, 3, n)
        from_x, from_y, from_z = velocity[0] * time, velocity[1] * time, velocity[2] * time
        ray_x, ray_y = end_x - from_x, end_y - from_y
        length = math.sqrt(ray_x * ray_x + ray_y * ray_y)
        along = ((middle_x - from_x) * ray_x + (middle_y - from_y) * ray_y) / length
        height = from_z + (end_z - from_z) * along / length - z
        centre_x, centre_y, radius = axis_at(stem, height)
        leftward = ((centre_x + x - from_x) * ray_y - (centre_y + y - from_y) * ray_x) / length
        aside, counts = abs(leftward), (length >= nearest) & (along >= 0) & (height > _FOOT_LOW_M) & (height < high)
        core = max(radius - aim - (_AIM_RAD + 2 * spill) * along, 0.4 * radius)
        through = (aside < core) & (length > along + radius + _BEYOND_M)
        beside = (radius < aside) & (aside < radius + _BESIDE_M) & (lowest < height) & (height < highest)
        level = 1.0 * UNDER if height < _FOOT_HIGH_M else 1.0 * THROUGH if height < highest else 1.0 * OVER
        side = 1.0 * FLANK if length < along + _FLANK_M else 1.0 * LEFT if leftward > 0 else 1.0 * RIGHT
        close = (length >= nearest) & ((end_x - middle_x) ** 2 + (end_y - middle_y) ** 2 < (reach + NEAR_M) ** 2)
        column = level if counts & through else side if counts & beside else 1.0 * _NO_SAY
        block[_COLUMN, n], block[_HEIGHT, n] = column + (1.0 * _CLOSE if close else 0.0), height


@step
def _layer(height: float) -> int:
    """The first of the three columns for a height, counted from LAYERED."""
    return 3 * int((height - _LAYERS_FROM_M) / _LAYER_M)


@step
def _keep_telling(block: Floats, count: int, sources: Ints, rows: Ints) -> int:
    """Close up the rays that have a say or end close to the stem. `rows` gets their `sources`. Returns how many."""
    kept = np.uint64(0)
    for n in range(count):
        rows[kept] = n
        kept += np.uint64(block[_COLUMN, n] != _NO_SAY)
    for k in range(kept):
        for row in range(_MISS):
            block[row, k] = block[row, rows[k]]
        rows[k] = sources[rows[k]]
    return int(np.int64(kept))


@step
def _ending(
    block: Floats, count: int, stem: Shape, foot: Triple, heights: tuple[float, float], velocity: Triple, noise: float,
    spill: float,
) -> None:  # fmt: skip
    """Give the returns on and near the stem, between two `heights`, their own height and their layer's column."""
    (x, y, z), (low, high) = foot, heights
    for n in range(whole_vectors(count)):
        end_x, end_y, height, time = take(block, 0, n), take(block, 1, n), take(block, 2, n) - z, take(block, 3, n)
        ray_x, ray_y, column = end_x - velocity[0] * time, end_y - velocity[1] * time, take(block, _COLUMN, n)
        miss, _, _, variance = surface_miss(stem, end_x - x, end_y - y, height, ray_x, ray_y, noise, spill)
        close, squared = column >= _CLOSE, np.float32(miss * miss / variance)
        on, near = squared < _ON_SIGMAS**2, close & (miss < NEAR_M) & (low < height) & (height < high)
        layered = LAYERED + 3 * np.floor((height - _LAYERS_FROM_M) / _LAYER_M) + (1.0 * ON if on else 1.0 * NEAR)
        passing = take(block, _HEIGHT, n)
        block[_COLUMN, n] = layered if near else column - _CLOSE * close
        block[_HEIGHT, n], block[_MISS, n] = height if near else passing, squared
        block[_ON_FOOT, n] = 1.0 * (close & on & (height > _FOOT_LOW_M) & (height < _FOOT_HIGH_M))


@step
def _sum_bole(tallies: Floats, k: int, earlier: Floats, low: float) -> None:
    """Find where the stem is lost in its crown, forks or bends away, and sum the layers below that.

    It is where the rays of this sweep and of the `earlier` ones have spoken most for the shape, from the foot up.
    """
    least = min(_layer(low + _LEAST_BOLE_M), LAYER_COLUMNS - 3)
    support, best, last = 0.0, -np.inf, 0
    for layer in range(0, LAYER_COLUMNS, 3):
        for kind, worth in ((ON, 1.0), (NEAR, -_NEAR_COST), (THROUGH, -_THROUGH_COST)):
            support += worth * (earlier[layer + kind] + tallies[k, LAYERED + layer + kind])
        if layer >= least and support + _CROWN_COST * (layer == LAYER_COLUMNS - 3) >= best:
            best, last = support, layer
    for kind in (ON, NEAR, THROUGH):
        tallies[k, kind] = 0.0
        for layer in range(0, last + 1, 3):
            tallies[k, kind] += tallies[k, LAYERED + layer + kind]
    butt = LAYERED + 3 * _BUTT_LAYER
    tallies[k, BUTT], tallies[k, BUTT_THROUGH] = tallies[k, butt + ON], tallies[k, butt + THROUGH]
    tallies[k, BOLE] = _LAYERS_FROM_M + (last // 3 + 1) * _LAYER_M


@kernel
def tally_rays(
    sweep: Sweep, feet: Floats, shapes: Floats, spans: Floats, layers: Floats, stems: Ints, noise: float, spill: float
) -> tuple[Floats, Ints]:
    """A tally for each of `stems`, and the pairs (place in `stems`, row of the sweep) of the returns on or near them.

    `feet` are in odom. `spans` are the heights between which a stem is known; returns count a little beyond them.
    `layers` are the LAYER_COLUMNS of the latest sweeps.
    """
    points, velocity = sweep.points, (sweep.velocity[0], sweep.velocity[1], sweep.velocity[2])
    tallies, pairs, count = np.zeros((len(stems), LAYERED + LAYER_COLUMNS)), np.empty((len(points), 2), np.int32), 0
    columns = np.empty(len(points), np.uint8)  # by pair: where it is counted
    misses = np.empty(len(points), np.float32)  # by pair: squared, in deviations
    least = np.full(len(points), np.inf, np.float32)  # and by return
    reaching, drift = np.empty(len(points) + 1, np.uint32), 0.06 * math.hypot(velocity[0], velocity[1])
    block, rows = np.ones((_ROWS, PADDED), np.float32), np.empty(COLUMNS + 1, np.uint32)
    aim = _AIM_M + max(noise - FINE_NOISE_M, 0.0)  # coarse ranges blur the pose and the shape, and so the edge
    for k in range(len(stems)):
        s = stems[k]
        stem = shape_of(shapes, s)
        x, y, z = feet[s, 0] - sweep.position[0], feet[s, 1] - sweep.position[1], feet[s, 2] - sweep.position[2]
        low, high = max(spans[s, 0] - 1.5, LOWEST_M), min(spans[s, 1] + 1.5, HIGHEST_M)
        middle_x, middle_y, reach = _bounds(stem, _FOOT_LOW_M, high)
        bounds, tallies[k, LOW] = (middle_x + x, middle_y + y, reach), HIGHEST_M
        nearest = math.sqrt(bounds[0] ** 2 + bounds[1] ** 2) - _FLANK_M - drift
        rays = rows_beyond(sweep, bounds[0], bounds[1], reach + _BESIDE_M, nearest, reaching)
        for first in range(0, rays, COLUMNS):
            filled = min(rays - first, COLUMNS)
            for n in range(filled):
                for axis in range(4):
                    block[axis, n] = points[reaching[np.uint64(first + n)], axis]
            _passing(block, filled, stem, (x, y, z), bounds, (spans[s, 0], spans[s, 1], high), velocity, aim, spill)
            filled = _keep_telling(block, filled, reaching[first:], rows)
            _ending(block, filled, stem, (x, y, z), (low, high), velocity, noise, spill)
            for n in range(filled):
                column, height = np.uint8(block[_COLUMN, n]), block[_HEIGHT, n]
                tallies[k, FOOT] += block[_ON_FOOT, n]
                if column >= LAYERED and count < len(pairs):
                    pairs[count, 0], pairs[count, 1], misses[count] = k, rows[n], block[_MISS, n]
                    least[rows[n]] = min(least[rows[n]], misses[count])
                    columns[count], on = column, misses[count] < _ON_SIGMAS**2
                    count += 1
                    tallies[k, LOW] = min(tallies[k, LOW], height if on else HIGHEST_M)
                    tallies[k, HIGH] = max(tallies[k, HIGH], height if on else 0.0)
                elif column == THROUGH:
                    tallies[k, LAYERED + _layer(height) + THROUGH] += 1
                elif column < _NO_SAY:
                    tallies[k, column] += 1
    kept = 0
    for k in range(count):  # a return that lies better on a twin is neither this stem's nor its clutter
        twins = least[pairs[k, 1]] < min(misses[k], _ON_SIGMAS**2)
        tallies[pairs[k, 0], columns[k]] += not twins
        pairs[kept, 0], pairs[kept, 1] = pairs[k, 0], pairs[k, 1]
        kept += not twins
    for k in range(len(stems)):
        _sum_bole(tallies, k, layers[stems[k]], spans[stems[k], 0])
    return tallies, pairs[:kept]


@step
def _rays_at(sweep: Sweep, x: float, y: float, aside: float) -> int:
    """How many returns there are, at any height, so many radians to the left of the way to x and y."""
    first, last = rays_towards(sweep, x - aside * y, y + aside * x, _BESIDE_M / 4)
    return last - first


@step
def _stopped_beside(sweep: Sweep, stem: Shape, foot: Triple, low: float, high: float, rows: Ints) -> tuple[int, int]:
    """How many of the rays next to a stem, left and right, end before it or are not sent."""
    points, (x, y, z), (middle_x, middle_y, reach) = sweep.points, foot, _bounds(stem, low, high)
    count = rows_before(sweep, middle_x + x, middle_y + y, reach + _BESIDE_M, low + z, rows)
    distance, stride = math.sqrt((middle_x + x) ** 2 + (middle_y + y) ** 2), count // _ENOUGH_STOPPED | 1
    aside = (axis_at(stem, low)[2] + _BESIDE_M / 2) / distance
    left = _rays_at(sweep, middle_x + x, middle_y + y, aside)
    right = _rays_at(sweep, middle_x + x, middle_y + y, -aside)
    left, right = right * (3 * left < right), left * (3 * right < left)  # where the view ends
    for row in range(0, count, stride):
        n = rows[row]
        from_x, from_y = sweep.velocity[0] * points[n, 3], sweep.velocity[1] * points[n, 3]
        ray_x, ray_y = points[n, 0] - from_x, points[n, 1] - from_y
        shrink = 1 / math.sqrt(ray_x * ray_x + ray_y * ray_y)
        height = points[n, 2] * distance * shrink - z
        centre_x, centre_y, radius = axis_at(stem, height)
        leftward = ((centre_x + x - from_x) * ray_y - (centre_y + y - from_y) * ray_x) * shrink
        beside = (radius < abs(leftward)) & (abs(leftward) < radius + _BESIDE_M) & (height < high)
        left, right = left + stride * (beside & (leftward >= 0)), right + stride * (beside & (leftward < 0))
    return left, right


@step
def _alike(one: float, other: float) -> float:
    return min(max((min(one, other) + 0.5) / (max(one, other) + 1) * 2.5 - 0.6, 0.0), 1.0)


@kernel
def outlines(sweep: Sweep, feet: Floats, shapes: Floats, spans: Floats, stems: Ints, tallies: Floats) -> Floats:
    """From 0 to 1: about as many rays pass on each side of a stem, unless something hides one of its edges.

    A ray that passes into the open gives no return, so it is those that are stopped which tell. They tell only as far
    as some pass: in a gap between nearer things, both edges are hidden alike.
    """
    outlined, rows = np.empty(len(stems)), np.empty(len(sweep.points) + 1, np.uint32)
    for k in range(len(stems)):
        s, outlined[k] = stems[k], _alike(tallies[k, LEFT], tallies[k, RIGHT])
        if outlined[k] < 1 and tallies[k, ON] > 0:
            foot = (feet[s, 0] - sweep.position[0], feet[s, 1] - sweep.position[1], feet[s, 2] - sweep.position[2])
            left, right = _stopped_beside(sweep, shape_of(shapes, s), foot, spans[s, 0], spans[s, 1], rows)
            sent = max(tallies[k, LEFT] + left, tallies[k, RIGHT] + right)
            passing = (sent - min(left, right) + 1) / (sent + 1)
            outlined[k] = passing * _alike(sent - left, sent - right)
    return outlined


@kernel
def returns_near(
    sweep: Sweep, feet: Floats, shapes: Floats, spans: Floats, boles: Floats, stems: Ints, gate: tuple[float, float],
    most: int,
) -> Ints:  # fmt: skip
    """Pairs (stem, row of the sweep): for each stem, an even sample of at most `most` returns near its bole.

    `gate` says how near: in metres, and in addition as an angle from the sensor.
    """
    points = sweep.points
    pairs, found, count = np.empty((len(stems) * most, 2), np.int32), np.empty(len(points) + 1, np.uint32), 0
    for s in stems:
        x, y, z = feet[s, 0] - sweep.position[0], feet[s, 1] - sweep.position[1], feet[s, 2] - sweep.position[2]
        stem, margin, near = shape_of(shapes, s), gate[0] + gate[1] * math.sqrt(x * x + y * y), 0
        low, high = max(spans[s, 0], LOWEST_M + margin / 2), min(spans[s, 1], boles[s])
        middle_x, middle_y, reach = _bounds(stem, low, high)
        for k in range(rows_within(sweep, middle_x + x, middle_y + y, reach + margin, found)):
            n = found[k]
            height = points[n, 2] - z
            centre_x, centre_y, radius = axis_at(stem, height)
            apart = (points[n, 0] - x - centre_x) ** 2 + (points[n, 1] - y - centre_y) ** 2
            found[np.uint64(near)] = n
            near += (low < height) & (height < high) & (apart < (radius + margin) ** 2)
        taken = min(near, most)
        for j in range(taken):
            pairs[count, 0], pairs[count, 1] = s, found[int((j + 0.5) * near / taken)]
            count += 1
    return pairs[:count]
