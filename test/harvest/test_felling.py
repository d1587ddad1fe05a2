from dataclasses import replace

import numpy as np
import pytest

from tree_perception.core.motion import Motion
from tree_perception.harvest.felling import Fellings
from tree_perception.mapping.piece import Counters, Piece, SavedTree
from tree_perception.mapping.pose_graph import PoseGraph
from tree_perception.mapping.tree import Fate
from tree_perception.mapping.trees import TreeMap
from tree_perception.sensors.lidar.sweep import Returns, place
from tree_perception.sensors.lidar.viewpoints import Look
from tree_perception.stems.records import Sighting

RANGE_M, MAPPED_RADIUS_M = 6.0, 0.2
STEM = Sighting(1, np.array([RANGE_M, 0.0, 1.3]), np.zeros(2), MAPPED_RADIUS_M, 0.01)


def look(width_m=0.4, top_m=9.0, aside_m=0.0, hidden=False, from_m=0.0):
    """A fan of rays that end on a board of this width and height where the tree is mapped, or far behind it."""
    aside, height = np.meshgrid(np.arange(-0.795, 0.8, 0.02), np.arange(0.8, 5.5, 0.1))
    points = np.column_stack([np.full(aside.size, RANGE_M - MAPPED_RADIUS_M), aside.ravel(), height.ravel() - 2])
    points[(np.abs(points[:, 1] - aside_m) > width_m / 2) | (height.ravel() > top_m) | (height.ravel() < from_m)] *= 3
    points *= 0.1 if hidden else 1
    returns = Returns(np.column_stack([points, np.zeros(len(points))]).astype(np.float32), 0.0)
    return place(returns, Motion(np.eye(3), np.array([0.0, 0.0, 2.0])))


def among_twigs(sweep):
    twigs = sweep.points[:, :3] * ((RANGE_M + 0.05) / sweep.points[:, :1])
    beside = (np.abs(twigs[:, 1]) > 0.26) & (np.abs(twigs[:, 1]) < 0.34)
    sweep.points[beside, :3] = twigs[beside]
    return sweep


def judge(fellings, sweep, second, viewpoint=None, earlier_too=False, weak=False):
    """Each look is from a new viewpoint, unless one is given."""
    look = Look(second if viewpoint is None else viewpoint, np.ones(1))
    fellings.judge(sweep, look, np.eye(4), 100.0 + second, earlier_too, weak)


def after(looks, weak=False, saved=False, viewpoints=None):
    """The tree's row after these looks, one a second, if it still has one."""
    trees = TreeMap(PoseGraph(), Counters())
    trees.add_joined(Piece(1, {1: SavedTree(STEM, Fate())})) if saved else trees.add([STEM], 0)
    fellings = Fellings(trees)
    for second, sweep in enumerate(looks):
        judge(fellings, sweep, second, viewpoints and viewpoints[second], saved, weak and second >= 3)
    return next(iter(trees.rows()), None)


@pytest.mark.parametrize(
    ("before_m", "after_m", "state"),
    [
        pytest.param(0.4, 0.0, "felled", id="gone"),
        pytest.param(0.4, 0.04, "felled", id="gone, beside a sapling"),
        pytest.param(0.16, 0.08, "standing", id="fitted too wide, and seen from its narrow side"),
        pytest.param(0.16, 0.0, "felled", id="fitted too wide, and gone"),
    ],
)
def test_a_tree_is_judged_by_what_it_stopped_while_it_stood(before_m, after_m, state):
    assert after([look(before_m)] * 3 + [look(after_m)] * 3).state == state


@pytest.mark.parametrize("stump_m", [1.3, 2.5, 4.0])
def test_a_high_stump_is_a_felled_tree_and_stays_one(stump_m):
    tree = after([look()] * 3 + [look(top_m=stump_m)] * 15)
    assert (tree.state, tree.felled_at_s) == ("felled", 102.5)


def test_a_tree_has_gone_although_a_neighbours_branches_fill_its_place_higher_up():
    assert after([look()] * 3 + [look(from_m=2.75)] * 3).state == "felled"


def test_a_tree_has_gone_although_branches_fill_its_place_from_just_above_breast_height():
    assert after([look()] * 3 + [look(from_m=1.75)] * 3).state == "felled"


def test_branches_above_a_hidden_butt_do_not_undo_a_look_that_found_it_missing():
    butt_hidden = look(from_m=1.75)
    butt_hidden.points[butt_hidden.points[:, 2] < -0.15 * butt_hidden.points[:, 0] / 5.8, :3] *= 0.1
    assert after([look()] * 3 + [look(from_m=1.75), butt_hidden] * 2).state == "felled"


def test_branches_above_an_empty_butt_are_no_sight_of_the_tree():
    trees = TreeMap(PoseGraph(), Counters())
    trees.add([STEM], 0)
    fellings, few_low_rays = Fellings(trees), look(from_m=2.75)
    is_low = few_low_rays.points[:, 0] > RANGE_M
    few_low_rays.points[is_low & (np.abs(few_low_rays.points[:, 2]) > 0.01), :3] *= 0.1
    few_low_rays.points[is_low & (np.abs(few_low_rays.points[:, 1]) > 0.1), :3] *= 0.1
    for second, sweep in enumerate([look()] * 3 + [few_low_rays] * 3):
        judge(fellings, sweep, second)
    fate = trees.by_id[1].fate
    assert not fate.felled and fate.stood_s == 102 and fate.rays[:4, 1].sum() == 0


