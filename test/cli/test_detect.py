import json
from dataclasses import replace

import laspy
import numpy as np
import pytest

from tree_perception.cli.main import main
from tree_perception.cli.view import read_shown
from tree_perception.io.surveys import read_survey
from tree_perception.report.scene import build_scene
from tree_perception.settings.loading import load_settings
from tree_perception.sim.plots import write_las
from tree_perception.sim.survey import SimulatedSurvey
from tree_perception.sim.truth import read_tree_table
from tree_perception.sim.world import Stand
from tree_perception.survey.detect import detect_trees

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def detected(tmp_path_factory):
    """A small simulated stand, and the result folder of its scan."""
    folder = tmp_path_factory.mktemp("detect")
    stand = SimulatedSurvey(Stand(600, spruce_share=0, saplings_per_ha=0, bushes_per_ha=0), 3, seed=1, margin_m=2)
    write_las(stand.tripod(step_deg=0.4), folder / "plot.laz")
    assert (
        main(["detect", str(folder / "plot.laz"), "--out", str(folder / "out"), "--method", "slices", "--labelled"])
        == 0
    )
    return stand, folder / "out"


def test_detect_writes_the_trees_the_counts_and_the_labelled_cloud(detected):
    stand, out = detected
    trees, summary = read_tree_table(out), json.loads((out / "summary.json").read_text())
    assert sorted(tree.dbh_m for tree in trees) == pytest.approx(sorted(t.dbh_m for t in stand.world.trees), abs=0.03)
    assert summary["steps"]["slices"]["agreeing chains"] >= len(trees) > 2
    labelled = laspy.read(out / "labelled.laz")
    assert len(labelled) == summary["points"]
    assert set(np.unique(labelled.tree_id)) == {0, *(tree.id for tree in trees)}
    assert labelled.height_above_ground.max() == pytest.approx(max(tree.height_m for tree in trees), abs=1)


def test_an_unknown_method_is_refused_with_the_known_ones(tmp_path, capsys):
    assert main(["detect", "plot.laz", "--out", str(tmp_path), "--method", "hough"]) == 1
    assert "principal-direction" in capsys.readouterr().err


def test_the_viewer_puts_its_stems_on_the_bark_of_the_results_own_cloud(detected):
    trees, sources = read_shown(detected[1])
    scene = build_scene(trees, read_survey(sources))
    ring = scene.stems.vertices[48:64]  # the first tree at breast height
    assert np.abs(scene.points).max() < 50
    assert np.linalg.norm(scene.points[:, None] - ring, axis=2).min() < 0.03
    assert scene.stems.triangles.max() == len(scene.stems.vertices) - 1


def test_view_says_what_is_missing(detected, tmp_path, monkeypatch, capsys):
    assert main(["view", str(tmp_path)]) == 1
    assert "no trees.csv" in capsys.readouterr().err
    monkeypatch.setattr("sys.platform", "linux")
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    assert main(["view", str(detected[1])]) == 1
    assert "needs a display" in capsys.readouterr().err


def test_an_input_in_the_result_folder_is_refused_before_the_work_and_stays(detected, capsys):
    labelled = detected[1] / "labelled.laz"
    before = labelled.read_bytes()
    assert main(["detect", str(labelled), "--out", str(detected[1]), "--labelled"]) == 1
    assert "labelled.laz: is an input" in capsys.readouterr().err and labelled.read_bytes() == before


def test_the_viewer_saves_its_picture_over_nothing_else(detected, capsys):
    assert main(["view", str(detected[1]), "--picture", str(detected[1] / "trees.csv")]) == 1
    assert "is no picture" in capsys.readouterr().err


@pytest.mark.slow
def test_a_cloud_in_coarse_steps_gives_trees_without_diameters(detected):
    (cloud,) = read_survey([detected[1].with_name("plot.laz")])
    result = detect_trees([replace(cloud, step_m=0.25)], load_settings(overrides=["survey.method=slices"]))
    assert {(tree.dbh_m, tree.volume_m3, tree.curve) for tree in result.trees} == {(None, None, ())}
    assert result.input_files == (cloud.file,) and any("steps of 0.25 m" in text for text in result.warnings)
