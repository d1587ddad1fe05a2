"""`tree-perception detect`: a tree list from a terrestrial, mobile or airborne survey."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from tree_perception.cli.closing import print_closing
from tree_perception.cli.options import add_inventory, add_out, add_shorthand, add_topic
from tree_perception.cli.progress import progress_bar
from tree_perception.core.memory import collecting_seldom, reuse_all_freed_memory

if TYPE_CHECKING:
    from tree_perception.core.records import Result
    from tree_perception.settings import Settings

LABELLED_CLOUD = "labelled.laz"
METHODS = (
    "auto (the default), rld, slices, image-objects, saplings, voxels, principal-direction, projection, stacks, "
    "columns or tops"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's own options."""
    parser.add_argument(
        "clouds", metavar="CLOUD", type=Path, nargs="+", help="LAS, LAZ, PCD, PLY, E57, PTX, text, or a bag"
    )
    add_out(parser)
    add_shorthand(parser, "--method", "survey.method", "NAME", METHODS)
    add_shorthand(parser, "--scheduler", "tiles.scheduler", "ADDRESS", "a Dask scheduler to work on the tiles")
    add_topic(parser)
    add_inventory(parser)
    parser.add_argument(
        "--labelled", action="store_true", help=f"also write {LABELLED_CLOUD}: tree id, class and height above ground"
    )


@collecting_seldom()
def run(args: argparse.Namespace, settings: "Settings") -> int:
    """Read the clouds as one survey, find its trees and write the result folder."""
    from tree_perception.io.surveys import read_survey, survey_files
    from tree_perception.report.folder import require_room, write_result
    from tree_perception.survey.detect import survey_trees
    from tree_perception.survey.inventory import inventory_files

    reuse_all_freed_memory()
    inputs = [*survey_files(args.clouds), *inventory_files(settings.inventory)]
    require_room(args.out, "survey", inputs, [LABELLED_CLOUD] if args.labelled else [])
    with progress_bar("reading") as progress:
        survey = survey_trees(read_survey(args.clouds, settings.input, on_disk=True), settings, progress, args.labelled)
        progress("writing", 1.0)
        source = {"source": ", ".join(map(str, args.clouds)), "source_files": [path.resolve() for path in args.clouds]}
        result = replace(survey.result, summary=source | survey.result.summary)
        extras = {LABELLED_CLOUD: partial(survey.labels.write, result.trees)} if survey.labels else None
        write_result(result, args.out, extras, settings)
    print_closing(result, args.out, _what_was_done(result))
    return 0


def _what_was_done(result: "Result") -> str:
    scan, states = result.summary["scan"], [position["state"] for position in result.summary["scan_positions"]]
    aligned = f" Aligned {states.count('aligned')} of {len(states)} scans by their stems." * ("aligned" in states)
    return (
        f"{scan['kind'].capitalize()} scan, {scan['points_per_m2']:,.0f} points/m², ground {scan['ground']}: "
        f"ran {', '.join(result.summary['methods_run'])}.{aligned}"
    )
