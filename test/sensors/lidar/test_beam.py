import numpy as np
import pytest

from tree_perception.sensors.lidar import beam
from tree_perception.sensors.lidar.beam import Beams, Evidence, doubts
from tree_perception.settings.drive import TrackingSettings


def evidence(beams, lidar, term, value, sigma):
    """Of a stem that shows one term."""
    row = np.eye(len(beams.values))[beam.FIRST_LIDAR + lidar * beam.TERMS + term] / sigma
    return Evidence(np.outer(row, row), row * value / sigma)


def taught(slope=0.002):
    beams = Beams(TrackingSettings())
    beams.learn({key: evidence(beams, 0, beam.EDGE_SLOPE, slope, 0.0003) for key in range(30)})
    return beams


def test_the_setting_is_a_prior_that_stems_overrule():
    assert Beams(TrackingSettings(beam_divergence_mrad=6)).terms(0)[beam.EDGE_SLOPE] == pytest.approx(0.0015)
    assert taught().terms(0)[beam.EDGE_SLOPE] == pytest.approx(0.002, rel=0.01)


def test_a_stem_counts_once_however_often_it_is_measured_and_after_it_is_left():
    beams = taught()
    before = beams.report()
    beams.learn({0: evidence(beams, 0, beam.EDGE_SLOPE, 0.002, 0.0003)})
    beams.retire(set(range(15)))
    beams.learn({})
    assert beams.report() == before and before[0]["stems"] == 30


def test_each_lidar_has_its_own_beam():
    beams = taught()
    beams.include(1)
    beams.learn({99: evidence(beams, 1, beam.EDGE_SLOPE, 0.0, 1e-5)})
    assert [report["edge_mrad"] for report in beams.report()] == pytest.approx([2, 0], abs=0.02)


def test_stems_that_disagree_leave_more_doubt_than_they_claim():
    beams, rng = Beams(TrackingSettings()), np.random.default_rng(0)
    beams.learn({key: evidence(beams, 0, beam.EDGE_SLOPE, rng.normal(0.001, 0.002), 0.0002) for key in range(100)})
    beams.weigh()
    assert beams.report()[0]["edge_sigma_mrad"] == pytest.approx(2 / 10, rel=0.2)


def test_ring_biases_are_found_apart_from_what_they_share():
    beams, true = Beams(TrackingSettings()), np.random.default_rng(0).normal(0.01, 0.01, 16)
    rings, weights = slice(160, 176), np.zeros(beam.RINGS)
    weights[rings] = 1e6
    for _ in range(8):
        misses = np.zeros(beam.RINGS)
        misses[rings] = (true - beams.ring_biases_m[rings]) * weights[rings]
        beams.learn_rings(misses, weights)
    assert beams.ring_biases_m[rings] == pytest.approx(true - true.mean(), abs=0.001)


def test_a_saved_edge_is_used_for_the_same_lidar_only():
    saved, beams = taught().report(), Beams(TrackingSettings())
    beams.resume(saved)
    assert beams.terms(0)[beam.EDGE_SLOPE] == pytest.approx(0.002, rel=0.01)
    beams.learn({1: evidence(beams, 0, beam.NOISE, 0.007**2, 1e-6)})
    beams.learn({})
    assert beams.terms(0)[beam.EDGE_SLOPE] == pytest.approx(0.00075)


@pytest.mark.parametrize("saved", [None, [], 3, "text", [{}], [dict.fromkeys(beam._RESUMED, "nan")]])
def test_a_damaged_record_is_ignored(saved):
    beams = Beams(TrackingSettings())
    beams.resume(saved)
    assert np.array_equal(beams.values, Beams(TrackingSettings()).values)


def test_a_beam_that_the_stems_do_not_show_is_warned_of():
    beams = Beams(TrackingSettings())
    beams.learn({1: evidence(beams, 0, beam.NOISE, 0.02**2, 1e-6)})
    assert "near and far" in doubts(beams.report())[0] and not doubts(taught().report())


def test_the_wind_is_forgotten_with_the_stems_that_showed_it():
    beams = Beams(TrackingSettings())
    row = np.eye(len(beams.values))[beam.SWAY] / 1e-9
    beams.learn({1: Evidence(np.outer(row, row), row * 30)})
    assert beams.values[beam.SWAY] == pytest.approx(3e-8, rel=0.05)
    beams.retire(set())
    beams.learn({2: Evidence(np.outer(row, row), 0 * row)})
    assert beams.values[beam.SWAY] < 3e-9
