"""An IMU's latest samples, in SI units, and what they show of its own noise."""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.readings import GRAVITY_M_S2, ImuSample

TIME, RATE, FORCE = 0, slice(1, 4), slice(4, 7)  # columns
LONGEST_GAP_S = 0.045  # that is bridged; so 25 Hz is the least rate
LONGEST_HOLD_S = 0.025  # for which the first or the last sample stands in for missing ones
DEGREE = math.radians(1)
_FASTEST_RAD_S = 1.5  # no cab keeps turning faster, so such rates are degrees a second. Slower ones may be too
_KEPT_S, _MOST_KEPT = 12.0, 20_000
_SET_BACK_S = 1.0  # a stamp further back than this means that the clock was set
_LARGEST = 1e4  # no rate or force, in any unit
_JUDGED = 400  # samples that show the unit and the noise
_ORDER = 8  # of the differences that hold the noise, and next to none of an engine's vibration
_LEAST_RATE_NOISE, _LEAST_FORCE_NOISE = 1e-4, 2e-3  # a driver's low-pass filter hides the real noise


@dataclass(frozen=True)
class Noise:
    """White-noise densities."""

    rate: float  # rad/s per root Hz
    force: float  # m/s² per root Hz


class ImuSamples:
    """Samples in order of time. Repeated, late and non-finite ones are dropped."""

    def __init__(self) -> None:
        self._rows, self._count = np.empty((256, 7)), 0
        self.force_unit = math.nan  # m/s² for each unit of the driver's; NaN until `judge` has seen gravity
        self.rate_unit = 1.0  # rad/s for each unit of the driver's
        self._rate_unit_is_sure = False
        self.noise = Noise(_LEAST_RATE_NOISE, _LEAST_FORCE_NOISE)

    @property
    def latest_s(self) -> float:
        """The last sample's stamp."""
        return float(self._rows[self._count - 1, TIME]) if self._count else -math.inf

    def add(self, sample: ImuSample) -> None:
        """Take the next sample."""
        time_s, values = sample.stamp_ns / 1e9, [*sample.angular_velocity.tolist(), *sample.acceleration.tolist()]
        if not math.hypot(*values) < _LARGEST or 0 <= self.latest_s - time_s < _SET_BACK_S:
            return
        if time_s < self.latest_s:
            self._count = 0
        if self._count == len(self._rows):
            kept = self._rows[self._rows[:, TIME] > time_s - _KEPT_S][-_MOST_KEPT:]
            self._rows, self._count = np.vstack([kept, np.empty((len(kept) + 256, 7))]), len(kept)
        self._rows[self._count] = (time_s, *values)
        self._count += 1

    def judge(self) -> None:
        """Find the units by the size of gravity and of the rates, and the noise by what no motion explains."""
        rows = self._rows[max(self._count - _JUDGED, 0) : self._count]
        if not len(rows):
            return
        size = float(np.median(np.linalg.norm(rows[:, FORCE], axis=1)))
        units = (unit for unit in (1.0, GRAVITY_M_S2) if 0.6 < size * unit / GRAVITY_M_S2 < 1.6)
        self.force_unit = next(units, math.nan)
        if len(rows) <= _ORDER:
            return
        if not self._rate_unit_is_sure and np.median(np.linalg.norm(rows[:, RATE], axis=1)) > _FASTEST_RAD_S:
            self.rate_unit = DEGREE
        root_period = math.sqrt((rows[-1, TIME] - rows[0, TIME]) / (len(rows) - 1))
        rough = (
            np.abs(np.diff(rows[:, 1:], _ORDER, axis=0)) * 1.4826 * root_period / math.comb(2 * _ORDER, _ORDER) ** 0.5
        )
        rate = float(np.median(rough[:, :3])) * self.rate_unit
        force = float(np.median(rough[:, 3:])) * self.force_unit
        self.noise = Noise(max(_LEAST_RATE_NOISE, rate), max(_LEAST_FORCE_NOISE, force))

    def settle_rate_unit(self, unit: float) -> None:
        """Take the unit that the lidar's turns have shown, whatever the rates' size suggests."""
        self.rate_unit, self._rate_unit_is_sure = unit, True
        self.judge()

    def around(self, time_s: float, before_s: float, after_s: float) -> Floats:
        """The samples that reach so far around a time, and with their stamps measured from it."""
        times = self._rows[: self._count, TIME]
        first, last = times.searchsorted([time_s - before_s, time_s + after_s]).tolist()
        rows = self._rows[max(first - 1, 0) : min(last + 1, self._count)].copy()
        rows[:, TIME] -= time_s
        rows[:, RATE] *= self.rate_unit
        rows[:, FORCE] *= self.force_unit
        return rows

    def covering(self, time_s: float, before_s: float, after_s: float) -> Floats | None:
        """The same, or None if they leave a gap."""
        rows = self.around(time_s, before_s, after_s)
        if len(rows) < 2 or max(rows[0, TIME] + before_s, after_s - rows[-1, TIME]) > LONGEST_HOLD_S:
            return None
        return rows if (rows[1:, TIME] - rows[:-1, TIME]).max() < LONGEST_GAP_S else None
