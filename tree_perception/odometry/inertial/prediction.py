"""What the IMU expects of a sweep, and what the registered sweep then says of the IMU."""

from dataclasses import dataclass, replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.motion import Motion, widened
from tree_perception.odometry.inertial.filter import Estimate
from tree_perception.odometry.records import BETWEEN_LIDARS
from tree_perception.odometry.surface_tracker import SurfaceTracker
from tree_perception.sensors.imu.deskew import deskew, half_sweep_s
from tree_perception.sensors.imu.samples import ImuSamples, Noise
from tree_perception.sensors.lidar.sweep import Returns

# The registration is left this free, in m, rad, m/s and rad/s, so that it can contradict the IMU.
_FREE = (0.03, 0.01, 0.005, 0.001)
_MAP_ERROR = (0.0005, 0.00005)  # m and rad of a registered pose, which its returns do not show
_WALLS_ERROR = (0.01, 0.001)  # likewise among walls, of which few face each way and some are vehicles
_FIRST_SHIFT_M, _FIRST_VELOCITY_M_S = 0.3, 0.05
_LONGEST_S = 2.0


@dataclass(frozen=True)
class Prediction:
    """A sweep deskewed by the IMU, with a prior for its registration."""

    returns: Returns
    prior: Motion
    to_stamp: Floats  # as in `Deskewed`
    estimate: Estimate  # in the middle of the sweep
    slopes: Floats  # (12, SIZE) of the motion

    def corrected(self, registered: Motion, on_walls: bool) -> tuple[Estimate, Motion, float]:
        """The estimate and the lidar's motion after the registration, and the squared deviations between the two."""
        # The prior is taken out again, so that the filter hears what the returns alone say.
        both = np.linalg.inv(registered.covariance[:6, :6])
        sizes, axes = np.linalg.eigh(both - np.linalg.inv(self.prior.covariance[:6, :6]))
        noise = (axes / np.maximum(sizes, 1.0)) @ axes.T
        miss = noise @ both @ registered.minus(self.prior)[:6]
        map_error = np.repeat(_WALLS_ERROR if on_walls else _MAP_ERROR, 3)
        noise += np.diag((np.maximum(BETWEEN_LIDARS, map_error) if self.returns.lidar else map_error) ** 2)
        estimate, step, surprise = self.estimate.corrected(self.slopes[:6], miss, noise)
        covariance = self.slopes @ estimate.covariance @ self.slopes.T
        motion = replace(self.prior.stepped(self.slopes @ step), covariance=covariance)
        return estimate, widened(motion, *_MAP_ERROR, *_FREE[2:]), surprise


def predict(
    estimate: Estimate, samples: ImuSamples, noise: Noise, returns: Returns, time_s: float, main_from_lidar: Floats
) -> Prediction | None:
    """For the sweep whose middle is at `time_s`. None if the samples do not reach there."""
    state, half_s = estimate.state, half_sweep_s(returns)
    span_s = time_s + state.clock_offset_s - state.time_s
    rows = samples.covering(state.time_s, max(half_s - span_s, 0), max(span_s + half_s, 0))
    if rows is None or abs(span_s) > _LONGEST_S:
        return None
    estimate = estimate.advanced(rows, span_s, noise)
    rows[:, 0] -= span_s
    sweep = deskew(returns, estimate.state, state.imu_from_main @ main_from_lidar, rows, half_s)
    slopes = estimate.slopes(sweep.motion, main_from_lidar)
    prior = widened(replace(sweep.motion, covariance=slopes @ estimate.covariance @ slopes.T), *_FREE)
    return Prediction(sweep.returns, prior, sweep.to_stamp, estimate, slopes)


def first_sweep(
    estimate: Estimate, samples: ImuSamples, noise: Noise, tracker: SurfaceTracker,
    second: Returns, time_s: float, after_s: float, main_from_lidar: Floats,
) -> tuple[Estimate, Floats] | None:  # fmt: skip
    """Deskew the scan that `tracker` began with. Returns the estimate there, and the pose at that scan's stamp.

    The IMU knows all of the motion but the first velocity. Whatever that is, it skews both sweeps alike, and shows
    as the shift between them.
    """
    assert tracker.first is not None
    returns, start = tracker.first
    still = estimate.placed(start, main_from_lidar, time_s - after_s)
    first = predict(still, samples, noise, returns, time_s - after_s, main_from_lidar)
    if not (first and (following := predict(still, samples, noise, second, time_s, main_from_lidar))):
        return None
    tracker.begin_again(first.returns, first.prior)
    unknown = widened(replace(following.prior, covariance=np.zeros((12, 12))), _FIRST_SHIFT_M, *_FREE[1:])
    aligned = tracker.align_stem_lines(following.returns, widened(unknown, 0, 0, _FIRST_VELOCITY_M_S, 0.01))
    if (fit := tracker.fit(aligned)) is None:
        return None
    velocity = first.prior.velocity + (fit.motion.position - unknown.position) / after_s
    covariance = start.covariance.copy()
    covariance[6:9, 6:9] = _FIRST_VELOCITY_M_S**2 * np.eye(3)
    moving = replace(first.prior, velocity=velocity, covariance=covariance)
    tracker.begin_again(first.returns, moving)
    estimate = estimate.placed(moving, main_from_lidar, time_s - after_s)
    first = predict(estimate, samples, noise, returns, time_s - after_s, main_from_lidar) or first
    return estimate, moving.pose() @ first.to_stamp
