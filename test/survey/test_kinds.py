"""The kinds of cloud that real surveys are, each made of plain shapes whose truth is known."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud, tree_values
from tree_perception.settings.loading import load_settings
from tree_perception.sim.score import match
from tree_perception.survey.detect import detect_trees

SITES = np.array([(1.4, 1.6), (4.6, 1.2), (1.2, 4.8), (4.4, 4.5)])
DBHS_M = np.array([0.14, 0.2, 0.26, 0.34])


class Scene:
    """Points on surfaces, `spacing_m` apart on average, on a plane that rises by `slope` along x."""

    def __init__(self, spacing_m=0.035, scatter_m=0.003, slope=0.1):
        self.rng, self.parts, self.places = np.random.default_rng(0), [], []
        self.spacing_m, self.scatter_m, self.slope = spacing_m, scatter_m, slope

    def foot(self, xy):
        return np.append(xy, self.slope * xy[0])

    def ground(self, high=(6, 6), low=(0, 0), per_m2=200):
        xy = self.rng.uniform(low, high, (int(per_m2 * np.prod(np.subtract(high, low))), 2))
        self.parts.append(np.column_stack([xy, self.slope * xy[:, 0] + self.rng.normal(0, 0.01, len(xy))]))
        return self

    def wood(self, start, end, diameters_m, outline=np.ones_like, arc=1.0):
        """A cone, whose radius in each direction is multiplied by `outline`, seen over a share `arc` of its girth."""
        length = np.linalg.norm(np.subtract(end, start))
        count = int(arc * np.pi * np.mean(diameters_m) * length / self.spacing_m**2)
        along, turns = self.rng.random(count), np.pi * (self.rng.uniform(-arc, arc, count) - 0.5)
        radii = np.interp(along, (0, 1), diameters_m) / 2 * outline(turns) + self.rng.normal(0, self.scatter_m, count)
        upright = np.column_stack([radii * np.cos(turns), radii * np.sin(turns), along * length])
        tilt = np.cross((0, 0, 1), np.subtract(end, start) / length)
        angle = np.arcsin(np.linalg.norm(tilt))
        self.parts.append(Rotation.from_rotvec(tilt / np.sinc(angle / np.pi)).apply(upright) + start)

    def crown(self, top, radius_m, depth_m, count=1500):
        """Foliage in a paraboloid below `top`."""
        down, turns = self.rng.random(count) ** 0.5, self.rng.uniform(0, 2 * np.pi, count)
        out = radius_m * np.sqrt(down * self.rng.random(count))
        self.parts.append(np.column_stack([out * np.cos(turns), out * np.sin(turns), -depth_m * down]) + top)

    def tree(self, xy, dbh_m, height_m=10.0, seen_m=None, lean=(0, 0), **shape):
        """A conical stem with a crown, or its lowest `seen_m` alone."""
        foot, up, per_m = self.foot(xy), np.append(lean, 1), dbh_m / (height_m - 1.3)
        end_m = seen_m or height_m - 0.5
        self.wood(foot, foot + end_m * up, (per_m * height_m, per_m * (height_m - end_m)), **shape)
        if not seen_m:
            self.crown(foot + height_m * up, 1.3, 4)
        self.places.append(foot + 1.3 * up)
        return self

    def stand(self, **shape):
        for xy, dbh_m in zip(SITES, DBHS_M, strict=True):
            self.tree(xy, dbh_m, **shape)
        return self

    @property
    def points(self):
        return np.vstack(self.parts)


def detect(points, *overrides, preset=None, **columns):
    cloud = Cloud(np.ascontiguousarray(points, np.float32), np.array([0, 0, 300.0]), **columns)
    return detect_trees([cloud], load_settings(preset, overrides=list(overrides)))


def found(scene, result, *names, within_m=0.1):
    """The named values of the scene's trees, in its order. Each must be found once, and nothing else."""
    partners = match(np.array(scene.places)[:, :2], tree_values(result.trees, "x", "y"), within_m)
    assert len(partners) == len(scene.places) == len(result.trees)
    return tree_values([result.trees[partners[k]] for k in range(len(partners))], *names).T


