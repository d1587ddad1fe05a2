"""How a harvester carries its sensor along a trail: terrain, sway, shaking, stops and a slewing cab."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, sosfiltfilt
from scipy.spatial.transform import Rotation, RotationSpline

from tree_perception.core.arrays import Floats
from tree_perception.sim.world import ROD, World, primitives

STEP_S = 0.01
TICK_S = 0.001  # the step of a motion that shakes
TRAIL_POINTS = 2000
RINGING_S = 8.0  # after which a jolt has died away
MAST_M = 2.0  # from where the cab rocks up to the sensor
STOP_S = 8.0  # at each felling; the tree goes halfway through
SLEWED_STEPS = 250  # before and after the cut, the cab faces the tree
WHEELBASE_M, TRACK_M = 4.0, 2.8
SENSOR_HEIGHT_M = 3.0


@dataclass(frozen=True)
class Gait:
    """How the machine drives."""

    speed_m_s: float = 1.0
    pitch_deg: float = 0  # of the mount, nose down
    sway_deg: float = 0.4
    fellings: int = 0  # stops at which the cab slews to a tree and the crane takes it
    shake: float = 0  # 0.3 on a strip road; at 1 a wheel drops off a stump every few seconds: 2-4 degrees of rocking
    halts: int = 0  # stops as long at which nothing is felled
    arm_m: float = 0.8  # from the slewing axis to the sensor: some metres for one on the boom


@dataclass(frozen=True)
class Motion:
    """The sensor's pose in the world at even steps."""

    times_s: Floats
    positions: Floats
    rotations: Rotation
    felled_at_s: dict[int, float]  # by tree id


def move(gait: Gait, world: World, trail: Floats, length_m: float, rng: Generator) -> Motion:
    """Drive along `trail` (n, 2), whose points are evenly spaced."""
    go, stops = _throttle(int(length_m / gait.speed_m_s / STEP_S), gait.fellings + gait.halts)
    times_s = np.arange(len(go)) * STEP_S
    path = make_interp_spline(np.linspace(0, 1, len(trail)), trail)
    share = np.cumsum(go) / go.sum()
    xy, ahead = path(share), path(share, 1)
    ahead /= np.linalg.norm(ahead, axis=1)[:, None]
    left = ahead[:, ::-1] * [-1, 1]

    corners = (1, 1), (1, -1), (-1, 1), (-1, -1)
    wheels = (xy + WHEELBASE_M / 2 * front * ahead + TRACK_M / 2 * side * left for front, side in corners)
    fl, fr, rl, rr = (gaussian_filter1d(world.ground(wheel), 25) for wheel in wheels)
    tilt = np.arctan(np.c_[(rl + rr - fl - fr) / (2 * WHEELBASE_M), (fl + rl - fr - rr) / (2 * TRACK_M)])
    sway = gaussian_filter1d(rng.normal(size=tilt.shape), 15, axis=0)
    tilt += sway / sway.std() * np.radians(gait.sway_deg) * (0.3 + 0.7 * go)[:, None]
    body = Rotation.from_euler("ZYX", np.c_[np.unwrap(np.arctan2(ahead[:, 1], ahead[:, 0])), tilt])
    pivot = np.c_[xy, (fl + fr + rl + rr) / 4] + body.apply([0, 0, SENSOR_HEIGHT_M])

    slew, felled_at_s = np.zeros(len(go)), dict[int, float]()
    for step in stops[: gait.fellings]:
        offsets = world.sites() - xy[step]
        bearings, ranges = np.arctan2(offsets @ left[step], offsets @ ahead[step]), np.linalg.norm(offsets, axis=1)
        within_reach = np.flatnonzero((ranges > 4) & (ranges < 10) & (abs(bearings) < 1.1))
        if choices := [i for i in within_reach if world.trees[i].dbh_m > 0.15 and i not in felled_at_s]:
            tree = int(rng.choice(choices))
            felled_at_s[tree] = float(times_s[step])
            slew[step - SLEWED_STEPS : step + SLEWED_STEPS] = bearings[tree]
    pitch = np.full(len(go), np.radians(gait.pitch_deg))
    sensor = body * Rotation.from_euler("ZY", np.c_[gaussian_filter1d(slew, 55), pitch])
    return Motion(times_s, pivot + sensor.apply([gait.arm_m, 0, 0]), sensor, felled_at_s)


