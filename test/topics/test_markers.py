import numpy as np
import pytest

from tree_perception.core.geometry import poses
from tree_perception.core.records import StemSection, Tree
from tree_perception.harvest.reach import NearbyTree, within_reach
from tree_perception.topics import markers, messages
from tree_perception.topics.types import Marker, serialize

STAMP = messages.header(5, "map")
TREES = [
    Tree(1, 0, 5, 1.3, dbh_m=0.31, lean_deg=45, lean_azimuth_deg=90, curve=(StemSection(6, 0.2),)),
    Tree(2, 3, 0, 1.3, dbh_m=0.2, state="felled"),
    Tree(7, -2, 0, 1.3),
    Tree(8, 30, 0, 1.3, dbh_m=0.31, height_m=20),
]


def test_stems_are_drawn_at_their_size():
    array = markers.tree_markers(STAMP, TREES, most_labels=3).markers
    lines = {marker.ns: marker for marker in array if marker.type == Marker.LINE_LIST}

    def ends(kind):
        return np.array([(point.x, point.y, point.z) for point in lines[kind].points])

    assert array[0].action == Marker.DELETEALL and len({(marker.ns, marker.id) for marker in array}) == len(array)
    assert lines["stems"].scale.x == pytest.approx(0.31)
    assert ends("stems") == pytest.approx(np.array([[0, 3.7, 0], [0, 9.7, 6], [30, 0, 0], [30, 0, 20]]))
    assert ends("felled")[:, 2] == pytest.approx([0, 0.3])
    assert [marker.text for marker in array if marker.ns == "labels"] == ["#7", "#2\n20cm\nfelled", "#1\n31cm"]


def test_what_was_not_measured_is_nan(records):
    rows = records(messages.tree_cloud(STAMP, TREES))
    assert rows["id"].tolist() == [1, 2, 7, 8] and rows["felled"].tolist() == [0, 1, 0, 0]
    assert np.isnan(rows["dbh_m"]).tolist() == [False, False, True, False]


def test_the_crane_reaches_standing_trees_nearest_first(records):
    facing_north = poses.transform(poses.rotation_from_vector([0, 0, np.pi / 2]), [0, 0, 3])
    standing = [tree for tree in TREES if tree.state == "standing"]
    nearby = tuple(NearbyTree(tree.id, np.array([tree.x, tree.y, tree.z]), tree.dbh_m, None) for tree in standing)
    rows = records(messages.reachable_cloud(STAMP, within_reach(nearby, facing_north, 10)))
    assert rows["id"].tolist() == [7, 1]
    assert rows["range_m"] == pytest.approx([2, 5]) and rows["bearing_deg"] == pytest.approx([90, 0])


def test_an_empty_stand_can_be_sent():
    assert serialize(markers.tree_markers(STAMP, [])) and serialize(messages.tree_cloud(STAMP, []))
