"""Merging, through the Python function and the command, on stands whose trees are known."""

import csv
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely

import tree_perception as tp
from tree_perception.cli.main import main
from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.core.geometry.poses import UP, apply, rotation_from_vector, transform
from tree_perception.core.records import tree_values
from tree_perception.mapping.earth import ANCHOR, FLOWN
from tree_perception.mapping.path import PathPart
from tree_perception.mapping.piece import Piece, SavedMap, SavedTree
from tree_perception.mapping.prior.heights import TOPS
from tree_perception.mapping.store import read_map, write_map
from tree_perception.mapping.tree import Fate
from tree_perception.stems.records import Sighting

RELEASED = Path(__file__).parents[2] / "released"
GRID = np.array([400_000.0, 6_800_000.0, 0.0])
IN_GRID = tp.load_settings(overrides={"input.crs": "EPSG:3067"})
YEAR_S = 365.25 * 86400


def pose(turn_rad, *shift):
    return transform(rotation_from_vector(turn_rad * UP), np.array(shift, float))


SAME, ELSEWHERE = np.eye(4), pose(2.0, 30, -70, 5)


@dataclass
class Stand:
    """Tree k has the id k + 1 in every map and list of it."""

    random: np.random.Generator
    centres: np.ndarray
    dbh_m: np.ndarray

    @classmethod
    def natural(cls, seed=0, size_m=(100, 40)):
        random = np.random.default_rng(seed)
        xy = np.mgrid[0 : size_m[0] : 1.0, 0 : size_m[1] : 1.0].reshape(2, -1).T
        xy = xy[random.random(len(xy)) < 0.07]
        xy += random.uniform(0, 0.6, xy.shape)
        return cls(random, np.c_[xy, 0.1 * xy[:, 0]], random.uniform(0.1, 0.4, len(xy)))

    def between(self, low_m, high_m):
        return np.flatnonzero((self.centres[:, 0] >= low_m) & (self.centres[:, 0] < high_m))

    def places(self, which, frame, scatter_m):
        return apply(frame, self.centres[which] + self.random.normal(0, scatter_m, (len(which), 3)))

    def piece(self, which, frame=SAME, number=1, sigma_m=0.01, thicker_m=0.0, felled=(), time_s=None, **properties):
        trees = {}
        for k, centre in zip(which.tolist(), self.places(which, frame, 0.01), strict=True):
            stem = Sighting(0, centre, np.zeros(2), (self.dbh_m[k] + thicker_m) / 2, 0.01, sigma_m)
            trees[k + 1] = SavedTree(stem, Fate(True, 5.0, 1.0) if k in felled else Fate())
        path = {number: PathPart(1, np.array([[time_s, 50, 20, 0, 0, 0, 0, 1.0]]), frame)} if time_s else {}
        return Piece(number, trees, path=path, properties=properties)

    def saved(self, path, which, frame=SAME, **how):
        write_map(path, SavedMap({1: self.piece(which, frame, **how)}))
        return path

    def listed(self, path, which, frame=SAME, scatter_m=0.01, columns=("x", "y", "z", "dbh_m"), **more):
        known = dict(zip("xyz", self.places(which, frame, scatter_m).T, strict=True), dbh_m=self.dbh_m[which])
        table = {"id": which + 1} | {name: known[name] for name in columns} | more
        rows = zip(*(np.broadcast_to(values, len(which)).tolist() for values in table.values()), strict=True)
        path.write_text("\n".join(",".join(map(str, row)) for row in [table, *rows]))
        return path


def mistakes(merge):
    """True trees that are listed twice, and listed trees that stand for two."""
    ids, stems = defaultdict(set), defaultdict(set)
    for row in merge.sources:
        ids[int(row["source_id"])].add(row["id"])
        stems[row["id"]].add(int(row["source_id"]))
    return sum(len(each) > 1 for each in (*ids.values(), *stems.values()))


