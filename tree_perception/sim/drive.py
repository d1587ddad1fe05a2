"""A harvester's drive through a simulated stand, sweep by sweep."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline
from scipy.spatial import cKDTree
from scipy.spatial.transform import Slerp

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.records import BREAST_HEIGHT_M, Scan
from tree_perception.sim.lidar import SWEEP_NS, SWEEP_S, VELODYNE_POINT, Lidar, Sweep
from tree_perception.sim.motion import STEP_S, Gait, crane, move
from tree_perception.sim.raycast import NO_PARTS, NOTHING, Caster, Hits, reflectance
from tree_perception.sim.truth import EDGE_M, WANTED_DBH_M, WORK_RADIUS_M, Truth
from tree_perception.sim.world import ROCK, STEM, Stand, grow

EPOCH_NS = 1_750_000_000 * 10**9
WANTED_RETURNS = 300
BOULDER_RADIUS_M = 0.75
TRAIL_POINTS = 2000
OVERLAP_TURNS = 0.05  # a closed drive runs on past its start


@dataclass(frozen=True)
class Drive:
    """What to simulate. The trail winds along the x axis from near the origin, unless it is closed or given."""

    stand: Stand = field(default_factory=Stand)
    length_m: float = 15
    gait: Gait = field(default_factory=Gait)
    lidar: Lidar = field(default_factory=Lidar)
    laps: int = 0  # above zero: round a circle so many times, each about `length_m` long
    waypoints: tuple[tuple[float, float], ...] = ()  # a trail through these, whatever `length_m` says
    margin_m: float = 60  # how far the stand reaches beyond the trail; a small one is quick to grow


_FORWARD = Lidar(fov_deg=180)
_LOOP = Drive(Stand(spruce_share=0.3), 220, Gait(1.5, sway_deg=0.7), _FORWARD, laps=1)
DRIVES = {
    "pine": Drive(Stand(), 15, Gait(0.25), _FORWARD),
    "spruce": Drive(Stand(1400, (0.18, 0.05), 0.8, 800, 600), 40, Gait(sway_deg=0.7)),
    "slope": Drive(
        Stand(slope_deg=20, relief_m=1.0, rocks_per_ha=300, lean_deg=3, spruce_share=0.4),
        40,
        Gait(pitch_deg=15, sway_deg=1.2),
    ),
    "harvest": Drive(Stand(900, (0.22, 0.05), 0.3, 300, 300), 24, Gait(0.8, fellings=6), _FORWARD),
    "clearing": Drive(Stand(clearing_x_m=(15, 75)), 95, Gait(1.5, sway_deg=0.7), _FORWARD),
    "loop": _LOOP,
    "rows": Drive(Stand(dbh_m=(0.22, 0.02), spruce_share=0, row_spacing_m=3), 40, Gait(), _FORWARD),
    "long": replace(_LOOP, length_m=2200, laps=0),
    "demo": Drive(Stand(spruce_share=0.2), 30, Gait(), _FORWARD, margin_m=40),
    "sample": Drive(Stand(), 3.2, Gait(), Lidar(firings=900, fov_deg=180, max_range_m=30), margin_m=30),
}


class SimulatedDrive:
    """One drive in one stand. The same `drive` and `seed` give the same sweeps."""

    def __init__(self, drive: Drive, seed: int = 1) -> None:
        self.drive, self.seed = drive, seed
        self._rng = np.random.default_rng(seed)
        self.trail, length_m = self._trail()
        low, high = self.trail.min(0) - drive.margin_m, self.trail.max(0) + drive.margin_m
        self.world = grow(drive.stand, low, high, self.trail, self._rng)
        self._caster = Caster(self.world)
        self._set_off(length_m, EPOCH_NS)

    def again(self, waypoints: ArrayLike, gait: Gait | None = None, later_s: float = 3600) -> "SimulatedDrive":
        """Another drive in the same stand, through (n, 2) waypoints. Only the strip road, `trail`, is clear."""
        other = copy.copy(self)
        other.drive = replace(self.drive, gait=gait or self.drive.gait)
        other.seed, other._rng = self.seed + 1000, np.random.default_rng(self.seed + 1000)
        other.trail, length_m = _through(waypoints)
        other._set_off(length_m, self.epoch_ns + round(later_s * 1e9))
        return other

    def scans(
        self, stop: int | None = None, start: int = 0, moving: Callable[[float], Floats] | None = None
    ) -> Iterator[tuple[Scan, Floats]]:
        """Each of `sweeps` as the pipeline takes it, with the true 4 x 4 `world_from_sensor` at its stamp."""
        for sweep in self.sweeps(stop, start, moving):
            yield sweep.scan(), self.pose_at(sweep.stamp_ns)

    def sweeps(
        self, stop: int | None = None, start: int = 0, moving: Callable[[float], Floats] | None = None
    ) -> Iterator[Sweep]:
        """Sweeps number `start` to `stop` as the Velodyne driver publishes them, stamped at their end.

        `moving` gives the `primitives` of whatever else is about at a time in seconds from the start.
        """
        lidar, rng = self.drive.lidar, copy.deepcopy(self._rng)
        beams, offsets_s = lidar.pattern()
        rings = np.tile(np.arange(lidar.beams), len(beams))
        bias_m = rng.normal(0, lidar.laser_bias_m, lidar.beams)[rings]
        self._forget()
        for number in range(self.count)[start:stop]:
            time_s, stamp_ns = (number + 1) * SWEEP_S, self.epoch_ns + (number + 1) * SWEEP_NS
            origins = np.repeat(self._place_at(time_s + offsets_s), lidar.beams, axis=0)
            rays = (beams @ self._turn_at(time_s + offsets_s).as_matrix().transpose(0, 2, 1)).reshape(-1, 3)
            self._caster.standing[:] = True
            self._caster.standing[self._felled(time_s)] = False
            boom = crane(self.pose_at(stamp_ns), time_s) if self.drive.gait.fellings else NO_PARTS
            others = np.vstack([boom, moving(time_s) if moving else NO_PARTS])
            hits = self._caster.cast(origins, rays, lidar.max_range_m, self.seed * 10**5 + number, others)

            ranges_m = hits.ranges_m + bias_m + rng.normal(0, lidar.range_noise_m, len(rays))
            ranges_m = np.round(ranges_m / lidar.range_step_m) * lidar.range_step_m
            lost_share = 0.02 + 0.5 * (ranges_m / lidar.max_range_m) ** 2
            returned = (hits.kinds != NOTHING) & (rng.random(len(rays)) > lost_share)
            self._remember(time_s, hits, returned, (origins + rays * ranges_m[:, None])[:, :2])

            points = np.zeros(returned.sum(), VELODYNE_POINT)
            points["x"], points["y"], points["z"] = (beams.reshape(-1, 3) * ranges_m[:, None])[returned].T
            points["intensity"] = np.round(100 * reflectance(hits.kinds[returned], rng))
            points["ring"], points["time"] = rings[returned], np.repeat(offsets_s, lidar.beams)[returned]
            yield Sweep(stamp_ns, points)

    def pose_at(self, stamp_ns: int) -> Floats:
        """The true 4 x 4 `world_from_sensor`."""
        time_s, pose = (stamp_ns - self.epoch_ns) / 1e9, np.eye(4)
        pose[:3, :3], pose[:3, 3] = self._turn_at(time_s).as_matrix(), self._place_at(time_s)
        return pose

    def truth(self) -> Truth:
        """The truth of the sweeps that the latest `sweeps` or `scans` has given so far."""
        motion, trees, (first_s, last_s) = self.motion, self.world.trees, (self._times_s[0], self._times_s[-1])
        driven = (motion.times_s >= first_s - SWEEP_S - STEP_S) & (motion.times_s <= last_s + STEP_S)
        path = cKDTree(motion.positions[driven, :2])
        to_path_m = path.query(np.reshape([tree.centre(BREAST_HEIGHT_M)[:2] for tree in trees], (-1, 2)))[0]
        large = np.array([tree.dbh_m for tree in trees]) >= WANTED_DBH_M
        wanted = large & (to_path_m <= WORK_RADIUS_M) & (self._stem_returns >= WANTED_RETURNS)
        near, felled = np.flatnonzero(to_path_m <= WORK_RADIUS_M + EDGE_M).tolist(), self._felled(last_s)
        parts = self._caster.parts
        rocks = parts[(parts[:, 0] == ROCK) & (parts[:, 7] >= BOULDER_RADIUS_M)][:, [1, 2, 3, 7]]
        returns = cKDTree(np.vstack(self._rock_returns)).query_ball_point(rocks[:, :2], rocks[:, 3], return_length=True)
        epoch_s = self.epoch_ns / 1e9
        return Truth(
            [trees[i].record(i, i in felled) for i in near],
            frozenset(np.flatnonzero(wanted).tolist()),
            trajectory=np.c_[epoch_s + motion.times_s, motion.positions, motion.rotations.as_quat()][driven],
            stamps_s=epoch_s + np.array(self._times_s),
            echo_cells=np.argwhere(self._echo_cells) + self._first_cell,
            boulders=rocks[(returns >= WANTED_RETURNS) & (path.query(rocks[:, :2])[0] <= WORK_RADIUS_M)],
        )

    def _trail(self) -> tuple[Floats, float]:
        drive = self.drive
        if drive.waypoints:
            return _through(drive.waypoints)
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
        self._turn_at = Slerp(self.motion.times_s, self.motion.rotations)
        self._place_at = make_interp_spline(self.motion.times_s, self.motion.positions, k=1)

    def _felled(self, time_s: float) -> list[int]:
        return [tree for tree, when_s in self.motion.felled_at_s.items() if when_s <= time_s]

    def _forget(self) -> None:
        reach_m = self.drive.lidar.max_range_m + EDGE_M
        self._first_cell = np.floor(self.trail.min(0) - reach_m).astype(int)
        self._echo_cells = np.zeros(np.ceil(self.trail.max(0) + reach_m).astype(int) - self._first_cell, bool)
        self._stem_returns = np.zeros(len(self.world.trees), int)
        self._rock_returns: list[Floats] = []
        self._times_s: list[float] = []

    def _remember(self, time_s: float, hits: Hits, returned: Mask, xy: Floats) -> None:
        on_stem = returned & (hits.kinds == STEM) & (hits.owners >= 0)
        self._stem_returns += np.bincount(hits.owners[on_stem], minlength=len(self._stem_returns))
        self._echo_cells[tuple((np.round(xy[returned]).astype(int) - self._first_cell).T)] = True
        self._rock_returns.append(xy[returned & (hits.kinds == ROCK)])
        self._times_s.append(time_s)


def _through(waypoints: ArrayLike) -> tuple[Floats, float]:
    """Evenly spaced points on a smooth curve through the waypoints, and its length."""

    def distances(points: Floats) -> Floats:
        return np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))

    trail = np.asarray(waypoints, float)
    for _ in range(2):  # the first pass is even in chord length, the second in arc length
        along_m = distances(trail)
        trail = make_interp_spline(along_m, trail, k=min(3, len(trail) - 1))(np.linspace(0, along_m[-1], TRAIL_POINTS))
    return trail, float(along_m[-1])
