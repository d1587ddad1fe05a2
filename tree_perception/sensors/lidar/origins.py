"""Where the rays of a cloud started, as the cloud itself shows.

A laser sweeps evenly, whatever it meets. So seen from its origin, three returns in a row are evenly spaced even where
the third lies far behind the others, at an edge. Seen from anywhere else, parallax moves that one aside. One origin
away from zero is a lidar in a vehicle's frame, one that moves during the sweep is a deskewed cloud, and two are two
lidars.
"""

from dataclasses import dataclass

import numpy as np

from tree_perception.core.algebra import eliminate
from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel, step
from tree_perception.sensors.lidar.sweep import Triple

_MOST_LAG = 130  # rows of a cloud from one return of a laser to its next
_LEAST_LAG = 4  # nearer rows may be other lasers of one firing. If they are one laser's, every fourth will do
_BLOCKS, _BLOCK = 32, 1024  # the runs of rows that are searched, and their length
_MOST_EDGES, _LEAST_EDGES = 400, 15
_SURFACE_M, _JUMP_M, _JUMP_STEPS = 0.6, 1.0, 8  # between two returns on one surface; and to one that is not on it
_NOISE_GAIN = 4.0  # range noise can bring the return after the next a little nearer than the next
_WITNESSES = 8  # rows to each side of an edge that may show the lag
_UNEVEN = 0.2
_GUESSES, _NEAR_M = 200, 0.3
_WIDTHS_M = (0.2, 0.1, 0.05, 0.025, 0.015, 0.015)  # the miss at which an edge has a quarter of its weight, step by step
_AGREES_M, _LEAST_SHARE = 0.04, 0.12
_LEAST_SPREAD = 0.03  # of the rays' directions. Returns on flat ground line up from any point of that ground
_FASTEST_M_S = 30.0
_MOTION_GAIN = 0.6  # the share of the usual miss that may be left once the origin is allowed to move
_SURE = 5.0  # deviations of a velocity
_RING_SAMPLES, _RING_GAP, _LEVEL_RISE = 2000, 0.05, 0.03


@dataclass(frozen=True)
class Origin:
    """Where one lidar's rays start in the cloud's frame."""

    place: Floats  # (3,) m, at the cloud's stamp
    velocity: Floats  # (3,) m/s during the sweep; zero unless the returns show it clearly


