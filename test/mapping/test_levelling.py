import numpy as np
import pytest

from tree_perception.mapping.earth import Earth
from tree_perception.mapping.piece import Counters
from tree_perception.mapping.placement import Placement
from tree_perception.mapping.pose_graph import PoseGraph
from tree_perception.mapping.recognition import Match
from tree_perception.mapping.trees import TreeMap
from tree_perception.stems.records import Sighting


@pytest.mark.parametrize(("on_saved_map", "slope"), [(False, 0.0), (True, -0.05)])
def test_a_new_map_is_turned_until_its_stems_stand_upright_and_a_saved_one_is_not(on_saved_map, slope):
    """Upright stems on level ground, in an odom that is tilted by one in twenty."""
    graph, rng = PoseGraph(), np.random.default_rng(0)
    graph.add_node(np.zeros(3), None)
    trees = TreeMap(graph, Counters())
    for key, (x, y) in enumerate(np.mgrid[-15:16:5, -15:16:5].reshape(2, -1).T, 1):
        trees.add([Sighting(key, np.array([x, y, -0.05 * x]), rng.normal((0.05, 0), 0.01), 0.1, 0.004)], graph.latest)
    placement = Placement(graph, trees, Earth(graph, {}))
    if on_saved_map:
        placement.tie(Match(1, np.eye(4), np.zeros(3), np.full(6, 0.01)))
    placement.level(1.0)
    x, z = np.array([(tree.x, tree.z) for tree in trees.rows()]).T
    assert np.polyfit(x, z, 1)[0] == pytest.approx(slope, abs=0.005)
