"""What happens in a shift, through the whole pipeline."""

from dataclasses import replace

import numpy as np
import pytest

import tree_perception as tp
from tree_perception.sim.motion import Gait
from tree_perception.sim.score import score

pytestmark = pytest.mark.slow
DAY_S = 86_400


def restamped(scans, by_s):
    return [(replace(scan, stamp_ns=scan.stamp_ns + round(by_s * 1e9)), pose) for scan, pose in scans]


@pytest.fixture(scope="module")
def thinning(simulate):
    """Sixty metres with a felling after twenty, and the number of the scan at the cut."""
    drive = simulate(length_m=60, gait=Gait(3.0, fellings=1, halts=1), seed=2, lidar={"beams": 16, "max_range_m": 20})
    scans = list(drive.scans())
    return scans, drive.truth(), round(10 * next(iter(drive.motion.felled_at_s.values())))


def shift(trial, scans, *settings):
    (run := trial(*settings)).feed(scans)
    result = run.pipeline.result()
    run.pipeline.close()
    return run, result


def felled(result):
    return [tree for tree in result.trees if tree.state == "felled"]


def test_a_felling_before_the_map_is_recognised_keeps_its_time_and_marks_wait_for_the_map(trial, thinning, tmp_path):
    (scans, truth, cut), saved = thinning, f"map.file={tmp_path / 'map.sqlite'}"
    yesterday = shift(trial, restamped(scans[-25:], -DAY_S), saved)[1]
    run, advised_early = trial(saved, "thinning.target_per_ha=300", "thinning.keep=500 500 1"), set()
    for entry in scans:
        before = {tree.advice for tree in run.pipeline.trees()}
        if not run.feed([entry])[0].in_map:
            advised_early |= before
    result = run.pipeline.result()
    assert not run.updates[cut + 30].in_map and run.updates[-1].in_map and result.pieces == {}
    assert advised_early == {None} and "cut" in {tree.advice for tree in result.trees}
    assert [tree.felled_at_s for tree in felled(result)] == pytest.approx([scans[cut][0].stamp_ns / 1e9], abs=1)
    figures = score(truth, result)
    assert figures["completeness"] > 0.95 and figures["correctness"] > 0.98 and figures["scans_posed"] == 1
    assert {tree.id for tree in yesterday.trees if tree.dbh_m} <= {tree.id for tree in result.trees}


def test_on_the_map_of_another_stand_all_work_is_given_saved_and_written(trial, thinning, pine, tmp_path):
    (scans, truth, _), file = thinning, tmp_path / "map.sqlite"
    other = shift(trial, restamped(pine[1][:20], -DAY_S), f"map.file={file}")[1]
    run, result = shift(trial, scans, f"map.file={file}", "thinning.target_per_ha=300")
    assert {(update.in_map, update.piece, update.state) for update in run.updates} == {(False, 2, "degraded")}
    assert score(truth, result)["completeness"] > 0.95 and len(felled(result)) == 1 and result.area_m2 > 1000
    assert "cut" in {tree.advice for tree in result.trees} and "not in the map's frame" in " ".join(result.warnings)
    assert tp.read_trees(file) == other.trees == result.pieces[1].trees
    assert len(tp.read_trees(file, 2)) == len(result.trees)
    tp.write_result(result, tmp_path / "out")
    assert len((tmp_path / "out" / "pieces" / "1" / "trees.csv").read_text().splitlines()) == len(other.trees) + 1
    tp.write_result(other, tmp_path / "out")
    assert not (tmp_path / "out" / "pieces").exists()


def test_a_lidar_that_is_covered_while_driving_leaves_two_true_pieces(trial, thinning):
    scans, truth, _ = thinning
    covered = [(replace(scan, points=scan.points / np.float32(100)), pose) for scan, pose in scans[20:-50]]
    result = shift(trial, [*scans[:20], *covered, *scans[-50:]])[1]
    [first] = result.pieces.values()
    assert (len(first.trajectory), result.summary["piece"]) == (20, 2) and len(result.trajectory) >= 45
    for piece in (first, result):
        figures = score(truth, piece)
        assert figures["ate_m"] < 0.05 and figures["correctness"] > 0.97 and not felled(piece)
    assert not {tree.id for tree in first.trees} & {tree.id for tree in result.trees}


def test_an_older_recording_takes_no_felling_back(trial, thinning, tmp_path):
    (scans, _, cut), saved = thinning, f"map.file={tmp_path / 'map.sqlite'}"
    before, after = shift(trial, scans[: cut + 60], saved)[1], shift(trial, scans[: cut - 10], saved)[1]
    assert (
        [(tree.id, tree.felled_at_s) for tree in felled(after)] == [(t.id, t.felled_at_s) for t in felled(before)] != []
    )
    assert "older recording" in " ".join(after.warnings) and len(after.trees) < 1.1 * len(before.trees)


def test_a_clock_that_starts_again_at_zero_leaves_the_path_and_the_fellings_in_order(trial, thinning):
    scans, _, cut = thinning
    result = shift(trial, scans[:40] + restamped(scans[40 : cut + 60], -scans[40][0].stamp_ns / 1e9 + 0.5))[1]
    assert np.diff(result.trajectory[:, 0]) == pytest.approx(0.1, abs=0.11) and "clock" in " ".join(result.warnings)
    assert [tree.felled_at_s for tree in felled(result)] == pytest.approx([scans[cut][0].stamp_ns / 1e9], abs=1)


@pytest.mark.parametrize("at", [30, 70, 130, 200])
def test_a_restart_in_mid_shift_fells_no_tree_that_stands(trial, thinning, tmp_path, at):
    (scans, truth, _), saved = thinning, f"map.file={tmp_path / 'map.sqlite'}"
    shift(trial, scans[:at], saved)
    result = shift(trial, scans[at : at + 80], saved)[1]
    assert score(truth, result)["felled_false"] == 0 and result.pieces == {}
