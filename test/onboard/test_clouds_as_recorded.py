"""A drive whose clouds were moved, deskewed or merged on the way to the bag, through `run` and Python."""

import json

import numpy as np
import pytest

import tree_perception as tp
from tree_perception.cli.main import main
from tree_perception.sim.rig import Imu, Seat, SecondLidar
from tree_perception.sim.score import score
from tree_perception.sim.variants import CAB, VARIANTS, deskewed, in_frame, write_drive


@pytest.fixture(scope="module")
def site(simulate):
    drive = simulate(length_m=5, imu=Imu(), rear=SecondLidar())
    both = list(drive.sweeps())
    return drive, both, drive.truth()


def run(site, folder, variant, *options):
    bag = write_drive(site[0], folder, VARIANTS[variant], site[1])
    if main(["run", str(bag), "--out", str(folder / "out"), *options]):
        return None
    return np.loadtxt(folder / "out/trajectory.tum"), json.loads((folder / "out/summary.json").read_text())


def processed(sweeps, *overrides):
    pipeline, seen = tp.DrivePipeline(tp.load_settings(overrides=overrides)), []
    for sweep in sweeps:
        pipeline.process(sweep.scan())
        seen.append(pipeline.obstacles().points)
    return pipeline.result(), seen[-1]


def test_clouds_in_the_cabs_frame_give_the_lidars_path_with_all_other_sensors(site, tmp_path):
    (path, summary), (clean_path, clean) = (run(site, tmp_path / name, name) for name in ("cab-frame", "velodyne"))
    assert path == pytest.approx(clean_path, abs=0.01)  # rounding alone moves a path by up to 5 mm
    assert summary["sensors"]["imu"]["scans_used"] == clean["sensors"]["imu"]["scans_used"] > 20
    assert summary["sensors"]["lidar 1"]["mount"] == pytest.approx(clean["sensors"]["lidar 1"]["mount"], abs=0.05)


def test_masks_and_obstacles_are_in_the_frame_that_the_clouds_came_in(site):
    front = site[1][:24:2]
    _, obstacles = processed(in_frame(front, CAB, "cab"), "machine.mask=-50 50 0 50 -50 50")
    assert len(obstacles) > 100 and obstacles[:, 1].max() < 0
    sent = next(in_frame(front[-1:], CAB, "cab")).xyz()
    assert np.linalg.norm(sent - obstacles[:20, None], axis=2).min(axis=1).max() < 1e-4


@pytest.mark.parametrize("overrides", [(), ("input.sweep_s=0",)])
def test_deskewed_clouds_are_not_deskewed_again(site, overrides):
    drive, both, truth = site
    clean, result = processed(both[::2])[0], processed(deskewed(both[::2], drive), *overrides)[0]
    assert score(truth, result)["ate_m"] < 1.2 * score(truth, clean)["ate_m"]


def test_clouds_that_are_deskewed_for_turning_alone_give_the_same_trees(site):
    drive, both, truth = site
    clean, turned = (score(truth, processed(some)[0]) for some in (both[::2], deskewed(both[::2], drive, travel=False)))
    assert turned["ate_m"] < 0.01 and turned["completeness"] >= clean["completeness"] - 0.03
    assert turned["dbh_rmse_m"] < clean["dbh_rmse_m"] + 0.003


def test_clouds_in_the_base_frame_place_the_chassis(site):
    pipeline = tp.DrivePipeline(tp.load_settings(overrides=["node.base_frame=base_link"]))
    for sweep in in_frame(site[1][:24:2], Seat((-1.5, -0.5, -2.0), (0, 0, 0)), "base_link"):
        update = pipeline.process(sweep.scan())
    pipeline.flush()
    map_from_lidar = update.map_from_odom @ update.odom_from_sensor
    assert pipeline.machine().position == pytest.approx((map_from_lidar @ (-1.5, -0.5, -2.0, 1))[:2], abs=0.05)


def test_an_imu_does_not_deskew_them_again_either(site, tmp_path):
    (path, summary), (clean_path, clean) = (run(site, tmp_path / name, name) for name in ("deskewed", "velodyne"))
    apart = path[:, 1:4] - clean_path[:, 1:4]  # each map begins where its first sweep was taken
    assert np.linalg.norm(apart - apart.mean(axis=0), axis=1).max() < 0.01
    assert summary["sensors"]["imu"]["scans_used"] >= clean["sensors"]["imu"]["scans_used"] - 1


def test_merged_clouds_are_refused_with_the_cause(site, tmp_path, capsys):
    assert run(site, tmp_path, "merged") is None and "merged from more than one lidar" in capsys.readouterr().err
