"""`tree-perception survey-node`: the survey node."""

import argparse
from typing import TYPE_CHECKING

from tree_perception.cli.options import add_shorthand

if TYPE_CHECKING:
    from tree_perception.settings import Settings

TAKES_ROS_ARGS = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's own options."""
    add_shorthand(parser, "--out", "node.output", "DIR", "the result folder that ~/save writes")
    add_shorthand(parser, "--method", "survey.method", "NAME", "the stem detector, as for `detect`")
    parser.epilog = "For another driver, end with: --ros-args -r pointcloud:=/scanner/points"


def run(args: argparse.Namespace, settings: "Settings") -> int:
    """Spin until Ctrl-C."""
    from tree_perception.ros.running import run_node
    from tree_perception.ros.survey_node import SurveyNode

    return run_node(lambda: SurveyNode(settings), args.ros_args)