def true_rows(merge):
    stems = {row["id"]: int(row["source_id"]) - 1 for row in merge.sources}
    return [stems[tree.id] for tree in merge.result.trees]


def error_m(merge, stand, frame=SAME, axes="xyz"):
    truth = apply(frame, stand.centres[true_rows(merge)])
    return abs(tree_values(merge.result.trees, *axes) - truth[:, : len(axes)]).max()


def test_two_machines_maps_become_one_in_the_first_ones_frame_and_stay_as_they_were(tmp_path, capsys):
    stand = Stand.natural()
    first = stand.saved(tmp_path / "a.sqlite", west := stand.between(0, 60), ELSEWHERE, time_s=1.7e9)
    second = stand.saved(tmp_path / "b.sqlite", stand.between(40, 100), pose(-1, 5, 5, 5), time_s=1.7e9)
    before = first.read_bytes(), second.read_bytes()
    out, merged = tmp_path / "out", tmp_path / "all.sqlite"
    assert main(["merge", str(first), str(second), "--map", str(merged), "--out", str(out)]) == 0
    assert f"{len(stand.between(40, 60))} shared" in capsys.readouterr().out
    assert (first.read_bytes(), second.read_bytes()) == before and not (out / "pieces").exists()
    rows = list(csv.DictReader((out / "trees.csv").read_text().splitlines()))
    assert [int(row["id"]) for row in rows] == [tree.id for tree in tp.read_trees(merged)]
    assert len(rows) == len(stand.centres) and [int(row["id"]) for row in rows[: len(west)]] == list(west + 1)
    assert abs(tree_values(tp.read_trees(merged), "x", "y", "z") - apply(ELSEWHERE, stand.centres)).max() < 0.1
    one, other = read_map(merged).pieces[1].path.values()
    assert one.shift != other.shift and one.in_map() == pytest.approx(other.in_map(), abs=0.03)
    assert len((out / "sources.csv").read_text().splitlines()) == 1 + len(west) + len(stand.between(40, 100))


def test_the_operators_decisions_survive_and_keeping_wins(tmp_path):
    stand, maps = Stand.natural(), [tmp_path / "a.sqlite", tmp_path / "b.sqlite"]
    shared = (stand.between(45, 55)[:3] + 1).tolist()
    for path, span, decisions in zip(
        maps, [(0, 60), (40, 100)], [("cut", "", "skip"), ("keep", "cut", "")], strict=True
    ):
        piece = stand.piece(stand.between(*span))
        for tree_id, decision in zip(shared, decisions, strict=True):
            piece.trees[tree_id].fate.decision = decision
        write_map(path, SavedMap({1: piece}))
    assert main(["merge", *map(str, maps), "--map", str(tmp_path / "all"), "--out", str(tmp_path / "out")]) == 0
    [piece] = read_map(tmp_path / "all").pieces.values()
    assert [piece.trees[tree_id].fate.decision for tree_id in shared] == ["keep", "cut", "skip"]


def test_a_map_joins_through_one_that_is_named_after_it(tmp_path):
    stand = Stand.natural()
    spans = [(0, 40), (60, 100), (25, 75)]
    maps = [stand.saved(tmp_path / f"{k}", stand.between(*span), pose(k, k, 0, k)) for k, span in enumerate(spans)]
    merge = tp.merge_maps(maps)
    assert not merge.result.pieces and mistakes(merge) == 0 and error_m(merge, stand) < 0.1


def test_what_cannot_be_joined_is_kept_as_a_piece_and_joins_in_a_later_merge(tmp_path):
    stand = Stand.natural()
    west, east = stand.between(0, 40), stand.between(60, 100)
    merge = tp.merge_maps([stand.saved(tmp_path / "w", west), stand.listed(tmp_path / "e.csv", east, ELSEWHERE)])
    assert len(merge.result.trees) == len(west) and "pieces/2" in merge.result.warnings[0]
    tp.write_result(merge.result, tmp_path / "out", merge.files)
    merge.save_map(tmp_path / "both")
    assert len(tp.read_trees(tmp_path / "both", piece=2)) == len(east)
    middle = stand.saved(tmp_path / "m", stand.between(25, 75), pose(1, 0, 0, 0))
    for earlier in ("both", "out"):
        again = tp.merge_maps([tmp_path / earlier, middle]).result
        assert not again.pieces and len(again.trees) == len(stand.centres)


