"""An error-state Kalman filter: the IMU predicts, and each registered sweep corrects.

It estimates the IMU's biases, its mount, its clock's offset and the direction of gravity along with the motion. And
it estimates how fast odom pitches as the machine drives: ground that is seen at a slant lies a little high, so lidar
odometry curves steadily, which would otherwise pass for a bias of the gyroscope.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import UP, cross_matrix, inverse, rotation_from_vector, transform
from tree_perception.core.motion import Motion
from tree_perception.core.readings import GRAVITY_M_S2
from tree_perception.sensors.imu.samples import Noise
from tree_perception.sensors.imu.strapdown import ImuState, at_end, course

# The errors. Turns are about the axes of odom, but the mount's is about the IMU's own.
POSITION, TURN, VELOCITY, RATE_BIAS, FORCE_BIAS, GRAVITY, MOUNT_TURN, LEVER = (slice(k, k + 3) for k in range(0, 24, 3))
CLOCK, CURVE, SIZE = 24, 25, 26

_RATE_BIAS = 0.02  # rad/s, at switch-on
_LEVEL_RAD, _GRAVITY_M_S2 = math.radians(3), 0.05  # how level odom is, and how gravity's size varies
_CLOCK_S = 0.01
_RATE_BIAS_WALK, _FORCE_BIAS_WALK, _CLOCK_WALK = 2e-5, 1e-4, 2e-5  # in each root second
_SCALE_ERROR = 0.002  # of a gyroscope, as a share of each step's turn
_DRIFT_M, _DRIFT_RAD = 0.001, 0.0001  # of odom, in each root metre
_CURVE_RAD_M, _CURVE_WALK = 1e-4, 3e-6  # at first, and its change in each root metre
_EYE = np.eye(3)


@dataclass(frozen=True)
class Estimate:
    """A state and the covariance of its errors."""

    state: ImuState
    covariance: Floats  # (SIZE, SIZE)
    curve_rad_m: float = 0.0  # by which odom pitches nose down

    @property
    def proven_curve_rad_m(self) -> float:
        """That curve once it is twice its deviation, and until then 0: a first guess would only bend the path."""
        return self.curve_rad_m if self.curve_rad_m**2 > 4 * self.covariance[CURVE, CURVE] else 0.0

    def advanced(self, samples: Floats, span_s: float, noise: Noise) -> "Estimate":
        """`span_s` later, or a little earlier. The stamps of `samples` are measured from the state's time."""
        before, way = self.state, course(self.state, samples, span_s)
        after, rotation = at_end(before, way, span_s), way.rotations.mean(axis=0)
        shift = after.position - before.position
        gained = cross_matrix(after.velocity - before.velocity - before.gravity * span_s)
        carry = np.eye(SIZE)
        carry[TURN, RATE_BIAS] = carry[VELOCITY, FORCE_BIAS] = -span_s * rotation
        carry[VELOCITY, TURN], carry[VELOCITY, GRAVITY] = -gained, span_s * _EYE
        carry[VELOCITY, RATE_BIAS] = span_s / 2 * gained @ rotation
        carry[POSITION, 3:] = span_s / 2 * carry[VELOCITY, 3:]
        carry[POSITION, VELOCITY] = span_s * _EYE
        pitch = np.array([-shift[1], shift[0], 0.0])
        carry[TURN, CURVE], carry[GRAVITY, CURVE] = pitch, cross_matrix(pitch) @ before.gravity
        covariance = carry @ self.covariance @ carry.T

        time_s, way_m = abs(span_s), math.hypot(*shift)
        turned = max(3 - float(np.vdot(before.rotation, after.rotation)), 0.0)  # the angle, squared
        added = [
            noise.force**2 * time_s**3 / 3 + _DRIFT_M**2 * way_m,
            noise.rate**2 * time_s + _SCALE_ERROR**2 * turned,
            noise.force**2 * time_s,
            _RATE_BIAS_WALK**2 * time_s,
            _FORCE_BIAS_WALK**2 * time_s,
        ]
        walks = [_CLOCK_WALK**2 * time_s, _CURVE_WALK**2 * way_m]
        covariance += np.diag(np.concatenate([np.repeat(added, 3), np.zeros(9), walks]))
        drift = np.zeros((SIZE, 3))  # as odom drifts, gravity turns in it along with the IMU
        drift[TURN], drift[GRAVITY] = _EYE, -cross_matrix(before.gravity)
        estimate = Estimate(after, covariance + _DRIFT_RAD**2 * way_m * drift @ drift.T, self.curve_rad_m)
        return estimate.turned(rotation_from_vector(self.curve_rad_m * pitch))

    def slopes(self, lidar: Motion, main_from_lidar: Floats) -> Floats:
        """(12, SIZE): how the motion of a lidar changes with the errors."""
        state, slopes = self.state, np.zeros((12, SIZE))
        arm, spin = cross_matrix(lidar.position - state.position), cross_matrix(lidar.spin)
        from_main = cross_matrix(state.imu_from_main[:3, :3] @ main_from_lidar[:3, 3])
        slopes[:3, TURN], slopes[:3, LEVER], slopes[:3, MOUNT_TURN] = -arm, state.rotation, -state.rotation @ from_main
        slopes[6:9] = spin @ slopes[:3]
        slopes[:3, POSITION] = slopes[3:6, TURN] = slopes[6:9, VELOCITY] = _EYE
        slopes[3:6, MOUNT_TURN] = state.rotation
        slopes[6:9, RATE_BIAS] = arm @ state.rotation
        slopes[9:, RATE_BIAS], slopes[9:, TURN] = -state.rotation, -spin
        slopes[:3, CLOCK], slopes[3:6, CLOCK] = lidar.velocity, lidar.spin
        return slopes

    def corrected(self, slopes: Floats, miss: Floats, noise: Floats) -> tuple["Estimate", Floats, float]:
        """After a measurement that lies `miss` from what was expected; the step; and the miss in squared deviations."""
        shared = self.covariance @ slopes.T
        weight = np.linalg.inv(slopes @ shared + noise)
        gain = shared @ weight
        kept = np.eye(SIZE) - gain @ slopes
        covariance, step = kept @ self.covariance @ kept.T + gain @ noise @ gain.T, gain @ miss
        curve_rad_m = self.curve_rad_m + float(step[CURVE])
        return (
            Estimate(_stepped(self.state, step), (covariance + covariance.T) / 2, curve_rad_m),
            step,
            float(miss @ weight @ miss),
        )

    def placed(self, lidar: Motion, main_from_lidar: Floats, time_s: float) -> "Estimate":
        """At a lidar's motion and time, with what is known of the IMU itself and of gravity kept."""
        pose = lidar.pose() @ inverse(self.state.imu_from_main @ main_from_lidar)
        velocity = lidar.velocity + cross_matrix(lidar.spin) @ (pose[:3, 3] - lidar.position)
        time_s += self.state.clock_offset_s
        state = replace(self.state, time_s=time_s, rotation=pose[:3, :3], position=pose[:3, 3], velocity=velocity)
        unplaced = replace(
            self, state=state, covariance=_forgotten(self.covariance, slice(0, 9), np.repeat([3.0, 1.0, 10.0], 3))
        )
        return unplaced.corrected(unplaced.slopes(lidar, main_from_lidar)[:9], np.zeros(9), lidar.covariance[:9, :9])[0]

    def turned(self, turn: Floats) -> "Estimate":
        """After odom has turned a little about the sensor."""
        state = self.state
        rotation, velocity, gravity = turn @ state.rotation, turn @ state.velocity, turn @ state.gravity
        return replace(self, state=replace(state, rotation=rotation, velocity=velocity, gravity=gravity))

    def unlevelled(self) -> "Estimate":
        """For an odom that has begun anew."""
        sigmas = np.array([GRAVITY_M_S2 * _LEVEL_RAD, GRAVITY_M_S2 * _LEVEL_RAD, _GRAVITY_M_S2])
        state = replace(self.state, gravity=-GRAVITY_M_S2 * UP)
        return replace(self, state=state, covariance=_forgotten(self.covariance, GRAVITY, sigmas))


