import numpy as np
import pytest

from tree_perception.core.records import Cloud
from tree_perception.settings import Settings
from tree_perception.survey.noise import noise_of
from tree_perception.survey.points import above_ground

RNG = np.random.default_rng(0)


def flight(per_m2, spacing_m=8, height_m=22.0, side_m=48):
    """Crowns 6 m wide on a slope. No stem gives a return, so they float above the ground."""
    rng = np.random.default_rng(1)
    xy = rng.uniform(0, side_m, (int(per_m2 * side_m**2), 2))
    out_m = np.hypot(*(xy % spacing_m - spacing_m / 2).T)
    in_crown = (out_m < 3) & (rng.random(len(xy)) < 0.7)
    heights_m = np.where(in_crown, height_m - 0.6 * out_m**2 - rng.exponential(0.5, len(xy)), 0)
    return np.c_[xy, 0.3 * xy[:, 0] + heights_m].astype(np.float32)


def in_the_air(count, low_m, high_m, between=(0, 48)):
    xy = RNG.uniform(*between, (count, 2))
    return np.c_[xy, 0.3 * xy[:, 0] + RNG.uniform(low_m, high_m, count)].astype(np.float32)


NOISE = {
    "single echoes": in_the_air(60, 35, 120),
    "thin mist": in_the_air(600, 36, 42),
    "a thick cloud": in_the_air(3000, 50, 54, (20, 30)),
    "a bird": in_the_air(3, 34, 34.3, (20, 20.5)),
    "strays": np.float32([[900, 700, 0], [-20_000, 9000, -300], [20, 20, -3000]]),
}


@pytest.mark.parametrize("per_m2", [4, 15, 80])
@pytest.mark.parametrize("kind", NOISE)
def test_noise_is_told_from_the_survey(kind, per_m2):
    points = flight(per_m2)
    found = noise_of(np.vstack([points, NOISE[kind]]))
    assert not found[: len(points)].any() and found[len(points) :].all()


@pytest.mark.parametrize("per_m2", [4, 15, 80])
@pytest.mark.parametrize("height_m", [12, 25, 60])
def test_lone_crowns_over_bare_ground_are_no_noise(per_m2, height_m):
    points = flight(per_m2, 24, height_m)
    assert noise_of(points).sum() <= 0.03 * np.count_nonzero(points[:, 2] > 0.3 * points[:, 0] + 1)


def test_noise_so_thick_that_it_touches_the_canopy_is_found_above_it():
    points, noise = flight(2000, side_m=8), in_the_air(6000, 0, 120, (0, 8))
    found = noise_of(np.vstack([points, noise]))
    assert not found[: len(points)].any() and found[len(points) :][noise[:, 2] > 28].all()


def test_the_detectors_get_the_very_same_returns_with_a_stray_as_without():
    clouds = flight(15), np.vstack([NOISE["strays"], flight(15)])
    clean, strayed = (above_ground(Cloud(points, np.zeros(3)), Settings())[0] for points in clouds)
    np.testing.assert_array_equal(strayed.heights_m, clean.heights_m)
    assert strayed.profile == clean.profile and strayed.noise == 3
