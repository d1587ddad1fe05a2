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