def test_pieces_of_the_first_map_that_join_keep_their_ids_as_former_ones(tmp_path):
    stand = Stand.natural()
    one, other = stand.piece(stand.between(0, 60)), stand.piece(stand.between(40, 100), ELSEWHERE, number=2)
    other = replace(other, trees={key + 1000: tree for key, tree in other.trees.items()})
    write_map(tmp_path / "map", SavedMap({1: one, 2: other}))
    trees = tp.merge_maps([tmp_path / "map"]).result.trees
    assert {tree.id: tree.former_ids for tree in trees if tree.former_ids} == {
        k + 1: str(k + 1001) for k in stand.between(40, 60)
    }
    write_map(tmp_path / "reset", SavedMap({1: one, 2: other}, set_aside=frozenset({1})))
    assert tp.merge_maps([tmp_path / "reset"]).saved.set_aside == {1}


def test_diameters_are_combined_by_their_sigmas_and_a_felling_holds_in_either_order(tmp_path):
    stand = Stand.natural()
    sure = stand.saved(tmp_path / "a", seen := stand.between(0, 40), sigma_m=0.005)
    rough = stand.saved(tmp_path / "b", seen, ELSEWHERE, sigma_m=0.01, thicker_m=0.01, felled=seen[::3])
    for maps in ([sure, rough], [rough, sure]):
        trees = tp.merge_maps(maps).result.trees
        assert [tree.dbh_m for tree in trees] == pytest.approx(stand.dbh_m[seen] + 0.002)
        assert [tree.id - 1 for tree in trees if tree.felled_at_s == 5 and tree.state == "felled"] == list(seen[::3])


def test_after_five_years_the_later_diameter_prevails_in_either_order(tmp_path):
    stand = Stand.natural()
    old = stand.saved(tmp_path / "old", seen := stand.between(0, 40), sigma_m=0.005, time_s=1.6e9)
    new = stand.saved(tmp_path / "new", seen, ELSEWHERE, sigma_m=0.008, thicker_m=0.03, time_s=1.6e9 + 5 * YEAR_S)
    field = stand.listed(tmp_path / "new.csv", seen, columns="xy", dbh_m=stand.dbh_m[seen] + 0.03, date="3.10.2025")
    for maps, within_m in (([old, new], 0.003), ([new, old], 0.003), ([old, field], 0.01)):
        diameters_m = [tree.dbh_m for tree in tp.merge_maps(maps).result.trees]
        assert diameters_m == pytest.approx(stand.dbh_m[seen] + 0.03, abs=within_m)
    undated = stand.listed(tmp_path / "undated.csv", seen, columns="xy", dbh_m=stand.dbh_m[seen] + 0.03)
    assert "+3.0 cm" in tp.merge_maps([old, undated]).result.warnings[0]


@pytest.mark.parametrize("scatter_m", [0.1, 0.25, 0.4])
@pytest.mark.parametrize("field_first", [False, True])
def test_a_field_crews_list_gives_its_diameters_and_the_lidar_its_places(tmp_path, scatter_m, field_first):
    stand = Stand.natural(round(100 * scatter_m))
    lidar = stand.saved(tmp_path / "map", stand.between(0, 100), ELSEWHERE, sigma_m=0.02, thicker_m=0.01)
    plot = stand.between(30, 65)
    field = stand.listed(tmp_path / "field.csv", plot, SAME, scatter_m, ("x", "y", "dbh_m"), dbh_sigma_m=0.003)
    merge = tp.merge_maps([field, lidar] if field_first else [lidar, field])
    assert not merge.result.pieces and mistakes(merge) == 0
    assert error_m(merge, stand, SAME if field_first else ELSEWHERE, "xy") < (0.5 if field_first else 0.06)
    off_m = tree_values(merge.result.trees, "dbh_m")[:, 0] - stand.dbh_m[true_rows(merge)]
    assert np.sum(abs(off_m) < 0.001) == len(plot)


