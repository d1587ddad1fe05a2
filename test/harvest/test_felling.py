import numpy as np
import pytest

from tree_perception.core.motion import Motion
from tree_perception.harvest.felling import judge_trees
from tree_perception.mapping.pose_graph import PoseGraph
from tree_perception.mapping.trees import TreeMap
from tree_perception.sensors.lidar.sweep import Returns, place
from tree_perception.stems.records import Sighting

RANGE_M, MAPPED_RADIUS_M = 6.0, 0.2


def look(width_m):
    """A fan of rays that end on a board of this width where the tree is mapped, or far behind it."""
    aside, height = np.meshgrid(np.arange(-0.395, 0.4, 0.01), np.arange(0.8, 2.9, 0.1))
    points = np.column_stack([np.full(aside.size, RANGE_M - MAPPED_RADIUS_M), aside.ravel(), height.ravel() - 2])
    points[np.abs(points[:, 1]) > width_m / 2] *= 3
    returns = Returns(np.column_stack([points, np.zeros(len(points))]).astype(np.float32), 0.0)
    return place(returns, Motion(np.eye(3), np.array([0.0, 0.0, 2.0])))


@pytest.mark.parametrize(
    ("before_m", "after_m", "state"),
    [
        pytest.param(0.4, 0.0, "felled", id="gone"),
        pytest.param(0.4, 0.06, "felled", id="gone, beside a sapling"),
        pytest.param(0.16, 0.06, "standing", id="fitted too wide, and seen from its narrow side"),
        pytest.param(0.16, 0.0, "felled", id="fitted too wide, and gone"),
    ],
)
def test_a_tree_is_judged_by_what_it_stopped_while_it_stood(before_m, after_m, state):
    trees = TreeMap(PoseGraph())
    trees.add(Sighting(1, np.array([RANGE_M, 0.0, 1.3]), np.zeros(2), MAPPED_RADIUS_M, 0.01), 0)
    for width_m in [before_m] * 3 + [after_m] * 3:
        judge_trees(trees, look(width_m), np.eye(4), earlier_too=False)
    assert [tree.state for tree in trees.rows()] == [state]
