import numpy as np
import pytest

from tree_perception.core.records import StemSection
from tree_perception.stems.taper import fit_taper, usual_taper


def paraboloid(heights, dbh=0.3, tip=24.0):
    return dbh * np.sqrt((tip - heights) / (tip - 1.3))


def sections(heights, diameters, sigma=0.005):
    return [StemSection(h, d, sigma) for h, d in zip(heights, diameters, strict=True)]


VOLUME_M3 = np.pi / 4 * paraboloid(0.0) ** 2 * 24 / 2


def test_a_stem_seen_to_its_top_gives_its_volume_with_little_extrapolated():
    heights = np.arange(0.3, 22, 0.5)
    taper = fit_taper(sections(heights, paraboloid(heights)), 24.0)
    assert taper.dbh_m == pytest.approx(0.3, abs=0.003)
    assert taper.volume_m3 == pytest.approx(VOLUME_M3, rel=0.03)
    assert taper.volume_extrapolated_m3 < 0.05 * VOLUME_M3


def test_the_lowest_metres_without_a_height_give_a_sensible_volume_and_say_how_much_is_extrapolated():
    heights = np.arange(0.75, 6, 0.5)
    taper = fit_taper(sections(heights, paraboloid(heights)))
    assert taper.volume_m3 == pytest.approx(VOLUME_M3, rel=0.2)
    assert taper.volume_m3 - taper.volume_extrapolated_m3 == pytest.approx(np.pi / 4 * 0.287**2 * 5, rel=0.04)


def test_a_whorl_of_branches_at_breast_height_does_not_swell_the_dbh():
    heights = np.arange(0.8, 5, 0.5)
    diameters = paraboloid(heights)
    diameters[1] += 0.15
    assert fit_taper(sections(heights, diameters)).dbh_m == pytest.approx(0.3, abs=0.006)


@pytest.mark.parametrize("lowest", [0.8, 4.0])
def test_sigma_covers_the_errors(lowest):
    rng, heights = np.random.default_rng(0), lowest + np.arange(0, 3, 0.5)
    tapers = [fit_taper(sections(heights, paraboloid(heights) + rng.normal(0, 0.01, 6), 0.01)) for _ in range(200)]
    assert np.mean([abs(taper.dbh_m - 0.3) < 2 * taper.dbh_sigma_m for taper in tapers]) > 0.9


def test_a_shared_error_does_not_average_out():
    heights = np.arange(0.8, 15, 0.25)
    assert fit_taper(sections(heights, paraboloid(heights)), 24.0, shared_sigma_m=0.01).dbh_sigma_m > 0.01


def test_one_section_is_enough_and_none_gives_nothing():
    assert fit_taper([StemSection(1.3, 0.2)]).dbh_m == pytest.approx(0.2)
    assert fit_taper([]) is None


def test_the_usual_taper_is_that_which_harvesters_measured():
    shares, covariance = usual_taper(np.array([1.1, 0.3, 1.8, 3.8, 5.8]), 0.2)
    assert shares[1:] / shares[0] == pytest.approx([1.13, 0.955, 0.87, 0.765], abs=0.01)
    assert np.linalg.eigvalsh(covariance).min() > 0


@pytest.mark.parametrize(("lowest", "extrapolated"), [(0.75, False), (1.75, False), (2.25, True)])
def test_a_dbh_without_a_section_near_breast_height_is_flagged(lowest, extrapolated):
    heights = lowest + np.arange(4) / 2
    assert fit_taper(sections(heights, paraboloid(heights))).dbh_extrapolated is extrapolated
