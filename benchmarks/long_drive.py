"""Whether a scan costs more as the map grows: 2.2 km of new ground, streamed from a simulator in another process.

    python benchmarks/long_drive.py [--drive long] [--seed 1] [--add imu] [--add gnss] [--quick] [--cloud]

The map is saved as it goes, and the trees and grids are asked for each second, as the node does.
"""

import argparse
import multiprocessing
import os
import resource
import tempfile
import time
import tracemalloc
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np

from tree_perception.onboard.drive_cloud import DriveCloud
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.settings.loading import load_settings


def simulate(pipe: Connection, args: argparse.Namespace) -> None:
    """Send the number of scans and each scan with the readings before it; then take the result and send its score."""
    from tree_perception.core.geometry.poses import UP, rotation_from_quaternion, rotation_from_vector
    from tree_perception.sim import rig
    from tree_perception.sim.drive import DRIVES, SimulatedDrive
    from tree_perception.sim.lidar import Sweep
    from tree_perception.sim.score import score

    scene = DRIVES[args.drive]
    sensors = {"imu": rig.Imu(), "gnss": rig.Gnss()}
    if args.quick:
        lidar = replace(scene.lidar, firings=600, max_range_m=30)
        scene = replace(scene, gait=replace(scene.gait, speed_m_s=4.5), lidar=lidar, margin_m=28)
        sensors["imu"] = rig.Imu(rate_hz=100, gyro_noise=0.002, acceleration_noise=0.1)
    drive = SimulatedDrive(replace(scene, **{name: sensors[name] for name in args.add}), args.seed)
    pipe.send(drive.count)
    readings = []
    for entry in drive.with_readings(drive.sweeps()):
        if isinstance(entry, Sweep):
            pipe.send((readings, entry.scan()))
            readings = []
        else:
            readings.append(entry)

    result = pipe.recv()
    figures, (start, end) = score(drive.truth(), result), result.trajectory[[5, -1]]
    true_start, true_end = (drive.pose_at(round(row[0] * 1e9)) for row in (start, end))
    # The map is taken to be level, and is laid on the truth by the start's place and heading alone.
    turn = true_start[:3, :3] @ rotation_from_quaternion(start[4:]).T
    way = rotation_from_vector(UP * np.arctan2(turn[1, 0], turn[0, 0])) @ (end - start)[1:4]
    figures["far_end_m"] = round(float(np.linalg.norm(way - (true_end - true_start)[:3, 3])), 2)
    if result.anchor:
        places = np.vstack([result.anchor.to_degrees(end[1:4]), rig.on_earth(true_end[:3, 3], drive.heading)])
        figures["far_end_on_earth_m"] = round(float(np.linalg.norm(np.diff(rig.SITE.to_metres(places), axis=0))), 2)
    pipe.send(figures)


def peak_mb() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--drive", default="long")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--add", choices=("imu", "gnss"), action="append", default=[], help="one more sensor")
    parser.add_argument("--quick", action="store_true", help="three times as fast, with a coarse lidar of 30 m")
    parser.add_argument("--cloud", action="store_true", help="also gather and write the cloud, as `run --cloud` does")
    args = parser.parse_args()
    pipe, far_end = multiprocessing.Pipe()
    multiprocessing.get_context("spawn").Process(target=simulate, args=(far_end, args), daemon=True).start()
    far_end.close()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "map.sqlite")
        pipeline = DrivePipeline(load_settings(overrides=[f"map.file={file}"]))
        pipeline.warm_up()
        if cloud := DriveCloud() if args.cloud else None:
            pipeline.back.on_keyframe = cloud.add
        print("| tenth | CPU a scan, ms | trees | peak memory, MB |\n|---|---|---|---|")
        for tenth, numbers in enumerate(np.array_split(np.arange(pipe.recv()), 10), 1):
            cpu_s = 0.0
            for number in numbers:
                (readings, scan), started = pipe.recv(), time.process_time()
                for reading in readings:
                    pipeline.add(reading)
                pipeline.process(scan)
                if number % 10 == 0:
                    pipeline.trees(), pipeline.grids()
                cpu_s += time.process_time() - started
            print(
                f"| {tenth} | {1000 * cpu_s / len(numbers):.1f} | {len(pipeline.trees())} | {peak_mb()} |", flush=True
            )
        pipe.send(result := pipeline.result())
        pipeline.close()
        print(f"\nWith the result: {peak_mb()} MB. The saved map: {file.stat().st_size // 10**6} MB.")
        if cloud:
            tracemalloc.start()
            started = time.process_time()
            cloud.write(result, "", laz := Path(folder, "cloud.laz"))
            took_s, held_mb = time.process_time() - started, tracemalloc.get_traced_memory()[1] >> 20
            print(
                f"The cloud: {laz.stat().st_size // 10**6} MB, written in {took_s:.0f} s with {held_mb} MB of arrays."
            )
    print(pipe.recv())


if __name__ == "__main__":
    main()
