"""What the rays of a sweep say about each stem: they end on it, end near it, or pass through where it should be."""

import math

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel, step
from tree_perception.sensors.lidar.sweep import Sweep, rays_towards, rows_before, rows_beyond, rows_within
from tree_perception.stems.shape import HIGHEST_M, LOWEST_M, Shape, axis_at, shape_of, surface_miss

# Columns of a tally. FOOT and UNDER are the ON and THROUGH of the lowest part, where a hanging thing has no stem.
# OVER pass above the highest part that was seen. Of the rays next to it, LEFT and RIGHT go on, and FLANK end about as
# far off. LOW and HIGH are the heights between which returns lie on it.
ON, NEAR, THROUGH, LEFT, RIGHT, FLANK, FOOT, UNDER, OVER, LOW, HIGH = range(11)
NEAR_M = 0.1  # outside the surface, within which a return is kept for fitting
_FOOT_LOW_M, _FOOT_HIGH_M = 0.15, 0.75
_BESIDE_M, _FLANK_M = 0.18, 1.2  # how far to the side, and how far before or behind
_ON_SIGMAS = 2.0
_ENOUGH_STOPPED = 40  # rays that end before a stem; of more, a sample is taken
_BEYOND_M = 0.2  # behind the stem, from where a return shows that its ray went on
_AIM_M, _AIM_RAD = 0.008, 0.001  # how far inside the edge a ray must pass to count


@step
def _bounds(stem: Shape, low: float, high: float) -> tuple[float, float, float]:
    """A level circle, about the foot, that holds the stem between two heights."""
    low_x, low_y, radius = axis_at(stem, low)
    high_x, high_y, _ = axis_at(stem, high)
    return (low_x + high_x) / 2, (low_y + high_y) / 2, radius + 0.02 + math.hypot(high_x - low_x, high_y - low_y) / 2


@kernel
def tally_rays(
    sweep: Sweep, feet: Floats, shapes: Floats, spans: Floats, stems: Ints, noise: float, spill: float
) -> tuple[Floats, Ints]:
    """A tally for each of `stems`, and the pairs (place in `stems`, row of the sweep) of the returns on or near them.

    `feet` are in odom. `spans` are the heights between which a stem is known; returns count a little beyond them.
    """
    points, velocity = sweep.points, sweep.velocity
    tallies, pairs, count = np.zeros((len(stems), HIGH + 1)), np.empty((len(points), 2), np.int32), 0
    lies_on, claimed = np.empty(len(points), np.bool_), np.zeros(len(points), np.bool_)  # by pair, and by return
    reaching, drift = np.empty(len(points) + 1, np.uint32), 0.06 * math.hypot(velocity[0], velocity[1])
    for k in range(len(stems)):
        s = stems[k]
        stem = shape_of(shapes, s)
        x, y, z = feet[s, 0] - sweep.position[0], feet[s, 1] - sweep.position[1], feet[s, 2] - sweep.position[2]
        low, high = max(spans[s, 0] - 1.5, LOWEST_M), min(spans[s, 1] + 1.5, HIGHEST_M)
        middle_x, middle_y, reach = _bounds(stem, _FOOT_LOW_M, high)
        middle_x, middle_y = middle_x + x, middle_y + y
        distance = math.sqrt(middle_x**2 + middle_y**2)
        tallies[k, LOW] = HIGHEST_M
        for row in range(
            rows_beyond(sweep, middle_x, middle_y, reach + _BESIDE_M, distance - _FLANK_M - drift, reaching)
        ):
            n = reaching[row]
            from_x, from_y, from_z = velocity[0] * points[n, 3], velocity[1] * points[n, 3], velocity[2] * points[n, 3]
            ray_x, ray_y = points[n, 0] - from_x, points[n, 1] - from_y
            length = math.sqrt(ray_x * ray_x + ray_y * ray_y)
            if length < distance - _FLANK_M:
                continue
            height = points[n, 2] - z
            if (points[n, 0] - middle_x) ** 2 + (points[n, 1] - middle_y) ** 2 < (reach + NEAR_M) ** 2:
                miss, _, _, variance = surface_miss(
                    stem, points[n, 0] - x, points[n, 1] - y, height, ray_x, ray_y, noise, spill
                )
                on = miss * miss < _ON_SIGMAS**2 * variance
                tallies[k, FOOT] += on and _FOOT_LOW_M < height < _FOOT_HIGH_M
                if miss < NEAR_M and low < height < high and count < len(pairs):
                    pairs[count, 0], pairs[count, 1], lies_on[count] = k, n, on
                    claimed[n] |= on
                    count += 1
                    tallies[k, ON if on else NEAR] += 1
                    if on:
                        tallies[k, LOW], tallies[k, HIGH] = min(tallies[k, LOW], height), max(tallies[k, HIGH], height)
                    continue
            along = ((middle_x - from_x) * ray_x + (middle_y - from_y) * ray_y) / length
            height = from_z + (points[n, 2] - from_z) * along / length - z
            if along < 0 or not _FOOT_LOW_M < height < high:
                continue
            centre_x, centre_y, radius = axis_at(stem, height)
            centre_x, centre_y = centre_x + x - from_x, centre_y + y - from_y
            leftward = (centre_x * ray_y - centre_y * ray_x) / length
            aside = abs(leftward)
            if aside < max(radius - _AIM_M - _AIM_RAD * along, 0.4 * radius) and length > along + radius + _BEYOND_M:
                tallies[k, UNDER if height < _FOOT_HIGH_M else THROUGH if height < spans[s, 1] else OVER] += 1
            elif radius < aside < radius + _BESIDE_M and spans[s, 0] < height < spans[s, 1]:
                tallies[k, FLANK if length < along + _FLANK_M else LEFT if leftward > 0 else RIGHT] += 1
    kept = 0
    for k in range(count):  # a return on a twin is not this stem's clutter
        twins = claimed[pairs[k, 1]] and not lies_on[k]
        tallies[pairs[k, 0], NEAR] -= twins
        pairs[kept, 0], pairs[kept, 1] = pairs[k, 0], pairs[k, 1]
        kept += not twins
    return tallies, pairs[:kept]