def first_estimate(
    main_from_imu: Floats, clock_offset_s: float, force_bias_m_s2: float, mount_m: float, mount_rad: float
) -> Estimate:
    """An estimate that has yet to be `placed`. The last three are deviations."""
    zero = np.zeros(3)
    state = ImuState(0.0, _EYE, zero, zero, zero, zero, zero, inverse(main_from_imu), clock_offset_s)
    sigmas = np.append(
        np.repeat([0, 0, 0, _RATE_BIAS, force_bias_m_s2, 0, mount_rad, mount_m], 3), [_CLOCK_S, _CURVE_RAD_M]
    )
    return Estimate(state, np.diag(sigmas**2)).unlevelled()


def _forgotten(covariance: Floats, part: slice, sigmas: Floats) -> Floats:
    covariance = covariance.copy()
    covariance[part], covariance[:, part] = 0, 0
    covariance[part, part] = np.diag(sigmas**2)
    return covariance


def _stepped(state: ImuState, step: Floats) -> ImuState:
    mount = state.imu_from_main
    return ImuState(
        state.time_s,
        rotation_from_vector(step[TURN]) @ state.rotation,
        state.position + step[POSITION],
        state.velocity + step[VELOCITY],
        state.rate_bias + step[RATE_BIAS],
        state.force_bias + step[FORCE_BIAS],
        state.gravity + step[GRAVITY],
        transform(rotation_from_vector(step[MOUNT_TURN]) @ mount[:3, :3], mount[:3, 3] + step[LEVER]),
        state.clock_offset_s + float(step[CLOCK]),
    )
