"""`tree-perception settings`: every setting with its value, unit and description."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tree_perception.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's own options."""
    parser.add_argument(
        "--write-reference",
        metavar="PROJECT",
        type=Path,
        help="for developers: write the presets in config/ and the tables in docs/settings.md anew",
    )


def run(args: argparse.Namespace, settings: "Settings") -> int:
    """Print the settings in force, as a file that `--config` and the nodes take."""
    from tree_perception.settings.reference import reference_files, settings_yaml

    if args.write_reference is None:
        print(settings_yaml(settings), end="")
        return 0
    for path, text in reference_files(args.write_reference).items():
        path.write_text(text, encoding="utf-8")
        print(path)
    return 0
