"""The plane that a sensor stands over, from one scan and whatever the mount."""

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel

REACH_M, MOST_POINTS = 25.0, 20_000
_PLANE_TRIALS, _PLANE_SAMPLE, _ON_PLANE_M = 400, 700, 0.25


def thinned(points: Floats, cell_m: float) -> Floats:
    """The first of `points` (n, 3) in each cube."""
    keys = np.floor(points / cell_m).astype(np.int64) @ np.array([2**40, 2**20, 1])
    return points[np.unique(keys, return_index=True)[1]]


def ground_plane(points: Floats) -> tuple[Floats, float] | None:
    """The normal towards the sensor, and the sensor's height, of the plane with most points on it and fewest beyond."""
    points = points[:: len(points) // MOST_POINTS | 1]
    points = thinned(points[np.linalg.norm(points, axis=1) < REACH_M].astype(np.float64), 0.5)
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
    scores = _scores(np.column_stack([normals, heights]), np.ascontiguousarray(sample.T))
    # A wall is a plane too. Few sensors are mounted on their side, and none level with the ground.
    best = int((scores * (0.3 + np.abs(normals[:, 2])) * (heights > 0.3)).argmax())
    on_plane = sample[np.abs(sample @ normals[best] + heights[best]) < _ON_PLANE_M]
    if len(on_plane) < 20 or heights[best] <= 0.3:
        return None
    centre = on_plane.mean(axis=0)
    normal = np.linalg.eigh(np.cov(on_plane.T))[1][:, 0]
    normal *= -np.sign(normal @ centre)
    return normal, float(-normal @ centre)


@kernel
def _scores(planes: Floats, points: Floats) -> Ints:
    """For each plane, how many more of `points` (3, n) lie on it than well beyond it."""
    scores = np.empty(len(planes), np.int64)
    for k in range(len(planes)):
        a, b, c, height, score = planes[k, 0], planes[k, 1], planes[k, 2], planes[k, 3], 0
        for n in range(points.shape[1]):
            above = a * points[0, n] + b * points[1, n] + c * points[2, n] + height
            score += int(abs(above) < _ON_PLANE_M) - int(above < -3 * _ON_PLANE_M)
        scores[k] = score
    return scores
