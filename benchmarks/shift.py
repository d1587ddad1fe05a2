"""Whether a whole shift's work is kept, and its cost stays flat.

    python benchmarks/shift.py [--hours 8] [--seed 1]

A simulated harvester thins along one road. At each stop its cab slews, it stands for some minutes, which are made by
repeating that stop's sweeps, and a tree is felled. Now and then the window is covered, while it stands or drives.
The shift is worked by eight processes on one map file, of which every second one is killed.
"""

import argparse
import itertools
import multiprocessing
import os
import signal
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from scipy.spatial import cKDTree

from tree_perception.core.geometry.poses import apply, inverse, rotation_from_quaternion, transform
from tree_perception.core.memory import return_free_memory, reuse_freed_memory
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.mapping.store import read_map
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.settings.loading import load_settings
from tree_perception.sim.drive import Drive, SimulatedDrive
from tree_perception.sim.lidar import SWEEP_NS, SWEEP_S, Lidar
from tree_perception.sim.motion import Gait
from tree_perception.sim.world import Stand

STOPS_AN_HOUR, STOP_EVERY_M, PROCESSES = 12, 7.0, 8
REPEATED = range(-8, -2)  # the sweeps before a cut, in which the cab and the tree are still
COVERED_EVERY, COVERED_STANDING, COVERED_DRIVING = 5, 300, 30  # stops; and scans
DRIVES_AFTER = 45  # scans from the repeated ones until the machine drives on
WANTED_M, WANTED_DBH_M, SAME_M = 10.0, 0.1, 0.4


