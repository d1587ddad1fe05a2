from dataclasses import replace

import numpy as np
import pytest

from tree_perception.mapping.pose_graph import PoseGraph
from tree_perception.mapping.trees import TreeMap
from tree_perception.stems.records import Sighting


def stem(key, x=0.0, dbh_m=0.2, dbh_sigma_m=0.004, sigma_m=0.004):
    return Sighting(key, np.array([x, 0.0, 1.3]), np.zeros(2), dbh_m / 2, sigma_m, dbh_sigma_m)


@pytest.mark.parametrize(("later_sigma_m", "dbh_m"), [(None, 0.2), (0.018, 0.2), (0.004, 0.26), (0.002, 0.26)])
def test_a_later_sighting_replaces_a_diameter_unless_it_is_worse(later_sigma_m, dbh_m):
    trees = TreeMap(PoseGraph())
    trees.add(stem(1), 0)
    trees.add(stem(1, 0.02, 0.26, later_sigma_m), 0)
    assert [(tree.x, tree.dbh_m) for tree in trees.rows()] == [(0.02, dbh_m)]


def test_a_much_firmer_sighting_takes_back_a_diameter_that_it_contradicts():
    trees = TreeMap(PoseGraph())
    trees.add(stem(1, dbh_m=0.1, sigma_m=0.01), 0)
    trees.add(stem(1, 0.05, 0.24, None, 0.003), 0)
    assert [tree.dbh_m for tree in trees.rows()] == [None]


def test_a_diameter_from_one_side_is_taken_back_when_the_stem_proves_uneven():
    trees = TreeMap(PoseGraph())
    trees.add(stem(1), 0)
    trees.add(replace(stem(1, dbh_sigma_m=None), revokes_dbh=True), 0)
    assert [tree.dbh_m for tree in trees.rows()] == [None]


@pytest.mark.parametrize(("other_m", "dbh_m"), [(0.33, 0.335), (0.13, 0.34)])
def test_two_passes_are_averaged_only_if_they_agree(other_m, dbh_m):
    trees = TreeMap(PoseGraph())
    for sighting in (stem(1, dbh_m=other_m, sigma_m=0.002), stem(2, dbh_m=0.34)):
        trees.add(sighting, 0)
        trees.leave(None)
    assert [tree.dbh_m for tree in trees.rows()] == pytest.approx([dbh_m])


def test_many_passes_without_a_diameter_do_not_push_out_the_one_with():
    trees = TreeMap(PoseGraph())
    for key in range(1, 9):
        trees.add(stem(key, sigma_m=0.02) if key == 1 else stem(key, 0, 0.3, None), 0)
        trees.leave(None)
    assert [tree.dbh_m for tree in trees.rows()] == [0.2]


@pytest.mark.parametrize("key", [1, 2], ids=["slid over from the stump", "newly found"])
def test_a_felled_tree_does_not_swallow_its_neighbour(key):
    trees = TreeMap(PoseGraph())
    trees.add(stem(1), 0)
    trees.set_felled(trees.by_id[1], True, 12.5)
    trees.add(stem(key, 0.3, 0.16), 0)
    rows = [(tree.state, tree.x, tree.dbh_m, tree.felled_at_s) for tree in trees.rows()]
    assert rows == [("felled", 0, 0.2, 12.5), ("standing", 0.3, 0.16, None)]


def test_a_stump_is_no_new_tree():
    trees = TreeMap(PoseGraph())
    trees.add(stem(1), 0)
    trees.set_felled(trees.by_id[1], True)
    trees.add(stem(2, 0.02, 0.24, None), 0)
    assert [(tree.state, tree.dbh_m) for tree in trees.rows()] == [("felled", 0.2)]


def test_a_sliver_that_proves_to_lie_within_its_neighbour_is_taken_back():
    trees = TreeMap(PoseGraph())
    trees.note_followed(frozenset({1, 2, 3}))
    for sighting in (stem(1, 0, 0.12, None), stem(2, 0.3, 0.32), stem(3, 5, 0.12, None), stem(2, 0.15, 0.32)):
        trees.add(sighting, 0)
    assert [tree.id for tree in trees.rows()] == [2, 3]


@pytest.mark.parametrize(("sigma_m", "ids"), [(0.004, [1, 2]), (0.02, [1])])
def test_a_stem_without_a_diameter_is_no_tree_while_it_may_overlap_its_neighbour(sigma_m, ids):
    trees = TreeMap(PoseGraph())
    trees.note_followed(frozenset({1, 2}))
    trees.add(stem(1, 0, 0.2), 0)
    trees.add(stem(2, 0.2, 0.14, None, sigma_m), 0)
    assert [tree.id for tree in trees.rows()] == ids


@pytest.mark.parametrize(("x", "rooted", "ids"), [(0.09, False, [1]), (0.09, True, [1, 2]), (0.3, False, [1, 2])])
def test_a_sapling_that_drift_has_shown_again_beside_itself_is_one_tree(x, rooted, ids):
    trees = TreeMap(PoseGraph())
    trees.note_followed(frozenset({1, 2}))
    trees.add(stem(1, 0, 0.04), 0)
    trees.add(replace(stem(2, x, 0.05, None, 0.012), rooted=rooted), 0)
    assert [tree.id for tree in trees.rows()] == ids


def test_a_strip_that_nearly_touches_a_stem_goes_when_odometry_lets_it_go():
    trees = TreeMap(PoseGraph())
    trees.note_followed(frozenset({1, 2, 3, 4}))
    for sighting in (stem(1, 0, 0.2), stem(2, 0.2, 0.14, None), stem(3, 5, 0.2), stem(4, 5.18, 0.08, None)):
        trees.add(sighting, 0)
    assert [tree.id for tree in trees.rows()] == [1, 2, 3]
    trees.note_followed(frozenset({1, 3}))
    assert [tree.id for tree in trees.rows()] == [1, 3]
