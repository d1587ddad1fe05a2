"""The things that stand or hang around the machine in one scan, told from snow and grass."""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.algebra import marked_rows, require_columns
from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel
from tree_perception.sensors.lidar.sweep import Sweep, xyz

GRASS_M = 0.35
_CELL_M, _LAYER_M = 0.25, 0.5  # layers are thick enough to join the rings of a 16-beam sensor
_LEAST_SHARE = 0.06  # of the rays through a voxel that must end in it. Snowfall stops about a tenth of that.
_LEAST_RETURNS = 5  # in a cluster


@dataclass(frozen=True)
class Clusters:
    """Connected returns between the grass and the machine's height."""

    labels: Ints  # (n,) for each return of the sweep; -1 for none
    counts: Floats  # (k,)
    centres: Floats  # (k, 3) from the sensor, along the axes of odom
    spans: Floats  # (k, 2) the least and greatest height above the ground


def find_clusters(sweep: Sweep, heights: Floats, radius_m: float, top_m: float) -> Clusters:
    """The clusters within `radius_m` of the sensor and below `top_m`."""
    labels, sums = _label(sweep.points, heights, radius_m, top_m, _rays_per_steradian(sweep))
    return Clusters(labels, sums[:, 0], sums[:, 1:4] / np.maximum(sums[:, :1], 1), sums[:, 4:])


def _rays_per_steradian(sweep: Sweep) -> float:
    sample = sweep.points[:: len(sweep.points) // 300 | 1]
    sines = np.sort(sample[:, 2] / np.linalg.norm(sample[:, :3], axis=1))
    around = 2 * math.pi * np.mean(np.diff(sweep.starts[::16]) > 0)
    return len(sweep.points) / max(float(around * (sines[-1] - sines[0])), 0.05)


@kernel
def _label(points: Floats, heights: Floats, radius: float, top: float, density: float) -> tuple[Ints, Floats]:
    """Labels, and for each cluster its count, the sums of x, y and z, and its span."""
    require_columns(points, 4)
    side, layers = int(2 * radius / _CELL_M) + 4, int(top / _LAYER_M) + 3
    counts, labels = np.zeros(side * side * layers, np.int32), np.full(len(points), -1, np.int32)
    rows, within = np.empty(len(points) + 1, np.uint32), np.empty(len(points), np.bool_)
    for k in range(len(points)):
        x, y, _ = xyz(points, k)
        within[k] = (heights[k] > GRASS_M) & (heights[k] < top) & (x * x + y * y < radius * radius)
    rows = rows[: marked_rows(within, len(points), 0, rows, 0)]
    for n in rows:
        i, j = int((points[n, 0] + radius) / _CELL_M) + 1, int((points[n, 1] + radius) / _CELL_M) + 1
        labels[n] = (i * side + j) * layers + int(heights[n] / _LAYER_M) + 1
        counts[labels[n]] += 1

    marks, queue = np.zeros(len(counts), np.int32), np.empty(len(rows) + 1, np.int32)  # -1: dense, 1: the first cluster
    for n in rows:
        rays = density * _CELL_M * _LAYER_M / (points[n, 0] ** 2 + points[n, 1] ** 2 + points[n, 2] ** 2)
        marks[labels[n]] |= -int(counts[labels[n]] >= max(_LEAST_SHARE * rays, 2.0))
    sums, found = np.empty((len(rows) // 2 + 1, 6)), 0
    ways = np.empty(27, np.int64)  # to the neighbours
    for k in range(27):
        ways[k] = ((k // 9 - 1) * side + k // 3 % 3 - 1) * layers + k % 3 - 1
    for n in rows:
        if marks[labels[n]] != -1:
            continue
        found += 1
        queue[0], marks[labels[n]], waiting = labels[n], found, 1
        for column in range(6):
            sums[found - 1, column] = top * (column == 4)
        while waiting:
            waiting -= 1
            voxel = queue[waiting]
            sums[found - 1, 0] += counts[voxel]
            for way in ways:
                other = np.uint64(voxel + way)
                joins = marks[other] == -1
                queue[np.uint64(waiting)], marks[other] = other, marks[other] + joins * (found + 1)
                waiting += joins
    for n in rows:
        k = marks[labels[n]] - 1
        labels[n] = k if k >= 0 and sums[k, 0] >= _LEAST_RETURNS else -1
        if k >= 0:
            for axis in range(3):
                sums[k, 1 + axis] += points[n, axis]
            sums[k, 4], sums[k, 5] = min(sums[k, 4], heights[n]), max(sums[k, 5], heights[n])
    return labels, sums[:found]
