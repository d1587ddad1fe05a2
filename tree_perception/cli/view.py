"""`tree-perception view`: a survey and the stems found in it, in an Open3D window."""

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from tree_perception.cli.detect import LABELLED_CLOUD
from tree_perception.cli.options import add_topic
from tree_perception.core.errors import InputError

if TYPE_CHECKING:
    from tree_perception.core.records import Tree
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
    from tree_perception.io.paths import leading_bytes
    from tree_perception.io.surveys import read_survey
    from tree_perception.report.scene import build_scene
    from tree_perception.report.viewer import require_display, show

    if not (args.result / "trees.csv").is_file():
        raise InputError(f"{args.result}: no trees.csv here: give the folder that --out named")
    if args.picture and args.picture.is_file() and not leading_bytes(args.picture).startswith(b"\x89PNG"):
        raise InputError(f"{args.picture}: is there already, and is no picture: name another file")
    require_display()
    trees, sources = read_shown(args.result)
    labelled = args.result / LABELLED_CLOUD
    paths = args.clouds or ([labelled] if labelled.is_file() else sources)
    show(build_scene(trees, read_survey(paths, settings.input) if paths else []), args.picture)
    return 0


def read_shown(folder: Path) -> tuple[list["Tree"], list[Path]]:
    """A result's trees in metres, and its input files if they are still there and were used as they are."""
    from tree_perception.sim.truth import read_tree_table

    try:
        summary_file = folder / "summary.json"
        summary = json.loads(summary_file.read_bytes()) if summary_file.is_file() else {}
        level, vertical = summary.get("metres_per_unit", (1.0, 1.0))
        trees = [replace(t, x=t.x * level, y=t.y * level, z=t.z * vertical) for t in read_tree_table(folder)]
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder}: its tables cannot be read ({error!r}): write the result again") from error
    files = [Path(name).expanduser() for name in summary.get("source_files", ())]
    as_given = all(scan["state"] in ("as given", "registered") for scan in summary.get("scan_positions", ()))
    return trees, files if as_given and all(file.exists() for file in files) else []
