import csv
import json
from dataclasses import replace

import laspy
import numpy as np
import pytest
import shapely
from pyproj import CRS
from scipy.spatial.transform import Rotation

from tree_perception.change.compare import compare_surveys
from tree_perception.cli.main import main
from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud
from tree_perception.io.laz import write_laz
from tree_perception.mapping.piece import Counters, Piece, SavedMap, SavedTree
from tree_perception.mapping.store import write_map
from tree_perception.mapping.tree import Fate
from tree_perception.settings import Settings
from tree_perception.settings.change import ChangeSettings
from tree_perception.settings.inventory import InventorySettings
from tree_perception.sim.survey import SimulatedSurvey
from tree_perception.sim.world import Stand, plant
from tree_perception.stems.records import Sighting

SINGLE, FALLEN = 3, 5  # rows of `removed`


def with_points(cloud, points):
    return Cloud(points.astype(np.float32), cloud.origin)


def heights(thinning, cloud):
    return cloud.points[:, 2] - thinning.survey.world.ground(cloud.points[:, :2])


def paired(result, places):
    """The one reported tree at each place; there may be no others."""
    found = np.reshape([(tree.x, tree.y, tree.z) for tree in result.trees], (-1, 3))
    near = np.linalg.norm(found - places[:, None], axis=2) < 0.4
    assert near.sum(axis=1).tolist() == [1] * len(found)
    return [result.trees[k] for k in near.argmax(axis=1)]


@pytest.fixture(scope="module")
def result(thinning):
    return compare_surveys(thinning.before, thinning.after, Settings())


def test_each_tree_is_found_singly_in_a_group_and_beside_one_that_stays(thinning, result):
    trees, true = (
        paired(result, thinning.removed),
        [thinning.survey.world.trees[k] for k in sorted(thinning.survey.felled)],
    )
    assert [tree.height_m for tree in trees[:4]] == pytest.approx([tree.height_m for tree in true[:4]], abs=2)
    assert trees[SINGLE].crown_area_m2 == pytest.approx(np.pi * true[SINGLE].crown_radius_m ** 2, rel=0.35)
    assert result.area_m2 == pytest.approx(32**2, rel=0.05) and result.warnings == []


def test_a_fallen_tree_is_told_from_those_taken_away(thinning, result):
    assert [tree.fate for tree in paired(result, thinning.removed)] == ["removed"] * FALLEN + ["fallen"]


