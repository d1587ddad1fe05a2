import numpy as np
import pytest

from tree_perception.settings.drive import RldSettings
from tree_perception.stems.rld import density_peaks, fit_line, stem_lines


def stem(x, y, count, lean=(0, 0), radius=0.1, seed=0):
    """The half of a cylinder that faces the origin."""
    random = np.random.default_rng(seed)
    z, around = random.uniform(0.5, 4, count), np.arctan2(-y, -x) + np.arcsin(random.uniform(-1, 1, count))
    return np.c_[x + radius * np.cos(around) + lean[0] * (z - 2), y + radius * np.sin(around) + lean[1] * (z - 2), z]


def test_peaks_stand_at_stems_and_not_in_even_clutter():
    places = np.array([(8, 3), (-6, 11), (15, -9)])
    clutter = np.random.default_rng(1).uniform(-20, 20, (30_000, 3))
    peaks = density_peaks(np.vstack([clutter, *(stem(x, y, 400) for x, y in places)]), RldSettings())
    assert np.linalg.norm(peaks.xy[:3, None] - places, axis=2).min(axis=0).max() < 0.15
    assert peaks.rld[3] < peaks.rld[2] / 2


def test_range_is_corrected_for():
    near, far = (density_peaks(stem(x, 0.1, round(4000 / x)), RldSettings()).rld[0] for x in (5.1, 15.1))
    assert near == pytest.approx(far, rel=0.1)


def test_of_two_peaks_close_together_the_higher_is_kept():
    peaks = density_peaks(np.vstack([stem(10, 0, 900, radius=0.04), stem(10, 0.4, 200, radius=0.04)]), RldSettings())
    assert peaks.xy == pytest.approx(np.array([[10, 0]]), abs=0.1)


def test_a_line_follows_the_lean_on_the_near_side_of_the_stem():
    line = fit_line(stem(10, 0, 600, lean=(0.03, -0.05)), np.array([9.9, 0]), 0.25)
    assert line.direction[:2] / line.direction[2] == pytest.approx([0.03, -0.05], abs=0.006)
    assert line.centre[0] == pytest.approx(10 - 0.1 * np.pi / 4, abs=0.015)


def test_a_bush_is_a_peak_but_is_rejected_by_its_radial_spread():
    bush = np.random.default_rng(2).normal((10, 5, 2), (0.2, 0.2, 0.7), (3000, 3))
    cut = np.vstack([stem(10, 0, 500), bush])
    assert len(density_peaks(cut, RldSettings()).xy) >= 2
    [line] = stem_lines(cut, RldSettings())
    assert line.centre[1] == pytest.approx(0, abs=0.05)


def test_an_empty_cut_has_no_lines():
    assert stem_lines(np.zeros((0, 3)), RldSettings()) == []
