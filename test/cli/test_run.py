import json
import signal
from dataclasses import replace

import numpy as np
import pytest

from tree_perception.cli.main import main
from tree_perception.core.errors import InputError
from tree_perception.core.readings import Mount
from tree_perception.harvest.thinning.saved import advice_on_terms
from tree_perception.mapping import map_file
from tree_perception.mapping.store import read_trees
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.settings.loading import load_settings
from tree_perception.sim.bags import write_bag
from tree_perception.sim.contract import Contract
from tree_perception.sim.drive import DRIVES, SimulatedDrive
from tree_perception.sim.harvester import LIDAR_M
from tree_perception.sim.messages import Joint

pytestmark = pytest.mark.slow

SCANS = 24


@pytest.fixture(scope="module")
def drive():
    return SimulatedDrive(DRIVES["sample"])


@pytest.fixture(scope="module")
def sweeps(drive):
    return list(drive.sweeps(SCANS))


def run(folder, sweeps, *options, storage="mcap"):
    write_bag(sweeps, folder / "bag", storage=storage)
    return main(["run", str(folder / "bag"), "--out", str(folder / "out"), *map(str, options)])


def summary(folder):
    return json.loads((folder / "out" / "summary.json").read_text())


def test_a_drive_gives_its_true_length_and_the_same_files_on_every_run(tmp_path, drive, sweeps, capsys):
    first, second = tmp_path / "first", tmp_path / "second"
    assert run(first, sweeps) == run(second, sweeps, "--topic", "velodyne_points", storage="sqlite") == 0
    for name in ("trees.csv", "stem_curves.csv", "trajectory.tum", "map.pgm", "picture.png"):
        assert (first / "out" / name).read_bytes() == (second / "out" / name).read_bytes()
    found = np.loadtxt(first / "out" / "trajectory.tum")[:, 1:4]
    true = [drive.pose_at(sweep.stamp_ns)[:3, 3] for sweep in sweeps]
    assert np.linalg.norm(found[-1] - found[5]) == pytest.approx(np.linalg.norm(true[-1] - true[5]), abs=0.05)
    said = capsys.readouterr()
    assert f"Tracked {SCANS} of {SCANS} scans" in said.out and "picture.png" in said.out and f"/{SCANS}" in said.err


def test_a_bad_cloud_is_reported_and_the_map_is_saved_beside_the_results(tmp_path, sweeps, capsys):
    damaged = [*sweeps[:9], replace(sweeps[9], cut_bytes=5), *sweeps[10:]]
    (tmp_path / "out").mkdir()
    assert run(tmp_path, damaged, "--map", tmp_path / "out" / "stand.sqlite") == 0
    assert "warning: Skipped 1 bad cloud" in capsys.readouterr().err
    assert (summary(tmp_path)["clouds_skipped"], summary(tmp_path)["poses"]) == (1, SCANS - 1)
    assert len(read_trees(tmp_path / "out" / "stand.sqlite")) == summary(tmp_path)["trees"] > 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_to_end_writes_what_was_tracked(tmp_path, sweeps, monkeypatch, number):
    monkeypatch.setattr(signal, "SIG_IGN", object())  # the tests may run under nohup
    process = DrivePipeline.process

    def interrupted_in_the_tenth(pipeline, scan):
        if scan.stamp_ns == sweeps[9].stamp_ns:
            signal.raise_signal(number)
        return process(pipeline, scan)

    monkeypatch.setattr(DrivePipeline, "process", interrupted_in_the_tenth)
    assert run(tmp_path, sweeps) == 128 + number
    assert summary(tmp_path)["poses"] == 10 and "Interrupted after 10 scans" in summary(tmp_path)["warnings"][0]


def test_a_map_that_cannot_be_written_is_refused_before_the_drive(tmp_path, sweeps, capsys):
    (tmp_path / "disk").write_text("in the way")
    assert run(tmp_path, sweeps, "--map", tmp_path / "disk" / "map.sqlite") == 1
    said = capsys.readouterr().err
    assert "cannot save the map" in said and " scans" not in said


def test_a_disk_that_fills_under_the_map_does_not_cost_the_result(tmp_path, sweeps, capsys, monkeypatch):
    def full(path, saved, earlier):
        if saved.pieces:
            raise InputError(f"{path}: cannot save the map: database or disk is full.")

    monkeypatch.setattr(map_file, "write_map", full)
    assert run(tmp_path, sweeps, "--map", tmp_path / "map.sqlite") == 1
    assert summary(tmp_path)["poses"] == SCANS and "The result has been written" in capsys.readouterr().err


def test_a_drive_that_cannot_be_tracked_is_an_error_and_writes_nothing(tmp_path, sweeps, capsys):
    assert run(tmp_path, [replace(sweep, points=sweep.points[:5]) for sweep in sweeps[:3]]) == 1
    assert "none of its 3 scans could be tracked" in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize("base_frame", ["base_link", "chassis"])
def test_the_chassis_is_taken_from_a_bags_tf_or_its_lack_is_named(tmp_path, base_frame):
    """The lidar stands 1 m off the axis and never slews, so only TF can tell where the chassis is."""
    contract = Contract(seed=1, length_m=10)
    harvester, contents = contract.harvester(), []
    for _ in range(30):
        sweep = harvester.step()[1]
        contents += [Joint(sweep.stamp_ns, Mount("base_link", sweep.frame_id, harvester.chassis_from_sensor)), sweep]
    options = "--set", f"node.base_frame={base_frame}", "--set", "thinning.target_per_ha=500"
    assert run(tmp_path, contents, *options, "--map", tmp_path / "map.sqlite") == 0
    warned = any("no transform from chassis to velodyne" in text for text in summary(tmp_path)["warnings"])
    assert warned == (base_frame == "chassis")
    if not warned:
        pipeline = DrivePipeline(load_settings(overrides={"map.file": str(tmp_path / "map.sqlite")}))
        trail = advice_on_terms(pipeline.back.sought, None).path
        pipeline.close()
        lidar = np.loadtxt(tmp_path / "out/trajectory.tum")[-1, 1:3]
        assert np.linalg.norm(trail[-1] - lidar) == pytest.approx(np.hypot(*LIDAR_M[:2]), abs=0.35)