def warns(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def plain():
    return Scene().ground().stand()


def test_a_clean_plot_gives_no_warning_and_a_slice_of_each_stem(plain):
    result = detect(plain.points)
    ids, dbh, heights, extrapolated = found(plain, result, "id", "dbh_m", "height_m", "dbh_extrapolated")
    assert dbh == pytest.approx(DBHS_M, abs=0.005) and heights == pytest.approx(10, abs=0.4)
    assert not result.warnings and not extrapolated.any() and {tree.found_by for tree in result.trees} == {"stem"}
    assert [np.hypot(*result.breast_slices[k].T).mean() for k in ids] == pytest.approx(DBHS_M / 2, abs=0.005)


@pytest.mark.parametrize("arc", [1.0, 0.5])
@pytest.mark.slow
def test_tolerances_follow_the_scatter_of_a_noisy_scan(arc):
    scene = Scene(0.025, scatter_m=0.027).ground().stand(seen_m=5, arc=arc)
    result = detect(scene.points)
    dbh, sigma = found(scene, result, "dbh_m", "dbh_sigma_m")
    assert (abs(dbh - DBHS_M) < np.minimum(2 * sigma, 0.025 / arc)).all()
    assert result.summary["scan"]["scatter_m"] == pytest.approx(0.027, rel=0.25) and warns(result, "scatter")


def groundless(count, cut_m):
    """Stems with swollen butts on a slope, cut off at a height. The scene, and its points."""
    scene = Scene(slope=0.3)
    for xy, dbh_m in zip(SITES[:count], DBHS_M, strict=False):
        scene.tree(xy, dbh_m, lean=(0.1, 0))
        stem, foot = scene.parts[-2], scene.foot(xy)
        axis = foot + (stem[:, 2:] - foot[2]) * (0.1, 0, 1)
        scene.parts[-2] = axis + (stem - axis) * (1 + 0.3 * np.exp((foot[2] - stem[:, 2:]) / 0.3))
    return scene, scene.points[scene.points[:, 2] - scene.slope * scene.points[:, 0] > cut_m]


@pytest.mark.parametrize("count", [1, 4])
def test_without_ground_each_tree_is_measured_from_its_foot(count):
    scene, points = groundless(count, cut_m=0)
    result = detect(points)
    z, heights = found(scene, result, "z", "height_m")
    assert z - 300 == pytest.approx(np.array(scene.places)[:, 2], abs=0.1) and heights == pytest.approx(10, abs=0.4)
    assert result.summary["scan"]["ground"] == "absent" and warns(result, "no ground")


def test_stems_that_were_cut_off_above_their_feet_are_measured_only_if_the_cut_is_given():
    scene, points = groundless(4, cut_m=1.0)
    unaided, told = detect(points), detect(points, "ground.cut_m=1")
    assert np.isnan(found(scene, unaided, "dbh_m", "height_m", "volume_m3", within_m=0.2)).all()
    assert len(unaided.warnings) == 1 and warns(unaided, "ground.cut_m")
    dbh, heights = found(scene, told, "dbh_m", "height_m")
    assert dbh == pytest.approx(DBHS_M, abs=0.005) and heights == pytest.approx(10, abs=0.4)


@pytest.mark.slow
def test_a_tree_from_a_drone_with_wrong_classes_is_airborne_and_has_no_false_dbh():
    scene = Scene(0.16, scatter_m=0.05).ground((1, 1), (-1, -1), 20).tree((0, 0), 0.42, 24, arc=0.3)
    scene.crown((0, 0, 24), 4, 5, 20_000)
    classes = np.where(scene.rng.random(len(scene.points)) < 0.01, 2, 4).astype(np.uint8)
    result = detect(scene.points, classification=classes)
    (dbh,), (sigma,), (height,) = found(scene, result, "dbh_m", "dbh_sigma_m", "height_m", within_m=0.5)
    assert result.summary["scan"]["kind"] == "airborne" and height == pytest.approx(24, abs=0.5)
    assert np.isnan(dbh) or abs(dbh - 0.42) < 2 * sigma


@pytest.mark.parametrize("per_m2", [4, 13])
def test_an_ordinary_flight_gives_trees_by_their_tops_and_no_roof(per_m2):
    scene, heights = Scene(slope=0.3).ground((40, 30), per_m2=per_m2), np.linspace(12, 26, 9)
    scene.places = [scene.foot(xy) for xy in np.mgrid[4:24:8, 6:24:8].reshape(2, -1).T]
    points = scene.points
    tops = np.array(scene.places) + np.outer(heights, (0, 0, 1))
    out = np.linalg.norm(points[:, None, :2] - tops[:, :2], axis=2)
    canopy = np.where(out < 3, tops[:, 2] - 0.7 * out**2, -np.inf).max(axis=1) - scene.rng.exponential(0.4, len(out))
    points[:, 2] = np.where(np.isfinite(canopy) & (scene.rng.random(len(out)) < 0.8), canopy, points[:, 2])
    house = (abs(points[:, :2] - (32, 15)) < 4).all(axis=1)
    points[house, 2] = 19 - 0.6 * abs(points[house, 1] - 15)
    result = detect(points)
    dbh, found_heights, areas = found(scene, result, "dbh_m", "height_m", "crown_area_m2", within_m=1.0)
    assert np.isnan(dbh).all() and {tree.found_by for tree in result.trees} == {"top"} and warns(result, "their tops")
    assert found_heights == pytest.approx(heights, abs=0.8) and np.median(areas) == pytest.approx(9 * np.pi, rel=0.4)
    assert result.area_m2 == pytest.approx(1200, rel=0.03)


@pytest.mark.parametrize("preset", ["street", None])
@pytest.mark.slow
def test_a_sparse_street_seen_from_one_side_is_ground_based_and_its_trunks_are_found(preset):
    scene = Scene(0.17, scatter_m=0.015, slope=0).ground((60, 4), (0, -4), 30)
    for x in np.arange(4, 58, 7.0):
        scene.tree((x, 0), 0.25 + x / 300, 9, seen_m=4.5, arc=0.45)
        scene.crown((x, 0, 9), 2.5, 5, 2500)
    scene.wood((7.5, -3.5, 0), (7.5, -3.5, 6), (0.2, 0.15), arc=0.45) if preset else None  # a lamp post
    result = detect(scene.points, preset=preset)
    assert found(scene, result, "height_m", within_m=0.25)[0] == pytest.approx(9, abs=0.6)
    assert result.summary["scan"]["kind"] == "ground-based"


def test_the_users_word_on_the_kind_of_scan_wins(plain):
    assert detect(plain.points, "survey.scan=airborne", "survey.method=tops").summary["scan"]["kind"] == "airborne"


@pytest.mark.slow
def test_a_limb_is_not_a_tree_and_a_leaning_tree_has_its_height():
    scene = Scene(0.04).ground((9, 7))
    for xy, lean in (((2, 2), (0.25, 0)), ((6.5, 2.5), (0, 0.1)), ((4, 5.5), (-0.15, -0.1))):
        fork = scene.tree(xy, 0.4, 16, seen_m=3.5, lean=lean).foot(xy) + 3.5 * np.append(lean, 1)
        for turn, reach_m, top_m in ((0.5, 1.0, 14), (2.5, 3.0, 12.5), (4.5, 2.2, 13)):
            elbow = fork + np.array([reach_m * np.cos(turn), reach_m * np.sin(turn), 2.5])
            top = np.append(elbow[:2] + 0.1 * (elbow - fork)[:2], scene.foot(xy)[2] + top_m)
            scene.wood(fork, elbow, (0.24, 0.2))
            scene.wood(elbow, top - (0, 0, 1), (0.2, 0.04))
            scene.crown(top, 2, 4)
    dbh, heights = found(scene, detect(scene.points), "dbh_m", "height_m")
    assert dbh == pytest.approx(0.4, abs=0.015) and heights == pytest.approx(14, abs=1.2)


def test_a_tree_whose_crown_is_lost_in_a_neighbours_gets_its_own_height_or_none():
    scene = Scene(slope=0).ground((8, 6)).tree((3, 3), 0.3, 20)
    scene.crown((3, 3, 20), 4.5, 14, 40_000)
    scene.tree((5.5, 3), 0.14, 9, seen_m=3.5)
    tall_m, short_m = found(scene, detect(scene.points), "height_m")[0]
    assert tall_m == pytest.approx(20, abs=0.5) and not abs(short_m - 9) > 1.5


def test_a_tree_that_leans_in_from_outside_the_cloud_is_not_given_a_place_there():
    scene = Scene().ground().tree((4, 3), 0.25).tree((-1.5, 3), 0.3, 14, lean=(0.3, 0))
    del scene.places[1]
    assert found(scene, detect(scene.points[scene.points[:, 0] > 0]), "dbh_m")[0] == pytest.approx(0.25, abs=0.01)


def test_misshapen_trunks_from_a_phone_are_all_found_with_no_height():
    scene = Scene(0.03, slope=0.35).ground()
    for k, xy in enumerate(SITES):
        outline = lambda turns, k=k: 1 + 0.14 * np.cos(2 * turns + k) + 0.08 * np.sin(3 * turns)  # noqa: E731
        scene.tree(xy, 0.3 + k / 10, 20, seen_m=2.6 + k / 2, lean=(-0.15, 0.05), outline=outline)
    result = detect(scene.points)
    dbh, sigma, heights = found(scene, result, "dbh_m", "dbh_sigma_m", "height_m")
    assert (abs(dbh - 0.3 - np.arange(4) / 10) < 2 * sigma).all() and (sigma < 0.1 * dbh).all()
    assert np.isnan(heights).all() and warns(result, "no height")


def test_a_cloud_cropped_at_a_level_gives_no_height(plain):
    assert np.isnan(found(plain, detect(plain.points[plain.points[:, 2] < 8.5]), "height_m")).all()


@pytest.mark.parametrize(("fork_m", "stems"), [(0.5, 2), (2.0, 1)])
def test_a_fork_is_two_stems_below_breast_height_and_one_above(fork_m, stems):
    scene = Scene(0.025, slope=0).ground((2, 2), (-2, -2))
    scene.wood((0, 0, 0), (0, 0, fork_m), (0.36, 0.34))
    for side in (-1, 1):
        scene.wood((0.06 * side, 0, fork_m), (0.7 * side, 0, fork_m + 5), (0.24, 0.18))
    points = scene.points
    inside = [
        np.hypot(points[:, 0] - s * (0.06 + 0.128 * (points[:, 2] - fork_m)), points[:, 1]) < 0.1 for s in (-1, 1)
    ]
    result = detect(points[~((inside[0] | inside[1]) & (points[:, 2] > fork_m) & (points[:, 2] < fork_m + 1))])
    assert [tree.dbh_m for tree in result.trees] == pytest.approx([0.23] * 2 if stems == 2 else [0.347], abs=0.015)


@pytest.mark.parametrize("arc", [1.0, 0.55])
def test_a_buttressed_stem_has_the_girth_of_a_tape_or_a_sigma_that_covers_it(arc):
    def outline(turns):
        return 0.85 + 0.45 * np.cos(2.5 * turns) ** 4

    scene = Scene(0.02).ground((2, 2), (-2, -2)).tree((0, 0), 0.8, 30, seen_m=4, outline=outline, arc=arc)
    turns = np.linspace(0, 2 * np.pi, 360)
    tape_m = ConvexHull(0.4 * outline(turns)[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])).area / np.pi
    (dbh,), (sigma,) = found(scene, detect(scene.points), "dbh_m", "dbh_sigma_m", within_m=0.15)
    assert abs(dbh - tape_m) < 2 * sigma and (arc < 1 or dbh == pytest.approx(tape_m, rel=0.06))


