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
