import numpy as np
import pytest

from tree_perception.harvest.machine import travel_direction
from tree_perception.harvest.thinning.guessed_road import GuessedRoad
from tree_perception.harvest.thinning.roads import Course, as_driven, detoured, first_in_the_way, last_road_m
from tree_perception.settings.drive import MachineSettings
from tree_perception.stems.records import Sighting


def through(*corners):
    corners = np.array(corners, float)
    along_m = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1)))
    return np.column_stack([np.interp(np.arange(0, along_m[-1] + 0.1, 0.5), along_m, axis) for axis in corners.T])


@pytest.mark.parametrize(
    ("corners", "distance_m"),
    [
        pytest.param([(0, 0), (60, 0)], None, id="the first road"),
        pytest.param([(0, 0), (60, 0), (60, 12)], None, id="round a corner"),
        pytest.param([(0, 0), (60, 0), (60, 18), (30, 18)], 18, id="back beside it"),
        pytest.param([(0, 0), (60, 0), (60, 18), (0, 18), (0, 41), (30, 41)], 23, id="the third road"),
        pytest.param([(0, 0), (60, 0), (30, 0.5)], None, id="reversing out"),
    ],
)
def test_the_last_road_is_the_nearest_alongside(corners, distance_m):
    assert last_road_m(through(*corners), 4.0, 40.0) == (distance_m and pytest.approx(distance_m, abs=0.05))


def test_a_slewing_cab_and_a_move_by_lorry_give_no_heading():
    turns = np.sin(np.arange(100) / 3)
    assert travel_direction(1.5 * np.column_stack([np.cos(turns), np.sin(turns)])) is None
    assert travel_direction(np.vstack([through((0, 0), (20, 0)), [50, 50]])) is None
    assert travel_direction(through((0, 0), (0, 20))) == pytest.approx(1j)


def test_the_road_ahead_bends_round_a_tree_that_is_to_be_kept():
    here, tree = np.array([0.0, 10.0]), np.array([[0.5, 19.0]])
    straight, bent = (
        GuessedRoad().lay(here, Course(1j), 14, tree, np.array([2.1]), np.array([cost])) for cost in (0.0, np.inf)
    )
    assert np.abs(straight[:, 0]).max() < 1e-6 and np.linalg.norm(bent - tree, axis=1).min() >= 2.1


def follow(trees, costs=1.0, metres=90, workable=None):
    """The trail of a chassis that follows the guessed road to its end, and how often the near part of that changed."""
    road, trail, way, earlier, changes = GuessedRoad(), [np.zeros(2)], 1 + 0j, None, 0
    for _ in range(metres):
        course = Course(way, workable=workable)
        laid = road.lay(trail[-1], course, 14, trees, np.full(len(trees), 2.1), np.ones(len(trees)) * costs)
        if len(laid) < 3:
            break
        changes += earlier is not None and len(laid) > 17 and not np.allclose(laid[:15], earlier[2:17])
        way, earlier = complex(*(laid[2] - laid[1])) / 0.5, laid
        trail.append(laid[1])
    return np.array(trail), changes


@pytest.mark.parametrize("seed", range(4))
def test_a_road_that_is_cut_open_stands_while_it_is_followed_and_keeps_to_its_line(seed):
    trail, changes = follow(np.random.default_rng(seed).uniform([3, -40], [120, 40], (1100, 2)))
    assert changes <= 5 and np.abs(trail[:, 1]).max() < 5


@pytest.mark.parametrize("seed", range(2))
def test_a_road_ends_at_the_far_boundary_and_does_not_turn_along_it(seed):
    trees = np.random.default_rng(seed).uniform([3, -40], [80, 40], (700, 2))
    trail, _ = follow(trees, np.where(trees[:, 0] < 40, 1, np.inf), workable=lambda xy: xy[:, 0] < 40)
    assert 38.5 < trail[-1, 0] < 40 and len(trail) < 43


@pytest.mark.parametrize("seed", range(3))
def test_a_bending_road_that_is_already_there_is_followed(seed):
    trees = np.random.default_rng(seed).uniform([-20, -20], [70, 70], (900, 2))
    trail, _ = follow(trees[np.abs(np.hypot(*(trees - [0, 40]).T) - 40) > 2.4], metres=60)
    assert np.abs(np.hypot(*(trail - [0, 40]).T) - 40).max() < 2.4


def test_where_a_road_ends_the_guess_does_not_swerve_far_into_a_gap_that_costs_a_tree_too():
    trees = np.array([(13, -1), (13, 1), (13, -3), (13, -6), (13, 3), (10, 4)])
    road = GuessedRoad().lay(np.zeros(2), Course(1), 14, trees, np.full(6, 2.1), np.ones(6))
    assert np.abs(road[:, 1]).max() < 1


def test_a_road_takes_the_middle_of_a_gap_between_trees_to_keep_that_is_narrower_than_itself():
    fence = np.column_stack([np.full(40, 10.0), np.append(3.4 + np.arange(20), -0.4 - np.arange(20))])
    road = GuessedRoad().lay(np.zeros(2), Course(1), 14, fence, np.full(40, 2.1), np.full(40, np.inf))
    assert road[np.abs(road[:, 0] - 10).argmin(), 1] == pytest.approx(1.5, abs=0.2)


def test_a_planned_road_is_led_round_a_marked_tree_on_its_cheaper_side():
    line, trees = np.array([[0.0, 0], [60, 0]]), np.array([[30.0, 0], [30, 3], [45, 0]])
    arguments = trees, np.full(3, 2.1), np.array([np.inf, 1, 1])
    assert not detoured(line, *arguments, np.zeros(3, bool))[:, 1].any()
    road = detoured(line, *arguments, np.array([True, False, False]))
    assert np.linalg.norm(road - trees[0], axis=1).min() >= 2.1 and -3 < road[:, 1].min() < road[:, 1].max() == 0
    assert np.abs(road[np.abs(road[:, 0] - 30) > 13, 1]).max() < 1e-9


def test_a_road_is_clear_up_to_the_first_stem_that_the_chassis_would_touch():
    def first(*stems, here=(0, 0)):
        sightings = [Sighting(1, np.array([x, y, 1.3]), np.array([0, lean]), 0.1, 0.01) for x, y, lean in stems]
        return first_in_the_way(as_driven(through((0, 0), (14, 0)), np.array(here)), sightings, MachineSettings())

    assert first() == first((5, 1.7, 0)) == (29, None)
    assert first((9, 0, 0), (5, -1.5, 0)) == (10, 1) and first((5, 1.9, -0.2)) == (10, 0)
    assert first((1, 2, 0))[1] is None and first((1, 2, 0), here=(0, 1))[1] == 0
