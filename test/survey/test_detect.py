from dataclasses import replace

import numpy as np
import pytest
from distributed import LocalCluster
from scipy.spatial.transform import Rotation

from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud
from tree_perception.settings.loading import load_settings
from tree_perception.sim.score import score
from tree_perception.sim.survey import SimulatedSurvey
from tree_perception.sim.world import Stand
from tree_perception.survey.coverage import coverage_of
from tree_perception.survey.detect import detect_trees, survey_trees
from tree_perception.survey.labels import CROWN, GROUND, STEM, label_points

TILED = ["survey.tile_m=11", "survey.buffer_m=5"]


def places(result):
    return np.array([(tree.x, tree.y, tree.z) for tree in result.trees])


def states(result):
    return [position["state"] for position in result.summary["scan_positions"]]


def part(cloud, chosen):
    return Cloud(cloud.points[chosen], cloud.origin)


@pytest.fixture(scope="module")
def stand():
    return SimulatedSurvey(Stand(600, spruce_share=0, saplings_per_ha=0, slope_deg=8), 6, seed=4, margin_m=5)


@pytest.fixture(scope="module")
def scans(stand):
    """Two registered scans, 10 m apart."""
    return [stand.tripod([station], step_deg=0.35) for station in ((-5, 0), (5, 0))]


@pytest.fixture(scope="module")
def survey(scans):
    return survey_trees(scans, load_settings())


def test_a_survey_gives_its_trees_in_its_own_coordinates_and_says_what_it_did(stand, survey):
    figures, summary = score(stand.truth(), survey.result), survey.result.summary
    assert figures["completeness"] == figures["correctness"] == 1
    assert figures["position_rmse_m"] < 0.015
    assert figures["dbh_rmse_m"] < 0.01
    assert figures["height_rmse_m"] < 1.5
    assert survey.result.area_m2 == pytest.approx(22**2, rel=0.1)
    assert (summary["scan"]["kind"], summary["methods_run"][0]) == ("ground-based", "slices")
    assert set(summary["steps"]) == {*summary["methods_run"], "measuring"}


def test_registered_scans_are_left_as_they_are(scans, survey):
    assert states(survey.result) == ["as given", "registered"]
    assert np.array_equal(survey.cloud.points, np.vstack([scan.points for scan in scans]))


def test_adjacent_tiles_are_left_as_they_are(scans):
    west = scans[0].points[:, 0] < 0
    result = detect_trees([part(scans[0], west), part(scans[0], ~west)], load_settings(overrides=["survey.method=rld"]))
    assert states(result) == ["as given", "as given"]
    assert not result.warnings


def test_a_scan_in_its_own_frame_is_aligned_to_3_cm(scans, survey):
    turn = Rotation.from_euler("zxy", (130, 1.5, -1), degrees=True)
    own_frame = replace(scans[1], points=turn.apply(scans[1].points - (5, 0, 2)).astype(np.float32))
    aligned = survey_trees([scans[0], own_frame], load_settings())
    assert states(aligned.result) == ["as given", "aligned"]
    assert np.linalg.norm(aligned.cloud.points - survey.cloud.points, axis=1).max() < 0.03
    assert places(aligned.result) == pytest.approx(places(survey.result), abs=0.05)


def test_a_scan_of_another_stand_is_left_out_with_a_warning(scans):
    mirrored = replace(scans[1], points=scans[1].points * np.array([1, -1, 1], np.float32))
    result = detect_trees([scans[0], mirrored], load_settings(overrides=["survey.method=rld"]))
    assert states(result) == ["as given", "left out"]
    assert "Scan 2 was left out" in result.warnings[0]
    assert result.summary["points"] == len(scans[0].points)


def test_tiles_on_a_real_scheduler_with_two_workers_give_the_trees_of_an_untiled_run(survey):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"}, **options) as cluster:
        settings = load_settings(overrides=[*TILED, f"tiles.scheduler={cluster.scheduler_address}"])
        tiled = detect_trees([survey.cloud], settings)
    assert tiled.summary["tiles"] >= 4
    assert places(tiled) == pytest.approx(places(survey.result), abs=1e-4)
    for name in ("dbh_m", "height_m", "crown_area_m2", "volume_m3"):
        found, expected = ([getattr(tree, name) for tree in result.trees] for result in (tiled, survey.result))
        assert found == pytest.approx(expected, rel=0.01)


