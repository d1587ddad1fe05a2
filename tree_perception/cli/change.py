"""`tree-perception change`: the trees removed between two surveys."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from tree_perception.cli.closing import print_closing
from tree_perception.cli.options import add_inventory, add_out, add_shorthand, add_topic
from tree_perception.cli.progress import progress_bar
from tree_perception.core.memory import collecting_seldom, reuse_freed_memory

if TYPE_CHECKING:
    from tree_perception.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's own options."""
    parser.add_argument("before", type=Path, help="the earlier survey: a cloud, or a folder of clouds")
    parser.add_argument("after", type=Path, help="the later survey")
    add_out(parser)
    add_topic(parser)
    add_inventory(parser)
    add_shorthand(parser, "--map", "change.map_file", "FILE", "a machine's saved map, to check its fellings")
    add_shorthand(parser, "--scheduler", "tiles.scheduler", "ADDRESS", "a Dask scheduler to work on the tiles")


@collecting_seldom()
def run(args: argparse.Namespace, settings: "Settings") -> int:
    """Compare the surveys and write the result folder."""
    from tree_perception.change.compare import full_comparison
    from tree_perception.io.paths import existing
    from tree_perception.io.surveys import read_survey, survey_files
    from tree_perception.report.folder import require_room, write_result
    from tree_perception.survey.inventory import inventory_files

    reuse_freed_memory()
    sources = [existing(path) for path in (args.before, args.after)]
    require_room(args.out, "change", [*survey_files(sources), *inventory_files(settings.inventory)])
    with progress_bar("reading") as progress:
        before, after = (read_survey([source], settings.input, on_disk=True) for source in sources)
        comparison = full_comparison(before, after, settings, progress)
    result = replace(comparison.result, summary={"sources": list(map(str, sources))} | comparison.result.summary)
    write_result(result, args.out, comparison.files, settings)
    shift_m = result.summary.get("alignment", {}).get("shift_m")
    lead = "Moved the later survey by {:+.2f}, {:+.2f}, {:+.2f} m (x, y, z).".format(*shift_m) if shift_m else ""
    print_closing(result, args.out, lead)
    return 0
