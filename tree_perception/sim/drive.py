"""A harvester's drive through a simulated stand, sweep by sweep."""

import copy
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation, Slerp

from tree_perception.core.arrays import Floats
from tree_perception.core.readings import Mount, Reading
from tree_perception.core.records import BREAST_HEIGHT_M, Scan, tree_values
from tree_perception.sim.lidar import EPOCH_NS, REAR_FRAME, SWEEP_S, Sweep
from tree_perception.sim.motion import STEP_S, TRAIL_POINTS, Gait, crane, move, shaken, through
from tree_perception.sim.moving import LOGS_AFTER_S, MOST_SWAY, Wind, eased, falling, reaching_crane, walker
from tree_perception.sim.raycast import NO_PARTS, Caster, Hits
from tree_perception.sim.rig import on_earth
from tree_perception.sim.scanned import read_scanned, transplant
from tree_perception.sim.scanner import Scanner
from tree_perception.sim.scenes import DRIVES as DRIVES
from tree_perception.sim.scenes import Drive as Drive
from tree_perception.sim.seen import Seen
from tree_perception.sim.truth import EDGE_M, WANTED_DBH_M, WORK_RADIUS_M, Truth
from tree_perception.sim.wild import lean_together, rewild
from tree_perception.sim.world import ROCK, grow

WANTED_RETURNS = 300
BOULDER_RADIUS_M = 0.75
OVERLAP_TURNS = 0.05  # a closed drive runs on past its start
Moving = Callable[[float], Floats]  # the `primitives` of whatever else is about, at a time in seconds from the start


