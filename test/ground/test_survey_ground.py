import numpy as np
import pytest

from tree_perception.core.records import Cloud
from tree_perception.ground.survey import survey_ground
from tree_perception.settings.ground import GroundSettings

ORIGIN = np.array([500_000.0, 7_000_000.0, 300.0])


def terrain(xy):
    return 0.5 * xy[:, 0] + 1.5 * np.sin(xy[:, 1] / 7)


def above(xy, heights_m):
    return np.column_stack([xy, terrain(xy) + heights_m])


def hillside(per_m2):
    """Ground, which is hidden under one thick crown, and the rest: crowns and stems."""
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 40, (int(1600 * per_m2), 2))
    hidden = np.hypot(*(xy - 20).T) < 3.5
    stems = np.repeat(rng.uniform(1, 39, (120, 2)), 100, axis=0) + rng.normal(0, 0.05, (12_000, 2))
    rest = np.vstack([above(xy, rng.uniform(8, 20, len(xy))), above(stems, rng.uniform(0.2, 8, len(stems)))])
    return above(xy, rng.normal(0, 0.015, len(xy)))[~hidden], rest


def found(points, classes=None, origin=ORIGIN, **settings):
    ground = survey_ground(Cloud(points.astype(np.float32), origin, classification=classes), GroundSettings(**settings))
    return ground.source, ground.heights(points) - terrain(points)


@pytest.mark.parametrize("per_m2", [2, 60])
def test_the_ground_is_found_everywhere_despite_returns_from_below_it(per_m2):
    rng = np.random.default_rng(1)
    noise = above(rng.uniform(0, 40, (60, 2)), rng.uniform(-15, -1, 60))
    source, errors = found(np.vstack([*hillside(per_m2), noise]))
    assert source == "filtered"
    assert abs(errors).max() < 0.6 and np.percentile(abs(errors), 95) < 0.12


def test_classified_ground_is_trusted_unless_told_otherwise():
    ground, rest = hillside(4)
    points = np.vstack([ground + np.array([0, 0, 1]), ground, rest])
    classes = np.where(np.arange(len(points)) < len(ground), 2, 1).astype(np.uint8)
    source, errors = found(points, classes)
    assert source == "classified" and np.median(errors) == pytest.approx(1, abs=0.05)
    assert np.median(found(points, classes, use_classes=False)[1]) == pytest.approx(0, abs=0.05)


def test_without_ground_the_feet_of_the_stems_stand_in_for_it():
    _, errors = found(hillside(4)[1])
    assert np.percentile(abs(errors), 90) < 0.7


def test_normalised_heights_without_ground_are_left_as_they_are():
    points = hillside(4)[1]
    points[:, 2] -= terrain(points)
    source, errors = found(points - (0, 0, 10), origin=np.array([0, 0, 10.0]))
    assert source == "normalised" and errors + terrain(points) == pytest.approx(-10)


@pytest.mark.parametrize("count", [1, 2, 3, 10])
def test_a_handful_of_points_has_ground_under_it(count):
    assert np.isfinite(found(above(np.random.default_rng(0).uniform(0, 5, (count, 2)), 0))[1]).all()


def test_stray_returns_far_away_do_not_coarsen_the_ground():
    strays = np.array([[20_000, 15_000, 800], [-9000, 300, 50]])
    _, errors = found(np.vstack([*hillside(4), strays]))
    assert np.isfinite(errors).all() and np.percentile(abs(errors), 95) < 0.12


@pytest.mark.parametrize("unclassified", ["one side", "a tile within"])
def test_ground_is_filtered_where_it_is_not_classified(unclassified):
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 120, (40_000, 2))
    is_ground = rng.random(len(xy)) < 0.5
    points = above(xy, np.where(is_ground, 0, rng.uniform(8, 20, len(xy))))
    left_out = xy[:, 1] > 80 if unclassified == "one side" else (abs(xy - 60) < 25).all(axis=1)
    source, errors = found(points, np.where(is_ground & ~left_out, 2, 1).astype(np.uint8))
    assert source == "classified" and np.percentile(abs(errors[left_out]), 95) < 0.1


def undergrowth(rng):
    """Bushes that reach down to 0.4 m, under a hillside's stems and crowns."""
    xy = np.repeat(rng.uniform(0, 40, (90, 2)), 300, axis=0) + rng.uniform(-0.9, 0.9, (27_000, 2))
    return np.vstack([above(xy, rng.uniform(0.4, 1.8, len(xy))), hillside(20)[1]])


def test_undergrowth_does_not_pass_for_the_ground_that_was_cut_away():
    points = undergrowth(np.random.default_rng(0))
    assert found(points)[0] == "absent"
    assert found(np.vstack([points, hillside(20)[0]]))[0] == "filtered"


def test_a_normalised_flight_whose_low_returns_were_removed_keeps_its_heights():
    rng = np.random.default_rng(0)
    points = np.c_[rng.uniform(0, 80, (30_000, 2)), rng.triangular(-3, 18, 22, 30_000)]
    points = points[points[:, 2] > 2]
    source, errors = found(points, origin=np.zeros(3))
    assert source == "normalised" and errors + terrain(points) == pytest.approx(0, abs=1e-6)


def test_a_stray_from_below_is_not_the_ground_of_a_cloud_that_has_none():
    source, errors = found(np.vstack([hillside(4)[1], [[20, 20, -12]]]))
    assert source == "absent" and np.percentile(abs(errors), 90) < 0.7