def test_a_stem_stands_although_rays_pass_where_it_bends_below_breast_height():
    assert after([look()] * 3 + [look(from_m=1.25)] * 5).state == "standing"


@pytest.mark.parametrize(("width_m", "state"), [(0, "felled"), (0.4, "standing")])
def test_a_tree_is_judged_by_its_bark_and_not_by_the_twigs_around_it(width_m, state):
    assert after([among_twigs(look())] * 3 + [among_twigs(look(width_m))] * 3).state == state


def test_a_thin_tree_is_not_felled_by_a_pose_that_slips_a_few_centimetres():
    trees = TreeMap(PoseGraph(), Counters())
    trees.add([replace(STEM, centre=STEM.centre - [MAPPED_RADIUS_M - 0.04, 0, 0], radius_m=0.04)], 0)
    fellings = Fellings(trees)
    for second, aside_m in enumerate([0, 0, 0.03, 0.06, 0.09, 0.11, 0.11, 0.11]):
        judge(fellings, look(0.08, aside_m=aside_m), second)
    assert trees.rows()[0].state == "standing"


def test_a_crooked_stem_stands_although_the_operator_has_chosen_and_released_it():
    trees = TreeMap(PoseGraph(), Counters())
    trees.add([STEM], 0)
    fellings = Fellings(trees)
    for second, sweep in enumerate([look()] * 3 + [look(0.12)] * 5):
        trees.by_id[1].fate.decision = "cut" if second == 2 else ""
        judge(fellings, sweep, second)
    assert trees.rows()[0].state == "standing"


def test_a_limb_that_never_reached_down_to_its_mapped_place_is_no_felled_tree():
    assert after([look(from_m=2.75)] * 6) is None


def test_a_snag_that_never_was_taller_stands():
    assert after([look(top_m=3.1)] * 10).state == "standing"


def test_the_time_is_between_the_last_sight_of_the_tree_and_the_first_of_its_place():
    tree = after([look()] * 3 + [look(hidden=True)] * 9 + [look(0)] * 2)
    assert (tree.felled_at_s, tree.felled_within_s) == (107.0, 5.0)


def test_a_tree_that_went_between_two_shifts_has_no_time():
    tree = after([look(0)] * 3, saved=True)
    assert (tree.state, tree.felled_at_s) == ("felled", None)


@pytest.mark.parametrize(("now", "state"), [({"width_m": 0}, "felled"), ({"aside_m": 0.45}, "standing")])
def test_with_few_stems_in_view_a_felling_is_told_from_drift(now, state):
    assert after([look()] * 3 + [look(**now)] * 5, weak=True).state == state


def test_a_tree_that_is_seen_again_stands_again():
    tree = after([look()] * 3 + [look(0)] * 2 + [look()] * 4)
    assert (tree.state, tree.felled_at_s) == ("standing", None)


def test_the_head_that_stays_beside_a_stump_is_no_second_felling():
    trees = TreeMap(PoseGraph(), Counters())
    trees.add([STEM], 0)
    fellings = Fellings(trees)
    for second, sweep in enumerate([look()] * 3 + [look(0.2, aside_m=0.6)] * 4 + [look(0)] * 3):
        if second == 4:
            head = replace(STEM, key=2, centre=np.array([RANGE_M, 0.6, 1.3]), radius_m=0.1, confidence=0.8)
            trees.add([STEM, head], 0)
            assert len(trees.by_id) == 2
        judge(fellings, sweep, second)
    assert [(tree.id, tree.state) for tree in trees.rows()] == [(1, "felled")]


@pytest.mark.parametrize("sigma_m", [0.008, 0.002])
def test_a_second_fit_that_leans_past_the_stem_does_not_fell_it(sigma_m):
    trees = TreeMap(PoseGraph(), Counters())
    trees.add([STEM], 0)
    fellings = Fellings(trees)
    for second in range(12):
        if second == 3:
            trees.add([STEM, replace(STEM, key=2, lean=np.array([0.0, 0.25]), sigma_m=sigma_m)], 0)
        judge(fellings, look(), second)
    assert [tree.state for tree in trees.rows()] == ["standing"]


@pytest.mark.parametrize(
    ("viewpoints", "state"),
    [([1, 2, 3] + [3] * 50, "felled"), ([1, 2, 3] + [4] * 50, "standing"), ([1, 2, 3] + [4] * 49 + [5], "felled")],
    ids=["where it was seen from", "from one other place", "from two"],
)
def test_looks_from_one_viewpoint_count_once_unless_that_has_seen_the_tree(viewpoints, state):
    assert after([look()] * 3 + [look(0)] * 50, viewpoints=viewpoints).state == state


@pytest.mark.parametrize("apart_m", [0.38, 0.55], ids=["a twin", "a neighbour"])
def test_a_tree_without_a_dbh_is_felled_beside_one_that_has_one(apart_m):
    trees, beside = TreeMap(PoseGraph(), Counters()), np.array([RANGE_M, apart_m, 1.3])
    trees.add([STEM, replace(STEM, key=2, centre=beside, radius_m=0.1, dbh_sigma_m=0.005)], 0)
    fellings, both = Fellings(trees), look(0.3 + apart_m, aside_m=apart_m / 2 - 0.05)
    for second, sweep in enumerate([both] * 3 + [look(0.2, aside_m=apart_m)] * 3):
        judge(fellings, sweep, second)
    assert [(tree.dbh_m, tree.state) for tree in trees.rows()] == [(None, "felled"), (0.2, "standing")]