class SimulatedDrive:
    """One drive in one stand. The same `drive` and `seed` give the same sweeps."""

    def __init__(self, drive: Drive, seed: int = 1) -> None:
        self.drive, self.seed = drive, seed
        self._rng = np.random.default_rng(seed)
        self.trail, length_m = self._trail()
        low, high = self.trail.min(0) - drive.margin_m, self.trail.max(0) + drive.margin_m
        self.world = grow(drive.stand, low, high, self.trail, self._rng)
        if drive.stand.wild:
            rewild(self.world, self.trail, self._rng)
        if drive.scanned:
            transplant(self.world, self.trail, read_scanned(drive.scanned), self._rng)
        if drive.stand.shared_lean_deg:
            lean_together(self.world, drive.stand.shared_lean_deg, self._rng)
        self._caster = Caster(self.world, slack_m=MOST_SWAY * drive.wind_m)
        self._wind = Wind(self.world, self._caster.parts, drive.wind_m, self._rng) if drive.wind_m else None
        self.heading = np.random.default_rng([seed, 1]).uniform(0, 2 * np.pi)  # of the x axis, left of east
        self._set_off(length_m, EPOCH_NS)

    def again(self, waypoints: ArrayLike, gait: Gait | None = None, later_s: float = 3600) -> "SimulatedDrive":
        """Another drive in the same stand, through (n, 2) waypoints. Only the strip road, `trail`, is clear."""
        other = copy.copy(self)
        other.drive = replace(self.drive, gait=gait or self.drive.gait)
        other.seed, other._rng = self.seed + 1000, np.random.default_rng(self.seed + 1000)
        other.trail, length_m = through(waypoints)
        other._set_off(length_m, self.epoch_ns + round(later_s * 1e9))
        return other

    def scans(
        self, stop: int | None = None, start: int = 0, moving: Moving | None = None
    ) -> Iterator[tuple[Scan, Floats]]:
        """Each of `sweeps` as the pipeline takes it, with the main lidar's true `world_from_sensor` at its stamp."""
        for sweep in self.sweeps(stop, start, moving):
            yield sweep.scan(), self.pose_at(sweep.stamp_ns)

    def sweeps(self, stop: int | None = None, start: int = 0, moving: Moving | None = None) -> Iterator[Sweep]:
        """Sweeps number `start` to `stop` of each lidar as the Velodyne driver publishes them, stamped at their end."""
        drive, scanners = self.drive, [Scanner.of(self.drive.lidar, copy.deepcopy(self._rng))]
        if rear := drive.rear:
            second = Scanner.of(rear.lidar or drive.lidar, np.random.default_rng([self.seed, 2]))
            scanners.append(replace(second, frame_id=REAR_FRAME, seat=rear.seat, late_s=rear.late_s))
        self._seen = Seen(self.trail, max(scanner.lidar.max_range_m for scanner in scanners), len(self.world.trees))
        for number in range(self.count)[start:stop]:
            self._seen.times_s.append((number + 1) * SWEEP_S)
            for scanner in scanners:
                yield self._sweep(scanner, number, moving)

    def readings(self) -> list[Reading]:
        """The mounts, and then all that the sensors other than lidars report on the whole drive, in order of time."""
        drive, motion, epoch_ns = self.drive, self.motion, self.epoch_ns
        readings: list[Reading] = []
        if drive.rear:
            readings.append((drive.rear.published or drive.rear.seat).mount(REAR_FRAME))
        if drive.imu:
            readings += drive.imu.readings(motion, epoch_ns, np.random.default_rng([self.seed, 3]))
        if drive.gnss:
            readings += drive.gnss.readings(motion, epoch_ns, self.heading, np.random.default_rng([self.seed, 4]))
        if drive.wheels:
            readings += drive.wheels.readings(motion, epoch_ns)
        return sorted(readings, key=_stamp_ns)

    def with_readings(self, sweeps: Iterable[Sweep]) -> Iterator[Sweep | Reading]:
        """`sweeps` among the `readings` up to the last of them, as a bag holds them."""
        waiting = deque(self.readings())
        for sweep in sweeps:
            while waiting and _stamp_ns(waiting[0]) <= sweep.stamp_ns:
                yield waiting.popleft()
            yield sweep

    def pose_at(self, stamp_ns: int) -> Floats:
        """The true 4 x 4 `world_from_sensor`."""
        time_s, pose = (stamp_ns - self.epoch_ns) / 1e9, np.eye(4)
        pose[:3, :3], pose[:3, 3] = self._turn_at(time_s).as_matrix(), self._place_at(time_s)
        return pose

    def poses_at(self, times_s: Floats) -> tuple[Floats, Rotation]:
        """The main lidar's true places and turns, so many seconds into the drive."""
        return self._place_at(times_s), self._turn_at(times_s)

    def truth(self) -> Truth:
        """The truth of the sweeps that the latest `sweeps` or `scans` has given so far."""
        motion, trees, seen = self.motion, self.world.trees, self._seen
        first_s, last_s = seen.times_s[0], seen.times_s[-1]
        driven = (motion.times_s >= first_s - SWEEP_S - STEP_S) & (motion.times_s <= last_s + STEP_S)
        path = cKDTree(motion.positions[driven, :2])
        to_path_m = path.query(np.reshape([tree.centre(BREAST_HEIGHT_M)[:2] for tree in trees], (-1, 2)))[0]
        large = np.array([tree.dbh_m for tree in trees]) >= WANTED_DBH_M
        wanted = large & (to_path_m <= WORK_RADIUS_M) & (seen.stem_returns >= WANTED_RETURNS)
        near, felled = np.flatnonzero(to_path_m <= WORK_RADIUS_M + EDGE_M).tolist(), self._felled(last_s)
        parts = self._caster.parts
        rocks = parts[(parts[:, 0] == ROCK) & (parts[:, 7] >= BOULDER_RADIUS_M)][:, [1, 2, 3, 7]]
        well_seen = (seen.rock_returns(rocks) >= WANTED_RETURNS) & (path.query(rocks[:, :2])[0] <= WORK_RADIUS_M)
        records = [trees[i].record(i, i in felled) for i in near]
        if self.drive.gnss:
            places = on_earth(tree_values(records, "x", "y", "z"), self.heading).tolist()
            records = [replace(tree, latitude=at[0], longitude=at[1]) for tree, at in zip(records, places, strict=True)]
        epoch_s = self.epoch_ns / 1e9
        return Truth(
            records,
            frozenset(np.flatnonzero(wanted).tolist()),
            trajectory=np.c_[epoch_s + motion.times_s, motion.positions, motion.rotations.as_quat()][driven],
            stamps_s=epoch_s + np.array(seen.times_s),
            echo_cells=seen.cells(),
            boulders=rocks[well_seen],
        )

    def _trail(self) -> tuple[Floats, float]:
        drive = self.drive
        if drive.waypoints:
            return through(drive.waypoints)
        if drive.laps:
            radius_m = drive.length_m / (2 * np.pi * (1 + OVERLAP_TURNS))
            stretch = (drive.laps + OVERLAP_TURNS) / (1 + OVERLAP_TURNS)
            turn = np.linspace(0, 2 * np.pi * (drive.laps + OVERLAP_TURNS), TRAIL_POINTS)
            return radius_m * np.c_[np.sin(turn), 1 - np.cos(turn)], drive.length_m * stretch
        x = np.linspace(0, 1, max(TRAIL_POINTS, int(4 * drive.length_m))) * drive.length_m
        return np.c_[x, 1.5 * np.sin(x / 9 + self._rng.uniform(0, 6))], drive.length_m

    def _set_off(self, length_m: float, epoch_ns: int) -> None:
        self.epoch_ns = epoch_ns
        self.motion = move(self.drive.gait, self.world, self.trail, length_m, self._rng)
        self.count = int(self.motion.times_s[-1] / SWEEP_S) - 1
        if self.drive.gait.shake or self.drive.imu:  # an IMU needs the finer steps
            self.motion = shaken(self.motion, self.drive.gait.shake, self._rng)
        self._turn_at = Slerp(self.motion.times_s, self.motion.rotations)
        self._place_at = make_interp_spline(self.motion.times_s, self.motion.positions, k=1)

    def _felled(self, time_s: float) -> list[int]:
        return [tree for tree, when_s in self.motion.felled_at_s.items() if when_s <= time_s]

    def _sweep(self, scanner: Scanner, number: int, moving: Moving | None) -> Sweep:
        lidar, rng, time_s = scanner.lidar, scanner.rng, (number + 1) * SWEEP_S + scanner.late_s
        others = np.vstack([self._set_scene(time_s), moving(time_s) if moving else NO_PARTS])
        self._caster.divergence = lidar.divergence if lidar.beam == "grazing" else 0.0

        def cast(origins: Floats, rays: Floats) -> Hits:
            seed = int(rng.integers(2**30)) if lidar.beam == "mixed" else self.seed * 10**5 + number
            follow = partial(self._caster.cast, max_range_m=lidar.max_range_m, seed=seed, moving=others)
            hits = follow(origins, rays)
            if self.drive.puddles:
                self.drive.puddles.mirror(hits, origins, rays, follow)
            return hits

        echoes = scanner.sweep(number, time_s, self.poses_at, cast)
        self._seen.add(echoes.hits, echoes.returned, echoes.ends[:, :2])
        return Sweep(self.epoch_ns + round(time_s * 1e9), echoes.points, scanner.frame_id)

    def _set_scene(self, time_s: float) -> Floats:
        """Fell and bend the trees as they are at this time. Returns the primitives of all else that moves."""
        drive, pose = self.drive, self.pose_at(self.epoch_ns + round(time_s * 1e9))
        self._caster.standing[:] = True
        self._caster.standing[self._felled(time_s)] = False
        if self._wind:
            self._wind.blow(time_s)
        parts = [walker(time_s, self.trail, self.world) if drive.walker else NO_PARTS]
        if drive.gait.fellings:
            parts.append(self._felling(time_s, pose) if drive.falling else crane(pose, time_s))
        return np.vstack(parts)

    def _felling(self, time_s: float, pose: Floats) -> Floats:
        parts, target, share = [], pose[:3, 3], 0.0
        for n, (tree, cut_s) in enumerate(self.motion.felled_at_s.items()):
            age_s = time_s - cut_s
            butt, pieces = falling(self.world.trees[tree], age_s, self._place_at(cut_s), self.world, n % 2 == 1)
            parts.append(pieces)
            if grip := eased(age_s, -3, -1) - eased(age_s, LOGS_AFTER_S, LOGS_AFTER_S + 1.5):
                target, share = butt, grip
        return np.vstack([*parts, reaching_crane(pose, target, share)])


def _stamp_ns(reading: Reading) -> int:
    return 0 if isinstance(reading, Mount) else reading.stamp_ns
