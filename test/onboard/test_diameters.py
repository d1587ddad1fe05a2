"""Diameters from lidars of which the pipeline is told nothing."""

import json
from contextlib import closing
from dataclasses import replace
from functools import cache

import pytest

from tree_perception.sim.drive import Drive, SimulatedDrive
from tree_perception.sim.lidar import LIDARS, Lidar
from tree_perception.sim.motion import Gait
from tree_perception.sim.score import score
from tree_perception.sim.world import Stand

pytestmark = pytest.mark.slow

BARE = Stand(saplings_per_ha=0, bushes_per_ha=0, rocks_per_ha=0, spruce_share=0)
AHEAD = {"fov_deg": 150, "max_range_m": 30}
# Each lidar, and by how much it widens a stem at 10 m. A grazing beam reaches evenly up to half its width past an
# edge. A mixed one returns four times in five while one of its two rays is on the stem: 0.2 of its width.
BEAMS = {
    "wide and grazing": (Lidar(beams=16, firings=900, divergence=0.008, **AHEAD), 0.04),
    "128 wide beams": (replace(LIDARS["os0"], beams=128, firings=1024, elevations_deg=(-45, 45), fov_deg=110), 0.027),
    "16 thin beams": (replace(LIDARS["xt32"], beams=16, firings=900, **AHEAD), 0.006),
    "non-repeating": (replace(LIDARS["mid360"], elevations_deg=(-25, 15), fov_deg=200), 0.02),
}


@cache
def simulated(lidar, wind_m=0.0):
    drive = SimulatedDrive(Drive(BARE, 16, Gait(3.0), lidar, margin_m=20, wind_m=wind_m), 3)
    return list(drive.scans()), drive.truth()


def driven(run, scans):
    run.feed(scans)
    with closing(run.pipeline) as pipeline:
        return pipeline.result()


@pytest.mark.parametrize("name", BEAMS)
def test_diameters_are_true_whatever_the_beam(trial, name):
    lidar, widening_m = BEAMS[name]
    scans, truth = simulated(lidar)
    figures = score(truth, result := driven(trial(), scans))
    assert figures["dbh_given"] > 0.7 and figures["dbh_rmse_m"] < 0.015 and abs(figures["dbh_bias_m"]) < 0.008
    assert figures["dbh_within_2_sigma"] > 0.85 and figures["dbh_sigma_ratio"] < 2.5
    (report,) = json.loads(json.dumps(result.summary["lidars"]))
    assert report["widening_m"] == pytest.approx(widening_m, abs=0.009)
    assert 0.75 * lidar.range_noise_m < report["range_noise_m"] < 1.4 * lidar.range_noise_m
    measured = [tree for tree in result.trees if tree.dbh_m]
    at_breast = [any(abs(section.height_m - 1.3) < 0.5 for section in tree.curve) for tree in measured]
    assert [not tree.dbh_extrapolated for tree in measured] == at_breast


def test_wind_does_not_thicken_a_stem(trial):
    scans, truth = simulated(BEAMS["16 thin beams"][0], wind_m=0.25)
    figures = score(truth, driven(trial(), scans))
    assert figures["dbh_given"] > 0.8 and abs(figures["dbh_bias_m"]) < 0.008 and figures["curve_rmse_m"] < 0.016


def test_a_short_drive_is_unsure_of_the_beam_unless_its_map_knows_it(trial, tmp_path):
    scans, saved = simulated(BEAMS["wide and grazing"][0])[0], f"map.file={tmp_path / 'stand.sqlite'}"
    known = driven(trial(saved), scans).summary["lidars"][0]
    alone, resumed = driven(trial(), scans[:6]), driven(trial(saved), scans[:6])
    unsure, sure = alone.summary["lidars"][0], resumed.summary["lidars"][0]
    assert sure["widening_sigma_m"] < 0.75 * unsure["widening_sigma_m"]
    assert sure["widening_m"] == pytest.approx(known["widening_m"], abs=0.006)
