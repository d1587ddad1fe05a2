import numpy as np
import pytest

from tree_perception.core.motion import Motion
from tree_perception.sensors.lidar.clusters import Clusters
from tree_perception.sensors.machine.crane import Crane


def masked(speed_m, place_at):
    """Whether a hanging cluster is masked at each of 40 keyframes, `speed_m` apart."""
    crane, verdicts = Crane(10.0), []
    for k in range(40):
        motion = Motion(np.eye(3), np.array([speed_m * k, 0.0, 0.0]))
        centres = np.array([place_at(k)]) - motion.position
        clusters = Clusters(np.zeros(100, int), np.array([100.0]), centres, np.array([[1.0, 3.9]]))
        crane.learn(clusters, motion)
        verdicts.append(bool(crane.returns(clusters, motion).all()))
    return verdicts


@pytest.mark.parametrize("speed_m", [0.0, 0.1, 0.25])
def test_a_tree_whose_foot_is_hidden_is_not_the_crane_however_slow_the_machine(speed_m):
    wander = np.random.default_rng(0).uniform(-0.25, 0.25, (40, 3))
    assert not any(masked(speed_m, lambda k: np.add((5, 2, 0), wander[k])))


@pytest.mark.parametrize(("speed_m", "reach_m"), [(0.5, 0.0), (0.1, 0.0), (0.0, 2.0)])
def test_what_comes_along_or_reaches_in_and_out_is_the_crane(speed_m, reach_m):
    assert all(masked(speed_m, lambda k: (5 + speed_m * k + reach_m * np.sin(0.3 * k), 0, 0))[10:])


def test_what_is_left_behind_is_no_longer_the_crane():
    verdicts = masked(0.2, lambda k: (5 + 0.2 * min(k, 15), 2, 0))
    assert verdicts[15] and not any(verdicts[26:])


def given_back(places_m):
    """Along x: the places that are given back, and those that were mapped, at 0.5 m a keyframe."""
    crane, back, mapped = Crane(10.0), [], []
    for k, x in enumerate(places_m):
        motion = Motion(np.eye(3), np.array([0.5 * k, 0.0, 0.0]))
        centres = np.array([[x, 0.0, 0.0]]) - motion.position
        clusters = Clusters(np.zeros(100, int), np.array([100.0]), centres, np.array([[1.0, 3.9]]))
        back += crane.learn(clusters, motion)[:, 0].tolist()
        mapped += [] if crane.returns(clusters, motion).all() else [x]
    return back, mapped


def test_the_places_of_a_head_that_stood_while_the_crane_drew_in_are_given_back():
    back, mapped = given_back([6.0, 6.5, 7.0, 7.5, 8.0, 8.0, 8.0, 8.0, 8.0, 8.5, 9.0, 9.5])
    assert back == mapped == [6.0, 6.5, 8.0, 8.5]


def test_the_place_of_a_tree_whose_foot_is_hidden_is_never_given_back():
    assert given_back([7.0] * 12) == ([], [7.0] * 12)
