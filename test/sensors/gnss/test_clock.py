"""Fixes whose clock is not the lidar's, and fixes that do not fit the path."""

import math

import numpy as np
import pytest
from scipy.signal import lfilter

from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.core.motion import Motion
from tree_perception.core.readings import Fix, Mount
from tree_perception.sensors.gnss.anchoring import DISAGREES, OTHER_CLOCK, fit_anchor
from tree_perception.sensors.gnss.receiver import Receiver
from tree_perception.sensors.rig.mounts import Mounts

TRUE = Anchor(TangentPlane(61.85, 24.3, 160.0), np.array([20.0, -30, 5]), 1.0, np.eye(3), 1.0)
TIMES_S = np.arange(0, 90, 0.6)


def stop_and_go(times_s):
    along_m = times_s + 4 * np.sin(times_s / 4)
    return np.column_stack([along_m, 1.5 * np.sin(along_m / 9), 0 * along_m])


def straight(times_s):
    return np.outer(times_s, [2, 0, 0])


def fitted(seen, driven, error_m=0.03, lead_s=None):
    places = TRUE.to_degrees(seen + np.random.default_rng(0).normal(0, error_m, seen.shape))
    return fit_anchor(TIMES_S, places, np.full(len(seen), error_m), driven, None, lead_s)


def error_m(anchor):
    return np.linalg.norm(TRUE.to_map(anchor.to_degrees(np.array([40.0, 0, 0])))[0, :2] - [40, 0])


@pytest.mark.parametrize("ahead_s", [0, 0.13, 1.1, -2.45, 5])
def test_the_path_shows_the_offset(ahead_s):
    found = fitted(stop_and_go(TIMES_S - ahead_s), stop_and_go(TIMES_S))
    assert found.clock.ahead_s == pytest.approx(ahead_s, abs=0.02) and error_m(found.anchor) < 0.04


def test_an_offset_that_the_path_cannot_show_places_nothing():
    assert fitted(straight(TIMES_S - 1.1), straight(TIMES_S), lead_s=1.3) == OTHER_CLOCK
    assert error_m(fitted(straight(TIMES_S), straight(TIMES_S)).anchor) < 0.02


@pytest.mark.parametrize("error_m", [0.3, 1.5])
def test_a_machine_that_sways_at_one_speed_feigns_no_offset(error_m):
    rng, times_s = np.random.default_rng(0), np.arange(80.0)
    for _ in range(25):
        driven = straight(times_s) + 0.15 * np.sin(np.outer(times_s, rng.uniform(0.5, 3, 3)))
        errors = lfilter([0.44], [1, -0.9], rng.normal(0, error_m, driven.shape), axis=0)
        found = fit_anchor(times_s, TRUE.to_degrees(driven + errors), np.full(80, error_m), driven)
        assert found.clock.ahead_s == 0


@pytest.mark.parametrize("sway_m", [0, 0.05, 0.15])
def test_an_offset_that_a_short_path_leaves_open_is_within_the_sigma(sway_m):
    rng, times_s, middle, ratios = np.random.default_rng(0), TIMES_S[:20], np.array([12.0, 0, 0]), []
    for ahead_s in np.linspace(-0.6, 0.6, 25):
        rates = rng.uniform(0.5, 4, 3)
        seen, driven = (
            straight(at_s) + sway_m * np.sin(np.outer(at_s, rates)) for at_s in (times_s - ahead_s, times_s)
        )
        found = fit_anchor(times_s, TRUE.to_degrees(seen + rng.normal(0, 0.02, seen.shape)), np.full(20, 0.03), driven)
        if found != OTHER_CLOCK:
            ratios.append(
                math.dist(TRUE.to_map(found.anchor.to_degrees(middle))[0], middle) / found.anchor.sigma_m(middle)
            )
    assert len(ratios) >= 20 and np.mean(np.less(ratios, 2)) >= 0.9


def test_a_path_with_stops_leaves_no_offset_open():
    assert fitted(stop_and_go(TIMES_S), stop_and_go(TIMES_S)).anchor.sigma_m(np.array([40.0, 0, 0])) < 0.06


def kinked(points, at=75):
    turned = (points[:, :2] - points[at, :2]) @ [1, 1j] * np.exp(0.5j * (np.arange(len(points)) > at))
    return np.column_stack([turned.real, turned.imag, points[:, 2]])


MISFITS = {
    "kink": kinked,
    "leap": lambda points: points + np.outer(TIMES_S > 55, [0, 8, 0]),
    "mirror": lambda points: kinked(points, 40) * [1, -1, 1],
    "another machine": lambda points: stop_and_go(TIMES_S * 0.5) * 2 + np.outer(np.sin(TIMES_S / 7), [0, 6, 0]),
}


@pytest.mark.parametrize("misfit", MISFITS)
def test_a_path_that_does_not_fit_the_fixes_is_not_placed(misfit):
    assert fitted(MISFITS[misfit](stop_and_go(TIMES_S)), stop_and_go(TIMES_S)) == DISAGREES


@pytest.mark.parametrize("ahead_s", [0, 1.1, -18, 37, 2e8])
def test_a_clock_that_is_far_off_is_found_from_when_the_fixes_come(ahead_s):
    mounts = Mounts()
    mounts.add(Mount("lidar", "gnss", np.eye(4)))
    mounts.main_frame, receiver = "lidar", Receiver(mounts)
    for n, place in enumerate(stop_and_go(np.arange(600) / 10)):
        receiver.add(Fix(round((1000 + n / 10 + ahead_s) * 1e9), *TRUE.to_degrees(place)[0], 0.03))
        receiver.follow(1000 + n / 10, Motion(np.eye(3), place), started=not n)
    fixes = receiver.take()
    columns = (np.array([getattr(fix, name) for fix in fixes]) for name in ("time_s", "place", "claimed_m", "antenna"))
    assert error_m(fit_anchor(*columns, None, fixes[-1].lead_s).anchor) < 0.05
    assert ("clock" in receiver.status().advice) == bool(ahead_s) and not receiver.status().problem