def test_the_canopy_is_mapped_before_and_after(thinning, result):
    before, after = result.canopies
    column, row = ((thinning.removed[SINGLE, :2] - before.origin) // before.cell_m).astype(int)
    assert before.elevation_m[row, column] > 15 and after.elevation_m[row, column] < 1


def test_a_shifted_turned_and_tilted_epoch_gives_the_same_trees(thinning):
    shift = np.array([2.3, -1.4, 31.0])
    moved = Rotation.from_euler("zx", [1.0, 0.6], degrees=True).apply(thinning.after.points) + shift
    result = compare_surveys(
        thinning.before, Cloud((moved - 100).astype(np.float32), thinning.after.origin + 100), Settings()
    )
    paired(result, thinning.removed)
    alignment = result.summary["alignment"]
    assert alignment["shift_m"] == pytest.approx(-shift, abs=0.2)
    assert (alignment["turn_deg"], alignment["tilt_deg"]) == pytest.approx((-1.0, 0.6), abs=0.25)
    assert "was moved" in result.warnings[0]


def test_a_gap_in_coverage_is_not_a_harvest(thinning):
    x, y, _ = thinning.after.points.T
    slanted_edge = y > 13 - 0.25 * heights(thinning, thinning.after)
    kept = (x < 1) & ~(slanted_edge & (x > -3))
    result = compare_surveys(thinning.before, with_points(thinning.after, thinning.after.points[kept]), Settings())
    paired(result, thinning.removed[[0, 1, 2, 4]])
    assert result.area_m2 == pytest.approx(17 * 32, rel=0.1)
    assert any("not judged" in warning for warning in result.warnings)


def test_growth_wind_and_a_broken_top_are_not_a_harvest(thinning):
    points, up = thinning.unchanged.points, heights(thinning, thinning.unchanged)
    broken = (np.hypot(*(points - (thinning.removed[SINGLE] - thinning.before.origin))[:, :2].T) < 2) & (up > 16)
    swayed = points + np.column_stack([0.7 * (up / 25) ** 2, 0 * up, 0.06 * up])
    assert compare_surveys(thinning.before, with_points(thinning.before, swayed[~broken]), Settings()).trees == []


@pytest.mark.parametrize("misty", [0, 1])
def test_mist_above_one_survey_is_neither_removed_nor_new(thinning, misty):
    pair = [thinning.before, thinning.unchanged]
    top_z = pair[misty].points[:, 2].max()
    mist = np.random.default_rng(0).uniform((-15, -15, top_z + 10), (15, 15, top_z + 20), (2500, 3))
    pair[misty] = with_points(pair[misty], np.vstack([pair[misty].points, mist]))
    result = compare_surveys(*pair, Settings())
    assert result.trees == [] and result.warnings == [] and np.nanmax(result.canopies[misty].elevation_m) < 35


def test_flights_without_ground_give_no_heights_and_no_fates(thinning):
    pair = (with_points(c, c.points[heights(thinning, c) > 3]) for c in (thinning.before, thinning.after))
    result = compare_surveys(*pair, Settings())
    assert {(tree.height_m, tree.fate) for tree in result.trees} == {(None, None)}
    assert any("has no ground" in warning for warning in result.warnings)


def test_a_far_sparser_scanner_is_not_a_harvest(thinning):
    sparse = with_points(thinning.before, thinning.unchanged.points[::12])
    assert compare_surveys(thinning.before, sparse, Settings()).trees == []
    assert compare_surveys(sparse, thinning.before, Settings()).trees == []


def test_a_clear_cut_loses_every_tree_and_bare_ground_none(thinning):
    bare = with_points(thinning.after, thinning.after.points[heights(thinning, thinning.after) < 0.3])
    result = compare_surveys(thinning.before, bare, Settings())
    large = [tree for tree in thinning.survey.world.trees if tree.height_m > 10]
    assert sum((tree.height_m or 0) > 10 for tree in result.trees) == pytest.approx(len(large), rel=0.1)
    assert "clear cut" in result.warnings[0]
    with pytest.raises(InputError, match="wrong order"):
        compare_surveys(bare, thinning.before, Settings())
    assert compare_surveys(bare, thinning.before, Settings(change=ChangeSettings(allow_new_trees=True))).trees == []


def test_a_thinning_that_is_given_in_the_wrong_order_is_refused(thinning):
    with pytest.raises(InputError, match=r"wrong order.*Give the earlier one first"):
        compare_surveys(thinning.after, thinning.before, Settings())


def test_one_new_tree_is_only_a_warning(thinning):
    points, up = thinning.unchanged.points, heights(thinning, thinning.unchanged)
    single = (np.hypot(*(points - (thinning.removed[SINGLE] - thinning.before.origin))[:, :2].T) < 3) & (up > 0.3)
    result = compare_surveys(with_points(thinning.before, points[~single]), thinning.before, Settings())
    assert result.trees == [] and "may be in the wrong order" in result.warnings[0]


def test_an_epoch_that_lies_seven_metres_off_gives_the_same_trees(thinning):
    after = replace(thinning.after, origin=thinning.after.origin + np.array([7, 0, 0]))
    result = compare_surveys(thinning.before, after, Settings())
    paired(result, thinning.removed)
    assert result.summary["alignment"]["shift_m"] == pytest.approx((-7, 0, 0), abs=0.1)


def test_an_epoch_that_cannot_be_laid_on_the_other_is_refused(thinning):
    turned = Rotation.from_euler("z", 70, degrees=True).apply(thinning.after.points)
    turned[:, 2] = heights(thinning, thinning.after) + thinning.survey.world.ground(turned[:, :2])
    with pytest.raises(InputError, match="not aligned"):
        compare_surveys(thinning.before, with_points(thinning.after, turned), Settings())


def test_plots_and_a_field_list_give_the_stand_table_of_what_was_removed(thinning, tmp_path):
    x, y, _ = thinning.before.origin
    (tmp_path / "plots.csv").write_text(f"plot,x,y,radius_m\ngroup,{x - 5},{y - 5},5\nuncut,{x + 4},{y - 1},4\n")
    (tmp_path / "field.csv").write_text("dbh_cm,height_m\n" + "\n".join(f"{h + h % 2},{h}" for h in range(15, 30)))
    inventory = InventorySettings(plots=str(tmp_path / "plots.csv"), dbh_from=str(tmp_path / "field.csv"))
    result = compare_surveys(thinning.before, thinning.after, Settings(inventory=inventory))
    totals = {row.plot: row for row in result.stand_table if row.dbh_class == "total"}
    group = paired(result, thinning.removed)[:3]
    assert [row.stems for row in totals.values()] == [3, 0, 3] and {tree.plot for tree in group} == {"group"}
    assert result.area_m2 == pytest.approx(41 * np.pi) and all(tree.dbh_modelled for tree in group)
    assert totals["group"].basal_area_m2_per_ha == pytest.approx(100 * sum(tree.dbh_m**2 for tree in group))
    for tree in group:
        crown = shapely.Polygon(result.crowns[tree.id])
        assert crown.area == pytest.approx(tree.crown_area_m2) and crown.contains(shapely.Point(0, 0))


def test_tiles_give_the_trees_of_the_whole(thinning, result):
    tiled = compare_surveys(thinning.before, thinning.after, Settings(change=ChangeSettings(tile_m=11, buffer_m=10)))
    assert tiled.summary["tiles"] > 1 and tiled.area_m2 == result.area_m2
    assert [(tree.id, tree.fate) for tree in paired(tiled, thinning.removed)] == [
        (tree.id, tree.fate) for tree in paired(result, thinning.removed)
    ]


def test_dbh_is_given_where_the_stem_shows(result):
    survey = SimulatedSurvey(Stand(0, saplings_per_ha=0), half_m=3, seed=1, margin_m=6)
    for xy in ((3, 1), (-3, 2), (0, -4)):
        plant(survey.world, xy, 0.3, "pine", 1, survey.rng)
    before = survey.tripod([(0, 0), (5, 4)], step_deg=0.45)
    survey.felled = {0}
    (tree,) = compare_surveys(before, survey.tripod([(0, 0), (5, 4)], step_deg=0.45), Settings()).trees
    assert tree.dbh_m == pytest.approx(0.3, abs=0.02)
    assert all(tree.dbh_m is None for tree in result.trees)


def test_a_tree_that_a_nearer_stem_hides_from_the_later_tripod_is_not_called_removed():
    survey = SimulatedSurvey(Stand(0, saplings_per_ha=0, bushes_per_ha=0), half_m=8, seed=1, margin_m=6)
    for xy, dbh_m in (((3, 5), 0.3), ((9, 0), 0.12), ((-4, 2), 0.3), ((0, -6), 0.3)):
        plant(survey.world, xy, dbh_m, "pine", 0, survey.rng)
    before = survey.tripod([(5, 0)], step_deg=0.4)
    survey.felled = {0}
    after = survey.tripod([(0, 0)], step_deg=0.4)
    towards = (after.points - survey.stations[0])[:, :2] @ (1, 1j) / ((9, 0) - survey.stations[0][:2]).dot((1, 1j))
    in_shadow = (abs(np.angle(towards)) < 0.15) & (abs(towards) > 0.2)
    result = compare_surveys(before, with_points(after, after.points[~in_shadow]), Settings())
    paired(result, survey.world.trees[0].centre(1.3)[None] + before.origin)
    assert any("saw too little of their places" in warning for warning in result.warnings)


def test_surveys_that_cannot_be_compared_say_why(thinning):
    before, after = thinning.before, thinning.after
    with pytest.raises(InputError, match=r"do not overlap: they lie around \(504000, 7071000\) and \(504500,"):
        compare_surveys(before, replace(after, origin=after.origin + np.array([500, 0, 0])), Settings())
    with pytest.raises(InputError, match=r"coordinate systems differ \(.*34N and .*35N\)"):
        zones = (replace(before, crs_wkt=CRS.from_epsg(code).to_wkt()) for code in (32634, 32635))
        compare_surveys(*zones, Settings())
    with pytest.raises(InputError, match="too few"):
        compare_surveys(before, with_points(after, after.points[:5]), Settings())


def save_map(path, places, felled):
    """A machine's map, in a frame of its own."""
    own = Rotation.from_euler("z", 2.0).apply(places - places.mean(axis=0)) + np.array([40, -10, 0])
    seen = [Sighting(0, centre, np.zeros(2), 0.15, 0.02, 0.01, np.zeros((0, 3))) for centre in own]
    trees = {k: SavedTree(sighting, Fate(k in felled)) for k, sighting in enumerate(seen, 1)}
    write_map(path, SavedMap({1: Piece(1, trees)}, Counters(next_tree_id=len(trees) + 1, next_piece=2)))


def test_the_command_writes_the_changed_points_and_checks_a_machines_map(thinning, tmp_path):
    for name in ("before", "after"):
        write_laz(tmp_path / f"{name}.laz", replace(getattr(thinning, name), crs_wkt=CRS.from_epsg(3067).to_wkt()))
    # The machine never saw the first removed tree, did not see the last one fall, and is wrong about tree 7.
    mapped = thinning.survey.world.trees[min(thinning.survey.felled) + 1 :]
    save_map(tmp_path / "map.db", np.array([tree.centre(1.3) for tree in mapped]), felled={1, 2, 3, 4, 7})
    out = tmp_path / "out"
    files = [str(tmp_path / name) for name in ("before.laz", "after.laz", "map.db")]
    assert main(["change", files[0], files[1], "--map", files[2], "--out", str(out)]) == 0

    rows = list(csv.DictReader((out / "disagreements.csv").read_text().splitlines()))
    assert sorted((row["machine"], row["surveys"], row["machine_id"]) for row in rows) == [
        ("felled", "standing", "7"),
        ("not mapped", "removed", ""),
        ("standing", "fallen", "5"),
    ]
    summary = json.loads((out / "summary.json").read_text())
    assert summary["machine_map"]["confirmed"] == 4 and {"trees.gpkg", "report.html"} <= set(summary["files"])
    points = laspy.read(out / "changed.laz")
    assert points.header.parse_crs().to_epsg() == 3067
    assert points.header.vlrs.get("WktCoordinateSystemVlr")[0].string.startswith("PROJCS[")
    for tree in csv.DictReader((out / "trees.csv").read_text().splitlines()):
        own = points.xyz[points.tree_id == int(tree["id"])] - [float(tree[axis]) for axis in "xyz"]
        assert np.hypot(*np.median(own[:, :2], axis=0)) < 1.5 and own[:, 2].min() > -2 and own[:, 2].max() > 10


def test_a_map_of_another_stand_is_not_forced_to_fit(thinning, tmp_path):
    save_map(tmp_path / "map.db", np.random.default_rng(0).uniform(0, 25, (30, 3)), {1})
    result = compare_surveys(
        thinning.before, thinning.after, Settings(change=ChangeSettings(map_file=str(tmp_path / "map.db")))
    )
    assert not result.summary["machine_map"]["matched"] and "was not checked" in result.warnings[0]
