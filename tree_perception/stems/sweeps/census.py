"""How many of the stem-like structures along the path gave no tree."""

import math
from typing import NamedTuple

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.stems.sweeps.existence import LISTED, confidences, stem_like
from tree_perception.stems.sweeps.followed import FollowedStems
from tree_perception.stems.sweeps.overlaps import clear_of, overlapping

WITHIN_M = 15.0  # of the path. Further off, most stems have too few returns anyway
_LEFT_BEHIND_M = 40.0  # beyond which odometry follows no stem
_SAME_M = 0.5  # between two tries at one structure


class Count(NamedTuple):
    """Of stem-like structures."""

    found: int = 0
    missed: int = 0

    @property
    def missed_share(self) -> float:
        """Those that gave no tree, for each that gave one."""
        return self.missed / max(self.found, 1)


class Census:
    """Odometry may begin and drop a doubtful stem several times, so structures are told apart by their places."""

    def __init__(self) -> None:
        self._stems: dict[int, tuple[float, float, bool]] = {}  # by key: x and y in odom, and whether it is a tree
        self._left_behind = Count()

    def add(self, stems: FollowedStems, position: Floats) -> None:
        """Take the stems that are followed while the sensor is at `position`."""
        places, listed = stems.at_breast().centres[:, :2], confidences(stems) >= LISTED
        near = (np.hypot(*(places - position[:2]).T) < WITHIN_M) | np.isin(stems.keys, list(self._stems))
        counted = near & (listed | stem_like(stems))
        for key in stems.keys[near & ~counted].tolist():
            self._stems.pop(key, None)
        rows = zip(*places[counted].T.tolist(), listed[counted].tolist(), strict=True)
        self._stems.update(zip(stems.keys[counted].tolist(), rows, strict=True))

        x, y = position[:2].tolist()
        far = [key for key, (at_x, at_y, _) in self._stems.items() if math.hypot(at_x - x, at_y - y) > _LEFT_BEHIND_M]
        if far:
            before = self.count()
            self._stems = {key: stem for key, stem in self._stems.items() if key not in far}
            self._left_behind = Count(*np.subtract(before, self._count_near()).tolist())

    def count(self) -> Count:
        """Of the whole drive."""
        return Count(*np.add(self._left_behind, self._count_near()).tolist())

    def _count_near(self) -> Count:
        rows = np.array(list(self._stems.values()), float).reshape(-1, 3)
        trees, others = rows[rows[:, 2] > 0, :2], rows[rows[:, 2] == 0, :2]
        others = others[clear_of(others, trees, np.full(len(trees), _SAME_M))]
        return Count(_distinct(trees, _SAME_M / 5), _distinct(others, _SAME_M))


def _distinct(places: Floats, within_m: float) -> int:
    repeated = np.bincount(np.max(overlapping(places, np.full(len(places), within_m / 2)), axis=0))
    return len(places) - int(np.count_nonzero(repeated))