def schedule(drive, hours):
    """For each scan of the shift, the number of its simulated sweep, and whether the window is covered."""
    cuts = sorted(round(cut_s / SWEEP_S) for cut_s in drive.motion.felled_at_s.values())
    standing = max(round(hours * 3600 / SWEEP_S) - drive.count, 0) // len(cuts)
    numbers, covered, done = [], [], 0
    for stop, cut in enumerate(cuts):
        numbers += range(done, done := cut + REPEATED.stop)
        if stop % COVERED_EVERY == 2:
            covered += range(len(numbers) + standing // 2, len(numbers) + standing // 2 + COVERED_STANDING)
        numbers += itertools.islice(itertools.cycle(cut + k for k in REPEATED), standing)
        if stop % COVERED_EVERY == 4:
            covered += range(len(numbers) + DRIVES_AFTER, len(numbers) + DRIVES_AFTER + COVERED_DRIVING)
    numbers += range(done, drive.count)
    return np.array(numbers), np.isin(np.arange(len(numbers)), covered)


def work(drive, file, numbers, covered, rows, killed, figures):
    """One process, on these rows of the schedule."""
    reuse_freed_memory()
    first = max(numbers[rows[0]] - len(REPEATED), 0)
    sweeps, recent = enumerate(drive.scans(start=first), first), {}
    pipeline, cpu_s = DrivePipeline(load_settings(overrides={"map.file": file})), {True: [], False: []}
    pipeline.warm_up()
    for row in rows:
        stands = numbers[row] in recent
        while numbers[row] not in recent:
            number, (recent[number], _) = next(sweeps)
            recent.pop(number - 2 * len(REPEATED), None)
        scan = replace(recent[numbers[row]], stamp_ns=drive.epoch_ns + (row + 1) * SWEEP_NS)
        if covered[row]:
            scan = replace(scan, points=scan.points / np.float32(100))
        started_s = time.process_time()
        pipeline.process(scan)
        cpu_s[stands].append(time.process_time() - started_s)
    return_free_memory()
    memory_mb = psutil.Process().memory_full_info().uss >> 20
    figures.send((1e3 * np.mean(cpu_s[False]), 1e3 * np.mean(cpu_s[True]), memory_mb, len(pipeline.trees())))
    if killed:
        os.kill(os.getpid(), signal.SIGKILL)
    pipeline.close()


def in_the_world(drive, numbers, piece):
    """The piece's trees, each placed by the true pose of the nearest scan, so that drift does not count."""
    poses = np.vstack([part.in_map() for part in piece.path.values()])
    centres = np.array([(tree.x, tree.y, tree.z) for tree in piece.rows]).reshape(-1, 3)
    nearest = cKDTree(poses[:, 1:3]).query(centres[:, :2])[1]
    for tree, centre, pose in zip(piece.rows, centres, poses[nearest], strict=True):
        row = round((pose[0] - drive.epoch_ns / 1e9) / SWEEP_S) - 1
        true = drive.pose_at(drive.epoch_ns + (numbers[row] + 1) * SWEEP_NS)
        yield tree, apply(true @ inverse(transform(rotation_from_quaternion(pose[4:]), pose[1:4])), centre)[:2]


def report(drive, numbers, covered, saved):
    pairs = [pair for piece in saved.pieces.values() for pair in in_the_world(drive, numbers, piece)]
    trees, xy, road = [tree for tree, _ in pairs], np.array([place for _, place in pairs]), cKDTree(drive.trail)
    true_xy = np.array([tree.centre(BREAST_HEIGHT_M)[:2] for tree in drive.world.trees])
    true_dbh_m = np.array([tree.dbh_m for tree in drive.world.trees])
    wanted = np.flatnonzero((road.query(true_xy)[0] <= WANTED_M) & (true_dbh_m >= WANTED_DBH_M))
    found = dict(zip(wanted.tolist(), cKDTree(xy).query_ball_point(true_xy[wanted], SAME_M), strict=True))
    errors_m = [trees[rows[0]].dbh_m - true_dbh_m[k] for k, rows in found.items() if rows and trees[rows[0]].dbh_m]
    called = {row for row, tree in enumerate(trees) if tree.state == "felled"}
    cut = cKDTree(xy).query_ball_point(true_xy[list(drive.motion.felled_at_s)], SAME_M)
    poses = sum(len(part.poses) for piece in saved.pieces.values() for part in piece.path.values())
    print(f"\n{len(numbers):,} scans, {covered.sum():,} of them covered; {poses:,} poses in {len(saved.pieces)} pieces")
    lost, doubled = (sum(test(len(rows)) for rows in found.values()) for test in (lambda n: n == 0, lambda n: n > 1))
    print(f"{len(found):,} trees within {WANTED_M:g} m of the road: {lost} lost, {doubled} doubled")
    print(f"DBH error {100 * np.sqrt(np.mean(np.square(errors_m))):.2f} cm, for {len(errors_m):,} of them")
    missed, false = sum(not called.intersection(rows) for rows in cut), len(called.difference(*cut))
    print(f"{len(cut)} fellings: {missed} lost, {len(called) - false - len(cut) + missed} doubled, {false} false")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--hours", type=float, default=8)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    stops, lidar = max(round(STOPS_AN_HOUR * args.hours), PROCESSES), Lidar(beams=16, firings=900, max_range_m=30)
    stand, gait = Stand(900, spruce_share=0.3), Gait(1.5, fellings=stops)
    drive = SimulatedDrive(Drive(stand, STOP_EVERY_M * (stops + 1), gait, lidar, margin_m=32), args.seed)
    numbers, covered = schedule(drive, args.hours)
    print("| hour | ends | CPU a scan: driving, standing (ms) | memory (MB) | trees |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        file, (heard, figures) = f"{folder}/map.sqlite", multiprocessing.Pipe(False)
        for n, rows in enumerate(np.array_split(np.arange(len(numbers)), PROCESSES), 1):
            arguments = drive, file, numbers, covered, rows.tolist(), n % 2 == 1, figures
            (process := multiprocessing.get_context("fork").Process(target=work, args=arguments)).start()
            process.join()
            if not heard.poll():
                raise SystemExit("A process has failed")
            driving_ms, standing_ms, memory_mb, trees = heard.recv()
            cells = f"{args.hours * n / PROCESSES:g}", "killed" if n % 2 else "closed"
            print("", *cells, f"{driving_ms:.1f}, {standing_ms:.1f}", memory_mb, trees, "", sep=" | ", flush=True)
        report(drive, numbers, covered, read_map(Path(file)))


if __name__ == "__main__":
    main()
