from dataclasses import replace

import numpy as np
import pytest

from tree_perception.mapping.piece import Counters
from tree_perception.mapping.pose_graph import PoseGraph
from tree_perception.mapping.trees import TreeMap
from tree_perception.stems.records import Sighting


def stem(key, x=0.0, dbh_m=0.2, dbh_sigma_m=0.004, sigma_m=0.004, confidence=0.99):
    return Sighting(key, np.array([x, 0.0, 1.3]), np.zeros(2), dbh_m / 2, sigma_m, dbh_sigma_m, confidence=confidence)


def after(*rounds):
    """The map after these rounds of measuring. None is the end of a pass."""
    trees = TreeMap(PoseGraph(), Counters())
    for sightings in rounds:
        trees.leave(None) if sightings is None else trees.add(sightings, 0)
    return trees


@pytest.mark.parametrize(("dbh_sigma_m", "dbh_m"), [(None, None), (0.018, 0.26), (0.002, 0.26)])
def test_a_later_sighting_has_all_the_returns_of_an_earlier_one_and_replaces_it(dbh_sigma_m, dbh_m):
    trees = after([stem(1)], [stem(1, 0.02, 0.26, dbh_sigma_m)])
    assert [(tree.x, tree.dbh_m) for tree in trees.rows()] == [(0.02, dbh_m)]


@pytest.mark.parametrize(("was_sure", "rows"), [(False, []), (True, [(0.01, "felled")])])
def test_a_tree_that_was_sure_in_a_thinning_stays_listed_until_it_is_seen_to_have_gone(was_sure, rows):
    trees = after([stem(1)])
    trees.by_id[1].fate.was_sure = was_sure
    trees.add([stem(1, 0.01, confidence=0.6)], 0)
    trees.add([stem(1, 0.12, confidence=0.2)], 0)
    assert len(trees.rows()) == len(rows)
    trees.mark_gone(trees.by_id[1], 5.0, 4.0)
    assert [(tree.x, tree.state) for tree in trees.rows()] == rows


@pytest.mark.parametrize(("other_m", "dbh_m"), [(0.33, 0.335), (0.13, 0.34)])
def test_two_passes_are_averaged_only_if_they_agree(other_m, dbh_m):
    trees = after([stem(1, dbh_m=other_m, sigma_m=0.002)], None, [stem(2, dbh_m=0.34)])
    assert [tree.dbh_m for tree in trees.rows()] == pytest.approx([dbh_m])


def test_many_passes_without_a_diameter_do_not_push_out_the_one_with():
    passes = [[stem(1, sigma_m=0.02)], None]
    for key in range(2, 9):
        passes += [[stem(key, 0, 0.3, None)], None]
    assert [tree.dbh_m for tree in after(*passes).rows()] == [0.2]


def test_a_tree_leaves_the_list_with_its_confidence_and_comes_back_with_its_id():
    trees = after([stem(1), stem(2, 5)], [stem(1, confidence=0.3), stem(2, 5)])
    assert [tree.id for tree in trees.rows()] == [2]
    trees.add([stem(1, confidence=0.7), stem(2, 5, confidence=0.2)], 0)
    trees.leave(None)
    assert [(tree.id, tree.confidence) for tree in trees.rows()] == [(1, 0.7)] and list(trees.by_id) == [1]


@pytest.mark.parametrize(("confidence", "states"), [(0.95, ["felled"]), (0.8, [])])
def test_only_what_was_surely_a_tree_is_felled_when_it_has_gone(confidence, states):
    trees = after([sighting := stem(1, confidence=confidence)])
    trees.mark_gone(trees.by_id[1], 13.0, 12.0)
    trees.add([sighting], 0)
    assert [tree.state for tree in trees.rows()] == states


@pytest.mark.parametrize("key", [1, 2], ids=["slid over from the stump", "newly found"])
def test_a_felled_tree_does_not_swallow_its_neighbour(key):
    trees = after([stem(1)])
    trees.mark_gone(trees.by_id[1], 13.0, 12.0)
    trees.add([stem(key, 0.3, 0.16)], 0)
    rows = [(tree.state, tree.x, tree.dbh_m, tree.felled_at_s) for tree in trees.rows()]
    assert rows == [("felled", 0, 0.2, 12.5), ("standing", 0.3, 0.16, None)]


