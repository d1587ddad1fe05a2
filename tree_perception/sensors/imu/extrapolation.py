"""The pose between two scans: the last one's, carried on by each sample of the IMU."""

import numpy as np

from tree_perception.core.motion import Motion, carried, widened
from tree_perception.core.readings import ImuSample
from tree_perception.sensors.imu.samples import ImuSamples
from tree_perception.sensors.imu.strapdown import ImuState, at_end, course

_LONGEST_S = 1.0  # after the last scan
_VELOCITY_M_S, _SPIN_RAD_S = 0.02, 0.005  # how far off a filter that the lidar holds has them


class Extrapolation:
    """It has its own samples, so another thread than the front end's may own it."""

    def __init__(self) -> None:
        self._samples = ImuSamples()
        self._start: ImuState | None = None
        self._state: ImuState | None = None

    def add(self, sample: ImuSample) -> None:
        """Take each sample."""
        self._samples.add(sample)

    def main_lidar(self, start: ImuState, sample: ImuSample) -> Motion | None:
        """At the sample just added, with the covariance that has been added since `start`. None if that is too old."""
        if self._state is None or start is not self._start:
            self._samples.judge()
            self._start = self._state = start
        time_s, state = sample.stamp_ns / 1e9, self._state
        span_s, age_s = time_s - state.time_s, time_s - start.time_s
        if not (span_s > 0 and age_s < _LONGEST_S and time_s == self._samples.latest_s):
            return None
        if (rows := self._samples.covering(state.time_s, 0, span_s)) is None or np.isnan(rows).any():
            return None
        self._state = state = at_end(state, course(state, rows, span_s), span_s)
        spin = state.rotation @ (sample.angular_velocity - state.rate_bias)
        imu = Motion(state.rotation, state.position, state.velocity, spin)
        imu = widened(imu, _VELOCITY_M_S * age_s, _SPIN_RAD_S * age_s, _VELOCITY_M_S, _SPIN_RAD_S)
        return carried(imu, state.imu_from_main)
