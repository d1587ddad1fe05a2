from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

from tree_perception.core.geometry.poses import apply, rotation_from_vector, transform
from tree_perception.core.records import FREE
from tree_perception.sim.motion import Gait
from tree_perception.sim.score import score
from tree_perception.sim.world import ROD, Stand, primitives


@pytest.fixture(scope="module")
def tracked(trial, pine):
    run = trial()
    run.feed(pine[1])
    return run, run.pipeline.result()


def test_path_and_map_match_the_truth(tracked, pine):
    figures = score(pine[2], tracked[1])
    assert figures["scans_posed"] == 1
    assert figures["ate_m"] < 0.01 and figures["attitude_deg"] < 0.1 and figures["map_tilt_deg"] < 0.75
    assert figures["completeness"] > 0.95 and figures["correctness"] > 0.98 and figures["position_rmse_m"] < 0.03
    assert {update.state for update in tracked[0].updates} == {"tracking"}


def test_stems_are_measured_with_honest_uncertainty(tracked, pine):
    figures = score(pine[2], tracked[1])
    assert figures["dbh_given"] > 0.9 and figures["dbh_rmse_m"] < 0.012
    assert figures["dbh_within_2_sigma"] > 0.9 and figures["dbh_sigma_ratio"] < 2.5
    assert figures["curve_rmse_m"] < 0.02 and figures["curve_sections_per_tree"] > 4
    assert figures["lean_rmse_deg"] < 0.8 and figures["volume_rmse_m3"] < 0.1
    assert all(0 < tree.volume_extrapolated_m3 < tree.volume_m3 for tree in tracked[1].trees if tree.curve)


def test_stand_density_is_taken_over_the_area_that_was_seen(tracked):
    result = tracked[1]
    grown = [tree for tree in result.trees if tree.id in result.in_area and (tree.dbh_m or 0.2) > 0.09]
    assert len(grown) / result.area_m2 * 1e4 == pytest.approx(Stand().stems_per_ha, rel=0.25)


def test_mesh_and_cloud_lie_in_the_map_frame(tracked, pine):
    run, world = tracked[0], pine[0].world
    vertices = apply(run.world_from_map, run.pipeline.ground_mesh().vertices)
    assert np.median(np.abs(vertices[:, 2] - world.ground(vertices[:, :2]))) < 0.1
    cloud = apply(run.world_from_map, run.pipeline.accumulated_cloud().points[::50])
    assert np.percentile(cloud[:, 2] - world.ground(cloud[:, :2]), 10) == pytest.approx(0, abs=0.08)


def test_every_run_gives_the_same_result_whatever_is_asked_meanwhile(trial, pine):
    quiet, busy = trial(), trial()
    quiet.feed(pine[1][:20])
    for pair in pine[1][:20]:
        busy.feed([pair])
        busy.pipeline.obstacles(), busy.pipeline.trees(), busy.pipeline.grids()
    first, second = quiet.pipeline.result(), busy.pipeline.result()
    assert first.trees == second.trees and len(first.trees) > 20
    assert np.array_equal(first.trajectory, second.trajectory)
    assert np.array_equal(first.grids.occupancy, second.grids.occupancy) and FREE in first.grids.occupancy


def test_the_published_method_alone_follows_the_drive(trial, simulate):
    drive, run = simulate(length_m=2, gait=Gait(0.5), lidar={"firings": 2170}), trial(preset="paper")
    run.feed(drive.scans())
    figures = score(drive.truth(), run.pipeline.result())
    assert figures["scans_posed"] == 1 and figures["ate_m"] < 0.15
    assert figures["completeness"] > 0.6 and figures["correctness"] > 0.8


@pytest.mark.parametrize("turn", [(np.pi, 0, 0), (0.5, -0.6, 2.0), (0, np.pi / 2, 0)])
def test_any_mount_gives_a_level_map(trial, pine, turn):
    mount, run = transform(rotation_from_vector(np.array(turn)), np.zeros(3)), trial()
    turned = mount[:3, :3].astype(np.float32)
    run.feed((replace(scan, points=scan.points @ turned), pose @ mount) for scan, pose in pine[1][:12])
    assert len(run.errors_m()) == 10 and run.errors_m().max() < 0.03
    assert np.degrees(np.arccos(run.world_from_map[2, 2])) < 1


