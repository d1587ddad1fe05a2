"""`tree-perception node`: the perception node."""

import argparse
from typing import TYPE_CHECKING

from tree_perception.cli.options import add_prior, add_shorthand

if TYPE_CHECKING:
    from tree_perception.settings import Settings

TAKES_ROS_ARGS = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's own options."""
    add_shorthand(parser, "--out", "node.output", "DIR", "a result folder to write at shutdown")
    add_shorthand(parser, "--map", "map.file", "FILE", "a map to go on from if it exists, and to save to")
    add_shorthand(parser, "--site", "site.file", "FILE", "a GIS file with the boundary, roads, keep and no-go areas")
    add_prior(parser)
    parser.epilog = "For another driver, end with: --ros-args -r velodyne_points:=/ouster/points"


def run(args: argparse.Namespace, settings: "Settings") -> int:
    """Spin until Ctrl-C."""
    from tree_perception.ros.running import Runnable, run_node

    def create() -> Runnable:
        from tree_perception.ros.perception_node import PerceptionNode

        return PerceptionNode(settings)

    return run_node(create, args.ros_args)
