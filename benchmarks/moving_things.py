"""How soon a walker is reported, and how often something is reported that is no walker. All in simulation.

python benchmarks/moving_things.py felling wind --seeds 1 2

Every six seconds a person steps out 4-14 m from the sensor, and walks straight on at 0.5-1.6 m/s. The delay runs from
the first scan after which they are in clear view for a second: returns from knee to chest, over most of their width,
and little else within 0.8 m.
"""

import argparse
from dataclasses import dataclass, field, replace

import numpy as np

from tree_perception.core.geometry.poses import UP, apply, inverse
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.sim.drive import DRIVES, SimulatedDrive
from tree_perception.sim.lidar import SWEEP_S
from tree_perception.sim.raycast import NO_PARTS
from tree_perception.sim.world import ROD, primitives

FIRST_S, EVERY_S, WALK_S = 2.0, 6.0, 4.0
RADIUS_M, ROOM_M, MATCH_M, CLEAR_SCANS = 0.19, 0.8, 1.5, 10


@dataclass
class Walker:
    from_s: float
    start: np.ndarray
    velocity: np.ndarray
    clear: list[bool] = field(default_factory=list)
    reported: list[bool] = field(default_factory=list)

    def at(self, time_s: float) -> np.ndarray:
        return self.start + self.velocity * (time_s - self.from_s)

    def delay_s(self) -> float | None:
        """None if they never were in clear view; infinity if they were, and were not reported."""
        runs = np.convolve(self.clear, np.ones(CLEAR_SCANS), "valid") if len(self.clear) >= CLEAR_SCANS else []
        if CLEAR_SCANS not in runs:
            return None
        reported = self.reported[list(runs).index(CLEAR_SCANS) :]
        return SWEEP_S * reported.index(True) if True in reported else np.inf


def walkers(drive: SimulatedDrive) -> list[Walker]:
    rng, found = np.random.default_rng(drive.seed), []
    for from_s in np.arange(FIRST_S, drive.count * SWEEP_S - 2, EVERY_S):
        bearing, way = rng.uniform(-1.2, 1.2), rng.uniform(0, 2 * np.pi)
        ahead = rng.uniform(4, 14) * np.array([np.cos(bearing), np.sin(bearing), 0])
        start = apply(drive.pose_at(drive.epoch_ns + round(from_s * 1e9)), ahead)[:2]
        found.append(Walker(from_s, start, rng.uniform(0.5, 1.6) * np.array([np.cos(way), np.sin(way)])))
    return found


def in_clear_view(points: np.ndarray, feet: np.ndarray, sensor: np.ndarray, work_zone_m: float) -> bool:
    way = complex(*(feet - sensor)[:2])
    turned = (points[:, :2] - feet[:2]) @ np.array([1, 1j]) * abs(way) / way
    on, heights = np.abs(turned) < RADIUS_M + 0.12, points[:, 2] - feet[2]
    around = (np.abs(turned) < ROOM_M) & (heights > 0.5) & (heights < 2)
    if (around & ~on).sum() > 0.2 * (around & on).sum():  # in a bush, or against a stem
        return False
    parts = [turned[on & (low < heights) & (heights < low + 0.55)].imag for low in (0.5, 1.05)]
    return abs(way) < work_zone_m and all(len(part) and np.ptp(part) > 1.3 * RADIUS_M for part in parts)


def measure(name: str, seed: int, scans: int | None) -> tuple[list[float], int, float, float]:
    """The delays, the false alarms, the seconds driven, and the detector's CPU time a scan in ms."""
    drive, pipeline = SimulatedDrive(replace(DRIVES[name], walker=False), seed), DrivePipeline()
    people, true_ids, all_ids = walkers(drive), set(), set()
    pipeline.warm_up()

    def walking(time_s: float) -> list[Walker]:
        return [person for person in people if 0 <= time_s - person.from_s < WALK_S]

    def bodies(time_s: float) -> np.ndarray:
        feet = [drive.world.foot(person.at(time_s)) for person in walking(time_s)]
        return np.vstack([NO_PARTS, *(primitives(ROD, at + 0.15 * UP, at + 1.6 * UP, RADIUS_M) for at in feet)])

    for scan, world_from_sensor in drive.scans(scans, moving=bodies):
        time_s, update = (scan.stamp_ns - drive.epoch_ns) / 1e9, pipeline.process(scan)
        things = pipeline.moving_things() or []
        all_ids.update(thing.id for thing in things)
        for person in walking(time_s):
            feet = drive.world.foot(person.at(time_s))
            places = [apply(world_from_sensor @ inverse(update.odom_from_sensor), thing.centre) for thing in things]
            ids = [t.id for t, at in zip(things, places, strict=True) if np.hypot(*(at - feet)[:2]) < MATCH_M]
            middle = drive.pose_at(scan.stamp_ns - round(SWEEP_S / 2 * 1e9))
            zone_m = pipeline.settings.machine.work_zone_m
            person.clear.append(in_clear_view(apply(middle, scan.points), feet, middle[:3, 3], zone_m))
            person.reported.append(bool(ids))
            true_ids.update(ids)
    delays_s = [delay_s for person in people if (delay_s := person.delay_s()) is not None]
    return delays_s, len(all_ids - true_ids), time_s, pipeline.result().summary["cpu_ms_per_scan"]["moving things"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("drives", nargs="*", default=["felling", "wind", "thicket", "stumps"], help="simulated drives")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--scans", type=int, help="stop each drive after this many")
    args = parser.parse_args()
    print("| drive | seed | driven, s | delays, s | false alarms | CPU a scan, ms |\n|---|---|---|---|---|---|")
    for name in args.drives:
        for seed in args.seeds:
            delays_s, false, driven_s, cpu_ms = measure(name, seed, args.scans)
            delays = " ".join("missed" if delay_s == np.inf else f"{delay_s:.1f}" for delay_s in delays_s)
            print(f"| {name} | {seed} | {driven_s:.0f} | {delays} | {false} | {cpu_ms:.2f} |", flush=True)


if __name__ == "__main__":
    main()
