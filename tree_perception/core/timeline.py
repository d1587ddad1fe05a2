"""The stamps of a shift as times that never run backwards, even if the lidar's clock starts again."""

import math

_SET_BACK_S = 1.0  # a stamp that is less far back is another lidar's
_STEP_S = 0.1  # that is taken to have passed when the clock was set
_GAP_S, _GAP_PERIODS = 0.75, 3


def longest_step_s(period_s: float) -> float:
    """A longer time between two scans or poses is a gap in a drive whose scans come every `period_s`."""
    return max(_GAP_S, _GAP_PERIODS * period_s)


class Timeline:
    """`time_s` is the latest stamp with `offset_s` added, which is zero until the clock has been set back."""

    def __init__(self) -> None:
        self.time_s, self._before_s, self.offset_s = -math.inf, -math.inf, 0.0

    def add(self, stamp_s: float) -> bool:
        """Take the next stamp. True if the clock has been set back."""
        time_s = stamp_s + self.offset_s
        # If the time goes on from the last but one, then it was the last that was wrong.
        was_set = time_s < self.time_s - _SET_BACK_S and not -math.inf < self._before_s < time_s
        if was_set:
            time_s = self.time_s + _STEP_S
            self.offset_s = time_s - stamp_s
        self._before_s, self.time_s = self.time_s, time_s
        return was_set
