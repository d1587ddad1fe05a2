import numpy as np
import pytest

from tree_perception.core.motion import Motion
from tree_perception.sensors.lidar.sweep import Returns, place
from tree_perception.sensors.lidar.viewpoints import MOST_LOOKS, Viewpoints


def sweep(x=0.0, heading=0.0):
    """A quarter of a turn."""
    turns = heading + np.linspace(-np.pi / 4, np.pi / 4, 500)
    points = np.column_stack([9 * np.cos(turns), 9 * np.sin(turns), 0 * turns, 0 * turns]).astype(np.float32)
    return place(Returns(points, 0.0), Motion(np.eye(3), np.array([x, 0.0, 0.0])))


def test_a_thousand_sweeps_from_one_place_say_no_more_than_a_dozen():
    viewpoints, random = Viewpoints(), np.random.default_rng(0)
    looks = [viewpoints.add(sweep(random.normal(0, 0.02))) for _ in range(1000)]
    assert {look.viewpoint for look in looks} == {1} and sum(look.is_new for look in looks) == MOST_LOOKS
    assert sum(look.weights.max() for look in looks) == pytest.approx(3.1, abs=0.01)


def test_each_new_place_counts_in_full_and_a_boom_that_swings_back_adds_nothing():
    viewpoints, swing = Viewpoints(), np.arange(10) * 0.25
    looks = [[viewpoints.add(sweep(x)) for x in swing] for _ in range(MOST_LOOKS + 1)]
    assert [look.weights.max() for look in looks[0]] == [1] * 10 and not any(look.is_new for look in looks[-1])


def test_a_cab_that_slews_adds_only_the_directions_that_are_new():
    viewpoints = Viewpoints()
    for _ in range(MOST_LOOKS):
        before = viewpoints.add(sweep()).weights > 0
    weights = viewpoints.add(sweep(heading=0.5)).weights
    assert not weights[before].any() and set(weights) == {0, 1}