def find_origins(points: Floats, offsets_s: Floats | None) -> list[Origin]:
    """One or two, the better shown first. None if the points are not in a lidar's order, or show too few edges."""
    rows = _edges(np.require(points, np.float32, ["C", "W"]))
    if offsets_s is not None:  # where firings are missing, the three are not evenly spaced
        first_s, second_s = np.diff(offsets_s[rows]).T
        rows = rows[abs(second_s - first_s) <= _UNEVEN * abs(first_s)]
    rows = rows[:: len(rows) // _MOST_EDGES + 1]
    triples = points[rows].astype(float)
    times_s = np.zeros(len(rows)) if offsets_s is None else np.nan_to_num(offsets_s[rows[:, 1]].astype(float))
    origins: list[Origin] = []
    while len(origins) < 2 and len(triples) >= _LEAST_EDGES:
        least = max(_LEAST_EDGES, _LEAST_SHARE * len(triples))
        origin, agreeing, near = _fit(triples, times_s, _meeting_place(triples))
        if agreeing.sum() < least or _spread(triples[agreeing, 1] - origin.place) < _LEAST_SPREAD:
            break
        origins.append(origin)
        triples, times_s = triples[~near], times_s[~near]
    return origins


def ring_share(points: Floats, cloud_from_lidar: Floats) -> float:
    """About what share of the points lies on the cones of a spinning lidar at this pose, whatever their order."""
    seen = (points[:: len(points) // _RING_SAMPLES | 1] - cloud_from_lidar[:3, 3]) @ cloud_from_lidar[:3, :3]
    rises = seen[:, 2] / (np.linalg.norm(seen, axis=1) + 1e-9)
    gaps = np.diff(np.sort(rises[abs(rises) > _LEVEL_RISE]))  # from a frame on the ground, that ground is a ring too
    return float(np.mean(gaps < _RING_GAP * gaps.mean())) if len(gaps) > _RING_SAMPLES // 10 else 0.0


def warm_up() -> None:
    """Compile what only a cloud with many edges needs."""
    _refined(np.ones((1, 3, 3)), np.zeros(1), np.zeros(7))


def _meeting_place(triples: Floats) -> Floats:
    """The place that most lines across the edges pass. Each is within centimetres of a ray."""
    starts, ways = triples[:, 1], _unit(triples[:, 2] - triples[:, 1])
    first, second = np.random.default_rng(0).integers(len(triples), size=(2, _GUESSES))
    normals = np.cross(ways[second], np.cross(ways[first], ways[second]))  # of planes that hold the second lines
    along = _dots(starts[second] - starts[first], normals) / (_dots(ways[first], normals) + 1e-9)
    guesses = starts[first] + along[:, None] * ways[first]
    apart_m2 = _dots(guesses, guesses) - 2 * starts @ guesses.T + _dots(starts, starts)[:, None]
    squares_m2 = apart_m2 - (ways @ guesses.T - _dots(ways, starts)[:, None]) ** 2
    return guesses[np.minimum(squares_m2, _NEAR_M**2).sum(axis=0).argmin()]


def _dots(first: Floats, second: Floats) -> Floats:
    return (first * second).sum(axis=1)


def _fit(triples: Floats, times_s: Floats, guess: Floats) -> tuple[Origin, Mask, Mask]:
    """The origin near `guess`, the edges that agree with it, and those that cannot be another lidar's."""
    middle_s = float(times_s.mean())
    still, misses_m, _ = _refined(triples, 0 * times_s, np.append(guess, np.zeros(4)))
    origin = Origin(still[:3], np.zeros(3))
    near = misses_m < _NEAR_M
    if near.any() and np.ptp(times_s) and np.median(misses_m[near]) > _WIDTHS_M[-1] / 10:
        moving, left_m, doubt_per_s = _refined(triples, times_s - middle_s, still)
        usual_m = float(np.median(left_m[near]))
        is_sure = np.linalg.norm(moving[3:6]) > _SURE * usual_m * doubt_per_s
        if is_sure and usual_m < _MOTION_GAIN * np.median(misses_m[near]):
            origin, misses_m = Origin(moving[:3] - middle_s * moving[3:6], moving[3:6]), left_m
    return origin, misses_m < _AGREES_M, misses_m < _NEAR_M


@kernel
def _refined(triples: Floats, times: Floats, start: Floats) -> tuple[Floats, Floats, float]:
    """Robust Gauss-Newton steps. Returns the unknowns, each edge's miss, and the velocity's deviation per m of miss.

    The unknowns are a place, a velocity, and how far the lasers sit beside the axis that they turn about.
    """
    unknowns, misses, slopes = start.copy(), np.empty(len(triples)), np.empty(8)
    for width in _WIDTHS_M:
        sums = np.zeros((7, 8))
        for n in range(len(triples)):
            miss, way = _parallax(triples[n], unknowns, times[n])
            beside = (-way[1], way[0], 0.0)
            misses[n] = np.sqrt(
                (miss[0] - unknowns[6] * beside[0]) ** 2 + (miss[1] - unknowns[6] * beside[1]) ** 2 + miss[2] ** 2
            )
            weight = 1 / (1 + (misses[n] / width) ** 2) ** 2
            for axis in range(3):
                for k in range(3):
                    slopes[k] = (axis == k) - way[axis] * way[k]
                    slopes[k + 3] = slopes[k] * times[n]
                slopes[6], slopes[7] = beside[axis], miss[axis] - unknowns[6] * beside[axis]
                for a in range(7):
                    for b in range(8):
                        sums[a, b] += weight * slopes[a] * slopes[b]
        for k in range(7):
            sums[k, k] += (_WIDTHS_M[-1] / _FASTEST_M_S) ** 2
        for k in range(7):
            eliminate(sums, k)
        for k in range(7):
            unknowns[k] += sums[k, 7]
    return unknowns, misses, np.sqrt(sums[3, 3] + sums[4, 4] + sums[5, 5])


@step
def _parallax(triple: Floats, unknowns: Floats, time: float) -> tuple[Triple, Triple]:
    """How far the origin would have to move across the ray to space three returns evenly, and the ray's direction."""
    x = y = z = gain = 0.0
    way = (0.0, 0.0, 0.0)
    for k, weight in ((0, 1.0), (2, 1.0), (1, -2.0)):
        dx = triple[k, 0] - unknowns[0] - time * unknowns[3]
        dy = triple[k, 1] - unknowns[1] - time * unknowns[4]
        dz = triple[k, 2] - unknowns[2] - time * unknowns[5]
        nearness = 1 / np.sqrt(dx * dx + dy * dy + dz * dz + 1e-6)
        way = (dx * nearness, dy * nearness, dz * nearness)
        x, y, z, gain = x + weight * way[0], y + weight * way[1], z + weight * way[2], gain + weight * nearness
    gain = gain if abs(gain) > 1e-6 else 1e-6
    along = x * way[0] + y * way[1] + z * way[2]
    return ((x - along * way[0]) / gain, (y - along * way[1]) / gain, (z - along * way[2]) / gain), way


def _unit(vectors: Floats) -> Floats:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-12)


def _spread(rays: Floats) -> float:
    """The sine of the usual angle between the rays and the plane that is nearest to them."""
    ways = _unit(rays)
    return float(np.sqrt(abs(np.linalg.eigvalsh(ways.T @ ways / len(ways))[0])))


@kernel
def _edges(points: Floats) -> Ints:
    """The rows (n, 3) of three returns of one laser: two on a surface, and the next far from it.

    On a surface, a laser's next return is the nearest of the points that follow, some rows on. Missing returns change
    that lag. At an edge it is taken from the lasers to both sides, if they agree.
    """
    rows, count = np.empty((_BLOCKS * _BLOCK, 3), np.int64), 0
    block = np.empty((3, _BLOCK + _MOST_LAG), np.float32)
    squares, lags, before = np.empty(_BLOCK, np.float32), np.empty(_BLOCK, np.int32), np.empty(block.shape[1], np.int32)
    for first in range(0, len(points) - block.shape[1], max(len(points) // _BLOCKS + 1, _BLOCK - _MOST_LAG)):
        for n in range(block.shape[1]):
            block[0, n], block[1, n], block[2, n] = points[first + n, 0], points[first + n, 1], points[first + n, 2]
        _find_next(block[0], block[1], block[2], squares, lags)
        before[:] = -1
        for n in range(_BLOCK):
            if lags[n] and (before[n + lags[n]] < 0 or squares[n] < squares[before[n + lags[n]]]):
                before[n + lags[n]] = n
        for n in range(_WITNESSES, _BLOCK - _WITNESSES):
            if before[n] < 0 or (lags[n] and squares[n] < 4 * squares[before[n]]):
                continue
            lag = _lag_beside(lags, n, -1, n - before[n])
            if not lag or lag != _lag_beside(lags, n, 1, n - before[n]):
                continue
            jump = 0.0
            for axis in range(3):
                jump += (block[axis, n + lag] - block[axis, n]) ** 2
            if jump > max(_JUMP_M**2, _JUMP_STEPS**2 * squares[before[n]]):
                rows[count, 0], rows[count, 1], rows[count, 2] = first + before[n], first + n, first + n + lag
                count += 1
    return rows[:count]


@step
def _find_next(x: Floats, y: Floats, z: Floats, squares: Floats, lags: Ints) -> None:
    """How many rows on each point's surface continues, or 0, and the squared distance to there."""
    for n in range(_BLOCK):
        squares[n], lags[n] = _SURFACE_M**2, 0
    for lag in range(_LEAST_LAG, _MOST_LAG):
        next_x, next_y, next_z = x[lag:], y[lag:], z[lag:]
        for n in range(_BLOCK):
            dx, dy, dz = next_x[n] - x[n], next_y[n] - y[n], next_z[n] - z[n]
            square = dx * dx + dy * dy + dz * dz
            nearer = (square > 0) & (np.float32(_NOISE_GAIN) * square < squares[n])
            squares[n], lags[n] = square if nearer else squares[n], np.int32(lag) if nearer else lags[n]


@step
def _lag_beside(lags: Ints, n: int, side: int, expected: int) -> int:
    """That of the nearest row to one side whose lag is about as expected, or 0."""
    for k in range(1, _WITNESSES + 1):
        if 4 * abs(lags[n + side * k] - expected) < expected:
            return int(lags[n + side * k])
    return 0