@step
def _rays_at(sweep: Sweep, x: float, y: float, aside: float) -> int:
    """How many returns there are, at any height, so many radians to the left of the way to x and y."""
    first, last = rays_towards(sweep, x - aside * y, y + aside * x, _BESIDE_M / 4)
    return last - first


@kernel
def stopped_beside(sweep: Sweep, feet: Floats, shapes: Floats, spans: Floats, stems: Ints) -> Floats:
    """For each of `stems`, how many of the rays next to it, left and right, end before it or are not sent."""
    points, stopped, rows = sweep.points, np.zeros((len(stems), 2)), np.empty(len(sweep.points) + 1, np.uint32)
    for k in range(len(stems)):
        s = stems[k]
        stem, low, high = shape_of(shapes, s), spans[s, 0], spans[s, 1]
        x, y, z = feet[s, 0] - sweep.position[0], feet[s, 1] - sweep.position[1], feet[s, 2] - sweep.position[2]
        middle_x, middle_y, reach = _bounds(stem, low, high)
        count = rows_before(sweep, middle_x + x, middle_y + y, reach + _BESIDE_M, low + z, rows)
        distance, stride = math.sqrt((middle_x + x) ** 2 + (middle_y + y) ** 2), count // _ENOUGH_STOPPED | 1
        aside = (axis_at(stem, low)[2] + _BESIDE_M / 2) / distance
        left = _rays_at(sweep, middle_x + x, middle_y + y, aside)
        right = _rays_at(sweep, middle_x + x, middle_y + y, -aside)
        stopped[k, 0], stopped[k, 1] = right * (3 * left < right), left * (3 * right < left)  # where the view ends
        for row in range(0, count, stride):
            n = rows[row]
            from_x, from_y = sweep.velocity[0] * points[n, 3], sweep.velocity[1] * points[n, 3]
            ray_x, ray_y = points[n, 0] - from_x, points[n, 1] - from_y
            shrink = 1 / math.sqrt(ray_x * ray_x + ray_y * ray_y)
            height = points[n, 2] * distance * shrink - z
            centre_x, centre_y, radius = axis_at(stem, height)
            leftward = ((centre_x + x - from_x) * ray_y - (centre_y + y - from_y) * ray_x) * shrink
            beside = (radius < abs(leftward)) & (abs(leftward) < radius + _BESIDE_M) & (height < high)
            stopped[k, int(leftward < 0)] += stride * beside
    return stopped


@kernel
def returns_near(
    sweep: Sweep, feet: Floats, shapes: Floats, spans: Floats, stems: Ints, gate: tuple[float, float], most: int
) -> Ints:
    """Pairs (stem, row of the sweep): for each stem, an even sample of at most `most` returns near it.

    `gate` says how near: in metres, and in addition as an angle from the sensor.
    """
    points = sweep.points
    pairs, found, count = np.empty((len(stems) * most, 2), np.int32), np.empty(len(points) + 1, np.uint32), 0
    for s in stems:
        x, y, z = feet[s, 0] - sweep.position[0], feet[s, 1] - sweep.position[1], feet[s, 2] - sweep.position[2]
        stem, margin, near = shape_of(shapes, s), gate[0] + gate[1] * math.sqrt(x * x + y * y), 0
        low, high = max(spans[s, 0], LOWEST_M + margin / 2), spans[s, 1]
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
