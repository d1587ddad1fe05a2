"""Noticing that a part of a lidar's window is covered, as by mud or snow, while the rest still gives a pose."""

import math

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.sensors.lidar.sweep import Returns

_AROUND, _UP = 24, 18  # cells of direction in the lidar's frame, of 15° by 10°
_SAMPLE, _LEAST_USUAL = 3000, 8  # returns that are looked at, and of those in a cell that is judged
_LEAST_RANGE_M = 1.0  # what lies nearer may be the cover itself
_DOWNWARD = -0.05  # sine of the dip from which a ray should end on the ground; one at the sky may well give nothing
_BLIND_SHARE, _COVERED_SHARE = 0.1, 0.3  # of its usual returns that a blind cell gives; of the view that is blind
_EVERY_S, _LASTING_S, _LEARNING = 0.5, 3.0, 0.1
COVERED = "A third or more of the view of {} has gone blind: its window is partly covered, or something blocks it."


def _cell_directions() -> Floats:
    around = (np.arange(_AROUND) + 0.5) * 2 * np.pi / _AROUND - np.pi
    up = (np.arange(_UP) + 0.5) * np.pi / _UP - np.pi / 2
    around, up = (angles.ravel() for angles in np.meshgrid(around, up, indexing="ij"))
    return np.column_stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


class Window:
    """Of one lidar. It learns which directions give returns, so what is hidden from the start counts as the mount's."""

    def __init__(self) -> None:
        self._directions, self._usual = _cell_directions(), np.zeros(_AROUND * _UP)
        self._looked_s, self._clear_s, self._stride = -math.inf, -math.inf, 0

    @property
    def is_covered(self) -> bool:
        """Whether much of the view has been blind for some seconds."""
        return self._looked_s > self._clear_s + _LASTING_S

    def look(self, returns: Returns, odom_from_lidar: Floats, time_s: float) -> None:
        """Take a sweep, and the lidar's rotation at that time."""
        if time_s < self._looked_s + _EVERY_S:
            return
        counts = self._count(returns)
        judged = (self._usual >= _LEAST_USUAL) & (self._directions @ odom_from_lidar[2] < _DOWNWARD)
        blind = judged & (counts < _BLIND_SHARE * self._usual)
        if self._usual[blind].sum() <= _COVERED_SHARE * self._usual[judged].sum():
            self._clear_s = time_s
        self._usual[~blind] += _LEARNING * (counts - self._usual)[~blind]
        self._looked_s = time_s

    def _count(self, returns: Returns) -> Floats:
        """The stride never shrinks, so that a cover does not raise the counts of the rest."""
        self._stride = max(self._stride, (len(returns.points) // _SAMPLE) | 1)
        x, y, z = returns.points[:: self._stride, :3].T
        level_m = np.hypot(x, y)
        around = ((np.arctan2(y, x) + np.pi) * _AROUND / (2 * np.pi)).astype(int) % _AROUND
        up = np.minimum(((np.arctan2(z, level_m) + np.pi / 2) * _UP / np.pi).astype(int), _UP - 1)
        cells = (around * _UP + up)[np.hypot(level_m, z) >= _LEAST_RANGE_M]
        return np.bincount(cells, minlength=_AROUND * _UP).astype(float)
