from dataclasses import replace

import numpy as np
import pytest
from distributed import LocalCluster
from scipy.spatial.transform import Rotation

from tree_perception.core.blocks import gathered
from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud
from tree_perception.settings.loading import load_settings
from tree_perception.sim.score import score
from tree_perception.sim.survey import SimulatedSurvey
from tree_perception.sim.world import Stand
from tree_perception.survey.coverage import coverage_of
from tree_perception.survey.detect import detect_trees, survey_trees
from tree_perception.survey.labels import CROWN, GROUND, STEM
from tree_perception.survey.points import joined

pytestmark = pytest.mark.slow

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
    return survey_trees(scans, load_settings(), labelled=True)


@pytest.fixture(scope="module")
def cloud(survey):
    return joined(survey.clouds)


def labels_of(survey):
    """Each point, its class, its tree and its height."""
    blocks = [(b.points, b.classification, *more.values()) for b, more in survey.labels.blocks(survey.result.trees)]
    return [np.concatenate(column) for column in zip(*blocks, strict=True)]


def test_a_survey_gives_its_trees_in_its_own_coordinates_and_says_what_it_did(stand, survey):
    figures, summary = score(stand.truth(), survey.result), survey.result.summary
    assert figures["completeness"] == figures["correctness"] == 1
    assert figures["position_rmse_m"] < 0.015
    assert figures["dbh_rmse_m"] < 0.01
    assert figures["height_rmse_m"] < 1.5
    assert survey.result.area_m2 == pytest.approx(22**2, rel=0.1)
    assert (summary["scan"]["kind"], summary["methods_run"][0]) == ("ground-based", "stacks")
    assert set(summary["steps"]) == {*summary["methods_run"], "measuring"}


def test_registered_scans_are_left_as_they_are(scans, survey, cloud):
    assert states(survey.result) == ["as given", "registered"]
    assert np.array_equal(cloud.points, np.vstack([scan.points for scan in scans]))


def test_adjacent_tiles_are_left_as_they_are(scans):
    west = scans[0].points[:, 0] < 0
    result = detect_trees([part(scans[0], west), part(scans[0], ~west)], load_settings(overrides=["survey.method=rld"]))
    assert states(result) == ["as given", "as given"] and result.trees
    assert not result.warnings


