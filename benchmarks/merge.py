"""Time, memory and errors of `merge`, and the time of one recognition in a large map, in a simulated forest.

python benchmarks/merge.py --maps 20 --trees 5000

The maps are squares that overlap their neighbours by 15 m, each in a frame of its own and named in random order.
Each misses a tenth of its stems, scatters by 3 cm, and is bent by a drift of up to half a metre.
"""

import argparse
import csv
import math
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.geometry.poses import UP, apply, rotation_from_vector, transform
from tree_perception.mapping.piece import Piece, SavedMap, SavedTree
from tree_perception.mapping.store import write_map
from tree_perception.mapping.tree import Fate
from tree_perception.stems.alignment import align_stems
from tree_perception.stems.records import Landmarks, Sighting

PER_M2, SEEN, OVERLAP_M, SCATTER_M, DRIFT_M = 0.07, 0.9, 15.0, 0.03, 0.5
SECTIONS_M = np.arange(0.5, 3.6, 0.5)
CASES = {  # a title, the kind of file, and by how much neighbours overlap
    "maps": ("saved maps", ".sqlite", OVERLAP_M),
    "lists": ("lists of x, y and DBH", ".csv", OVERLAP_M),
    "apart": ("saved maps that share no tree", ".sqlite", -OVERLAP_M),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--maps", type=int, default=20)
    parser.add_argument("--trees", type=int, default=5000, help="in each map")
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, help="keep the maps and the results here")
    args = parser.parse_args()
    print("| inputs | CPU, s | wall, s | memory, MB | pieces | doubled | confused |\n|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for case in args.cases:
            name, suffix, overlap_m = CASES[case]
            (folder := (args.out or Path(scratch)) / case).mkdir(parents=True)
            random = np.random.default_rng(args.seed)
            truth = write_inputs(random, folder, suffix, args.maps, args.trees, overlap_m)
            print(f"| {name} | {merge(folder, truth)} |", flush=True)
    print("\n| stems/ha | first search, s | found, s | absent, s | found of 20 |\n|---|---|---|---|---|")
    for per_m2 in (PER_M2, 0.2):
        print(f"| {per_m2 * 1e4:.0f} | {recognise(np.random.default_rng(args.seed), args.maps * args.trees, per_m2)} |")


def forest(random: np.random.Generator, size_m: Floats, per_m2: float) -> Landmarks:
    xy = random.uniform((0, 0), size_m, (count := round(per_m2 * size_m.prod()), 2))
    centres = np.column_stack([xy, 3 * np.sin(xy[:, 0] / 40) + 0.03 * xy[:, 1]])
    return Landmarks(centres, random.normal(0, 0.03, (count, 2)), random.uniform(0.05, 0.22, count), np.zeros(count))


def measured(random: np.random.Generator, stand: Landmarks, which: Ints, drift_m: float = 0.0) -> Landmarks:
    count, centres = len(which), stand.centres[which] - stand.centres[which].mean(axis=0)
    drift = drift_m / math.sqrt(2) * np.sin(centres[:, [1, 0, 0]] / 80 + random.uniform(0, 2 * np.pi, 3))
    turn = rotation_from_vector(UP * random.uniform(-np.pi, np.pi))
    return Landmarks(
        apply(transform(turn, random.normal(0, 50, 3)), centres + drift + random.normal(0, SCATTER_M, (count, 3))),
        (stand.leans[which] + random.normal(0, 0.01, (count, 2))) @ turn[:2, :2].T,
        stand.radii_m[which] + random.normal(0, 0.005, count),
        np.full(count, 0.01),
    )


def write_inputs(
    random: np.random.Generator, folder: Path, suffix: str, maps: int, trees: int, overlap_m: float
) -> dict[str, Ints]:
    """By each file's name, the true stems that its ids, from 1, stand for."""
    side_m, columns = math.sqrt(trees / SEEN / PER_M2), math.ceil(math.sqrt(maps))
    corners = np.column_stack(np.divmod(random.permutation(maps), columns)) * (side_m - overlap_m)
    stand, truth = forest(random, corners.max(axis=0) + side_m, PER_M2), {}
    for number, corner in enumerate(corners):
        inside = np.flatnonzero((abs(stand.centres[:, :2] - corner - side_m / 2) < side_m / 2).all(axis=1))
        truth[(path := folder / f"{number}{suffix}").name] = seen = random.permutation(inside)[:trees]
        marks = measured(random, stand, seen, DRIFT_M)
        if suffix == ".csv":
            rows = np.column_stack([np.arange(len(seen)) + 1, marks.centres[:, :2], 2 * marks.radii_m])
            np.savetxt(path, rows, "%d,%.3f,%.3f,%.3f", header="id,x,y,dbh_m", comments="")
            continue
        kept = {}
        for key, (centre, lean, radius_m) in enumerate(zip(marks.centres, marks.leans, marks.radii_m, strict=True), 1):
            curve = np.column_stack([SECTIONS_M, 2 * radius_m * (1.05 - 0.04 * SECTIONS_M), 0 * SECTIONS_M + 0.01])
            kept[key] = SavedTree(Sighting(0, centre, lean, radius_m, 0.01, 0.01, curve), Fate())
        write_map(path, SavedMap({1: Piece(1, kept)}))
    return truth


def merge(folder: Path, truth: dict[str, Ints]) -> str:
    """Through the command line. A stem under two ids is doubled, and an id for two stems is confused."""
    command = [sys.executable, "-m", "tree_perception.cli.main", "merge", *truth, "--map", "all.sqlite", "--out", "out"]
    start_s = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    wall_s, cpu_s = time.perf_counter() - start_s, usage.ru_utime + usage.ru_stime
    if status:
        sys.exit(f"failed in {folder}: {' '.join(command)}")
    ids, stems, pieces = defaultdict(set), defaultdict(set), set()
    for row in csv.DictReader((folder / "out/sources.csv").read_text().splitlines()):
        stem = truth[row["source"]][int(row["source_id"]) - 1]
        ids[stem].add(row["id"])
        stems[row["id"]].add(stem)
        pieces.add(row["piece"])
    doubled, confused = (sum(len(each) > 1 for each in table.values()) for table in (ids, stems))
    shared = sum(map(len, truth.values())) - len(ids)
    costs = f"{cpu_s:.0f} | {wall_s:.0f} | {usage.ru_maxrss / 1024:.0f}"
    return f"{costs} | {len(pieces)} | {doubled} of {shared:,} | {confused}"


def recognise(random: np.random.Generator, count: int, per_m2: float) -> str:
    """The longest CPU time to seek 50 stems: the first time, which indexes the map, and then there and elsewhere."""
    side_m = np.full(2, math.sqrt(count / per_m2))
    stand, elsewhere = forest(random, side_m, per_m2), forest(random, side_m / 5, per_m2)
    whole = measured(random, stand, np.arange(len(stand.centres)))

    def seek(around: Landmarks, target: Landmarks) -> tuple[float, bool]:
        nearest = np.argsort(np.linalg.norm(around.centres - random.choice(around.centres), axis=1))[:70]
        seen = measured(random, around, which := random.permutation(nearest)[:50])
        start_s, found = time.process_time(), align_stems(seen, target)
        return time.process_time() - start_s, found is not None and np.mean(which[found.sources] == found.targets) > 0.9

    seek(elsewhere, elsewhere)  # loads the kernels
    first_s = seek(stand, whole)[0]
    times_s, found = zip(*(seek(stand, whole) for _ in range(20)), strict=True)
    absent_s = max(seek(elsewhere, whole)[0] for _ in range(10))
    return f"{first_s:.2f} | {max(times_s):.2f} | {absent_s:.2f} | {sum(found)}"


if __name__ == "__main__":
    main()
