"""`tree-perception view`: a survey and the stems found in it, in an Open3D window."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from tree_perception.cli.detect import LABELLED_CLOUD
from tree_perception.cli.options import add_topic
from tree_perception.errors import InputError

if TYPE_CHECKING:
    from tree_perception.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's own options."""
    parser.add_argument("result", metavar="DIR", type=Path, help="a result folder")
    parser.add_argument(
        "clouds", metavar="CLOUD", type=Path, nargs="*", help="the clouds to show; by default, those of the result"
    )
    parser.add_argument("--picture", metavar="FILE", type=Path, help="save the view as a PNG and close the window")
    add_topic(parser)


def run(args: argparse.Namespace, settings: "Settings") -> int:
    """Show the result's stems in its cloud, until the window is closed."""
    from tree_perception.io.surveys import read_survey
    from tree_perception.report.scene import build_scene, read_shown
    from tree_perception.report.viewer import require_display, show

    if not (args.result / "trees.csv").is_file():
        raise InputError(f"{args.result}: no trees.csv here: give the folder that --out named")
    require_display()
    shown = read_shown(args.result)
    labelled = args.result / LABELLED_CLOUD
    paths = args.clouds or ([labelled] if labelled.is_file() else shown.clouds)
    show(build_scene(shown.trees, read_survey(paths, settings.input) if paths else []), args.picture)
    return 0
