"""How a drive went: the state at each scan, what went wrong, and where the time was spent."""

import math
import time
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any

import numpy as np

from tree_perception.core.readings import SensorStatus
from tree_perception.core.records import Health
from tree_perception.onboard.updates import PoseUpdate


class StageTimes:
    """The CPU time of each stage, for one thread."""

    def __init__(self) -> None:
        self.cpu_s: defaultdict[str, float] = defaultdict(float)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Add this thread's CPU time within the block to a stage."""
        started = time.thread_time()
        yield
        self.cpu_s[stage] += time.thread_time() - started


class DriveLog(StageTimes):
    """A few bytes a scan."""

    def __init__(self) -> None:
        super().__init__()
        self._figures, self._states = array("d"), list[str]()
        self._reasons: Counter[str] = Counter()
        self._sensor_problems: Counter[str] = Counter()
        self.keyframes, self.sensors = 0, list[SensorStatus]()
        self.moving_things = self.clock_settings = 0
        self.clouds: dict[int, list[str]] = {}  # by lidar: what its driver had done to them

    def add(self, update: PoseUpdate, time_s: float) -> None:
        """Note the outcome of a scan."""
        sigma_m = math.nan if update.covariance is None else math.sqrt(update.covariance.diagonal()[:3].max())
        self._figures.extend([time_s, update.stems_in_use, sigma_m])
        self._states.append(update.state)
        if update.reason:
            self._reasons[update.reason] += 1

    def add_sensors(self, statuses: list[SensorStatus]) -> None:
        """Note how the other sensors are doing now."""
        self.sensors = statuses
        self._sensor_problems.update(status.problem for status in statuses if status.problem)

    def copy(self) -> "DriveLog":
        """The log so far, for another thread."""
        log = DriveLog()
        log.__dict__ = {name: copy(value) for name, value in vars(self).items()}
        return log

    def health(self) -> Health:
        """One entry for each scan."""
        stamps, stems, sigmas = np.array(self._figures).reshape(-1, 3).T
        return Health(stamps, list(self._states), stems.astype(int), sigmas)

    def warnings(self) -> list[str]:
        """Each reason for which scans were not simply tracked, and what was wrong with the other sensors."""
        reasons = [*self._reasons.most_common(), *self._sensor_problems.most_common()]
        advice = [status.advice for status in self.sensors if status.advice]
        if self.clock_settings:
            advice.append(
                f"The lidar's clock was set back {self.clock_settings} times, or the recording began again. From "
                "there, the times of the path and the fellings go on from the last stamp, and are not the scans' own."
            )
        advice += [text for texts in self.clouds.values() for text in texts if text not in self._reasons]
        return [*(f"{count} of {len(self._states)} scans: {reason}" for reason, count in reasons), *advice]

    def summary(self, back_end: StageTimes) -> dict[str, Any]:
        """Counts, and the CPU time a scan of each stage."""
        scans, stages = len(self._states), self.cpu_s | back_end.cpu_s
        return {
            "scans": scans,
            "keyframes": self.keyframes,
            "moving_things": self.moving_things,
            "states": dict(Counter(self._states)),
            "cpu_ms_per_scan": {stage: round(1000 * cpu_s / max(scans, 1), 2) for stage, cpu_s in stages.items()},
        } | ({"sensors": {status.name: dict(status.figures) for status in self.sensors}} if self.sensors else {})