def test_what_no_list_measured_stays_empty(tmp_path):
    stand = Stand.natural()
    first = stand.listed(tmp_path / "a.csv", stand.between(0, 60), columns="xy")
    second = stand.listed(tmp_path / "b.csv", stand.between(40, 100), ELSEWHERE, columns="xy", crown_area_m2=7.0)
    merge = tp.merge_maps([first, second])
    assert mistakes(merge) == 0 and error_m(merge, stand, axes="xy") < 0.1
    assert np.isnan(tree_values(merge.result.trees, "dbh_m", "dbh_sigma_m", "lean_deg", "confidence")).all()
    assert sum(tree.crown_area_m2 == 7 for tree in merge.result.trees) == len(stand.between(40, 100))
    merge.save_map(tmp_path / "flat")
    on_a_slope = tp.merge_maps([tmp_path / "flat", stand.saved(tmp_path / "map", stand.between(0, 100))])
    assert np.ptp([tree.z - 0.1 * tree.x for tree in on_a_slope.result.trees]) < 0.15


def test_the_heights_and_place_that_a_flight_gave_a_later_input_are_kept_also_through_its_result(tmp_path):
    stand = Stand.natural()
    west, east = stand.between(0, 60), stand.between(40, 100)
    heights_m = (10 + 40 * stand.dbh_m).round(2)
    tops = {str(k + 1): [heights_m[k], 7.0] for k in east[::2].tolist()}
    anchor = Anchor(TangentPlane(62, 25), np.zeros(3), 0.0, np.diag([0.05, 0.05, 1e-8])).as_json()
    flown = stand.saved(tmp_path / "flown.sqlite", east, ELSEWHERE, **{ANCHOR: anchor, FLOWN: True, TOPS: tops})
    rough = Anchor(TangentPlane(62, 25), np.zeros(3), 0.0, np.diag([9, 9, 1e-4])).moved(np.linalg.inv(ELSEWHERE))
    first = stand.saved(tmp_path / "first.sqlite", west, **{ANCHOR: rough.as_json()})
    tp.write_result(tp.merge_maps([flown]).result, tmp_path / "result")
    for second in (tmp_path / "result", flown):
        merge = tp.merge_maps([first, second])
        found_m = tree_values(merge.result.trees, "height_m")[:, 0]
        wanted_m = np.where(np.isin(true_rows(merge), east[::2]), heights_m[true_rows(merge)], np.nan)
        assert found_m == pytest.approx(wanted_m, nan_ok=True)
        assert all(
            tree.height_source == "flight" and tree.crown_area_m2 == 7 for tree in merge.result.trees if tree.height_m
        )
        assert all(tree.volume_m3 for tree in merge.result.trees)
    assert max(tree.earth_sigma_m for tree in merge.result.trees) < 0.5


@pytest.mark.parametrize(("name", "crs"), [("a.gpkg", 3067), ("a.shp", 3067), ("a.geojson", 4326), ("a.gpkg", 3857)])
def test_the_points_of_a_gis_file_are_a_tree_list_in_its_own_system(tmp_path, name, crs):
    stand = Stand.natural()
    west, east = stand.between(0, 60), stand.between(40, 100)
    xy = pyproj.Transformer.from_crs(3067, crs, always_xy=True).transform(*(stand.centres[west] + GRID)[:, :2].T)
    fields = {"id": west + 1, "DBH_cm": 100 * stand.dbh_m[west], "X": 0.0 * west}  # the last is a stale field
    points, about = shapely.to_wkb(shapely.points(*xy)), {"geometry_type": "Point", "crs": f"EPSG:{crs}"}
    pyogrio.raw.write(tmp_path / name, points, list(fields.values()), list(fields), **about)
    merge = tp.merge_maps([tmp_path / name, stand.listed(tmp_path / "b.csv", east, ELSEWHERE)])
    to_grid = pyproj.Transformer.from_crs(merge.result.crs_wkt, 3067, always_xy=True)
    found = np.transpose(to_grid.transform(*tree_values(merge.result.trees, "x", "y").T))
    assert mistakes(merge) == 0 and found == pytest.approx((stand.centres + GRID)[true_rows(merge), :2], abs=0.1)
    assert tree_values(merge.result.trees, "dbh_m")[:, 0] == pytest.approx(stand.dbh_m[true_rows(merge)])