def shaken(motion: Motion, strength: float, rng: Generator) -> Motion:
    """The motion at TICK_S, with the rocking of rough ground, jolts that ring, and the engine's vibration."""
    times_s, path = np.arange(0, motion.times_s[-1], TICK_S), CubicSpline(motion.times_s, motion.positions)

    def noise(low_hz: float, high_hz: float) -> Floats:
        band = butter(2, (low_hz, high_hz), "band", fs=1 / TICK_S, output="sos")
        margin = round(2 / low_hz / TICK_S)  # where the filter settles
        values = sosfiltfilt(band, rng.normal(size=(len(times_s) + 2 * margin, 3)), axis=0)[margin:-margin]
        return values / values.std()

    turn_deg, start_s = noise(1, 4) * [0.25, 0.2, 0.08], 0.0
    while (start_s := start_s + rng.uniform(2, 5)) < times_s[-1]:
        after = slice(int(start_s / TICK_S) + 1, int((start_s + RINGING_S) / TICK_S))
        age_s = times_s[after, None] - start_s
        swing = np.sin(2 * np.pi * rng.uniform(1, 1.6) * age_s) * (1 - np.exp(-((age_s / 0.08) ** 2)))
        turn_deg[after] += np.exp(-1.5 * age_s) * swing * rng.uniform(2, 4) * rng.choice([-1, 1], 3) * [1, 0.6, 0.25]
    rolling = np.clip(np.linalg.norm(path(times_s, 1), axis=1) / 0.5, 0.15, 1)[:, None]
    rocking = Rotation.from_rotvec(strength * rolling * turn_deg, degrees=True)
    engine = Rotation.from_rotvec(strength * 0.02 * noise(15, 35), degrees=True)
    body, mast = RotationSpline(motion.times_s, motion.rotations)(times_s), np.array([0, 0, MAST_M])
    positions = path(times_s) + body.apply(rocking.apply(mast) - mast)
    return replace(motion, times_s=times_s, positions=positions, rotations=body * rocking * engine)


def through(waypoints: ArrayLike) -> tuple[Floats, float]:
    """Evenly spaced points on a smooth curve through the waypoints, and its length."""

    def distances(points: Floats) -> Floats:
        return np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))

    trail = np.asarray(waypoints, float)
    for _ in range(2):  # the first pass is even in chord length, the second in arc length
        along_m = distances(trail)
        trail = make_interp_spline(along_m, trail, k=min(3, len(trail) - 1))(np.linspace(0, along_m[-1], TRAIL_POINTS))
    return trail, float(along_m[-1])


def crane(world_from_sensor: Floats, time_s: float) -> Floats:
    """Boom, stick and an upright hanging head that looks much like a stem, ahead of the cab."""
    reach_m = 5.5 + 2 * np.sin(0.4 * time_s)
    joints = np.array([[-0.5, -1.1, -0.8], [reach_m / 2, -0.8, 1.6], [reach_m, -0.3, 0.6]])
    joints = joints @ world_from_sensor[:3, :3].T + world_from_sensor[:3, 3]
    return primitives(ROD, joints, [joints[1], joints[2], joints[2] - [0, 0, 2.6]], [0.18, 0.14, 0.25])


def _throttle(moving_steps: int, stop_count: int) -> tuple[Floats, list[int]]:
    """The share of full speed at each step, and the step in the middle of each stop."""
    legs, pause = np.array_split(np.ones(moving_steps), stop_count + 1), np.zeros(int(STOP_S / STEP_S))
    go = np.concatenate([part for leg in legs for part in (leg, pause)][:-1])
    stops = [sum(map(len, legs[: i + 1])) + i * len(pause) + len(pause) // 2 for i in range(stop_count)]
    return gaussian_filter1d(go, 40), stops
