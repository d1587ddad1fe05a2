"""Stands that are harder than a pine plantation, through every method and the stage that they share."""

import numpy as np
import pytest

from tree_perception.core.records import Cloud
from tree_perception.settings import Settings
from tree_perception.settings.survey import SurveySettings
from tree_perception.sim.plots import street
from tree_perception.sim.score import match
from tree_perception.sim.survey import SimulatedSurvey
from tree_perception.sim.world import Stand
from tree_perception.stems.clouds.detection import choose_methods, detect_stems
from tree_perception.stems.clouds.measuring import measure_trees
from tree_perception.survey.points import above_ground

pytestmark = pytest.mark.slow

LEANING, FORKED, STOOL, TWINS, IN_A_BUSH = (0, 1), (2, 3), (4, 5, 6, 7), (8, 9), 10


def find(plot, **values):
    settings = Settings(survey=SurveySettings(**values))
    detections = [detect_stems(plot, method, settings) for method in choose_methods(plot.profile, settings.survey)]
    candidates = [candidate for detection in detections for candidate in detection.candidates]
    return measure_trees(plot, candidates, settings.survey).trees, detections


def paired(true, found, radius_m=0.1):
    """The found tree for the index of each true one that has any."""
    places = [np.array([(tree.x, tree.y) for tree in trees]).reshape(-1, 2) for trees in (true, found)]
    return {index: found[partner] for index, partner in match(*places, radius_m).items()}


def true_trees(survey):
    return [tree.record(k) for k, tree in enumerate(survey.world.trees)]


@pytest.fixture(scope="module")
def found(wild):
    return find(wild[0])[0]


def test_every_tree_is_found_once_and_no_limb_log_or_stump_is_a_tree(wild, found):
    assert len(paired(wild[1], found, 0.03)) == len(wild[1]) == len(found)


@pytest.mark.parametrize("index", [*LEANING, *FORKED, *STOOL, *TWINS, IN_A_BUSH])
def test_dbh_is_right_and_within_its_sigma(wild, found, index):
    tree, true = paired(wild[1], found)[index], wild[1][index]
    assert abs(tree.dbh_m - true.dbh_m) < min(0.04 * true.dbh_m + 0.003, 3 * tree.dbh_sigma_m)
    assert tree.z == pytest.approx(true.z, abs=0.08)


@pytest.mark.parametrize("index", LEANING)
def test_a_leaning_stem_has_its_lean_and_its_curve(wild, found, index):
    tree, true = paired(wild[1], found)[index], wild[1][index]
    assert tree.lean_deg == pytest.approx(true.lean_deg, abs=1.5)
    assert tree.lean_azimuth_deg == pytest.approx(true.lean_azimuth_deg, abs=5)
    curve = np.array([(section.height_m, section.diameter_m) for section in true.curve]).T
    errors = [section.diameter_m - np.interp(section.height_m, *curve) for section in tree.curve]
    assert len(errors) >= 10
    assert np.sqrt(np.mean(np.square(errors))) < 0.02


def test_heights_and_volumes_of_crowded_broadleaves(wild, found):
    pairs = [(tree, wild[1][index]) for index, tree in paired(wild[1], found).items()]
    assert np.median([abs((tree.height_m or 0) - true.height_m) for tree, true in pairs]) < 0.7
    assert np.median([abs(tree.volume_m3 / true.volume_m3 - 1) for tree, true in pairs]) < 0.06
    assert all(0 < tree.volume_extrapolated_m3 < 0.5 * tree.volume_m3 for tree, _ in pairs)


@pytest.mark.parametrize(
    ("method", "least"),
    [("slices", 10), ("image-objects", 10), ("voxels", 11), ("saplings", 10), ("principal-direction", 8), ("rld", 4)],
)
def test_each_method_alone_finds_real_trees_and_counts_its_steps(wild, method, least):
    trees, (detection,) = find(wild[0], method=method)
    assert len(paired(wild[1], trees)) == len(trees) >= least
    assert len(detection.counts) >= 4
    assert all(count > 0 for step, count in detection.counts.items() if "house" not in step)


def test_thin_stems_close_together_are_found_when_asked_for():
    survey = SimulatedSurvey(Stand(0, saplings_per_ha=9000, bushes_per_ha=0), 2.5, seed=3, margin_m=0.5)
    plot = above_ground(survey.tripod([(0, 0)], step_deg=0.2, reach_m=4), Settings())[0].plot()
    true, trees = true_trees(survey), find(plot, method="saplings", min_dbh_m=0)[0]
    assert len(paired(true, trees, 0.2)) == len(trees) >= 0.8 * len(true) > 10
    assert np.percentile([section.diameter_m for tree in trees for section in tree.curve], 99) < 0.12
    least_m = float(np.median([tree.dbh_m for tree in trees if tree.dbh_m]))
    thicker = find(plot, method="saplings", min_dbh_m=least_m)[0]
    assert 0 < len(thicker) < len(trees) and min(tree.dbh_m for tree in thicker if tree.dbh_m) >= least_m


@pytest.mark.parametrize("with_intensity", [True, False])
def test_projection_finds_stems_from_the_air(with_intensity):
    survey = SimulatedSurvey(Stand(500, (0.32, 0.04), 0, 0, 0, lean_deg=3), 2, seed=2, margin_m=3)
    cloud = survey.flight(1400)
    cloud = cloud if with_intensity else Cloud(cloud.points, cloud.origin)
    plot = above_ground(cloud, Settings())[0].plot()
    assert choose_methods(plot.profile, SurveySettings())[0] == "projection"
    true, (trees, (detection,)) = true_trees(survey), find(plot, method="projection")
    assert len(paired(true, trees)) == len(trees) == len(true) >= 4
    assert (detection.counts["bright echoes"] < 0.6 * detection.counts["echoes"]) == with_intensity


def test_lamp_posts_signs_and_house_fronts_are_not_trees():
    survey = street(seed=1, half_m=24)
    plot = above_ground(survey.mobile(0.06, 0.5), Settings())[0].plot()
    true, (trees, (detection,)) = true_trees(survey), find(plot, method="principal-direction")
    assert len(paired(true, trees)) == len(trees) == len(true) >= 4
    assert detection.counts["points on house fronts"] > 1000
    with_poles, without = (find(plot, method="slices", reject_poles=reject)[0] for reject in (False, True))
    assert len(with_poles) > len(without) >= len(paired(true, without)) == len(paired(true, with_poles)) >= 4
