from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

from tree_perception.core.geometry.poses import apply
from tree_perception.core.records import FREE, OCCUPIED, UNKNOWN
from tree_perception.mapping.trees import TreeMap
from tree_perception.sim.motion import Gait, crane
from tree_perception.sim.score import score
from tree_perception.sim.world import FOLIAGE, ROCK, ROD, TERRAIN_CELL_M, Stand, primitives
from tree_perception.stems.sweeps.existence import SURE

OPEN_STAND = Stand(300, spruce_share=0, saplings_per_ha=0, bushes_per_ha=0, rocks_per_ha=0)
STRAIGHT = ((0, 0), (8, 0))


def near(points, place, radius_m):
    return int((np.linalg.norm(points[:, :2] - place[:2], axis=1) < radius_m).sum())


def around(place, radius_m):
    steps = np.linspace(-radius_m, radius_m, 7)
    return np.array([np.add(place, (x, y, 0)) for x in steps for y in steps])


@pytest.fixture(scope="module")
def harvest(trial, simulate):
    """One stop, at which the cab slews to a tree and it goes. Beside the run: the head's returns among obstacles."""
    drive, run, on_head, felled_at_s = simulate(length_m=10, gait=Gait(1.0, fellings=1)), trial(), [], None
    [cut] = drive.motion.felled_at_s
    for number, (scan, pose) in enumerate(drive.scans()):
        run.feed([(scan, pose)])
        head = np.array([5.5 + 2 * np.sin(0.04 * (number + 1)), -0.3])
        on_head.append(near(run.pipeline.obstacles().points, head, 0.35))
        if felled_at_s is None and any(tree.state == "felled" for tree in run.pipeline.trees()):
            felled_at_s, run.at_stump = (number + 1) / 10, run.cells(around(drive.world.trees[cut].base, 0.15))
    return drive, run, np.array(on_head), felled_at_s


def test_a_felled_tree_is_noticed_within_seconds_and_no_other(harvest):
    drive, run, _, felled_at_s = harvest
    figures, [(tree, cut_s)] = score(drive.truth(), run.pipeline.result()), drive.motion.felled_at_s.items()
    assert (figures["felled_found"], figures["felled_false"]) == (1, 0)
    assert 0 < felled_at_s - cut_s < 5
    assert OCCUPIED not in run.at_stump and run.cells(drive.world.trees[tree].base)[0] != OCCUPIED


def test_the_slewing_cab_is_tracked_and_the_crane_is_no_tree_or_obstacle(harvest):
    drive, run, on_head, _ = harvest
    figures = score(drive.truth(), run.pipeline.result())
    assert figures["ate_m"] < 0.02 and figures["correctness"] == 1 and figures["trail_blocked"] == 0
    assert on_head[0] > 50 and np.mean(on_head[25:] > 0) < 0.1


def test_a_head_that_hung_still_beside_a_parked_machine_is_not_felled_when_it_moves(trial, simulate):
    drive, run = simulate(gait=Gait(0.01, sway_deg=0), waypoints=((0, 0), (0.06, 0))), trial()
    run.feed(drive.scans(moving=lambda time_s: crane(drive.pose_at(drive.epoch_ns), -3.9 if time_s < 2 else 0)))
    figures = score(drive.truth(), run.pipeline.result())
    assert figures["correctness"] == 1 and figures["felled_false"] == 0


def test_a_hidden_tree_stays_standing(trial, simulate):
    drive, run = simulate(waypoints=STRAIGHT), trial()
    run.feed(drive.scans(20))
    known, wall = run.pipeline.result().trees, primitives(ROCK, (5, 4.5, 1.5), (5, 4.5, 1.5), 3.5)
    places = apply(run.world_from_map, np.array([(tree.x, tree.y, tree.z) for tree in known]))
    assert near(places, np.array([6, 9]), 3.5) > 0  # behind the rock from all along the way
    run.feed(drive.scans(45, 20, moving=lambda _: wall))
    states = {tree.id: tree.state for tree in run.pipeline.result().trees}
    assert {states.get(tree.id) for tree in known if tree.confidence >= SURE} == {"standing"}
    assert "felled" not in states.values()


