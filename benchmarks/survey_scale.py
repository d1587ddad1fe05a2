"""Time and memory of `detect` on a plot and on many times its area, and whether tiles change its trees.

    tree-perception simulate tls-single --out plot
    python benchmarks/survey_scale.py plot/cloud.laz --times 10 20 --workers 1 2

The large survey is the plot mirrored over and over, so that its ground has no steps.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from scipy.spatial import cKDTree

from tree_perception.core.blocks import cloud_blocks, rows_of
from tree_perception.core.records import Cloud, Tree
from tree_perception.io.laz import write_laz_blocks
from tree_perception.io.surveys import read_survey
from tree_perception.sim.truth import read_tree_table


def mirrored(cloud: Cloud, times: float) -> Iterator[Cloud]:
    """The blocks of a square of `times` the cloud's area."""
    low, size = cloud.points[:, :2].min(axis=0), np.ptp(cloud.points[:, :2], axis=0)
    for place in np.ndindex((math.ceil(math.sqrt(times)),) * 2):
        for block in cloud_blocks(cloud):
            points = block.points.copy()
            for axis, step in enumerate(place):
                along = points[:, axis] - low[axis]
                points[:, axis] = step * size[axis] + (size[axis] - along if step % 2 else along)
            inside = np.flatnonzero((points[:, :2] <= size * math.sqrt(times)).all(axis=1))
            if len(inside):
                yield rows_of(replace(block, points=points), inside)


def detect(name: str, cloud: Path, out: Path, *settings: str) -> list[Tree]:
    """Run the command, and print its row. Memory is sampled, as a child's own record starts from its parent's."""
    command = [sys.executable, "-m", "tree_perception.cli.main", "detect", str(cloud), "--out", str(out)]
    started_s, before = time.perf_counter(), os.times()
    process = psutil.Popen([*command, *(f"--set={setting}" for setting in settings)], stdout=subprocess.DEVNULL)
    main_mb = worker_mb = 0
    while process.poll() is None:
        with suppress(psutil.Error):
            main_mb = max(main_mb, process.memory_info().rss >> 20)
            workers = [child for child in process.children() if "--multiprocessing-fork" in child.cmdline()]
            worker_mb = max([worker_mb, *(worker.memory_info().rss >> 20 for worker in workers)])
        time.sleep(0.1)
    if process.returncode:
        sys.exit(process.returncode)
    wall_s, cpu_s = time.perf_counter() - started_s, sum(os.times()[2:4]) - sum(before[2:4])
    summary = json.loads((out / "summary.json").read_text())
    counts = (f"{summary['points'] / 1e6:.1f} M", summary["tiles"], summary["trees"])
    print(name, *counts, f"{wall_s:.1f}", f"{cpu_s:.1f}", main_mb, worker_mb or "", sep=" | ", flush=True)
    return read_tree_table(out)


def compare(untiled: list[Tree], tiled: list[Tree]) -> None:
    first, second = (
        np.array([(tree.x, tree.y, tree.dbh_m, tree.height_m, tree.crown_area_m2) for tree in trees], float)
        for trees in (untiled, tiled)
    )
    partners = cKDTree(second[:, :2]).query(first[:, :2])[1]
    same = np.isclose(first, second[partners], rtol=0, atol=0.001, equal_nan=True).all(axis=1)
    print(f"{same.sum()} of {len(first)} trees have the same place, DBH, height and crown among {len(second)} tiled")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cloud", type=Path)
    parser.add_argument("--times", type=float, nargs="+", default=[10])
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2], help="1 starts no Dask")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        large, out = Path(folder) / "large.laz", Path(folder) / "out"
        (plot,) = read_survey([args.cloud])
        print("survey | points | tiles | trees | wall s | CPU s | main MB | worker MB")
        tiled = detect("the plot in 15 m tiles", args.cloud, out, "survey.tile_m=15", "tiles.workers=1")  # compiles
        untiled = detect("the plot", args.cloud, out)
        for times in args.times:
            write_laz_blocks(large, plot, [plot], ((block, {}) for block in mirrored(plot, times)), {})
            for workers in args.workers:
                name = f"{times:g} times the area, {'on Dask' if workers > 1 else 'in one process'}"
                detect(name, large, out, f"tiles.workers={workers}")
    compare(untiled, tiled)


if __name__ == "__main__":
    main()