@pytest.mark.parametrize("one_file", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_scan_in_its_own_frame_is_aligned_to_3_cm(scans, survey, cloud, one_file):
    turn = Rotation.from_euler("zxy", (130, 1.5, -1), degrees=True)
    own_frame = replace(scans[1], points=turn.apply(scans[1].points - (5, 0, 2)).astype(np.float32))
    both = [scans[0], own_frame]
    as_read = [replace(joined(both), scan_starts=(len(scans[0].points),))] if one_file else both
    aligned = survey_trees(as_read, load_settings())
    assert states(aligned.result) == ["as given", "aligned"]
    assert np.linalg.norm(joined(aligned.clouds).points - cloud.points, axis=1).max() < 0.03
    assert places(aligned.result) == pytest.approx(places(survey.result), abs=0.05)


def test_a_scan_of_another_stand_is_left_out_with_a_warning(scans):
    mirrored = replace(scans[1], points=scans[1].points * np.array([1, -1, 1], np.float32))
    result = detect_trees([scans[0], mirrored], load_settings(overrides=["survey.method=rld"]))
    assert states(result) == ["as given", "left out"]
    assert "Scan 2 was left out" in result.warnings[0]
    assert result.summary["points"] == len(scans[0].points)


def test_tiles_on_a_real_scheduler_with_two_workers_give_the_trees_of_an_untiled_run(survey, cloud):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"}, **options) as cluster:
        settings = load_settings(overrides=[*TILED, f"tiles.scheduler={cluster.scheduler_address}"])
        tiled = detect_trees([cloud], settings)
    assert tiled.summary["tiles"] >= 4
    assert places(tiled) == pytest.approx(places(survey.result), abs=1e-4)
    for name in ("dbh_m", "height_m", "crown_area_m2", "volume_m3"):
        found, expected = ([getattr(tree, name) for tree in result.trees] for result in (tiled, survey.result))
        assert found == pytest.approx(expected, rel=0.01)


def test_a_large_survey_goes_from_disk_to_smaller_tiles_and_its_labels_come_back(survey, cloud, monkeypatch):
    monkeypatch.setattr("tree_perception.survey.detect.MOST_POINTS", len(cloud.points) // 3)
    monkeypatch.setattr("tree_perception.core.blocks.BLOCK_ROWS", 100_000)
    on_disk = gathered([cloud], cloud, on_disk=True)
    tiled = survey_trees([on_disk], load_settings(overrides=["survey.buffer_m=3"]), labelled=True)
    assert tiled.result.summary["tiles"] > 1
    assert places(tiled.result) == pytest.approx(places(survey.result), abs=0.02)
    assert tiled.result.area_m2 == pytest.approx(survey.result.area_m2, rel=0.01)
    (points, _, ids, heights), (expected, _, expected_ids, expected_heights) = labels_of(tiled), labels_of(survey)
    order, expected_order = np.lexsort(points.T), np.lexsort(expected.T)
    assert np.array_equal(points[order], expected[expected_order])
    assert np.mean(ids[order] == expected_ids[expected_order]) > 0.98
    assert np.percentile(abs(heights[order] - expected_heights[expected_order]), 95) < 0.03


@pytest.mark.parametrize("ground", ["classified", "normalised"])
def test_the_ground_may_be_classified_or_already_removed(stand, survey, cloud, ground):
    points = cloud.points
    heights = (points[:, 2] - stand.world.ground(points[:, :2])).astype(np.float32)
    if ground == "classified":
        cloud = Cloud(points, cloud.origin, classification=np.where(heights < 0.05, 2, 1).astype(np.uint8))
    else:
        cloud = Cloud(np.column_stack([points[:, :2], heights])[heights > 0.3], cloud.origin * (1, 1, 0))
    result = detect_trees([cloud], load_settings(overrides=["survey.method=slices"]))
    figures = score(stand.truth(), result)
    assert result.summary["scan"]["ground"] == ground
    assert figures["completeness"] == figures["correctness"] == 1
    assert figures["dbh_rmse_m"] < 0.01


def test_labels_put_bark_crown_and_ground_where_they_are(stand, survey, cloud):
    points, classes, ids, heights = labels_of(survey)
    true_heights = points[:, 2] - stand.world.ground(points[:, :2])
    assert np.percentile(np.abs(heights - true_heights), 90) < 0.08
    assert np.mean(classes[true_heights < 0.03] == GROUND) > 0.95
    assert np.mean(np.isin(classes[true_heights > 8], (CROWN, STEM))) > 0.9
    for tree, place in zip(survey.result.trees, places(survey.result) - cloud.origin, strict=True):
        bark = np.linalg.norm(points - place, axis=1) < tree.dbh_m / 2 + 0.02
        assert bark.any() and (ids[bark] == tree.id).all()
        assert (classes[bark] == STEM).all()


@pytest.mark.parametrize(
    "method",
    [
        "auto",
        "rld",
        "slices",
        "image-objects",
        "saplings",
        "voxels",
        "principal-direction",
        "projection",
        "stacks",
        "columns",
        "tops",
    ],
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


def test_stand_figures_leave_out_the_faint_fringe_of_a_scan(cloud):
    fringe = np.random.default_rng(0).uniform((11, -11, 0), (40, 11, 0), (5000, 3)).astype(np.float32)
    coverage = coverage_of(np.vstack([cloud.points, fringe]))
    assert coverage.scanned_m2 == pytest.approx(51 * 22, rel=0.05)
    assert 22 * 22 <= coverage.areas_m2[coverage.dense].sum() <= 27 * 22
    assert coverage.dense_at(np.array([(0, 0, 0), (30, 0, 0)])).tolist() == [True, False]


def test_stray_returns_far_away_change_nothing(survey, cloud):
    strays = np.array([(3000, 10, 5), (-40, -2500, 900), (2, 2, 4000)], np.float32)
    result = detect_trees([Cloud(np.vstack([cloud.points, strays]), cloud.origin)])
    assert places(result)[:, :2] == pytest.approx(places(survey.result)[:, :2], abs=0.03)
    assert result.area_m2 == pytest.approx(survey.result.area_m2, rel=0.02)
