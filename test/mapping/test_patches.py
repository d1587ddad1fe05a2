from dataclasses import replace

import numpy as np

from tree_perception.core.geometry.poses import transform
from tree_perception.core.records import FREE, OCCUPIED, UNKNOWN, Grids
from tree_perception.mapping.mosaic import mosaic
from tree_perception.mapping.patches import Laid, Patches
from tree_perception.mapping.pose_graph import PoseGraph


def square(x, value, known=np.s_[:]):
    occupancy, level = np.full((40, 40), UNKNOWN, np.int8), np.zeros((40, 40), np.float32)
    occupancy[known] = value
    return Laid(Grids((x, 0), 0.25, occupancy, level, level), 0)


def test_driving_over_the_same_ground_keeps_no_more_patches_and_loses_no_cell():
    patches = Patches(PoseGraph())
    patches.add(1, square(0, OCCUPIED))
    patches.add(2, square(30, FREE))
    for patch_id in range(3, 13):
        patches.add(patch_id, square(0, FREE, np.s_[:20]))
    assert list(patches.by_id) == [1, 2, 12]
    assert mosaic(list(patches.by_id.values()), np.zeros((0, 3))).occupancy[[0, 39], 0].tolist() == [FREE, OCCUPIED]
    patches.add(13, square(0, FREE))
    assert list(patches.by_id) == [2, 13]


def test_patches_move_with_their_nodes():
    patches = Patches(graph := PoseGraph())
    graph.add_node(np.zeros(3), None)
    patches.add(1, replace(square(0, FREE), node=1))
    graph.move(transform(np.eye(3), np.array([5, 0, 0])))
    patches.follow()
    assert patches.by_id[1].bounds.tolist() == [[5, 0], [15, 10]]
