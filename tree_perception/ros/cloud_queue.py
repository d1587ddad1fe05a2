"""The clouds that wait to be tracked. One that has waited long gives way to its lidar's next."""

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from tree_perception.ros.subscription import read_stamp_s

QUIET_S = 0.3  # longer than the time between scans
SAME_SWEEP_S = 0.04  # between two stamps: no lidar turns so fast
PATIENCE_S, MOST_WAITING = 0.125, 3  # so that a fast lidar loses no scan to one long step


@dataclass(frozen=True, eq=False)
class Arrival:
    """A serialised cloud, and when it came."""

    data: bytes
    monotonic_s: float
    ros_ns: int
    lidar: int


class CloudQueue:
    """Any thread may `put`, and one takes. `in_pieces` says whether a lidar sends each sweep in several clouds."""

    def __init__(self, in_pieces: Callable[[int], bool]) -> None:
        self._in_pieces, self._wake = in_pieces, threading.Condition()
        self._waiting: deque[Arrival] = deque()
        self.closed = False

    @property
    def finished(self) -> bool:
        """Whether it is closed, and all has been taken."""
        return self.closed and not self._waiting

    def put(self, arrival: Arrival) -> int:
        """Returns how many older clouds it has pushed out."""
        with self._wake:
            older = [old for old in reversed(self._waiting) if old.lidar == arrival.lidar]
            outdated = [old for behind, old in enumerate(older, 1) if self._outdates(arrival, old, behind)]
            for old in outdated:
                self._waiting.remove(old)
            self._waiting.append(arrival)
            self._wake.notify()
        return len(outdated)

    def take(self, timeout_s: float | None) -> Arrival | None:
        """The oldest; None if none comes in time, or the queue is closed."""
        with self._wake:
            self._wake.wait_for(lambda: self._waiting or self.closed, timeout_s)
            return self._waiting.popleft() if self._waiting else None

    def is_overtaken(self, arrival: Arrival) -> bool:
        """Whether a later sweep of its lidar is waiting."""
        with self._wake:
            return any(other.lidar == arrival.lidar and not self._together(other, arrival) for other in self._waiting)

    def close(self) -> None:
        """Let `take` wait no more."""
        with self._wake:
            self.closed = True
            self._wake.notify()

    def _outdates(self, newer: Arrival, older: Arrival, behind: int) -> bool:
        waited_s = newer.monotonic_s - older.monotonic_s
        if self._together(newer, older):
            return waited_s > QUIET_S
        return waited_s > PATIENCE_S or behind >= MOST_WAITING

    def _together(self, newer: Arrival, older: Arrival) -> bool:
        """A part of a sweep, or its second returns, must not push out the rest of it."""
        apart_s = abs(read_stamp_s(newer.data) - read_stamp_s(older.data))
        return self._in_pieces(newer.lidar) or apart_s < SAME_SWEEP_S
