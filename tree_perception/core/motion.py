"""The sensor's pose and velocity, and how they are carried from one sweep to the next."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.poses import (
    blend,
    cross_matrix,
    rotation_from_vector,
    transform,
    vector_from_rotation,
)
from tree_perception.settings.drive import TrackingSettings

_JOLT_S = 0.2  # how long an acceleration typically lasts


@dataclass(frozen=True)
class Motion:
    """The sensor in the middle of a sweep. Vectors are along the axes of odom.

    The covariance, and every step, is in the order position, turn, velocity, spin.
    """

    rotation: Floats  # (3, 3)
    position: Floats = field(default_factory=lambda: np.zeros(3))
    velocity: Floats = field(default_factory=lambda: np.zeros(3))  # m/s
    spin: Floats = field(default_factory=lambda: np.zeros(3))  # rad/s
    covariance: Floats = field(default_factory=lambda: np.zeros((12, 12)))

    def pose(self, after_s: float = 0.0) -> Floats:
        """`odom_from_sensor`, a moment later or earlier."""
        rotation = rotation_from_vector(self.spin * after_s) @ self.rotation if after_s else self.rotation
        return transform(rotation, self.position + self.velocity * after_s)

    def stepped(self, step: Floats, covariance: Floats | None = None) -> "Motion":
        """The motion after a correction (12,), which may come with a new covariance."""
        rotation = rotation_from_vector(step[3:6]) @ self.rotation
        covariance = self.covariance if covariance is None else covariance
        return Motion(rotation, self.position + step[:3], self.velocity + step[6:9], self.spin + step[9:], covariance)

    def minus(self, other: "Motion") -> Floats:
        """The step (12,) that leads from `other` to this motion."""
        turn = vector_from_rotation(self.rotation @ other.rotation.T)
        return np.concatenate(
            [self.position - other.position, turn, self.velocity - other.velocity, self.spin - other.spin]
        )

    def predicted(self, after_s: float, settings: TrackingSettings) -> "Motion":
        """The motion at constant velocity, with the uncertainty that white-noise acceleration adds."""
        rates = float(settings.acceleration_m_s2), math.radians(settings.turn_acceleration_deg_s2)
        rotation = rotation_from_vector(self.spin * after_s) @ self.rotation
        covariance = _carried_on(self.covariance, float(after_s), rates)
        return Motion(rotation, self.position + self.velocity * after_s, self.velocity, self.spin, covariance)

    @cached_property
    def sigma_m(self) -> float:
        """The deviation of the position along its least certain direction."""
        return math.sqrt(max(_largest_eigenvalue(self.covariance[:3, :3].tolist()), 0.0))


def uncertain(pose: Floats, shift_m: float, turn_rad: float, like: Motion | None = None) -> Motion:
    """A motion at `pose` whose velocity is hardly known; it is that of `like`, or zero."""
    covariance = np.diag(np.repeat([shift_m, turn_rad, 1.0, 0.3], 3) ** 2)
    velocity, spin = (like.velocity, like.spin) if like else (np.zeros(3), np.zeros(3))
    return Motion(pose[:3, :3], pose[:3, 3], velocity, spin, covariance)


def pose_between(first: Motion, second: Motion, gap_s: float, after_s: float) -> Floats:
    """The pose `after_s` after `first`, given that `second` follows it by `gap_s`."""
    return blend(first.pose(after_s / 2), second.pose((after_s - gap_s) / 2), after_s / gap_s)


def fused(prior: Motion, measured: Motion) -> Motion:
    """`prior` after a Kalman update by the pose of `measured`."""
    gain = prior.covariance[:, :6] @ np.linalg.inv(prior.covariance[:6, :6] + measured.covariance[:6, :6])
    covariance = prior.covariance - gain @ prior.covariance[:6]
    return prior.stepped(gain @ measured.minus(prior)[:6], (covariance + covariance.T) / 2)


def widened(motion: Motion, shift_m: float, turn_rad: float, speed_m_s: float = 0, spin_rad_s: float = 0) -> Motion:
    """`motion` with so much more doubt along each axis."""
    added = np.diag(np.repeat([shift_m, turn_rad, speed_m_s, spin_rad_s], 3) ** 2)
    return replace(motion, covariance=motion.covariance + added)


def carried(motion: Motion, mount: Floats) -> Motion:
    """The motion of a frame whose pose in the sensor's is `mount`."""
    arm, carry = motion.rotation @ mount[:3, 3], np.eye(12)
    carry[:3, 3:6] = carry[6:9, 9:] = lever = -cross_matrix(arm)
    rotation, velocity = motion.rotation @ mount[:3, :3], motion.velocity + lever @ motion.spin
    return Motion(rotation, motion.position + arm, velocity, motion.spin, carry @ motion.covariance @ carry.T)


def _largest_eigenvalue(symmetric: list[list[float]]) -> float:
    """Of a 3 x 3 matrix, by the trigonometric solution of its cubic. Calling LAPACK takes ten times as long."""
    (a, _, _), (d, b, _), (e, f, c) = symmetric
    mean = (a + b + c) / 3
    a, b, c = a - mean, b - mean, c - mean
    spread = math.sqrt((a * a + b * b + c * c + 2 * (d * d + e * e + f * f)) / 6)
    if not (cube := spread * spread * spread):
        return mean
    determinant = a * (b * c - f * f) - d * (d * c - f * e) + e * (d * f - b * e)
    return mean + 2 * spread * math.cos(math.acos(min(max(determinant / (2 * cube), -1.0), 1.0)) / 3)


@kernel
def _carried_on(before: Floats, after_s: float, accelerations: tuple[float, float]) -> Floats:
    after = np.empty((12, 12))
    for a in range(6):
        for b in range(6):
            noise = (a == b) * accelerations[a // 3] ** 2 * _JOLT_S * abs(after_s)
            rates, mixed = before[a + 6, b + 6], before[a, b + 6] + before[a + 6, b]
            after[a, b] = before[a, b] + after_s * mixed + after_s**2 * (rates + noise / 3)
            after[a, b + 6] = after[b + 6, a] = before[a, b + 6] + after_s * (rates + noise / 2)
            after[a + 6, b + 6] = rates + noise
    return after
