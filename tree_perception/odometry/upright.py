"""Which way is up, from one scan and whatever the mount: the ground says roughly, and the stems say exactly."""

import math

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.poses import UP, rotation_between

_REACH_M, _MOST_POINTS = 25.0, 20_000
_PLANE_TRIALS, _PLANE_SAMPLE, _ON_PLANE_M = 400, 700, 0.25
_STEEPEST_RAD = math.radians(40)
_CELL_M = 0.3
_SIDE = 256
_LEAST_STEMS = 8
_STAND_LEAN = math.radians(0.75)
_LEAST_CONTRAST = 1.25  # of the sharpest direction over the typical one, for anything to stand upright at all


def find_up(points: Floats) -> Floats | None:
    """The unit vector against gravity in the frame of `points` (n, 3); None if no ground shows."""
    points = points[:: len(points) // _MOST_POINTS | 1]
    near = points[np.linalg.norm(points, axis=1) < _REACH_M].astype(np.float64)
    plane = ground_plane(near)
    if plane is None:
        return None
    normal, height_m = plane
    above = near @ normal + height_m
    axes = rotation_between(normal, UP)
    standing = _thinned(near[(above > 1) & (above < 8)], 0.15) @ axes.T
    standing = np.ascontiguousarray(standing[:: len(standing) // 4000 + 1])
    lean = np.zeros(2)
    for span, steps in ((math.tan(_STEEPEST_RAD), 29), (0.06, 9)):
        ticks = np.linspace(-span, span, steps)
        leans = lean + np.column_stack([np.repeat(ticks, steps), np.tile(ticks, steps)])
        sharpness = _sharpness(standing, leans)
        if steps > 9 and (len(standing) < 100 or sharpness.max() < _LEAST_CONTRAST * np.median(sharpness)):
            return normal
        lean = leans[sharpness.argmax()]
    return axes.T @ np.append(lean, 1) / math.hypot(*lean, 1)


def mean_direction(leans: Floats) -> Floats | None:
    """The unit vector along which stems with `leans` (n, 2) stand on average; None if they are too few to tell."""
    if len(leans) < _LEAST_STEMS:
        return None
    centre = np.median(leans, axis=0)
    misses = ((leans - centre) ** 2).sum(axis=1)
    centre = np.average(leans, axis=0, weights=1 / (3 * np.median(misses) + misses + 1e-9))
    return np.append(centre, 1) / math.hypot(*centre, 1)


def excess_lean(leans: Floats) -> Floats | None:
    """The part (2,) of the stems' mean lean that neither chance nor a leaning stand explains; None if there is none."""
    if len(leans) < 2 * _LEAST_STEMS or (up := mean_direction(leans)) is None:
        return None
    mean = up[:2] / up[2]
    explained = _STAND_LEAN + 2.5 * float(np.median(np.hypot(*(leans - mean).T))) / math.sqrt(len(leans))
    return mean * (1 - explained / math.hypot(*mean)) if math.hypot(*mean) > explained else None


def _thinned(points: Floats, cell_m: float) -> Floats:
    keys = np.floor(points / cell_m).astype(np.int64) @ np.array([2**40, 2**20, 1])
    return points[np.unique(keys, return_index=True)[1]]


def ground_plane(points: Floats) -> tuple[Floats, float] | None:
    """The normal towards the sensor, and the sensor's height, of the plane with most points on it and fewest beyond."""
    points = points[:: len(points) // _MOST_POINTS | 1]
    points = _thinned(points[np.linalg.norm(points, axis=1) < _REACH_M].astype(np.float64), 0.5)
    if len(points) < 50:
        return None
    random = np.random.default_rng(0)
    sample = points[random.permutation(len(points))[:_PLANE_SAMPLE]]
    # Three points of the ground are rare among foliage, but the farthest point in some direction often is one.
    pool = np.vstack([sample[:200], sample[(sample @ random.normal(size=(3, 200))).argmax(axis=0)]])
    a, b, c = np.concatenate([sample[random.integers(len(sample), size=(3, 3 * _PLANE_TRIALS))],
                              pool[random.integers(len(pool), size=(3, _PLANE_TRIALS))]], axis=1)  # fmt: skip
    normals = np.cross(b - a, c - a)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-12
    normals *= -np.sign((normals * a).sum(axis=1))[:, None]
    heights = -(normals * a).sum(axis=1)
    above = np.column_stack([normals, heights]).astype(np.float32) @ np.vstack(
        [sample.T, np.ones(len(sample))], dtype=np.float32
    )
    scores = (np.abs(above) < _ON_PLANE_M).sum(axis=1) - (above < -3 * _ON_PLANE_M).sum(axis=1)
    # A wall is a plane too. Few sensors are mounted on their side, and none level with the ground.
    best = int((scores * (0.3 + np.abs(normals[:, 2])) * (heights > 0.3)).argmax())
    on_plane = sample[np.abs(above[best]) < _ON_PLANE_M]
    if len(on_plane) < 20 or heights[best] <= 0.3:
        return None
    centre = on_plane.mean(axis=0)
    normal = np.linalg.eigh(np.cov(on_plane.T))[1][:, 0]
    normal *= -np.sign(normal @ centre)
    return normal, float(-normal @ centre)


@kernel
def _sharpness(points: Floats, leans: Floats) -> Floats:
    """For each lean, how many pairs of points fall in one cell when seen along it."""
    sharpness, counts = np.zeros(len(leans)), np.zeros((_SIDE, _SIDE), np.uint16)
    for k in range(len(leans)):
        counts[:] = 0
        for n in range(len(points)):
            i = int((points[n, 0] - leans[k, 0] * points[n, 2]) / _CELL_M + _SIDE // 2) % _SIDE
            j = int((points[n, 1] - leans[k, 1] * points[n, 2]) / _CELL_M + _SIDE // 2) % _SIDE
            sharpness[k] += counts[i, j]
            counts[i, j] += 1
    return sharpness