def test_a_dense_survey_gets_smaller_tiles_by_itself(survey, monkeypatch):
    monkeypatch.setattr("tree_perception.pipeline.survey_tiles.MOST_RETURNS", 80_000)
    tiled = detect_trees([survey.cloud], load_settings(overrides=["survey.buffer_m=3"]))
    assert tiled.summary["tiles"] > 1
    assert places(tiled) == pytest.approx(places(survey.result), abs=1e-4)


@pytest.mark.parametrize("ground", ["classified", "normalised"])
def test_the_ground_may_be_classified_or_already_removed(stand, survey, ground):
    points = survey.cloud.points
    heights = (points[:, 2] - stand.world.ground(points[:, :2])).astype(np.float32)
    if ground == "classified":
        cloud = Cloud(points, survey.cloud.origin, classification=np.where(heights < 0.05, 2, 1).astype(np.uint8))
    else:
        cloud = Cloud(np.column_stack([points[:, :2], heights])[heights > 0.3], survey.cloud.origin * (1, 1, 0))
    result = detect_trees([cloud], load_settings(overrides=["survey.method=slices"]))
    figures = score(stand.truth(), result)
    assert result.summary["scan"]["ground"] == ground
    assert figures["completeness"] == figures["correctness"] == 1
    assert figures["dbh_rmse_m"] < 0.01


def test_labels_put_bark_crown_and_ground_where_they_are(stand, survey):
    ids, classes, heights = label_points(survey)
    points = survey.cloud.points
    true_heights = points[:, 2] - stand.world.ground(points[:, :2])
    assert np.percentile(np.abs(heights - true_heights), 90) < 0.08
    assert np.mean(classes[true_heights < 0.03] == GROUND) > 0.95
    assert np.mean(np.isin(classes[true_heights > 8], (CROWN, STEM))) > 0.9
    for tree, place in zip(survey.result.trees, places(survey.result) - survey.cloud.origin, strict=True):
        bark = np.linalg.norm(points - place, axis=1) < tree.dbh_m / 2 + 0.02
        assert (ids[bark] == tree.id).all()
        assert (classes[bark] == STEM).all()


def test_a_sparse_flight_is_refused_with_its_density(stand):
    with pytest.raises(InputError, match=r"too sparse to show stems: it has 1\d(\.\d)? points/m²"):
        detect_trees([stand.flight(13)])


@pytest.mark.parametrize(
    "method", ["auto", "rld", "slices", "image-objects", "saplings", "voxels", "principal-direction", "projection"]
)
def test_a_meadow_with_a_bush_has_no_trees(method):
    rng = np.random.default_rng(0)
    points = np.vstack([rng.uniform(0, (6, 6, 0.02), (20_000, 3)), rng.normal((3, 3, 1), 0.3, (2000, 3))])
    cloud = Cloud(points.astype(np.float32), np.zeros(3))
    result = detect_trees([cloud], load_settings(overrides=[f"survey.method={method}"]))
    assert not result.trees
    assert "No stems were found" in result.warnings[0]


@pytest.mark.parametrize("count", [0, 1, 3, 50])
def test_next_to_no_points_are_refused(count):
    points = np.random.default_rng(0).uniform(0, 10, (count, 3)).astype(np.float32)
    with pytest.raises(InputError, match=r"no points|too sparse"):
        detect_trees([Cloud(points, np.zeros(3))])


def test_stand_figures_leave_out_the_faint_fringe_of_a_scan(survey):
    fringe = np.random.default_rng(0).uniform((11, -11, 0), (40, 11, 0), (5000, 3)).astype(np.float32)
    coverage = coverage_of(np.vstack([survey.cloud.points, fringe]))
    assert coverage.scanned_m2 == pytest.approx(51 * 22, rel=0.05)
    assert 22 * 22 <= coverage.seen_m2 <= 27 * 22
    assert coverage.sees(np.array([(0, 0, 0), (30, 0, 0)])).tolist() == [True, False]


def test_stray_returns_far_away_change_nothing(survey):
    strays = np.array([(3000, 10, 5), (-40, -2500, 900), (2, 2, 4000)], np.float32)
    result = detect_trees([Cloud(np.vstack([survey.cloud.points, strays]), survey.cloud.origin)])
    assert places(result)[:, :2] == pytest.approx(places(survey.result)[:, :2], abs=0.03)
    assert result.area_m2 == pytest.approx(survey.result.area_m2, rel=0.02)
