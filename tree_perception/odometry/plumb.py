"""Keeping odom level over a long way without an IMU, by the lean of the stems that go by.

Lidar odometry pitches and rolls steadily, by some tenths of a degree in 100 m. A stem leans by degrees, and a stand
may lean as a whole, but neither grows with the way. A Kalman filter tells the three apart.
"""

import math

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.stems.lean import mean_direction

# The states, as leans in odom: that of the vertical at the start, which the map takes out without bending the path;
# what the vertical has gained since; that of the stand here; and how much odom pitches and rolls in each metre.
_START, _DRIFT, _STAND, _CURVE = slice(0, 2), slice(2, 4), slice(4, 6), slice(6, 8)
_START_RAD = math.radians(3)
_DRIFT_RAD = 1e-4  # in each root metre
_STAND_RAD, _STAND_M = math.radians(0.2), 100.0  # and the way over which a stand's lean lasts
_CURVE_RAD_M, _CURVE_WALK = 4e-5, 5e-7  # at first, and its change in each root metre
_RENEWED_M = 50.0  # the way after which the stems around the machine are others
_LEAST_SCATTER = math.radians(0.3)
_MOST_RAD = 0.001  # that is taken out at a time
_SEEN = np.hstack([np.eye(2), np.eye(2), np.eye(2), np.zeros((2, 2))])


class Plumb:
    """`follow` the machine every few metres, and turn the local map by what that returns."""

    def __init__(self, position: Floats) -> None:
        self._position, self._state = position, np.zeros(8)
        self._covariance = np.diag(np.repeat([_START_RAD, 0, _STAND_RAD, _CURVE_RAD_M], 2) ** 2)

    def follow(self, position: Floats, leans: Floats) -> Floats:
        """The lean (2,) that the vertical has gained in odom, given those (n, 2) of the stems around `position`."""
        way, self._position = (position - self._position)[:2], position
        way_m = math.hypot(*way)
        self._advance(way, way_m)
        if way_m and (up := mean_direction(leans)) is not None:
            mean = up[:2] / up[2]
            scatter = max(float(np.median(np.hypot(*(leans - mean).T))), _LEAST_SCATTER)
            self._observe(mean, scatter**2 / len(leans) * max(_RENEWED_M / way_m, 1))
        drift = self._state[_DRIFT]
        taken = drift * _MOST_RAD / max(math.hypot(*drift), _MOST_RAD)
        self._state[_DRIFT] -= taken
        return taken

    def turned(self, lean: Floats) -> None:
        """The local map was turned for another reason, so that a line of this `lean` (2,) stands upright."""
        self._state[_START] -= lean

    def _advance(self, way: Floats, way_m: float) -> None:
        carry, lasting = np.eye(8), math.exp(-way_m / _STAND_M)
        carry[_DRIFT, _CURVE], carry[_STAND, _STAND] = [[way[0], -way[1]], [way[1], way[0]]], lasting * np.eye(2)
        added = np.repeat([0, _DRIFT_RAD**2 * way_m, _STAND_RAD**2 * (1 - lasting**2), _CURVE_WALK**2 * way_m], 2)
        self._state = carry @ self._state
        self._covariance = carry @ self._covariance @ carry.T + np.diag(added)

    def _observe(self, lean: Floats, variance: float) -> None:
        shared = self._covariance @ _SEEN.T
        gain = shared @ np.linalg.inv(_SEEN @ shared + variance * np.eye(2))
        self._state += gain @ (lean - _SEEN @ self._state)
        self._covariance -= gain @ shared.T
