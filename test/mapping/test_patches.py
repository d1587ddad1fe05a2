import numpy as np

from tree_perception.core.geometry.poses import transform
from tree_perception.core.records import FREE, OCCUPIED, UNKNOWN, Grids
from tree_perception.mapping.mosaic import mosaic
from tree_perception.mapping.patches import Laid, Patches
from tree_perception.mapping.pose_graph import PoseGraph
from tree_perception.mapping.store import Contents, read_map, write_map


def square(x, value, known=np.s_[:]):
    occupancy, level = np.full((40, 40), UNKNOWN, np.int8), np.zeros((40, 40), np.float32)
    occupancy[known] = value
    return Laid(Grids((x, 0), 0.25, occupancy, level, level), 0)


def test_driving_over_the_same_ground_keeps_no_more_patches_and_loses_no_cell(tmp_path):
    patches, path = Patches(PoseGraph(), {}), tmp_path / "map.sqlite"
    patches.add(square(0, OCCUPIED))
    patches.add(square(30, FREE))
    for _ in range(10):
        patches.add(square(0, FREE, np.s_[:20]))
    assert list(patches.by_id) == [1, 2, 12]
    assert mosaic(list(patches.by_id.values()), np.zeros((0, 3))).occupancy[[0, 39], 0].tolist() == [FREE, OCCUPIED]
    write_map(path, Contents(patches=patches.by_id, whole=True))
    patches.add(square(0, FREE))
    write_map(path, Contents(patches={13: patches.by_id[13]}, removed_patches=patches.removed))
    assert list(read_map(path).patches) == list(patches.by_id) == [2, 13]


def test_patches_move_with_their_nodes():
    patches = Patches(graph := PoseGraph(), {})
    patches.add(square(0, FREE))
    graph.move(slice(0, None), transform(np.eye(3), np.array([5, 0, 0])))
    patches.follow()
    assert patches.by_id[1].bounds.tolist() == [[5, 0], [15, 10]] and patches.moved == {1}
