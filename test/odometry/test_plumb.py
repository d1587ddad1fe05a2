import math

import numpy as np
import pytest

from tree_perception.odometry.plumb import Plumb


def drifts_deg(way_m, curve_rad_m, stand_lean_deg, seed):
    """What is left of the drift every 2 m, among 6 stems for each metre that lean by 1.5 degrees each."""
    leans = np.radians(np.random.default_rng(seed).normal((stand_lean_deg, 0), 1.5, (6 * way_m + 300, 2)))
    plumb, drift, left = Plumb(np.zeros(3)), np.zeros(2), []
    for x in range(2, way_m, 2):
        drift += 2 * np.array(curve_rad_m)
        drift -= plumb.follow(np.array([x, 0.0, 0.0]), leans[6 * x : 6 * x + 300] + drift)
        left.append(math.degrees(math.hypot(*drift)))
    return np.array(left)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("curve_rad_m", [(6e-5, 0), (0, 6e-5)], ids=["pitch", "roll"])
def test_a_steady_turn_is_learnt_and_taken_out(seed, curve_rad_m):
    assert drifts_deg(2000, curve_rad_m, 0, seed)[500:].mean() < 0.3  # left alone it would reach 7 degrees


@pytest.mark.parametrize("seed", range(3))
def test_a_stand_that_leans_as_a_whole_bends_no_path(seed):
    assert drifts_deg(40, 0, 2.5, seed).max() < 0.05 and drifts_deg(1000, 0, 2.5, seed).mean() < 0.25


def test_without_stems_nothing_is_turned():
    assert not Plumb(np.zeros(3)).follow(np.array([2.0, 0, 0]), np.zeros((0, 2))).any()
