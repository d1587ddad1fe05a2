"""When the sensor has moved, turned or waited enough for a scan to be worth more work."""

import math

import numpy as np

from tree_perception.core.motion import Motion


class Pace:
    """Due at first, and then after each `shift_m`, `turn_deg` or `period_s`."""

    def __init__(self, shift_m: float, turn_deg: float, period_s: float) -> None:
        self._shift_m, self._period_s = shift_m, period_s
        self._least_trace = 1 + 2 * math.cos(math.radians(turn_deg))
        self._last: Motion | None = None
        self._last_s = 0.0

    def due(self, motion: Motion, time_s: float) -> bool:
        """Whether this scan is one; if so, the count starts again from it."""
        if last := self._last:
            near = math.dist(motion.position, last.position) < self._shift_m
            facing = np.vdot(motion.rotation, last.rotation) > self._least_trace
            if near and facing and 0 <= time_s - self._last_s < self._period_s - 0.01:
                return False
        self._last, self._last_s = motion, time_s
        return True