def test_a_stem_3_m_thick():
    scene = Scene(0.04).ground((4, 4), (-4, -4), 100).tree((0, 0), 3.0, 70, seen_m=4)
    points = scene.points[np.hypot(*scene.points[:, :2].T) > 1.4]
    assert found(scene, detect(points), "dbh_m")[0] == pytest.approx(3, abs=0.03)


def test_a_hidden_butt_has_its_dbh_flagged_as_extrapolated(plain):
    heights = plain.points[:, 2] - plain.slope * plain.points[:, 0]
    result = detect(plain.points[(heights < 0.05) | (heights > 2.5)])
    dbh, sigma, extrapolated = found(plain, result, "dbh_m", "dbh_sigma_m", "dbh_extrapolated")
    assert extrapolated.all() and (abs(dbh - DBHS_M) < 2 * sigma).all() and warns(result, "extrapolated")


def test_trunks_that_give_no_tree_are_never_a_quiet_success():
    result = detect(Scene(0.025, scatter_m=0.09).ground().stand(seen_m=4).points)
    assert len(result.trees) < 2 and warns(result, "look like stems")


def test_noise_below_the_ground_does_not_sink_it(plain):
    noise = plain.parts[0][:150] - np.outer(np.random.default_rng(1).exponential(1, 150), (0, 0, 1))
    (z,) = found(plain, detect(np.vstack([plain.points, noise])), "z")
    assert np.sqrt(np.mean((z - 300 - np.array(plain.places)[:, 2]) ** 2)) < 0.15


