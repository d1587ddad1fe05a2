"""The grid and the pose among what else a site holds: water, vehicles, log piles and ditches."""

import numpy as np
import pytest

from tree_perception.core.geometry.poses import apply
from tree_perception.core.records import FREE, OCCUPIED
from tree_perception.odometry.structure import Structure
from tree_perception.sim.motion import Gait
from tree_perception.sim.raycast import NO_PARTS, Caster
from tree_perception.sim.score import score
from tree_perception.sim.site import Puddles, forwarder, house, log_pile, pickup
from tree_perception.sim.world import TERRAIN_CELL_M, Stand

LANDING = Stand(500, spruce_share=0, saplings_per_ha=0, bushes_per_ha=0, rocks_per_ha=0, relief_m=0.1)
ROAD = ((0, 0), (9, 0), (24, 0))


def returns_on(drive, scans, middle, half_sides):
    """The places in a box around `middle` at which returns lie between 0.8 and 1.8 m above the ground."""
    points = np.vstack([apply(pose, scan.points[scan.offsets_s > -0.06]) for scan, pose in scans])
    points = points[(np.abs(points[:, :2] - middle[:2]) < half_sides).all(axis=1)]
    return points[np.abs(points[:, 2] - drive.world.ground(points[:, :2]) - 1.3) < 0.5]


def test_water_in_the_ruts_builds_no_wall_and_moves_no_pose(trial, simulate):
    pools = Puddles(tuple((x, y) for x in range(5, 24, 2) for y in (-1, 1)))
    drive, run = simulate(LANDING, waypoints=ROAD, lidar={"max_range_m": 60}, puddles=pools), trial()
    scans = list(drive.scans(60))
    points = apply(scans[0][1], scans[0][0].points)
    assert np.sum(points[:, 2] < drive.world.ground(points[:, :2]) - 1) > 50
    run.feed(scans)
    road = run.cells([drive.world.foot((x, y)) for x in np.arange(7, 18, 0.25) for y in np.arange(-1.5, 1.6, 0.25)])
    assert OCCUPIED not in road and np.mean(road == FREE) > 0.9
    assert score(drive.truth(), run.pipeline.result())["ate_m"] < 0.01


@pytest.mark.parametrize("ahead_m", [16, 21])
def test_a_narrow_ditch_that_the_lidar_cannot_see_into_is_not_free(trial, simulate, ahead_m):
    drive, run = simulate(LANDING, waypoints=ROAD), trial()
    first = round((ahead_m - drive.world.origin[0]) / TERRAIN_CELL_M)
    drive.world.terrain[first : first + 4] -= 1.0
    run.feed(drive.scans(45))
    for y in np.arange(-2, 2, 0.25):
        assert (run.cells([drive.world.foot((ahead_m + x, y)) for x in (0.1, 0.35, 0.6)]) != FREE).any()
    before = run.cells([drive.world.foot((x, y)) for x in np.arange(9, 15, 0.25) for y in (-1, 0, 1)])
    assert np.mean(before == FREE) > 0.95


def test_a_ditch_is_no_reflection(trial, simulate):
    drive, run = simulate(LANDING, waypoints=ROAD), trial()
    first = round((13 - drive.world.origin[0]) / TERRAIN_CELL_M)
    drive.world.terrain[first : first + 8] -= 1.0
    run.feed(drive.scans(50))
    for y in (-1, 0, 1):
        assert OCCUPIED in run.cells([drive.world.foot((x, y)) for x in np.arange(12, 16, 0.2)])


@pytest.mark.parametrize("thing", [pickup, forwarder, log_pile])
def test_what_is_parked_or_piled_beside_the_road_is_occupied(trial, simulate, thing):
    drive, run = simulate(LANDING, waypoints=ROAD), trial()
    foot = drive.world.foot((13, 3.6))
    scans = list(drive.scans(50, moving=lambda _: thing(foot)))
    run.feed(scans)
    cells = run.cells(returns_on(drive, scans[::5], foot, (4.6, 1.6)))
    assert np.mean(cells == OCCUPIED) > 0.9 and np.mean(cells == FREE) < 0.01
    assert (run.cells([drive.world.foot((x, 0)) for x in range(7, 16)]) == FREE).all()


@pytest.mark.parametrize("thing", [pickup, forwarder])
def test_what_arrives_while_the_machine_stands_is_occupied(trial, simulate, thing):
    drive = simulate(LANDING, gait=Gait(1.5, sway_deg=0), waypoints=ROAD, lidar={"firings": 1800})
    run, foot = trial(), drive.world.foot((15, 0))
    run.feed(drive.scans(30))
    assert (run.cells([np.add(foot, (x, 0, 0)) for x in range(-4, 0)]) == FREE).all()
    here = drive.pose_at(run.updates[-1].stamp_ns)[0, 3]
    standing = drive.again(((here, 0), (here + 0.09, 0)), Gait(0.01, sway_deg=0), later_s=3)
    scans = list(standing.scans(70, moving=lambda time_s: thing(foot) if time_s > 3 else NO_PARTS))
    run.feed(scans)
    cells = run.cells(returns_on(drive, scans[-2:], foot, (4.6, 1.6)))
    assert np.mean(cells == OCCUPIED) > 0.85 and np.mean(cells == FREE) < 0.01


def test_walls_hold_the_pose_where_no_stems_stand(trial, simulate, bare, monkeypatch):
    drive, run = simulate(bare, waypoints=ROAD, gait=Gait(3.0), lidar={"fov_deg": 360}), trial()
    drive.world.terrain[:] = 0
    drive.world.parts += [house((x, y, 0), 7, 6) for x in (-9, 3, 15) for y in (-12, 5)]
    drive._caster = Caster(drive.world)
    scans = list(drive.scans(40))
    run.feed(scans[:8])
    monkeypatch.setattr(Structure, "align", lambda *_: pytest.fail("the walls should have been enough"))
    run.feed(scans[8:])
    figures = score(drive.truth(), run.pipeline.result())
    assert figures["scans_posed"] == 1 and figures["ate_m"] < 0.03
