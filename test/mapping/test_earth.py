import numpy as np

from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.mapping.earth import Earth
from tree_perception.mapping.pose_graph import PoseGraph
from tree_perception.sensors.gnss.anchoring import LEAST_FIXES
from tree_perception.sensors.gnss.receiver import PairedFix

ANCHOR = Anchor(TangentPlane(62.0, 25.0, 140.0), np.zeros(3), 2.0, np.eye(3))


def test_the_map_is_placed_by_the_first_fix_that_suffices():
    graph, rng = PoseGraph(), np.random.default_rng(0)
    graph.add_node(np.zeros(3), None)
    earth, antennas = Earth(graph, {}), np.outer(np.arange(LEAST_FIXES + 2), [0.5, 0, 0])
    places = ANCHOR.to_degrees(antennas + rng.normal(0, 0.01, antennas.shape))
    fixes = [PairedFix(k / 2, places[k], 0.03, antenna) for k, antenna in enumerate(antennas)]
    earth.add(None, tuple(fixes[:-3]))
    assert earth.anchor is None
    earth.add(None, tuple(fixes[-3:]))
    assert abs(earth.anchor.heading_rad - ANCHOR.heading_rad) < 0.02
