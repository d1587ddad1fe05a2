"""`tree-perception evaluate`: a result's errors against a truth."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tree_perception.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's own options."""
    parser.add_argument("truth", type=Path, help="the folder `truth` of `simulate`, or one with your own trees.csv")
    parser.add_argument("result", type=Path, help="a result folder")
    parser.add_argument("--radius", type=float, metavar="M", help="how near a tree must be found (0.4; 1.5 for change)")


def run(args: argparse.Namespace, settings: "Settings") -> int:
    """Print the figures as one JSON object."""
    from tree_perception.sim.score import score_folders

    print(json.dumps(score_folders(args.truth, args.result, args.radius), indent=2))
    return 0
