"""How much a sweep adds to the earlier ones: those from one place share their errors.

A viewpoint is a place of the sensor. The n-th look from it in a direction counts 1/n, and those after `MOST_LOOKS`
count nothing. So a cab that slews adds the directions that are new, and a machine that stands adds nothing.
"""

from typing import NamedTuple

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import step
from tree_perception.sensors.lidar.sweep import SECTORS, Sweep, sector

MOST_LOOKS = 12
_SAME_PLACE_M = 0.15
_DIRECTIONS = 128
_REMEMBERED = 512  # viewpoints, which is more than a boom swings through or the local map spans


class Look(NamedTuple):
    """What one sweep counts for."""

    viewpoint: int  # a serial number, which sweeps from the same place share
    weights: Floats  # for each direction, from 0 to 1

    @property
    def is_new(self) -> bool:
        """Whether it counts in any direction."""
        return bool(self.weights.any())


class Viewpoints:
    """The latest places of the sensor in odom, and how often it has looked each way from them."""

    def __init__(self) -> None:
        self._places = np.full((_REMEMBERED, 3), np.inf)
        self._numbers = np.zeros(_REMEMBERED, int)
        self._looks = np.zeros((_REMEMBERED, _DIRECTIONS), np.uint8)
        self._count = 0

    def add(self, sweep: Sweep) -> Look:
        """Count a sweep."""
        squared_m2 = np.square(self._places - sweep.position).sum(axis=1)
        row = int(squared_m2.argmin())
        if squared_m2[row] > _SAME_PLACE_M**2:
            row = self._count % _REMEMBERED
            self._count += 1
            self._places[row], self._numbers[row], self._looks[row] = sweep.position, self._count, 0
        in_view = np.diff(sweep.starts[:: SECTORS // _DIRECTIONS]) > 0
        counted = in_view & (self._looks[row] < MOST_LOOKS)
        self._looks[row] += counted
        return Look(int(self._numbers[row]), counted / np.maximum(self._looks[row], 1))


@step
def weight_towards(weights: Floats, x: float, y: float) -> float:
    """Of a `Look`, towards what lies at x and y from the sensor."""
    return weights[sector(x, y) // (SECTORS // _DIRECTIONS)]
