import numpy as np
import pytest

from tree_perception.stems.circles import find_circle, fit_circle


def arc(rng, radius, span_deg, count=80, noise=0.003, centre=(0.0, 0.0), ovality=0.0):
    turn = rng.uniform(0, 2 * np.pi) + np.radians(rng.uniform(0, span_deg, count))
    reach = radius * (1 + ovality * np.cos(2 * turn)) + rng.normal(0, noise, count)
    return centre + reach[:, None] * np.c_[np.cos(turn), np.sin(turn)]


def test_exact_points_give_the_exact_circle_far_from_the_origin():
    circle = fit_circle(arc(np.random.default_rng(0), 0.2, 90, noise=0, centre=(504e3, 7071e3)))
    assert (circle.x, circle.y, circle.radius_m) == pytest.approx((504e3, 7071e3, 0.2), abs=1e-6)


@pytest.mark.parametrize("span_deg", [90, 180, 360])
def test_the_radius_is_unbiased_and_its_sigma_honest(span_deg):
    rng = np.random.default_rng(span_deg)
    circles = [fit_circle(arc(rng, 0.15, span_deg)) for _ in range(200)]
    errors = np.array([circle.radius_m - 0.15 for circle in circles])
    assert abs(errors.mean()) < 0.3 * errors.std()
    assert np.mean([circle.radius_sigma_m for circle in circles]) == pytest.approx(errors.std(), rel=0.25)


def test_the_oval_gain_predicts_the_error_of_a_one_sided_view():
    rng = np.random.default_rng(1)
    circles = [fit_circle(arc(rng, 0.2, 170, noise=0, ovality=0.02)) for _ in range(100)]
    spread = np.std([circle.radius_m for circle in circles])
    assert np.mean([circle.oval_gain for circle in circles]) * 0.02 * 0.2 == pytest.approx(spread, rel=0.25)


@pytest.mark.parametrize("seed", range(10))
def test_a_stem_is_found_among_as_many_twigs(seed):
    rng = np.random.default_rng(seed)
    radius = rng.uniform(0.05, 0.3)
    twigs = rng.uniform(-0.6, 0.6, (100, 2))
    xy = rng.permutation(np.vstack([arc(rng, radius, 170), twigs[np.hypot(*twigs.T) > radius]]))
    circle = find_circle(xy, 0.015, (0.02, 0.6))
    assert (circle.x, circle.y, circle.radius_m) == pytest.approx((0, 0, radius), abs=0.01)
    assert circle.inside == 0


@pytest.mark.parametrize("xy", [np.zeros((0, 2)), np.ones((9, 2)), np.c_[np.arange(9.0), np.zeros(9)]])
def test_points_that_define_no_circle_give_none(xy):
    assert fit_circle(xy) is None
    assert find_circle(xy, 0.02, (0.02, 1.0)) is None
