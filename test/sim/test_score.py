from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tree_perception.core.errors import InputError
from tree_perception.core.records import FREE, Grids, Result
from tree_perception.io.tables import write_trajectory, write_trees
from tree_perception.sim.drive import Drive, SimulatedDrive
from tree_perception.sim.lidar import Lidar
from tree_perception.sim.score import score, score_folders
from tree_perception.sim.survey import SimulatedSurvey
from tree_perception.sim.truth import write_truth
from tree_perception.sim.world import TrueTree


@pytest.fixture(scope="module")
def plot():
    survey = SimulatedSurvey(half_m=8, margin_m=2)
    survey.tripod(step_deg=0.6)
    return survey.truth(least_returns=20)


@pytest.fixture(scope="module")
def driven():
    drive = SimulatedDrive(Drive(length_m=3, lidar=Lidar(16, 300), margin_m=12))
    list(drive.sweeps())
    return drive.truth()


def wanted(truth):
    return [tree for tree in truth.trees if tree.id in truth.wanted]


def test_true_lean_and_volume_follow_from_the_shape():
    tree = TrueTree(np.zeros(3), 0.3, 20, np.array([0, 0.1]), np.zeros(2)).record(0)
    assert (tree.lean_deg, tree.lean_azimuth_deg) == pytest.approx((5.71, 90), abs=0.01)
    # Without its butt the stem is d = d0 (1 - h/H)^0.7, whose volume is a cylinder's over 2.4.
    assert tree.volume_m3 == pytest.approx(np.pi / 4 * (0.3 / (1 - 1.3 / 20) ** 0.7) ** 2 * 20 / 2.4, rel=0.02)


def test_known_errors_come_back(plot):
    missed, *kept = wanted(plot)
    found = [replace(t, x=t.x + 0.03, dbh_m=t.dbh_m + 0.01, lean_deg=t.lean_deg + 1, height_m=None) for t in kept]
    found = [replace(t, volume_m3=t.volume_m3 * 1.1, dbh_sigma_m=0.004) for t in found]
    ghost = replace(missed, id=9999, x=kept[0].x, y=kept[0].y + 0.2)
    figures = score(plot, Result("survey", [*found, ghost]))
    expected = {"position_rmse_m": 0.03, "dbh_bias_m": 0.01, "lean_rmse_deg": 1, "volume_relative_bias": 0.1}
    expected |= {"dbh_within_2_sigma": 0, "height_given": 0, "completeness": len(kept) / (len(kept) + 1)}
    assert {name: figures[name] for name in expected} == pytest.approx(expected, abs=1e-4)
    assert figures["correctness"] < 1 and "height_rmse_m" not in figures


def test_a_result_without_trees_scores_zero(plot):
    assert score(plot, Result("survey", []))["completeness"] == 0


def test_a_change_is_judged_on_the_removed_trees(plot):
    gone = replace(wanted(plot)[0], state="felled")
    truth = replace(plot, trees=[gone if tree.id == gone.id else tree for tree in plot.trees])
    figures = score(truth, Result("change", [replace(gone, x=gone.x + 1)]))
    assert (figures["wanted"], figures["completeness"], figures["felled_false"]) == (1, 1, 0)


def test_a_drive_may_use_any_level_frame(driven):
    turn, shift = Rotation.from_euler("z", 2), np.array([5, -3, 1])
    rows = driven.trajectory[10::10].copy()
    rows[:, 1:4], rows[:, 4:] = turn.apply(rows[:, 1:4]) + shift, (turn * Rotation.from_quat(rows[:, 4:])).as_quat()
    trees = [replace(t, **dict(zip("xyz", turn.apply([t.x, t.y, t.z]) + shift, strict=True))) for t in driven.trees]
    flat = np.zeros((400, 400), np.float32)
    all_free = Grids((-100, -100), 0.5, np.full(flat.shape, FREE, np.int8), flat, flat)
    figures = score(driven, Result("drive", trees, trajectory=rows, grids=all_free))
    assert figures["ate_m"] == figures["map_tilt_deg"] == figures["position_rmse_m"] == 0
    assert figures["stems_in_free_cells"] == figures["wanted"] > 0
    assert figures["trail_free"] == 1 and figures["free_unseen"] > 0.9


def test_a_truth_folder_scores_perfectly_against_itself(driven, tmp_path):
    write_truth(driven, tmp_path)
    figures = score_folders(tmp_path, tmp_path)
    assert figures["completeness"] == figures["correctness"] == 1
    assert figures["ate_m"] == figures["volume_rmse_m3"] == figures["curve_rmse_m"] == 0
    with pytest.raises(InputError, match="has no trees"):
        score_folders(tmp_path, tmp_path / "absent")


def test_advice_and_places_on_the_earth_are_judged(driven, tmp_path):
    trees = [replace(tree, latitude=60.0, longitude=25.0) for tree in driven.trees]
    north = [replace(t, latitude=60.00001, advice="cut" if t.dbh_m < 0.24 else "leave") for t in trees]
    ghost = replace(north[0], id=9999, x=north[0].x + 0.45, advice="cut")
    write_truth(replace(driven, trees=trees), tmp_path / "truth")
    write_trees(tmp_path / "trees.csv", Result("drive", [*north, ghost]))
    write_trajectory(tmp_path / "trajectory.tum", driven.trajectory[::10])
    figures = score_folders(tmp_path / "truth", tmp_path)
    assert figures["earth_rmse_m"] == pytest.approx(1.114, abs=0.001)
    assert figures["advised"] == 1 and figures["thinning_ratio"] < 0.85 and figures["cut_unreal"] >= 1
    assert 100 < figures["left_per_ha"] < 600
