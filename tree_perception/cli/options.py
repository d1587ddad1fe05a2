"""Options that the commands share."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tree_perception.settings import Settings

SHORTHAND = "setting:"


def add_settings_options(parser: argparse.ArgumentParser) -> None:
    """`--preset`, `--config` and `--set`, which every command takes."""
    group = parser.add_argument_group(
        "settings", "Each overrules those above it. `tree-perception settings` lists all."
    )
    group.add_argument("--preset", metavar="NAME", help="a named set of settings, such as paper, saplings or street")
    group.add_argument("--config", metavar="FILE", type=Path, help="a YAML file, the same as the nodes take")
    group.add_argument("--set", metavar="KEY=VALUE", action="append", default=[], help="one setting; may be repeated")


def add_shorthand(parser: argparse.ArgumentParser, flag: str, key: str, metavar: str, help: str) -> None:
    """Add `flag VALUE` as short for `--set key=VALUE`."""
    parser.add_argument(flag, dest=SHORTHAND + key, metavar=metavar, help=help)


def add_topic(parser: argparse.ArgumentParser) -> None:
    """`--topic`, for commands that read bags."""
    add_shorthand(parser, "--topic", "input.topic", "NAME", "the cloud topic, if a bag has several")


def add_prior(parser: argparse.ArgumentParser) -> None:
    """`--prior`, for commands that make a map."""
    flown = "an airborne cloud, a result folder of detect or a tree list, to place the map and give its trees heights"
    add_shorthand(parser, "--prior", "map.prior", "SOURCE", flown)


def add_inventory(parser: argparse.ArgumentParser) -> None:
    """`--plots` and `--dbh-from`, for commands that write a stand table."""
    add_shorthand(parser, "--plots", "inventory.plots", "FILE", "sample plots: polygons, or points with a radius_m")
    measured = "a field list or a drive's result folder, to model the DBH of trees that show none"
    add_shorthand(parser, "--dbh-from", "inventory.dbh_from", "SOURCE", measured)


def add_out(parser: argparse.ArgumentParser) -> None:
    """`--out`, for commands that write a result folder."""
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=lambda text: Path(text).expanduser(),
        required=True,
        help="the result folder to write",
    )


def settings_from(args: argparse.Namespace) -> "Settings":
    """The settings that the parsed options ask for."""
    from tree_perception.settings.loading import load_settings

    given = {name: value for name, value in vars(args).items() if name.startswith(SHORTHAND) and value is not None}
    shorthands = [f"{name.removeprefix(SHORTHAND)}={value}" for name, value in given.items()]
    node = "tree_survey" if args.command in ("detect", "change", "view", "survey-node") else "tree_perception"
    return load_settings(args.preset, args.config, [*args.set, *shorthands], node)
