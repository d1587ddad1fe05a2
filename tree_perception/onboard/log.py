"""How a drive went: the state at each scan, what went wrong, and where the time was spent."""

import math
import time
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from tree_perception.core.readings import SensorStatus
from tree_perception.core.records import Health
from tree_perception.core.timeline import longest_step_s
from tree_perception.harvest.stand_figures import Odometer
from tree_perception.onboard.updates import PoseUpdate

_NAMED_SPELLS = 3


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


class _Spells(NamedTuple):
    """The scans at which something was wrong. A spell is a run of them."""

    places: tuple[str, ...] = ()  # at which the first spells began
    spells: int = 0
    scans: int = 0
    last_scan: int = -2

    def with_scan(self, scan: int, place: str) -> "_Spells":
        if scan == self.last_scan + 1:
            return self._replace(scans=self.scans + 1, last_scan=scan)
        return _Spells((*self.places, place)[:_NAMED_SPELLS], self.spells + 1, self.scans + 1, scan)

    def when(self) -> str:
        more = f"; and {self.spells - len(self.places)} more times" if self.spells > len(self.places) else ""
        return f"It began {'; '.join(self.places)}{more}."


class DriveLog(StageTimes):
    """A few bytes a scan."""

    def __init__(self) -> None:
        super().__init__()
        self._figures, self._states = array("d"), list[str]()
        self._reasons, self._sensor_problems = defaultdict[str, _Spells](_Spells), defaultdict[str, _Spells](_Spells)
        self._gaps, self._gaps_s, self._period_s = _Spells(), 0.0, math.inf
        self._odometer = Odometer()
        self.keyframes, self.sensors = 0, list[SensorStatus]()
        self.moving_things = self.clock_settings = 0
        self.clouds: dict[int, list[str]] = {}  # by lidar: what its driver had done to them

    def add(self, update: PoseUpdate, time_s: float) -> None:
        """Note the outcome of a scan."""
        sigma_m = math.nan if update.covariance is None else math.sqrt(update.covariance.diagonal()[:3].max())
        if self._states and (step_s := time_s - self._figures[-3]) > 0:
            if step_s > longest_step_s(self._period_s):
                self._gaps, self._gaps_s = self._with_this_scan(self._gaps), self._gaps_s + step_s
            self._period_s = step_s
        self._figures.extend([time_s, update.stems_in_use, sigma_m])
        self._states.append(update.state)
        if update.odom_from_sensor is not None:
            self._odometer.move_to(update.odom_from_sensor[:3, 3].tolist())
        if update.reason:
            self._reasons[update.reason] = self._with_this_scan(self._reasons[update.reason])

    def add_sensors(self, statuses: list[SensorStatus]) -> None:
        """Note how the other sensors are doing now."""
        self.sensors = statuses
        for problem in {status.problem for status in statuses if status.problem}:
            self._sensor_problems[problem] = self._with_this_scan(self._sensor_problems[problem])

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
        """Each reason for which scans were not simply tracked, and what was wrong with the sensors: when, and where."""
        reasons = [
            f"{spells.scans} of {len(self._states)} scans: {_sentence(reason)} {spells.when()}"
            for of_kind in (self._reasons, self._sensor_problems)
            for reason, spells in sorted(of_kind.items(), key=lambda item: -item[1].scans)
        ]
        if self._gaps.scans:
            reasons.append(f"No scans came for {self._gaps_s:.1f} s in all. {self._gaps.when()}")
        advice = [status.advice for status in self.sensors if status.advice]
        if self.clock_settings:
            advice.append(
                f"The lidar's clock was set back {self.clock_settings} times, or the recording began again. From "
                "there, the times of the path and the fellings go on from the last stamp, and are not the scans' own."
            )
        advice += [text for texts in self.clouds.values() for text in texts if text not in self._reasons]
        return [*reasons, *advice]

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

    def _with_this_scan(self, spells: _Spells) -> _Spells:
        place = f"at {self._figures[-3] - self._figures[0]:.1f} s, {self._odometer.length_m:.0f} m along the path"
        return spells.with_scan(len(self._states), place)


def _sentence(text: str) -> str:
    return text if text.endswith((".", "?")) else f"{text}."