def test_a_map_that_drifted_lists_no_tree_twice(tmp_path):
    stand = Stand.natural(size_m=(300, 30))
    first = stand.saved(tmp_path / "a", whole := stand.between(0, 300))
    bent = replace(stand, centres=stand.centres + np.outer(np.sin(stand.centres[:, 0] / 70), (0.5, 1.5, 0.5)))
    merge = tp.merge_maps([first, bent.saved(tmp_path / "b", whole, ELSEWHERE)])
    assert mistakes(merge) == 0 and error_m(merge, stand) < 0.15


def test_the_error_of_a_ring_of_bent_maps_is_spread_over_all_of_them(tmp_path):
    stand, paths = Stand.natural(size_m=(225, 225)), []
    true, ring = stand.centres, [(0, 0), (1, 0), (2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
    for number, square in enumerate(ring):
        x, y = (true[:, :2] - 70 * np.array(square) - 42.5).T
        ahead = np.subtract(ring[(number + 1) % 8], square) @ [x, y] / 42.5
        twisted = (x + 1j * y) * np.exp(0.006j * ahead)  # each turns the next one the same way
        stand.centres = np.c_[twisted.real, twisted.imag, true[:, 2]]
        paths.append(stand.saved(tmp_path / f"{number}.sqlite", np.flatnonzero(np.maximum(abs(x), abs(y)) < 42.5)))
    merge = tp.merge_maps(paths)
    assert mistakes(merge) == 0 and max(part["drift_m"] for part in merge.result.summary["merged"]) < 1


def test_twins_stay_two_and_a_sapling_is_not_the_felled_tree_at_its_place(tmp_path):
    stand = Stand.natural()
    stand.centres[1], stand.dbh_m[:3] = stand.centres[0] + (0.22, 0, 0), (0.2, 0.2, 0.4)
    first = stand.saved(tmp_path / "a", seen := stand.between(0, 40), felled=[2])
    stand.dbh_m[2] = 0.06
    trees = tp.merge_maps([first, stand.saved(tmp_path / "b", seen, ELSEWHERE)]).result.trees
    assert len(trees) == len(seen) + 1 and (trees[2].state, trees[-1].dbh_m) == ("felled", pytest.approx(0.06))


def test_rows_are_left_apart_unless_their_coordinates_place_them(tmp_path):
    xy = np.mgrid[0:60:2.5, 0:30:3.0].reshape(2, -1).T
    stand = Stand(np.random.default_rng(0), np.c_[xy, 0 * xy[:, 0]], np.full(len(xy), 0.2))
    spans = {"a.csv": (0, 40), "b.csv": (20, 60)}
    lists = [stand.listed(tmp_path / name, stand.between(*span), pose(0, *GRID)) for name, span in spans.items()]
    assert list(tp.merge_maps(lists).result.pieces) == [2]
    assert mistakes(tp.merge_maps(lists, IN_GRID)) == 0


def test_lists_in_a_coordinate_system_join_without_overlap_and_keep_it_through_a_saved_map(tmp_path):
    stand, grid = Stand.natural(), pose(0, *GRID)
    lists = [stand.listed(tmp_path / f"{low}.csv", stand.between(low, low + 50), grid) for low in (0, 50)]
    assert list(tp.merge_maps(lists).result.pieces) == [2]  # nothing says that both are in one system
    merge = tp.merge_maps(lists, IN_GRID)
    assert not merge.result.pieces and mistakes(merge) == 0 and error_m(merge, stand, grid) < 0.05
    merge.save_map(tmp_path / "map")
    again = tp.merge_maps([tmp_path / "map"]).result
    assert pyproj.CRS(again.crs_wkt).to_epsg() == 3067 and again.trees[0].x == pytest.approx(merge.result.trees[0].x)
    degrees = pyproj.Transformer.from_crs(3067, 4326).transform(again.trees[0].x, again.trees[0].y)
    assert tree_values(tp.read_trees(tmp_path / "map"), "latitude", "longitude")[0] == pytest.approx(degrees, abs=1e-6)


def test_a_list_in_degrees_puts_a_machines_map_on_the_earth(tmp_path):
    stand, plane = Stand.natural(), TangentPlane(61.0, 25.0)
    latitude, longitude, _ = plane.to_degrees(stand.centres).T
    plot = stand.between(0, 30)
    field = stand.listed(tmp_path / "field.csv", plot, columns=(), lat=latitude[plot], lon=longitude[plot])
    merge = tp.merge_maps([stand.saved(tmp_path / "map", stand.between(0, 100), ELSEWHERE), field])
    assert tree_values(merge.result.trees, "latitude", "longitude") == pytest.approx(
        np.c_[latitude, longitude], abs=2e-6
    )


@pytest.mark.parametrize(("gap_m", "joined"), [(30, True), (0, False)])
def test_gnss_joins_maps_only_where_its_error_cannot_list_a_tree_twice(tmp_path, gap_m, joined):
    stand, plane = Stand.natural(), TangentPlane(61.0, 25.0)
    anchor = Anchor(plane, np.zeros(3), 0.0, np.diag([1, 1, 1e-6]))
    first = stand.saved(tmp_path / "a", stand.between(0, 40), **{ANCHOR: anchor.as_json()})
    moved = {ANCHOR: anchor.moved(ELSEWHERE).as_json()}
    merge = tp.merge_maps([first, stand.saved(tmp_path / "b", stand.between(40 + gap_m, 100), ELSEWHERE, **moved)])
    assert bool(merge.result.pieces) != joined and error_m(merge, stand) < 0.05


def test_released_maps_and_results_merge_with_their_grids_and_are_not_migrated(tmp_path):
    before = (old := RELEASED / "map_2.sqlite").read_bytes()
    merge = tp.merge_maps([old, old])
    assert [tree.id for tree in merge.result.trees] == [tree.id for tree in tp.read_trees(old)]
    assert merge.result.grids.occupancy.any() and not merge.result.pieces and old.read_bytes() == before
    assert main(["merge", str(RELEASED / "drive"), str(old), "--out", str(tmp_path)]) == 0


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("a --map a --out out", "a: is an input"),
        ("a --map b --out out", "b: holds a map"),
        ("a --map trees.csv --out out", "trees.csv: cannot read the map"),
        ("a trees.csv --out .", "trees.csv: is an input"),
        ("a missing --out out", "missing: no such file"),
        ("a notes.txt --out out", "notes.txt: it needs a header"),
        ("a stray.csv --out out", "stray.csv: line 4 lies over 100 km"),
        ("empty.csv --out out", "nothing to merge"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    stand = Stand.natural()
    for name in "ab":
        stand.saved(Path(name), stand.between(0, 20))
    stand.listed(Path("trees.csv"), stand.between(0, 20))
    texts = {"notes.txt": "mine", "empty.csv": "x,y\n", "stray.csv": "x,y\n400000,6800000\n400001,6800003\n0,0\n"}
    for name, text in texts.items():
        Path(name).write_text(text)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert main(["merge", *words.split()]) == 1 and cause in capsys.readouterr().err
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before