def test_bare_ground_has_no_trees():
    result = detect(np.vstack([Scene().ground().points, [(3, 3, 2)]]))
    assert not result.trees and warns(result, "No stems")


@pytest.mark.parametrize(("shift_m", "turn_deg"), [(0, 0), (0.5, 0), (0.3, 30)])
def test_the_area_does_not_depend_on_where_the_grid_falls(shift_m, turn_deg):
    points = Rotation.from_euler("z", turn_deg, degrees=True).apply(Scene().ground((10, 10)).points) + shift_m
    assert detect(points, "survey.method=tops", "survey.scan=airborne").area_m2 == pytest.approx(100, rel=0.02)


@pytest.mark.parametrize(("up", "turn_deg"), [("y", -90), ("-z", 180)])
@pytest.mark.slow
def test_another_axis_that_is_up_is_found_and_can_be_set(plain, up, turn_deg):
    points = Rotation.from_euler("x", turn_deg, degrees=True).apply(plain.points)
    unaided, told = detect(points), detect(points, f"survey.up={up}")
    assert warns(unaided, f"turned as with survey.up={up}") and not told.warnings and unaided.trees == told.trees
    assert sorted(tree.dbh_m for tree in told.trees) == pytest.approx(DBHS_M, abs=0.005)


@pytest.mark.slow
def test_feet_and_millimetres_are_told_by_the_size_of_the_trees():
    points = Scene(0.04).ground((3, 3)).tree((1.5, 1.5), 0.25, 18).points
    assert len(detect(points, unit_is_assumed=(True, True)).trees) == 1
    with pytest.raises(InputError, match=r"feet, set input\.unit"):
        detect(points / 0.3048, unit_is_assumed=(True, True))
    with pytest.raises(InputError, match=r"feet\. Set input\.z_unit"):
        detect(points / (1, 1, 0.3048), unit_is_assumed=(False, True))
    with pytest.raises(InputError, match=r"input\.unit, most likely to mm"):
        detect(points * 1000)


@pytest.mark.parametrize("shift_m", [0.12, 0.55])
@pytest.mark.slow
def test_two_passes_that_are_not_registered_are_refused(shift_m):
    scene = Scene(0.03).ground((9, 9))
    for xy in np.mgrid[1.5:9:3, 1.5:9:3].reshape(2, -1).T:
        scene.tree(xy + scene.rng.uniform(-0.6, 0.6, 2), scene.rng.uniform(0.15, 0.3), seen_m=4, arc=0.5)
    points = scene.points
    points[::2, :2] += shift_m * np.array([0.8, 0.6])
    with pytest.raises(InputError, match=f"twice, {100 * shift_m:.0f} cm apart"):
        detect(points)


def test_a_flight_without_ground_gives_its_trees_no_height():
    scene = Scene()
    for xy in np.mgrid[4:40:6, 4:40:6].reshape(2, -1).T:
        scene.crown(scene.foot(xy) + np.array([0, 0, scene.rng.uniform(15, 25)]), 3, 9, 400)
    result = detect(scene.points, "survey.scan=airborne")
    assert len(result.trees) > 15 and {tree.height_m for tree in result.trees} == {None} and warns(result, "no ground")
