"""The machine's other sensors: an IMU, a GNSS receiver, wheel odometry and a second lidar."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.core.geometry.poses import transform
from tree_perception.core.readings import GRAVITY_M_S2, Fix, ImuSample, Mount, OutsidePose, Reading
from tree_perception.sim.lidar import FRAME, Lidar
from tree_perception.sim.motion import TICK_S, Motion

SITE = TangentPlane(61.85, 24.3, 160.0)  # where the world's origin is


@dataclass(frozen=True)
class Seat:
    """Where a sensor sits in the main lidar's frame."""

    offset_m: tuple[float, float, float] = (0, 0, 0)
    yaw_pitch_roll_deg: tuple[float, float, float] = (0, 0, 0)

    @property
    def turn(self) -> Rotation:
        """From the sensor's axes to the main lidar's."""
        return Rotation.from_euler("ZYX", self.yaw_pitch_roll_deg, degrees=True)

    def mount(self, frame_id: str) -> Mount:
        """As the machine publishes it."""
        return Mount(FRAME, frame_id, transform(self.turn.as_matrix(), np.array(self.offset_m, float)))

    def carried(self, positions: Floats, rotations: Rotation) -> tuple[Floats, Rotation]:
        """The sensor's poses, given the main lidar's."""
        return positions + rotations.apply(self.offset_m), rotations * self.turn


@dataclass(frozen=True)
class Imu:
    """A consumer IMU. Noise is the deviation of one sample, and bias that of a constant drawn for each axis."""

    seat: Seat = Seat((-0.3, 0.2, -0.4), (-90, 0, 180))
    rate_hz: float = 200
    gyro_noise: float = 0.003  # rad/s
    gyro_bias: float = 0.005
    acceleration_noise: float = 0.15  # m/s²
    acceleration_bias: float = 0.03
    late_s: float = 0.0  # of its stamps, against the lidar's clock
    in_g: bool = False  # as Livox's driver reports acceleration

    def readings(self, motion: Motion, epoch_ns: int, rng: Generator) -> list[Reading]:
        """The mount and every sample, from a motion at TICK_S."""
        ticks = round(1 / self.rate_hz / TICK_S)
        positions, rotations = self.seat.carried(motion.positions[::ticks], motion.rotations[::ticks])
        period_s = ticks * TICK_S
        rates = (rotations[:-2].inv() * rotations[2:]).as_rotvec() / (2 * period_s)
        forces = rotations[1:-1].inv().apply(np.diff(positions, 2, axis=0) / period_s**2 + [0, 0, GRAVITY_M_S2])
        rates += rng.normal(0, self.gyro_bias, 3) + rng.normal(0, self.gyro_noise, rates.shape)
        forces += rng.normal(0, self.acceleration_bias, 3) + rng.normal(0, self.acceleration_noise, forces.shape)
        forces /= GRAVITY_M_S2 if self.in_g else 1
        stamps = _stamps_ns(motion.times_s[::ticks][1:-1] + self.late_s, epoch_ns)
        return [self.seat.mount("imu"), *map(ImuSample, stamps, rates, forces)]


@dataclass(frozen=True)
class Gnss:
    """A receiver under a canopy: an error that wanders, jumps, and an outage halfway."""

    seat: Seat = Seat((-1.0, 0.5, 0.6))
    rate_hz: float = 1
    error_m: float = 1.5  # east and north; twice that in height
    wander_s: float = 9.5  # over which the error changes
    jump_m: float = 10
    jump_share: float = 0.05
    outage_s: float = 15
    claimed_m: float = 1.0  # receivers flatter themselves

    def readings(self, motion: Motion, epoch_ns: int, heading: float, rng: Generator) -> list[Reading]:
        """The mount and every fix."""
        times_s = np.arange(0.5 / self.rate_hz, motion.times_s[-1], 1 / self.rate_hz)
        rows = np.searchsorted(motion.times_s, times_s)
        antenna, _ = self.seat.carried(motion.positions[rows], motion.rotations[rows])
        kept = np.exp(-1 / (self.rate_hz * self.wander_s))
        pushes = rng.normal(size=antenna.shape)
        pushes[1:] *= np.sqrt(1 - kept**2)
        antenna += lfilter([1], [1, -kept], pushes, axis=0) * self.error_m * [1, 1, 2]
        antenna += rng.normal(0, self.jump_m, antenna.shape) * (rng.random((len(rows), 1)) < self.jump_share)
        places, since_halfway_s = on_earth(antenna, heading), times_s - times_s[-1] / 2
        places[(since_halfway_s >= 0) & (since_halfway_s < self.outage_s)] = np.nan
        stamps = _stamps_ns(motion.times_s[rows], epoch_ns)
        fixes = (Fix(stamp, a, b, c, self.claimed_m) for stamp, (a, b, c) in zip(stamps, places.tolist(), strict=True))
        return [self.seat.mount("gnss"), *fixes]


@dataclass(frozen=True)
class Wheels:
    """The machine's own odometry, which slips and veers."""

    seat: Seat = Seat((-0.8, 0, -3.0))
    rate_hz: float = 20
    slip: float = 0.03  # it reports so much more distance than was driven
    veer_deg_m: float = 0.2

    def readings(self, motion: Motion, epoch_ns: int) -> list[Reading]:
        """The mount and every pose."""
        every = slice(None, None, round(1 / self.rate_hz / motion.times_s[1]))
        positions, rotations = self.seat.carried(motion.positions[every], motion.rotations[every])
        steps = np.diff(positions, axis=0, prepend=positions[:1])
        veer = np.radians(self.veer_deg_m) * np.cumsum(np.linalg.norm(steps, axis=1))
        veered = Rotation.from_rotvec(np.outer(veer, [0, 0, 1]))
        poses = map(transform, (veered * rotations).as_matrix(), np.cumsum(veered.apply(steps), 0) * (1 + self.slip))
        return [self.seat.mount("base_link"), *map(OutsidePose, _stamps_ns(motion.times_s[every], epoch_ns), poses)]


@dataclass(frozen=True)
class SecondLidar:
    """By default it looks back, half a sweep out of step."""

    seat: Seat = Seat((-2.5, 0, -0.5), (180, 8.6, 0))
    lidar: Lidar | None = None  # None: of the same kind as the main one
    late_s: float = 0.05
    published: Seat | None = None  # the mount as the machine gives it, if that is not the true one


def on_earth(points: Floats, heading: float) -> Floats:
    """Latitude, longitude and altitude of (n, 3) points, when the world's x axis is `heading` radians left of east."""
    return SITE.to_degrees(points @ Rotation.from_rotvec([0, 0, heading]).as_matrix().T)


def _stamps_ns(times_s: Floats, epoch_ns: int) -> list[int]:
    return (epoch_ns + np.round(times_s * 1e9).astype(np.int64)).tolist()