def test_rocks_block_the_way_and_brush_branches_and_snow_do_not(trial, simulate):
    drive, run, random = simulate(OPEN_STAND, waypoints=((0, 0), (9, 0), (22, 0))), trial(), np.random.default_rng(0)
    boulder, stone, bush, branch = (drive.world.foot(xy) for xy in [(13, 1.2), (11, -1), (15, -1), (17, 0)])
    parts = [
        primitives(ROCK, [boulder, stone], [boulder, stone], [0.8, 0.35]),
        primitives(FOLIAGE, np.add(bush, (0, 0, 0.6)), np.add(bush, (0, 0, 0.6)), 0.6, 0.7),
        primitives(ROD, np.add(branch, (0, -2, 3.2)), np.add(branch, (0, 2, 3.2)), 0.08),
    ]

    def snowing(scan):
        ranges = np.linalg.norm(scan.points, axis=1)
        flakes = np.where(random.random(len(ranges)) < 0.08, 1 + random.exponential(4, len(ranges)), np.inf)
        return replace(scan, points=scan.points * np.minimum(flakes / ranges, 1)[:, None].astype(np.float32))

    run.feed((snowing(scan), pose) for scan, pose in drive.scans(50, moving=lambda _: np.vstack(parts)))
    assert OCCUPIED in run.cells(around(boulder, 0.5))
    assert (run.cells(around(stone, 0.3)) == FREE).mean() > 0.8
    assert OCCUPIED not in run.cells(around(bush, 0.5)) and FREE in run.cells(around(bush, 0.5))
    assert (run.cells([branch, drive.world.foot((8, 0))]) == FREE).all()
    assert run.cells(drive.world.foot((2, 0)))[0] == UNKNOWN  # under the sensor at the start, and never seen
    points = run.pipeline.obstacles().points
    assert near(points[np.abs(points[:, 1]) < 1.5], np.zeros(2), 3.5) == 0
    assert near(apply(drive.pose_at(run.updates[-1].stamp_ns), points), boulder, 0.9) > 20


@pytest.mark.parametrize(("overrides", "blocked"), [((), True), (("machine.max_step_m=1.2",), False)])
def test_a_step_is_occupied_if_it_is_beyond_the_machines_limit(trial, simulate, overrides, blocked):
    drive, run = simulate(OPEN_STAND, waypoints=((0, 0), (9, 0), (20, 0))), trial(*overrides)
    drive.world.terrain[round((13 - drive.world.origin[0]) / TERRAIN_CELL_M) :] += 0.8
    run.feed(drive.scans(35))
    across = [run.cells([drive.world.foot((x, y)) for x in np.arange(12, 14, 0.2)]) for y in (-1, 0, 1)]
    assert [OCCUPIED in cells for cells in across] == [blocked] * 3
    assert all(FREE in cells for cells in across)


def test_slope_and_elevation_are_mapped_and_a_slope_beyond_the_limit_is_occupied(trial, simulate):
    drive = simulate(replace(OPEN_STAND, slope_deg=20, relief_m=0), waypoints=STRAIGHT)
    run = trial("machine.max_slope_deg=10")
    run.feed(drive.scans(30))
    grids = run.pipeline.grids()
    assert np.nanmedian(grids.slope_deg) == pytest.approx(20, abs=1.5)
    assert (grids.occupancy[np.isfinite(grids.slope_deg)] == OCCUPIED).mean() > 0.98
    cells = np.argwhere(np.isfinite(grids.elevation_m))
    surface = np.c_[(cells[:, ::-1] + 0.5) * grids.cell_m + grids.origin, grids.elevation_m[tuple(cells.T)]]
    surface = apply(run.world_from_map, surface)
    assert np.median(np.abs(surface[:, 2] - drive.world.ground(surface[:, :2]))) < 0.08


