"""What stands on a working site besides plain trees, and lidars that see it from unusual angles."""

from dataclasses import replace

import numpy as np
import pytest

from tree_perception.core.geometry.poses import apply
from tree_perception.core.records import FREE, tree_values
from tree_perception.sim.motion import Gait
from tree_perception.sim.score import score
from tree_perception.sim.world import FOLIAGE, ROD, Stand, primitives

pytestmark = pytest.mark.slow
OPEN_STAND = Stand(200, spruce_share=0, saplings_per_ha=0, bushes_per_ha=0, rocks_per_ha=0)
ROAD = ((0, 0), (7, 0), (30, 0))
TWINS, POLE, YOUNG, HOLDER, HUNG, LOG = [(9, -1.8), (9, -1.5)], (12, 1.3), (14, -0.5), (9, 1.9), (6, 1.9), (10, 0.3)


@pytest.fixture(scope="module")
def site(trial, simulate):
    """The things stand on the road ahead, where the stand has no tree."""
    lidar = {"beams": 48, "elevations_deg": (-30, 45), "firings": 1000}
    drive, run = simulate(OPEN_STAND, gait=Gait(2.0), waypoints=ROAD, lidar=lidar), trial()

    def above(xy, height_m):
        return np.add(drive.world.foot(xy), (0, 0, height_m))

    upright = [(xy, 25, 0.11) for xy in (*TWINS, HOLDER)] + [(POLE, 7, 0.11), (YOUNG, 6, 0.08)]
    parts = [primitives(ROD, above(xy, 0), above(xy, height_m), radius_m) for xy, height_m, radius_m in upright]
    crown = np.array([above(YOUNG, height_m) for height_m in (4.5, 5.5, 6.5, 7.3, 7.8)])
    parts += [
        primitives(FOLIAGE, crown, crown, [1.0, 0.85, 0.65, 0.4, 0.2], 4.0),
        primitives(ROD, above(HUNG, 0), above(HOLDER, 8), 0.1),
        primitives(ROD, above(LOG, 0.55), above(np.add(LOG, (4, 0)), 0.55), 0.25),
    ]
    run.feed(drive.scans(25, moving=lambda _: np.vstack(parts)))
    result = run.pipeline.result()
    xy = apply(run.world_from_map, tree_values(result.trees, "x", "y", "z"))[:, :2]

    def trees_at(place, within_m=0.1):
        return [tree for tree, at in zip(result.trees, xy, strict=True) if np.hypot(*(at - place)) < within_m]

    return trees_at, result, run, drive


def test_twins_are_two_stems(site):
    assert [[tree.dbh_m for tree in site[0](xy)] for xy in TWINS] == [[pytest.approx(0.22, abs=0.03)]] * 2


def test_a_twin_s_diameter_is_less_certain_than_that_of_a_stem_alone(site):
    (alone,), twins = site[0](HOLDER), [tree for xy in TWINS for tree in site[0](xy)]
    assert min(tree.dbh_sigma_m for tree in twins) > 1.5 * alone.dbh_sigma_m


def test_a_hung_up_tree_and_a_log_are_obstacles_and_no_trees(site):
    trees_at, _, run, drive = site
    hung_at_breast, log = np.add(HUNG, (0.5, 0)), np.add(LOG, (2, 0))
    assert len(trees_at(HOLDER)) == 1 and trees_at(hung_at_breast, 0.8) == trees_at(log, 0.8) == []
    assert FREE not in run.cells([drive.world.foot(hung_at_breast), drive.world.foot(log)])


def test_a_pole_is_no_tree(site):
    assert site[0](POLE, 0.5) == [] and site[1].summary["poles"] == 1


def test_a_tree_has_a_height_only_if_its_top_was_in_view(site):
    assert [tree.height_m for tree in site[0](YOUNG)] == [pytest.approx(8, abs=0.4)]
    assert [tree.height_m for xy in (*TWINS, HOLDER) for tree in site[0](xy)] == [None] * 3


def test_the_edge_of_the_view_behind_a_pitched_lidar_is_not_ground(trial, simulate):
    lidar = {"fov_deg": 360, "elevations_deg": (-7, 52)}
    drive, run = simulate(replace(OPEN_STAND, stems_per_ha=700), 3, Gait(1.5, pitch_deg=25), lidar=lidar), trial()
    run.feed(drive.scans())
    result = run.pipeline.result()
    figures = score(drive.truth(), result)
    assert sum(tree.x < -2 for tree in result.trees) >= 5
    assert figures["ground_rmse_m"] < 0.5 and figures["correctness"] > 0.95
