"""Returns that lie below the ground, because water, a wet road or a car's paint has mirrored the beam.

Depth alone does not tell them from a ditch or a hollow. Their rays do: they seem to have passed beneath ground on which
other rays of the same scan ended.
"""

import math

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel

_BENEATH_M = 0.3  # by which a ray must pass under a cell's lowest return
_ROUGHNESS_M, _RELIEF_PER_M = 0.1, 0.1  # by which ground differs from the last ground along a ray
_LONGEST_GAP_M = 5.0  # beyond which that difference grows no more, or it would take in branches
_NEAREST = 60  # cells, which give the level of the ground at the sensor
_ABREAST_CELLS = 0.75  # a lowest return that lies further to the side of a ray says nothing about it


def mirrored(lowest: Floats, level: Floats, cell_m: float) -> Mask:
    """Which of the cells' `lowest` returns (n, 3), measured from the sensor, are reflections.

    `level` (n,) is the height of each above the general slope of the ground.
    """
    if not len(lowest):
        return np.zeros(0, bool)
    reach = int(np.abs(lowest[:, :2]).max() / cell_m) + 2
    raster = np.full((2 * reach, 2 * reach), -1, np.int32)
    raster[tuple((lowest[:, :2] / cell_m + reach).astype(int).T)] = np.arange(len(lowest))
    nearest = np.argsort(lowest[:, 0] ** 2 + lowest[:, 1] ** 2)[:_NEAREST]
    return _beneath_ground(lowest, level - np.median(level[nearest]), raster, cell_m)


@kernel
def _beneath_ground(lowest: Floats, level: Floats, raster: Ints, cell_m: float) -> Mask:
    """Follow the ground outwards under each ray. A branch that the ray passes below does not continue that ground."""
    beneath, middle = np.zeros(len(lowest), np.bool_), len(raster) // 2
    for n in range(len(lowest)):
        length = math.hypot(lowest[n, 0], lowest[n, 1]) + 1e-9
        east, north = lowest[n, 0] / length, lowest[n, 1] / length
        ground_level = ground_at = 0.0
        for cells in range(1, int(length / cell_m) + 1):
            k = raster[int(middle + east * cells), int(middle + north * cells)]
            if k < 0 or k == n or abs(lowest[k, 0] * north - lowest[k, 1] * east) > _ABREAST_CELLS * cell_m:
                continue
            along = lowest[k, 0] * east + lowest[k, 1] * north
            if abs(level[k] - ground_level) < _ROUGHNESS_M + _RELIEF_PER_M * min(along - ground_at, _LONGEST_GAP_M):
                ground_level, ground_at = level[k], along
                beneath[n] |= lowest[n, 2] * along / length < lowest[k, 2] - _BENEATH_M
    return beneath
