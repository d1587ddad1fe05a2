"""Whether a scan costs more as the map grows: 2.2 km of new ground, streamed from a simulator in another process.

    python benchmarks/long_drive.py [--drive long] [--seed 1]

The map is saved as it goes, and the trees and grids are asked for each second, as the node does.
"""

import argparse
import multiprocessing
import os
import resource
import tempfile
import time
from multiprocessing.connection import Connection
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np

from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.settings.loading import load_settings


def simulate(pipe: Connection, name: str, seed: int) -> None:
    """Send the number of scans and each scan; then take the result and send its score."""
    from tree_perception.sim.drive import DRIVES, SimulatedDrive
    from tree_perception.sim.score import score

    drive = SimulatedDrive(DRIVES[name], seed)
    pipe.send(drive.count)
    for scan, _ in drive.scans():
        pipe.send(scan)
    pipe.send(score(drive.truth(), pipe.recv()))


def peak_mb() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--drive", default="long")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    pipe, far_end = multiprocessing.Pipe()
    multiprocessing.get_context("spawn").Process(
        target=simulate, args=(far_end, args.drive, args.seed), daemon=True
    ).start()
    far_end.close()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "map.sqlite")
        pipeline = DrivePipeline(load_settings(overrides=[f"map.file={file}"]))
        pipeline.warm_up()
        print("| tenth | CPU a scan, ms | trees | peak memory, MB |\n|---|---|---|---|")
        for tenth, numbers in enumerate(np.array_split(np.arange(pipe.recv()), 10), 1):
            cpu_s = 0.0
            for number in numbers:
                scan, started = pipe.recv(), time.process_time()
                pipeline.process(scan)
                if number % 10 == 0:
                    pipeline.trees(), pipeline.grids()
                cpu_s += time.process_time() - started
            print(
                f"| {tenth} | {1000 * cpu_s / len(numbers):.1f} | {len(pipeline.trees())} | {peak_mb()} |", flush=True
            )
        pipe.send(pipeline.result())
        pipeline.close()
        print(f"\nWith the result: {peak_mb()} MB. The saved map: {file.stat().st_size // 10**6} MB.")
    print(pipe.recv())


if __name__ == "__main__":
    main()
