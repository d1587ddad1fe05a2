"""The names that `ros2 run tree_perception` and the launch files start."""

import sys

from tree_perception.cli.main import main


def perception_node() -> int:
    """`tree-perception node`."""
    return main(["node", *sys.argv[1:]])


def survey_node() -> int:
    """`tree-perception survey-node`."""
    return main(["survey-node", *sys.argv[1:]])


def replay_node() -> int:
    """`tree-perception replay`."""
    return main(["replay", *sys.argv[1:]])
