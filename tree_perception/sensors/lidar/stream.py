"""One lidar's clouds as they were sent in, whole and timed sweeps out: the same in a node and for a recording."""

import re
from collections.abc import Sequence

from tree_perception.core.records import Scan
from tree_perception.sensors.lidar.frames import FrameWatch
from tree_perception.sensors.lidar.parts import SweepJoiner
from tree_perception.sensors.lidar.timing import ScanTimer
from tree_perception.settings.input import InputSettings

DEFAULT_SWEEP_S = 0.1


class SweepStream:
    """Use one for each topic. `look_ahead` is for recordings, where holding a cloud back delays nobody."""

    def __init__(self, settings: InputSettings, topic: str = "", look_ahead: bool = False, by_rings: bool = True):
        self.frames = FrameWatch(settings.frame)
        self._told: set[str] = set()
        self._timer = ScanTimer(settings, by_rings, topic)
        self._joiner = SweepJoiner(settings.sweep_s or DEFAULT_SWEEP_S, look_ahead)

    def add(self, cloud: Scan) -> list[Scan]:
        """The sweeps that are complete with this cloud: as a rule, one."""
        if not self.frames.admits(cloud):
            return []
        return list(map(self._whole, self._joiner.add(self._timer.mended(cloud))))

    def new_warnings(self, further: Sequence[str] = ()) -> list[str]:
        """Each kind of warning once, for a log: its own, and `further` ones about the same clouds."""
        kinds = {re.sub(r"[\d,.-]", "", warning): warning for warning in (*self.warnings, *further)}
        new, self._told = [kinds[kind] for kind in kinds if kind not in self._told], self._told | set(kinds)
        return new

    def finish(self) -> list[Scan]:
        """What is still held back when the clouds end."""
        return list(map(self._whole, self._joiner.finish()))

    @property
    def in_pieces(self) -> bool:
        """Whether several clouds come for each sweep, so that a newer one does not outdate the one before it."""
        return bool(self._joiner.joined or self._joiner.second_returns or self.frames.others)

    @property
    def warnings(self) -> list[str]:
        """What was odd about the clouds so far."""
        warnings = self.frames.warnings + self._timer.warnings
        if count := self._joiner.joined:
            warnings.append(f"{count:,} clouds were parts of a sweep, and were joined into sweeps of input.sweep_s.")
        if count := self._joiner.second_returns:
            warnings.append(f"Left out {count:,} clouds of second returns, which share a larger cloud's stamp.")
        return warnings

    def _whole(self, sweep: Scan) -> Scan:
        self.frames.note(sweep)
        return self._timer.estimated(sweep)