@pytest.mark.parametrize(("beams", "elevations_deg"), [(16, (-15, 15)), (128, (-22.5, 22.5))])
def test_few_beams_or_many(trial, simulate, beams, elevations_deg):
    drive, run = simulate(length_m=3, lidar={"beams": beams, "elevations_deg": elevations_deg}), trial()
    run.feed(drive.scans())
    figures = score(drive.truth(), run.pipeline.result())
    assert figures["scans_posed"] == 1 and figures["ate_m"] < 0.02 and figures["completeness"] > 0.8


def test_a_sensor_that_is_noisier_than_the_settings_say_still_gives_diameters(trial, simulate):
    drive, run = simulate(length_m=6, lidar={"firings": 1400, "range_noise_m": 0.04}), trial()
    run.feed(drive.scans())
    figures = score(drive.truth(), run.pipeline.result())
    assert figures["dbh_given"] > 0.7 and figures["dbh_rmse_m"] < 0.02 and figures["dbh_within_2_sigma"] > 0.85


def test_a_loop_is_closed_without_doubling_a_tree_or_moving_odom(trial, simulate):
    """Far returns are bent sideways, as by a bad calibration, so that odometry drifts by more than a stem's width."""

    def bent(scan):
        x, y, z = scan.points.T
        return replace(scan, points=np.column_stack([x, y + np.float32(1.5e-4) * x * x, z]))

    drive, run = simulate(length_m=150, gait=Gait(5.0), laps=1, lidar={"firings": 720, "max_range_m": 25}), trial()
    updates = run.feed((bent(scan), pose) for scan, pose in drive.scans())
    result, errors = run.pipeline.result(), run.errors_m()
    figures, odom = score(drive.truth(), result), np.array([update.odom_from_sensor[:3, 3] for update in updates])
    assert result.summary["loops_closed"] == 1
    assert errors.max() > 0.2 and errors[-1] < 0.1
    assert figures["correctness"] > 0.98 and figures["felled_false"] == 0 and figures["end_error_m"] < 0.1
    assert not cKDTree([(tree.x, tree.y) for tree in result.trees]).query_pairs(0.4)
    assert np.abs(np.diff(odom[2:], 2, axis=0)).max() < 0.15


def test_bare_level_ground_is_not_taken_for_a_fix(trial, simulate, bare, tracked):
    drive, run = simulate(bare, length_m=5), trial()
    drive.world.terrain[:] = 0
    updates = run.feed(drive.scans())
    assert "tracking" not in {update.state for update in updates}
    posed = [update for update in updates[2:] if update.covariance is not None and update.in_map]
    sigmas_m = [np.sqrt(update.covariance[0, 0]) for update in posed]
    assert sigmas_m[-1] > 20 * np.sqrt(tracked[0].updates[-1].covariance[0, 0])
    assert all(np.sqrt(update.covariance[2, 2]) < 0.02 for update in posed)


def test_other_structure_holds_the_pose_where_no_stem_stands(trial, simulate, bare):
    """A landing: level ground and stacks of logs."""
    ends = np.array([[(4, 6), (14, 8)], [(6, -7), (12, -5)], [(17, -5), (18, 4)]], float)
    a, b = (np.vstack([np.c_[ends[:, k], np.full(3, z)] for z in (0.3, 0.9, 1.5)]) for k in (0, 1))
    drive, run = simulate(bare, length_m=5), trial()
    drive.world.terrain[:] = 0
    updates = run.feed(drive.scans(moving=lambda _: primitives(ROD, a, b, 0.35)))
    assert {update.state for update in updates} == {"degraded"}
    assert len(run.errors_m()) == len(updates) - 2 and run.errors_m().max() < 0.1


@pytest.mark.parametrize("seed", [4, 8])
def test_a_hanging_head_does_not_hold_the_machine_in_place_among_few_stems(trial, simulate, seed):
    sparse, lidar = Stand(60, spruce_share=0, saplings_per_ha=0), {"firings": 600, "max_range_m": 18}
    drive, run = simulate(sparse, 5, Gait(1.0, fellings=1), seed, lidar, falling=True), trial()
    scans = list(drive.scans(30, start=15))
    first, *_, last = run.feed(scans)
    way = (np.linalg.inv(first.odom_from_sensor) @ last.odom_from_sensor)[:3, 3]
    true_way = (np.linalg.inv(scans[0][1]) @ scans[-1][1])[:3, 3]
    assert np.linalg.norm(true_way) > 0.5 and np.linalg.norm(way - true_way) < 0.1
