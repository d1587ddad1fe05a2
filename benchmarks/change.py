"""Cost and accuracy of `tree-perception change` on simulated flights.

    python benchmarks/change.py cost [--seed N] [--pair FOLDER]
    python benchmarks/change.py stands [--seed N]

`cost` runs the whole command on a pair of 2.6 million points, beside the search that the method cannot do without: a
SciPy k-d tree on the later cloud, asked for ten neighbours of each earlier point. FOLDER is an earlier output of
`tree-perception simulate change`. `stands` fells a quarter of the trees and one group in harder stands.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.change.compare import compare_surveys
from tree_perception.io.surveys import read_survey
from tree_perception.settings import Settings
from tree_perception.sim.score import match, score, score_folders
from tree_perception.sim.survey import SimulatedSurvey
from tree_perception.sim.world import FOLIAGE, ROD, Stand, plant

COMMAND = [sys.executable, "-m", "tree_perception.cli.main"]
MOST_CPU_RATIO, MOST_MEMORY_MB = 3.0, 2000
STANDS = {  # each with its number of broadleaves, and the steps by which its 100 pulses/m² are thinned
    "mixed, 350 stems/ha": (Stand(350, (0.32, 0.07), 0.3), 0, (1, 4, 8)),
    "mixed, 800 stems/ha, 15° slope": (Stand(800, (0.24, 0.06), 0.3, slope_deg=15), 0, (1,)),
    "spruce, 500 stems/ha": (Stand(500, (0.28, 0.06), 0.9), 0, (1,)),
    "broadleaves, closed canopy": (Stand(0), 150, (1,)),
}
HALF_M, MARGIN_M = 26, 12


def cost(seed: int, pair: Path | None) -> bool:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "result"
        if pair is None:
            pair = Path(scratch) / "pair"
            subprocess.run([*COMMAND, "simulate", "change", "--seed", str(seed), "--out", pair], check=True)
        files = [pair / "before.laz", pair / "after.laz"]
        for _ in range(2):  # the first run may compile
            process = subprocess.Popen([*COMMAND, "change", *files, "--out", out], stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit("the command failed")
        figures = score_folders(pair / "truth", out)
        before, after = (cloud.points for cloud in read_survey(files))
    started_s = time.process_time()
    cKDTree(after).query(before, 10)
    search_s, command_s, memory_mb = (
        time.process_time() - started_s,
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss / 1024,
    )
    print(
        f"{len(before) + len(after):,} points: {figures['completeness']:.0%} found, {figures['correctness']:.0%} true"
    )
    print(f"CPU: command {command_s:.1f} s, SciPy's search {search_s:.1f} s, ratio {command_s / search_s:.2f}")
    print(f"memory: {memory_mb:.0f} MB")
    return command_s <= MOST_CPU_RATIO * search_s and memory_mb <= MOST_MEMORY_MB


def lay_down(survey: SimulatedSurvey, number: int) -> None:
    """Leave a felled tree lying, with its top propped up by its crown."""
    world, rng, tree = survey.world, survey.rng, survey.world.trees[number]
    along, bearing = np.linspace(0.4, tree.height_m, 12), rng.uniform(0, 2 * np.pi)
    xy, radii = tree.base[:2] + np.outer(along, (np.cos(bearing), np.sin(bearing))), tree.diameter(along) / 2
    axis = np.column_stack([xy, world.ground(xy) + radii + np.minimum(0.03 * along, 0.4)])
    world.add(ROD, axis[:-1], axis[1:], radii[:-1])
    tufts = np.repeat(axis[6:], 4, axis=0) + rng.normal((0, 0, 0.5), 0.5, (24, 3))
    world.add(FOLIAGE, tufts, tufts, 0.5, 1.0)


def stands(seed: int) -> None:
    print(
        "| stand | pulses/m² | removed | found | true | height error | fate: right, wrong, empty |"
        + "\n|---"
        + "|---" * 6
        + "|"
    )
    for name, (stand, broadleaves, steps) in STANDS.items():
        survey = SimulatedSurvey(stand, HALF_M, seed, MARGIN_M)
        world, rng = survey.world, survey.rng
        for xy in rng.uniform(-HALF_M - MARGIN_M, HALF_M + MARGIN_M, (broadleaves, 2)):
            if np.hypot(*(world.sites() - xy).T).min(initial=np.inf) > 2.5:
                plant(world, xy, rng.uniform(0.2, 0.6), "broadleaf", 2, rng)
        before, sites = survey.flight(100), world.sites()
        chosen = (np.hypot(*sites.T) < 8) | (rng.random(len(sites)) < 0.25)
        survey.felled = {k for k in np.flatnonzero(chosen).tolist() if world.trees[k].dbh_m > 0.15}
        fallen = sorted(survey.felled)[::6]
        for number in fallen:
            lay_down(survey, number)
        after, truth = survey.flight(100), survey.truth(least_returns=0)
        removed = [tree for tree in truth.trees if tree.state == "felled" and tree.id in truth.wanted]
        for step in steps:
            pair = [replace(cloud, points=cloud.points[::step].copy(), intensity=None) for cloud in (before, after)]
            result = compare_surveys(*pair, Settings())
            figures = score(truth, result)
            places = (np.array([(tree.x, tree.y) for tree in trees]) for trees in (removed, result.trees))
            pairs = match(*places, 1.5).items()
            fates = [("fallen" if removed[i].id in fallen else "removed", result.trees[j].fate) for i, j in pairs]
            right, empty = sum(true == given for true, given in fates), sum(given is None for _, given in fates)
            told = f"{right}, {len(fates) - right - empty}, {empty}"
            shares = f"{figures['completeness']:.0%} | {figures['correctness']:.0%}"
            print(
                f"| {name} | {100 // step} | {len(removed)} | {shares} | {figures['height_rmse_m']:.1f} m | {told} |",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["cost", "stands"])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--pair", type=Path, metavar="FOLDER")
    args = parser.parse_args()
    if args.what == "stands":
        stands(args.seed)
    elif not cost(args.seed, args.pair):
        sys.exit(f"over {MOST_CPU_RATIO:g} times the search's CPU time, or over {MOST_MEMORY_MB} MB")


if __name__ == "__main__":
    main()
