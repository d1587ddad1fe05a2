"""What real recordings have shown: young crooked stems, coarse ranges, walls and fences, and a stand that hides."""

from dataclasses import asdict, replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

from tree_perception.core.geometry.poses import apply
from tree_perception.core.records import OCCUPIED, tree_values
from tree_perception.harvest.stand_figures import stand_figures
from tree_perception.sim.drive import DRIVES
from tree_perception.sim.motion import Gait
from tree_perception.sim.walls import fence, post, wall
from tree_perception.sim.world import FOLIAGE, ROD, Stand, primitives

pytestmark = pytest.mark.slow
BRUSH = DRIVES["brush"]
OPEN_STAND = Stand(400, spruce_share=0, saplings_per_ha=0, bushes_per_ha=0, rocks_per_ha=0, relief_m=0.1)
ROAD = ((0, 0), (7, 0), (30, 0))


def places(run, result):
    return apply(run.world_from_map, tree_values(result.trees, "x", "y", "z"))[:, :2]


@pytest.mark.parametrize("range_step_m", [0.002, 0.1])
def test_young_crooked_stems_are_trees_and_none_is_doubled(trial, simulate, range_step_m):
    lidar = asdict(replace(BRUSH.lidar, range_step_m=range_step_m, max_range_m=25))
    drive, run = simulate(BRUSH.stand, 8, Gait(2.5), lidar=lidar), trial()
    run.feed(drive.scans())
    found = cKDTree(places(run, run.pipeline.result()))
    true = np.array([tree.centre(1.3)[:2] for tree in drive.world.trees])
    young = np.array([tree.dbh_m < 0.09 for tree in drive.world.trees])
    near = young & (cKDTree(drive.trail).query(true)[0] < 9)
    assert near.sum() > 15 and np.mean(found.query(true[near])[0] < 0.2) >= 0.7
    assert np.mean(cKDTree(true).query(found.data)[0] < 0.3) > 0.95 and not found.query_pairs(0.2)


@pytest.fixture(scope="module")
def yard(trial, simulate):
    """A wall with a corner on the left of the road, and on the right a fence with a tree in it."""
    lidar = {"firings": 1400, "elevations_deg": (-30, 30)}
    drive, run = simulate(OPEN_STAND, gait=Gait(3.0), waypoints=ROAD, lidar=lidar), trial()
    world, tree = drive.world, drive.world.foot((5.75, -1.5))
    parts = [wall(world, (2, 1.6), (11, 1.6), 3.2), wall(world, (2, 1.6), (2, 4.6), 3.2)]
    parts += [fence(world, (2, -1.5), (12, -1.5), 2.2), primitives(ROD, tree, np.add(tree, (0, 0, 20)), 0.13)]
    run.feed(drive.scans(36, moving=lambda _: np.vstack(parts)))
    result = run.pipeline.result()
    return places(run, result), result


def test_pillars_corners_and_fence_posts_are_no_trees_but_a_tree_that_rises_from_a_fence_is(yard):
    xy, _ = yard
    assert xy[(abs(xy[:, 1]) < 1.9) & (abs(xy[:, 0] - 7) < 6)] == pytest.approx(np.array([[5.75, -1.5]]), abs=0.05)


def test_lamp_posts_and_signs_in_a_street_are_obstacles_and_its_trees_stay_trees(trial, simulate, bare):
    """The lidar looks too low to see the top of any of them."""
    lidar = {"firings": 1400, "fov_deg": 360, "elevations_deg": (-25, 10)}
    drive, run = simulate(bare, gait=Gait(3.0), waypoints=ROAD, lidar=lidar), trial()
    world, posts, thick, young = drive.world, [(5, 3), (9, -3), (13, 3)], (6, -4), (18, -3)
    parts = [wall(world, (-4, y), (22, y), 2.4) for y in (-6, 6)]
    parts += [post(world, posts[0], 9, 0.08), post(world, posts[1], 9), post(world, posts[2], 3.2, 0.04, sign_m=0.6)]
    crown = np.add(world.foot(young), (0, 0, 4.2))
    parts += [post(world, thick, 12, 0.2), post(world, young, 5, 0.07), primitives(FOLIAGE, crown, crown, 1.5, 1.0)]
    run.feed(drive.scans(40, moving=lambda _: np.vstack(parts)))
    result = run.pipeline.result()
    assert sorted(places(run, result).round().tolist()) == [[6, -4], [18, -3]]
    assert result.summary["poles"] == 3 and set(run.cells([world.foot(place) for place in posts])) == {OCCUPIED}


def test_a_stand_behind_a_wall_is_said_to_be_hidden(yard):
    _, result = yard
    assert result.summary["coverage"]["hidden_share"] > 0.3 and "was hidden" in " ".join(result.warnings)


def test_an_open_stand_gets_no_warning_and_its_density_lies_within_its_uncertainty(trial, pine):
    drive, scans, _ = pine
    run = trial()
    run.feed(scans)
    result = run.pipeline.result()
    stand = stand_figures(result.trees, result.area_m2, result.in_area, result.missed_share).after
    true_per_ha = 1e4 * sum(tree.dbh_m > 0.04 for tree in drive.world.trees) / (drive.world.terrain.size * 0.25**2)
    assert not [warning for warning in result.warnings if "missing" in warning or "hidden" in warning]
    assert abs(stand.stems_per_ha - true_per_ha) < 2 * stand.stems_per_ha_sigma < 0.3 * true_per_ha
