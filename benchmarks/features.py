"""CPU time and peak memory of every feature, by each way in, on an input of the usual size and on ten times that.

    python benchmarks/features.py WORK [--only merge tally] [--ways command Python node]

The inputs are simulated once, and kept in WORK. Each figure is of a new process with all its children, from its start
to its result folder. This process imports nothing heavy, because a child's peak memory starts from its parent's.
"""

import argparse
import os
import random
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from tree_perception.ros.transport import loopback_environment, profile_environment
from tree_perception.settings.survey import Method

HERE = Path(__file__).resolve().parent
TIMES, WAYS, MOST_WAIT_S = (1, 10), ("command", "Python", "node"), 900
METHODS = [method for method in get_args(Method) if method not in ("auto", "tops")]  # `tops` is for flights
PROGRAM = [sys.executable, "-m", "tree_perception.cli.main"]
REPLAY = [*PROGRAM, "replay", "--rate", "3"]
CLIENT = [sys.executable, str(HERE / "feature_client.py")]
PYTHON = """
import sys, tree_perception as tp
from pathlib import Path
settings = tp.load_settings(overrides=sys.argv[1:])
def detect(path):
    return tp.detect_trees(tp.read_survey([path]), settings)
def drive(path):
    pipeline = tp.DrivePipeline(settings)
    for scan in tp.open_recording(path):
        pipeline.process(scan)
    result = pipeline.result()
    pipeline.close()
    return result
tp.write_result({}, "out")
"""


@dataclass(frozen=True)
class Feature:
    """Each way in is None where there is no such way. All run in the folder of the inputs."""

    name: str
    command: str | None  # the arguments of `tree-perception`
    python: str | None = None  # an expression for the result
    node: tuple[str, list[str]] | None = None  # its subcommand, and the client that gives it work
    settings: tuple[str, ...] = ()
    fresh: bool = False  # no prior is kept from an earlier start


def survey(name: str, cloud: str, *settings: str, by_node: bool = False) -> Feature:
    node = ("survey-node", [*CLIENT, cloud]) if by_node else None
    return Feature(name, f"detect {cloud} --out out", f"detect('{cloud}')", node, settings)


def drive(name: str, *settings: str, bag: str = "bag", fresh: bool = False) -> Feature:
    return Feature(name, f"run {bag} --out out", f"drive('{bag}')", ("node", [*REPLAY, bag]), settings, fresh)


FEATURES = [
    survey("detect, a terrestrial plot", "plot.laz", by_node=True),
    *(Feature(f"detect --method {method}", f"detect plot.laz --method {method} --out out") for method in METHODS),
    survey("detect, a flight", "flight.laz", by_node=True),
    survey("detect --plots, a flight", "flight.laz", "inventory.plots=plots.csv"),
    Feature(
        "change",
        "change before.laz after.laz --out out",
        "tp.compare_surveys(tp.read_survey(['before.laz']), tp.read_survey(['after.laz']), settings)",
        ("survey-node", CLIENT),
        ("change.before=before.laz", "change.after=after.laz"),
    ),
    drive("run, saving a map", "map.file=map.sqlite"),
    drive("run --prior, at its first start", "map.prior=prior.laz", fresh=True),
    drive(
        "run --prior --site, with advice", "map.prior=prior.laz", "site.file=site.gpkg", "thinning.target_per_ha=400"
    ),
    Feature("run --cloud", "run bag --cloud --out out"),
    drive("opening a map", "map.file=opened.sqlite", bag="../1/bag"),
    Feature("merge", "merge maps/*.sqlite --out out", "tp.merge_maps(sorted(Path('maps').glob('*.sqlite'))).result"),
    Feature("tally --drive", "tally shift.hpr --drive shift --out out"),
    Feature("evaluate", "evaluate field.csv stand"),
    Feature("the report of a map's trees", None, "tp.Result('survey', tp.read_trees('stand.sqlite'))"),
]


@contextmanager
def started(command: list[str], folder: Path, costs: list[float]) -> Iterator[int]:
    """Give the process's id, wait for its end, and add its CPU time in seconds and its peak memory in MB to `costs`."""
    with (
        (folder / "log.txt").open("w") as log,
        subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as process,
    ):
        yield process.pid
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{shlex.join(command)} failed:\n{(folder / 'log.txt').read_text()}")
    costs += [usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024]


def cost(feature: Feature, way: str, folder: Path) -> list[float]:
    """CPU time in seconds and peak memory in MB, or nothing if the feature has no such way in."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    for file in (*folder.glob("map.sqlite*"), *folder.glob("opened.sqlite*")):
        file.unlink()
    shutil.copyfile(folder / "stand.sqlite", folder / "opened.sqlite")
    if feature.fresh:
        shutil.rmtree(folder.parent / "cache" / "tree_perception" / "priors", ignore_errors=True)
    options, costs = [f"--set={setting}" for setting in feature.settings], list[float]()
    if way == "command" and feature.command:
        words = [sorted(map(str, folder.glob(word))) if "*" in word else [word] for word in feature.command.split()]
        with started([*PROGRAM, *(word for group in words for word in group), *options], folder, costs):
            pass
    elif way == "Python" and feature.python:
        with started([sys.executable, "-c", PYTHON.format(feature.python), *feature.settings], folder, costs):
            pass
    elif way == "node" and feature.node:
        subcommand, client = feature.node
        with started([*PROGRAM, subcommand, "--set=node.output=out", *options], folder, costs) as node:
            try:
                subprocess.run(client, cwd=folder, capture_output=True, timeout=MOST_WAIT_S, check=True)
            finally:
                os.kill(node, signal.SIGINT)
    return costs


def inputs(work: Path, times: int) -> Path:
    """Their folder. It appears only once it is whole."""
    if not (folder := work / str(times)).exists():
        shutil.rmtree(draft := work / "draft", ignore_errors=True)
        draft.mkdir(parents=True)
        subprocess.run([sys.executable, str(HERE / "feature_inputs.py"), str(draft), str(times)], check=True)
        draft.rename(folder)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], help="the features whose names hold one of these")
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    args = parser.parse_args()
    work = args.work.resolve()
    os.environ.update(loopback_environment(), ROS_DOMAIN_ID=str(random.randint(1, 100)))
    os.environ.update(profile_environment(HERE.parent / "config" / "fastdds_large_clouds.xml"))
    os.environ.update(XDG_CACHE_HOME=str(work / "cache"))
    usual, large = (inputs(work, times) for times in TIMES)
    print("| feature | way in | CPU, s | at ten times | ratio | memory, MB | at ten times |\n" + "|---" * 7 + "|")
    for feature in (feature for feature in FEATURES if any(part in feature.name for part in args.only)):
        cost(feature, "command" if feature.command else "Python", usual)  # what it needs is compiled
        for way in args.ways:
            if costs := cost(feature, way, usual) + cost(feature, way, large):
                usual_s, usual_mb, large_s, large_mb = costs
                figures = f"{usual_s:.1f} | {large_s:.1f} | {large_s / usual_s:.1f} | {usual_mb:.0f} | {large_mb:.0f}"
                print(f"| {feature.name} | {way} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
