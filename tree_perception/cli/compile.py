"""`tree-perception compile`: compile the kernels now, rather than before the first scan."""

import argparse
import compileall
import time
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tree_perception.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's own options."""
    parser.add_argument("--surveys", action="store_true", help="also those of `detect`, the survey node and ~/detect")
    parser.epilog = "Give it the settings that the node will have: a preset may use other kernels."


def run(args: argparse.Namespace, settings: "Settings") -> int:
    """Take made-up data down the paths that the settings choose. What is compiled already is only loaded."""
    from tree_perception.onboard.pipeline import DrivePipeline

    print("Compiling. That takes a minute or two after an install or an upgrade.", flush=True)
    started = time.monotonic()
    compileall.compile_dir(Path(__file__).parents[1], quiet=2)
    no_file = settings.map.model_copy(update={"file": ""})  # a running node may have it open
    DrivePipeline(settings.model_copy(update={"map": no_file})).warm_up()
    if args.surveys:
        compile_surveys(settings)
    print(f"Compiled in {time.monotonic() - started:.0f} s")
    return 0


def compile_surveys(settings: "Settings") -> None:
    """Find the trees of a small plot."""
    import numpy as np

    from tree_perception.core.records import Cloud
    from tree_perception.sim.survey import SimulatedSurvey
    from tree_perception.sim.world import Stand
    from tree_perception.survey.detect import detect_trees

    scan = SimulatedSurvey(Stand(), 8, 1, margin_m=2).tripod([(0, 0)], reach_m=7, step_deg=0.3)
    origin = scan.points.mean(axis=0)
    detect_trees([Cloud((scan.points - origin).astype(np.float32), origin)], settings)
