"""Targets held against scans that are made ray by ray."""

import numpy as np
import pytest

from tree_perception.core.motion import Motion
from tree_perception.harvest.thinning.records import LastSeen, Target
from tree_perception.mapping.tree import BANDS
from tree_perception.onboard.standing_targets import StandingTargets
from tree_perception.sensors.lidar.sweep import Returns, place
from tree_perception.stems.records import Sighting


@pytest.mark.parametrize("is_felled", [False, True])
def test_twigs_where_a_felled_target_stood_do_not_keep_it_a_target(is_felled):
    stem = Sighting(1, np.array([8.0, 0, 1.3]), np.zeros(2), 0.07, 0.01)
    seen = LastSeen(stem, np.tile([20.0, 0], (BANDS, 1)), 0.0, at_butt=(80, 0, 120))
    target = Target(1, np.eye(4), 0.14, 0.01, 0.0, 0.0, 0.0, False, seen)
    twigs = [(8.05, 0.15, z) for z in (1.0, 1.5, 2.0)]
    at_the_stem = [(7.95, 0, 1.0), (12, 0, 0.75)] if is_felled else [(7.93, 0, 1.0), (7.93, 0, 1.5)]
    points = np.array([(x, y, z - 3, 0) for x, y, z in twigs + at_the_stem], np.float32)
    sweep, standing = place(Returns(points, 0.0), Motion(np.eye(3), np.array([0.0, 0, 3]))), StandingTargets()
    named = [bool(standing.among((target,), sweep, scan / 10)) for scan in range(10)]
    assert named[0] and all(named[3:]) != is_felled and any(named[3:]) != is_felled


def test_a_thin_stem_that_was_fitted_too_wide_stays_a_target():
    stem = Sighting(1, np.array([4.0, 0, 1.3]), np.zeros(2), 0.08, 0.02)
    seen = LastSeen(stem, np.tile([20.0, 40], (BANDS, 1)), 0.0)
    target = Target(1, np.eye(4), None, 0.02, 0.0, 0.0, 0.0, False, seen)
    ends = [(3.98, 0, -1.0), (3.98, 0, -1.5)] + [(8, y, z) for y in (-0.08, 0.08) for z in (-2.0, -3.0)]
    points = np.pad(np.array(ends, np.float32), ((0, 0), (0, 1)))
    sweep, standing = place(Returns(points, 0.0), Motion(np.eye(3), np.array([0.0, 0, 3]))), StandingTargets()
    assert all(standing.among((target,), sweep, scan / 10) for scan in range(10))


@pytest.mark.parametrize(("aside_m", "is_named"), [(0.0, True), (0.11, True), (0.4, False)])
def test_a_thin_target_stays_one_when_the_pose_slips_a_few_centimetres(aside_m, is_named):
    stem = Sighting(1, np.array([5.0, 0, 1.3]), np.zeros(2), 0.04, 0.01)
    seen = LastSeen(stem, np.tile([20.0, 0], (BANDS, 1)), 0.0, at_butt=(80, 0, 0))
    target = Target(1, np.eye(4), 0.08, 0.01, 0.0, 0.0, 0.0, False, seen)
    ends = [(4.97, y, z - 3, 0) for y in np.arange(-0.5, 0.5, 0.02) for z in np.arange(1, 5, 0.5)]
    points = np.array(ends, np.float32)
    points[np.abs(points[:, 1] - aside_m) > 0.04] *= 3
    sweep, standing = place(Returns(points, 0.0), Motion(np.eye(3), np.array([0.0, 0, 3]))), StandingTargets()
    named = [bool(standing.among((target,), sweep, scan / 10)) for scan in range(10)]
    assert named[2:] == [is_named] * 8
