import numpy as np
import pytest
from pyproj import Transformer
from scipy.signal import lfilter

from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.core.geometry.poses import apply
from tree_perception.sensors.gnss.anchoring import TOO_FEW, TOO_SHORT, fit_anchor

TRUE = Anchor(TangentPlane(-41.0, 179.9995, 300.0), np.array([20.0, -30, 5]), 2.5, np.eye(3), 1.0)  # on the date line


def fitted(count, rng, speed_m_s=1.0, wander_s=15.0, earlier=None, spoil=lambda places: None):
    """From fixes that claim 1 m and are off by 2 m, with one in twenty jumping by 15 m."""
    times_s, kept = np.arange(float(count)), np.exp(-1 / wander_s)
    points = np.column_stack([times_s * speed_m_s, 5 * np.sin(times_s * speed_m_s / 20), 0 * times_s])
    pushes = rng.normal(0, 2, points.shape)
    pushes[1:] *= np.sqrt(1 - kept**2)
    errors = lfilter([1], [1, -kept], pushes, axis=0) + rng.normal(0, 15, points.shape) * (
        rng.random((count, 1)) < 0.05
    )
    spoil(places := TRUE.to_degrees(points + errors))
    return fit_anchor(times_s, places, np.ones(count), points, earlier)


def error_m(anchor, point):
    return np.linalg.norm(TRUE.to_map(anchor.to_degrees(point))[0, :2] - point[:2])


@pytest.mark.parametrize("wander_s", [5, 40])
def test_the_uncertainty_is_of_the_size_of_the_error_whatever_the_receiver_claims(wander_s):
    rng, end = np.random.default_rng(1), np.array([200.0, 0, 0])
    anchors = [fitted(200, rng, wander_s=wander_s).anchor for _ in range(40)]
    ratios = np.array([error_m(anchor, end) / anchor.sigma_m(end) for anchor in anchors])
    assert 0.55 < np.sqrt(np.mean(ratios**2)) < 1.3 and np.mean(ratios < 2) >= 0.9


def test_wild_fixes_and_missing_altitudes_do_not_move_it():
    def spoil(places):
        places[:25, :2], places[:, 2] = (48.0, 11.0), np.nan

    anchor = fitted(300, np.random.default_rng(2), spoil=spoil).anchor
    assert error_m(anchor, np.array([150.0, 0, 0])) < 2 and anchor.height_sigma_m is None


def test_a_short_path_or_few_fixes_place_nothing():
    rng = np.random.default_rng(3)
    assert [fitted(600, rng, speed_m_s=0.01), fitted(600, rng, 0.0), fitted(6, rng)] == [TOO_SHORT, TOO_SHORT, TOO_FEW]


def test_a_second_drive_refines_a_saved_anchor():
    rng = np.random.default_rng(4)
    saved = Anchor.from_json(fitted(200, rng).anchor.as_json())
    refined, middle = fitted(200, rng, earlier=saved).anchor, np.array([100.0, 0, 0])
    assert error_m(refined, middle) < 2 * refined.sigma_m(middle) < 1.8 * saved.sigma_m(middle)


@pytest.mark.parametrize(
    "damage", [{"plane": [1, 2]}, {"heading_rad": None}, {"covariance": [0] * 9}, {"plane": [99] * 3}]
)
def test_a_damaged_anchor_is_none(damage):
    assert Anchor.from_json(TRUE.as_json() | damage) is None and Anchor.from_json(None) is None


def test_the_earth_frame_is_earth_centred():
    point = np.array([120.0, -80, 7])
    expected = Transformer.from_crs(4979, 4978).transform(*TRUE.to_degrees(point)[0])
    assert apply(TRUE.earth_from_map(), point) == pytest.approx(expected, abs=0.001)
