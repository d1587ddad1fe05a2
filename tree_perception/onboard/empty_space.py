"""Where the sweeps of a drive saw empty space. An earlier or later return from there was on something that moved."""

import tempfile
import weakref
from collections import deque
from collections.abc import Iterable

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.motion import Motion
from tree_perception.core.pace import Pace
from tree_perception.harvest.moving.free_space import RangeImage, free_in, range_image
from tree_perception.mapping.keyframe import Keyframe
from tree_perception.sensors.lidar.sweep import Returns

_PACE = 0.5, 20.0, 1.0  # one view is taken for so many metres, degrees or seconds
_EARLIER, _LATER, _LATER_STRIDE = 24, 64, 2  # views that a return is held against: some 25 m before it, and 60 m after
_LEAST_VOTES = 2  # of those views, that must have seen its place empty


class EmptySpace:
    """Of the stretches of one drive, each in its own odom. The views wait in a temporary file, so memory stays flat."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - closed with this object
        weakref.finalize(self, self._file.close)
        self._starts: list[int] = []  # of the views in the file
        self._recent: deque[RangeImage] = deque(maxlen=_EARLIER)
        self._pace = Pace(*_PACE)

    def __len__(self) -> int:
        return len(self._starts)

    def begin_stretch(self) -> None:
        """Odometry has started afresh."""
        self._recent.clear()

    def add(self, keyframe: Keyframe) -> None:
        """Take its view, if one is due."""
        if keyframe.view and self._pace.due(keyframe.pose.motion, keyframe.time_s):
            sweep = keyframe.view.sweep
            self._recent.append(
                view := range_image(Returns(sweep.points, 0.0), 1, Motion(np.eye(3), sweep.position), 0)
            )
            self._starts.append(self._file.seek(0, 2))
            np.save(self._file, view.position)
            np.save(self._file, view.free)

    def was_empty(self, places: Floats) -> Mask:
        """Which of `places` (n, 3) in odom the latest views saw empty, as those of a crane or a falling tree."""
        return _outvoted(self._recent, places)

    def became_empty(self, places: Floats, first: int, end: int) -> Mask:
        """Likewise by the views from number `first` on, as where someone stood. Their stretch ends before `end`."""
        return _outvoted(map(self._load, self._starts[first : min(first + _LATER, end) : _LATER_STRIDE]), places)

    def _load(self, start: int) -> RangeImage:
        self._file.seek(start)
        position, free = np.load(self._file), np.load(self._file)
        return RangeImage(position, np.zeros((0, 3)), free[:0], free[:0], free)


def _outvoted(views: Iterable[RangeImage], places: Floats) -> Mask:
    votes, places = np.zeros(len(places), np.uint8), places.astype(np.float32)
    for view in views:
        votes += free_in(view, places)
    return votes >= _LEAST_VOTES