def test_a_stump_is_no_new_tree():
    trees = after([stem(1)])
    trees.mark_gone(trees.by_id[1], 13.0, None)
    trees.add([stem(2, 0.02, 0.24, None)], 0)
    assert [(tree.state, tree.dbh_m) for tree in trees.rows()] == [("felled", 0.2)]


def test_a_strip_that_proves_to_lie_within_its_neighbour_is_one_tree_with_it_under_the_older_id():
    strip, far = stem(1, 0, 0.12, None), stem(3, 5, 0.12, None)
    trees = after([strip, stem(2, 0.3, 0.32), far], [strip, stem(2, 0.15, 0.32), far])
    assert [(tree.id, tree.x, tree.dbh_m) for tree in trees.rows()] == [(1, 0.15, 0.32), (3, 5, None)]


@pytest.mark.parametrize(("sigma_m", "count"), [(0.004, 2), (0.02, 1)])
def test_a_stem_without_a_diameter_is_its_neighbour_while_it_may_overlap_that(sigma_m, count):
    assert len(after([stem(1, 0, 0.2), stem(2, 0.24, 0.14, None, sigma_m)]).rows()) == count


def test_a_twin_becomes_a_tree_of_its_own_once_it_is_measured():
    first = stem(1, 0, 0.2)
    trees = after([first, stem(2, 0.19, 0.14, None, 0.02)], [first, stem(2, 0.19, 0.14)])
    assert [(tree.id, tree.dbh_m) for tree in trees.rows()] == [(1, 0.2), (2, 0.14)]


@pytest.mark.parametrize("order", [1, -1])
def test_twins_keep_their_ids_on_a_pass_that_has_drifted(order):
    again = [stem(3, 0.05, 0.2), stem(4, 0.27, 0.14)][::order]
    trees = after([stem(1, 0, 0.2), stem(2, 0.22, 0.14)], None, again)
    assert [(tree.id, tree.dbh_m) for tree in trees.rows()] == [(1, 0.2), (2, 0.14)]


@pytest.mark.parametrize("order", [1, -1])
def test_a_twin_that_only_a_later_pass_finds_is_a_new_tree(order):
    again = [stem(3, 0.02, 0.2), stem(4, 0.24, 0.14)][::order]
    trees = after([stem(1, 0, 0.2)], None, again)
    assert [(tree.id, tree.dbh_m) for tree in trees.rows()] == [(1, 0.2), (2, 0.14)]


def test_a_stem_that_is_followed_anew_beside_its_old_shape_is_one_tree():
    trees = after([replace(stem(1, 0, 0.14, None), sigma_m=0.02)], [stem(2, 0.25, 0.2)])
    assert [(tree.id, tree.x) for tree in trees.rows()] == [(1, 0.25)]


@pytest.mark.parametrize(("alone", "count"), [(6, 1), (0, 2)])
def test_a_stem_that_odometry_gives_up_for_a_later_one_beside_it_is_that_tree_unless_they_were_twins(alone, count):
    old, new = stem(1, 0, 0.06), stem(2, 0.13, 0.06)
    trees = after(*[[old]] * alone, *[[old, new]] * 3, *[[new]] * 2)
    assert [tree.id for tree in trees.rows()] == [1, 2][:count]


def test_a_stem_that_is_given_up_in_the_last_round_is_not_listed_beside_its_successor():
    old, new = stem(1, 0, 0.06), stem(2, 0.13, 0.06)
    trees = after(*[[old]] * 6, [old, new], [new])
    trees.settle()
    assert [tree.id for tree in trees.rows()] == [1]


@pytest.mark.parametrize(("dbh_sigma_m", "count"), [(0.004, 2), (0.025, 1)])
def test_two_stems_that_touch_are_twins_only_if_their_diameters_are_known_well_enough(dbh_sigma_m, count):
    assert len(after(*[[stem(1, 0, 0.14, dbh_sigma_m), stem(2, 0.14, 0.14, dbh_sigma_m)]] * 3).rows()) == count
