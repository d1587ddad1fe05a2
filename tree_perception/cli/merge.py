"""`tree-perception merge`: one map from several machines' or years' maps and tree lists."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from tree_perception.cli.closing import print_closing
from tree_perception.cli.options import add_out, add_prior
from tree_perception.cli.progress import progress_bar
from tree_perception.core.memory import collecting_seldom

if TYPE_CHECKING:
    from tree_perception.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's own options."""
    inputs = "saved maps, tree lists or result folders; the first gives the frame and keeps its ids"
    parser.add_argument("maps", metavar="MAP", type=Path, nargs="+", help=inputs)
    parser.add_argument("--map", metavar="FILE", type=Path, help="also save the merged map, to this new file")
    add_prior(parser)
    add_out(parser)


@collecting_seldom()
def run(args: argparse.Namespace, settings: "Settings") -> int:
    """Merge, and write the result folder and the map."""
    from tree_perception.mapping.merging.reading import files_of_source
    from tree_perception.onboard.merge import SOURCES, merge_maps, require_new_map
    from tree_perception.report.folder import require_room, write_result

    inputs = [file for path in args.maps for file in files_of_source(path)]
    require_room(args.out, "drive", inputs, [SOURCES])
    if args.map:
        require_new_map(args.map.expanduser(), inputs)
    with progress_bar("reading") as progress:
        merge = merge_maps(args.maps, settings, progress)
    write_result(merge.result, args.out, merge.files, settings)
    if args.map:
        merge.save_map(args.map)
    joined = merge.result.summary["merged"][1:]
    lines = [f"Joined {each['source']} by its {each['placed_by']}: {each['shared_trees']:,} shared" for each in joined]
    print_closing(merge.result, args.out, "\n".join(lines))
    return 0