def test_someone_who_walks_in_appears_at_once_and_clears(trial, simulate):
    drive, run = simulate(OPEN_STAND, gait=Gait(0.3), waypoints=((0, 0), (1.5, 0), (12, 0))), trial()

    def person(time_s):
        foot = drive.world.foot((7 + 0.3 * max(time_s - 3, 0), 0.5))
        return primitives(ROD, np.add(foot, (0, 0, 0.2)), np.add(foot, (0, 0, 1.6)), 0.2)[: int(1 < time_s < 5)]

    for number, (scan, pose) in enumerate(drive.scans(60, moving=person)):
        run.feed([(scan, pose)])
        obstacles, there = run.pipeline.obstacles(), person((number + 1) / 10)
        assert (near(apply(pose, obstacles.points), np.array([7.3, 0.5]), 0.8) > 10) == bool(len(there))
        if len(there):
            assert obstacles.nearest_m < np.linalg.norm(there[0, 1:3] - pose[:2, 3])
    trees = apply(run.world_from_map, np.array([(t.x, t.y, t.z) for t in run.pipeline.result().trees]))
    assert near(trees, np.array([7.3, 0.5]), 1.0) == 0


def test_someone_is_seen_nearer_than_a_narrow_view_shows_the_ground(trial, simulate):
    drive = simulate(OPEN_STAND, gait=Gait(0.1), waypoints=STRAIGHT, lidar={"fov_deg": 70, "firings": 2000})
    foot, run = drive.world.foot((4, 0)), trial()
    run.feed(drive.scans(3, moving=lambda _: primitives(ROD, foot, np.add(foot, (0, 0, 1.6)), 0.2)))
    assert run.pipeline.obstacles().nearest_m == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("overrides", [("machine.mask=0.5 4 -1.2 1.2 -2.2 -0.5", "machine.learn_mask=false"), ()])
def test_the_machines_own_body_is_masked_by_settings_or_by_moving_with_it(trial, simulate, overrides):
    drive, run = simulate(OPEN_STAND, length_m=9), trial(*overrides)

    def bonnet(time_s):
        a, b = apply(drive.pose_at(drive.epoch_ns + round(time_s * 1e9)), np.array([(1.5, 0, -1.5), (3, 0, -1.5)]))
        return primitives(ROD, a, b, 0.6)

    run.feed(drive.scans(moving=bonnet))
    figures, points = score(drive.truth(), run.pipeline.result()), run.pipeline.obstacles().points
    assert near(points[np.abs(points[:, 1]) < 1], np.array([2.2, 0]), 2) == 0 < len(points)
    assert figures["ate_m"] < 0.02 and figures["trail_blocked"] == 0 < figures["trail_free"]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_no_stem_lies_in_a_free_cell_even_if_the_tree_list_lacks_it(trial, simulate, monkeypatch, seed):
    monkeypatch.setattr(TreeMap, "standing", lambda *_: np.zeros((0, 3)))
    stand, run = replace(OPEN_STAND, stems_per_ha=1500), trial()
    drive = simulate(stand, length_m=10, seed=seed, lidar={"fov_deg": 360})
    run.feed(drive.scans())
    figures = score(drive.truth(), run.pipeline.result())
    assert figures["stems_in_free_cells"] == 0 and figures["trail_free"] > 0.5


@pytest.mark.parametrize("seed", [13, 14])
def test_no_stem_lies_in_a_free_cell_while_it_has_hardly_been_seen(trial, simulate, seed):
    """In the first of these stands some are behind others. In the second, one passes for the crane for a moment."""
    drive, run = simulate(Stand(1500, (0.15, 0.04), 0.3, 1000), length_m=9, seed=seed), trial()
    stems, scans = [tree.centre(1.0) for tree in drive.world.trees if tree.dbh_m >= 0.1], list(drive.scans(16))
    for start in (0, 8):
        run.feed(scans[start : start + 8])
        grids, in_map = run.pipeline.grids(), apply(np.linalg.inv(run.world_from_map), np.array(stems))
        free = (np.argwhere(grids.occupancy == FREE)[:, ::-1] + 0.5) * grids.cell_m + grids.origin
        assert len(free) > 200 and cKDTree(free).query(in_map[:, :2], p=np.inf)[0].min() > grids.cell_m / 2
