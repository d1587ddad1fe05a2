"""`tree-perception replay`: the replay node."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from tree_perception.cli.options import add_topic
from tree_perception.core.errors import InputError

if TYPE_CHECKING:
    from tree_perception.settings import Settings

TAKES_ROS_ARGS = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's own options."""
    parser.add_argument("source", type=Path, help="a ROS 2 or ROS 1 bag, a Velodyne pcap, or a folder of scans")
    add_topic(parser)
    parser.add_argument("--rate", type=float, default=1.0, help="speed, against that of the recording (1)")
    parser.add_argument("--loop", action="store_true", help="start again at the end")
    parser.add_argument("--clock", action="store_true", help="publish /clock, for use_sim_time")
    parser.add_argument("--tf", action="store_true", help="also play a ROS 2 bag's /tf and /tf_static")
    parser.add_argument("--sensors", action="store_true", help="also play its IMU, GNSS and further lidars")
    parser.add_argument("--no-wait", action="store_true", help="do not wait for a subscriber")
    parser.epilog = "The clouds go out on velodyne_points, whatever the bag calls them."


def run(args: argparse.Namespace, settings: "Settings") -> int:
    """Play to the end, or until Ctrl-C."""
    if not args.rate > 0:
        raise InputError(f"--rate must be above zero, not {args.rate}")
    from tree_perception.ros.replay_node import Playback, ReplayNode
    from tree_perception.ros.running import run_node

    playback = Playback(args.rate, args.loop, args.clock, args.tf, not args.no_wait, args.sensors)
    return run_node(lambda: ReplayNode(args.source, settings, playback), args.ros_args)
