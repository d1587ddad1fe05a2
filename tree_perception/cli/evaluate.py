"""`tree-perception evaluate`: a result's errors against a truth."""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from tree_perception.core.memory import collecting_seldom

if TYPE_CHECKING:
    from tree_perception.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's own options."""
    parser.add_argument("truth", type=Path, help="a field list (CSV, .xlsx), a .tum path, or `simulate`'s truth")
    parser.add_argument("result", type=Path, help="a result folder")
    parser.add_argument("--radius", type=float, metavar="M", help="how near a tree must be found (0.4; 1.5 for change)")


@collecting_seldom()
def run(args: argparse.Namespace, settings: "Settings") -> int:
    """Print the figures as one JSON object."""
    from tree_perception.sim.score import score_folders

    figures = score_folders(args.truth, args.result, args.radius, lambda text: print("Warning:", text, file=sys.stderr))
    print(json.dumps(figures, indent=2))
    return 0
