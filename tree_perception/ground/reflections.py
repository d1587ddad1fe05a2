"""Returns that lie below the ground, because water, a wet road or a car's paint has mirrored the beam.

Depth alone does not tell them from a ditch or a hollow. Their rays do: they seem to have passed beneath ground on which
other rays of the same scan ended.
"""

import math

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel
from tree_perception.ground.trend import steep_rays_plane

_BENEATH_M, _LEAST_BENEATH = 0.2, 2  # by which a ray must pass under the ground, and in how many cells
_ROUGHNESS_M, _RELIEF_PER_M = 0.1, 0.1  # by which ground differs from the last ground along a ray
_LONGEST_GAP_M = 5.0  # beyond which that difference grows no more, or it would take in branches
_ABREAST_CELLS = 0.75  # a lowest return that lies further to the side of a ray says nothing about it


def mirrored(lowest: Floats, points: Floats, cell_m: float) -> Mask:
    """Which of the cells' `lowest` returns (n, 3) of a scan's `points`, measured from the sensor, are reflections."""
    if not len(lowest):
        return np.zeros(0, bool)
    plane = steep_rays_plane(points)
    level = lowest[:, 2] - lowest[:, :2] @ plane[:2] - plane[2]
    reach = int(np.abs(lowest[:, :2]).max() / cell_m) + 2
    raster = np.full((2 * reach, 2 * reach), -1, np.int32)
    raster[tuple((lowest[:, :2] / cell_m + reach).astype(int).T)] = np.arange(len(lowest))
    return _beneath_ground(lowest, level, -plane[2], raster, cell_m) >= _LEAST_BENEATH


@kernel
def _beneath_ground(lowest: Floats, level: Floats, sensor_level: float, raster: Ints, cell_m: float) -> Ints:
    """How many cells of ground each ray passes beneath. The ground is followed outwards from the sensor.

    A branch that a ray passes below does not continue it. A level is a height above the general slope.
    """
    beneath, middle = np.zeros(len(lowest), np.int32), len(raster) // 2
    for n in range(len(lowest)):
        if lowest[n, 2] >= 0:  # only a ray that falls meets water
            continue
        length = math.hypot(lowest[n, 0], lowest[n, 1]) + 1e-9
        east, north = lowest[n, 0] / length, lowest[n, 1] / length
        ground_level = ground_at = brush_m = 0.0
        for cells in range(1, int(length / cell_m) + 1):
            k = raster[int(middle + east * cells), int(middle + north * cells)]
            if k < 0 or k == n or abs(lowest[k, 0] * north - lowest[k, 1] * east) > _ABREAST_CELLS * cell_m:
                continue
            along = lowest[k, 0] * east + lowest[k, 1] * north
            if along > length - cell_m / 2:
                break
            doubt_m = _ROUGHNESS_M + _RELIEF_PER_M * min(along - ground_at, _LONGEST_GAP_M)
            if abs(level[k] - ground_level) < doubt_m:
                brush_m = max(brush_m + level[k] - ground_level, 0.0)  # all that it has risen may be brush
                ground_level, ground_at = level[k], along
                ray_level = sensor_level + (level[n] - sensor_level) * along / length
                beneath[n] += ray_level < ground_level - brush_m - doubt_m - _BENEATH_M
    return beneath
