"""The tree of frames over the last ten seconds, kept as tf2 keeps it, for where there is no tf2."""

import bisect
import threading
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry import poses
from tree_perception.topics import messages
from tree_perception.topics.types import TransformStamped

HISTORY_NS = 10 * 10**9


class Stamped(NamedTuple):
    """A 4 x 4 transform, and when it held."""

    stamp_ns: int
    matrix: Floats


class FrameTree:
    """For any thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._parents: dict[str, str] = {}
        self._fixed: dict[str, Floats] = {}
        self._moving: dict[str, list[Stamped]] = {}

    def add(self, link: TransformStamped, static: bool) -> None:
        """One that is not a rigid transform is ignored. A static link replaces a moving one, and the reverse."""
        q, t, child = link.transform.rotation, link.transform.translation, link.child_frame_id.lstrip("/")
        quaternion, place = np.array([q.x, q.y, q.z, q.w]), np.array([t.x, t.y, t.z])
        if not (np.isfinite(place).all() and abs(quaternion @ quaternion - 1) < 0.01):
            return
        matrix = poses.transform(poses.rotation_from_quaternion(quaternion), place)
        with self._lock:
            self._parents[child] = link.header.frame_id.lstrip("/")
            if static:
                self._fixed[child] = matrix
                self._moving.pop(child, None)
                return
            self._fixed.pop(child, None)
            history = self._moving.setdefault(child, [])
            bisect.insort(history, Stamped(messages.nanoseconds(link.header.stamp), matrix), key=itemgetter(0))
            del history[: bisect.bisect_left(history, history[-1].stamp_ns - HISTORY_NS, key=itemgetter(0))]

    def clear(self) -> None:
        """Forget the links that move."""
        with self._lock:
            self._moving.clear()

    def lookup(self, target: str, source: str, stamp_ns: int) -> Stamped | None:
        """`target_from_source` at a stamp; at the latest that all links share if that is zero. None if not known."""
        with self._lock:
            down, up = self._lineage(target), self._lineage(source)
            if down[-1] != up[-1]:
                return None
            down, up = [frame for frame in down if frame not in up], [frame for frame in up if frame not in down]
            histories = [self._moving.get(frame, []) for frame in down + up if frame not in self._fixed]
            if not all(histories):
                return None
            stamp_ns = stamp_ns or min((history[-1].stamp_ns for history in histories), default=0)
            if not all(history[0].stamp_ns <= stamp_ns <= history[-1].stamp_ns for history in histories):
                return None
            return Stamped(stamp_ns, poses.inverse(self._compose(down, stamp_ns)) @ self._compose(up, stamp_ns))

    def _lineage(self, frame: str) -> list[str]:
        lineage = [frame]
        while (parent := self._parents.get(lineage[-1])) is not None and parent not in lineage:
            lineage.append(parent)
        return lineage

    def _compose(self, lineage: list[str], stamp_ns: int) -> Floats:
        matrix: Floats = np.eye(4)
        for frame in lineage:
            matrix = (self._fixed[frame] if frame in self._fixed else self._interpolate(frame, stamp_ns)) @ matrix
        return matrix

    def _interpolate(self, frame: str, stamp_ns: int) -> Floats:
        history = self._moving[frame]
        index = bisect.bisect_left(history, stamp_ns, key=itemgetter(0))
        (before_ns, before), (after_ns, after) = history[max(index - 1, 0)], history[index]
        return poses.blend(before, after, (stamp_ns - before_ns) / max(after_ns - before_ns, 1))
