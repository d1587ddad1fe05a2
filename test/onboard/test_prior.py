"""A drive with `--prior`, from the files that users have."""

import csv
import json
import os

import laspy
import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
from PIL import Image

import tree_perception as tp
from tree_perception.cli.main import main
from tree_perception.core.dates import YEAR_S
from tree_perception.core.records import tree_values
from tree_perception.io.geopackage import Layer, write_layers
from tree_perception.onboard.flights import read_flight
from tree_perception.sim.bags import write_bag
from tree_perception.sim.drive import Drive, SimulatedDrive
from tree_perception.sim.lidar import EPOCH_NS, Lidar
from tree_perception.sim.rig import SITE, on_earth
from tree_perception.sim.survey import SimulatedSurvey

pytestmark = pytest.mark.slow
FLOWN_S = EPOCH_NS / 1e9 - 4 * YEAR_S
TO_GRID = pyproj.Transformer.from_crs(4326, 3067)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture(scope="module")
def drive():
    return SimulatedDrive(Drive(length_m=8, lidar=Lidar(firings=900, max_range_m=30), margin_m=35))


@pytest.fixture(scope="module")
def bag(drive, tmp_path_factory):
    write_bag(drive.sweeps(), path := tmp_path_factory.mktemp("drive") / "bag")
    return path


def write_flight(path, survey, heading, crs=3067, flown_s=None):
    latitude, longitude, altitude_m = on_earth(survey.flight(10).points.astype(float), heading).T
    header = laspy.LasHeader(point_format=6, version="1.4")
    east, north = TO_GRID.transform(latitude, longitude)
    header.offsets, header.scales = [east.min(), north.min(), 0], [0.01] * 3
    if crs:
        header.add_crs(pyproj.CRS(crs))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = east, north, altitude_m
    if flown_s:
        header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
        cloud.gps_time = np.full(len(east), flown_s - 315_964_800 - 1e9)
    cloud.write(path)
    return path


@pytest.fixture(scope="module")
def flight(drive, tmp_path_factory):
    survey = SimulatedSurvey(half_m=28)
    survey.world = drive.world
    return write_flight(tmp_path_factory.mktemp("flight") / "flight.laz", survey, drive.heading, flown_s=FLOWN_S)


def run(bag, out, *options):
    assert main(["run", str(bag), "--out", str(out), *map(str, options)]) == 0
    with (out / "trees.csv").open() as file:
        return list(csv.DictReader(file)), json.loads((out / "summary.json").read_text())


def test_a_flight_places_a_drive_and_gives_heights_that_the_map_keeps(drive, bag, flight, tmp_path):
    file = tmp_path / "map.sqlite"
    rows, summary = run(bag, tmp_path / "out", "--prior", flight, "--map", file)
    trees = [tree for tree in tp.read_trees(file) if tree.dbh_m]
    true = SITE.to_metres(on_earth(np.array([tree.centre(1.3) for tree in drive.world.trees]), drive.heading))
    found = SITE.to_metres(np.c_[tree_values(trees, "latitude", "longitude"), np.full(len(trees), SITE.altitude_m)])
    apart_m = np.linalg.norm(found[:, None, :2] - true[:, :2], axis=2)
    assert np.median(apart_m.min(axis=1)) < 0.25 and all(0.3 < tree.earth_sigma_m < 0.6 for tree in trees)

    flown = np.array([tree.height_source == "flight" for tree in trees])
    true_m = np.array([drive.world.trees[k].height_m for k in apart_m.argmin(axis=1)])
    assert flown.mean() > 0.5 and np.median((tree_values(trees, "height_m")[:, 0] - true_m)[flown]) == pytest.approx(
        1, abs=0.6
    )
    assert all(row["crown_area_m2"] for row in rows if row["height_source"] == "flight")
    assert summary["prior"]["placed"] and 20 < summary["prior"]["dominant_height_m"] < 26
    assert summary["prior"]["growth"]["years"] == pytest.approx(4) and (tmp_path / "out" / "trees.gpkg").exists()

    again, _ = run(bag, tmp_path / "again", "--map", file)
    heights = {row["id"]: row["height_m"] for row in rows if row["height_source"] == "flight"}
    assert heights.items() <= {row["id"]: row["height_m"] for row in again}.items()


def in_grid(drive, points):
    return np.transpose(TO_GRID.transform(*on_earth(points, drive.heading)[:, :2].T))


def test_the_result_has_the_flights_trees_and_terrain_where_the_lidar_saw_none(drive, bag, flight, tmp_path):
    rows, _ = run(bag, tmp_path, "--prior", flight, "--set", "sensors.crs=EPSG:3067")
    unseen = shapely.get_coordinates(shapely.from_wkb(pyogrio.raw.read(tmp_path / "unseen_trees.gpkg")[2]))
    tips = in_grid(drive, np.array([tree.centre(tree.height_m) for tree in drive.world.trees]))
    assert len(unseen) > 30 and np.median(np.linalg.norm(unseen[:, None] - tips, axis=2).min(axis=1)) < 0.5

    def errors_m(name):
        """Of a raster at the feet of the true trees, apart from the height of the map's origin."""
        with Image.open(tmp_path / name) as image:
            values, pose = np.array(image), np.reshape(image.tag_v2[34264], (4, 4))
        feet = np.array([tree.base for tree in drive.world.trees])
        column, row = np.floor(np.linalg.solve(pose[:2, :2], (in_grid(drive, feet) - pose[:2, 3]).T)).astype(int)
        inside = (row >= 0) & (row < len(values)) & (column >= 0) & (column < values.shape[1])
        return np.where(inside, values[row * inside, column * inside], np.nan) - feet[:, 2]

    seen_m, unseen_m = errors_m("elevation.tif"), errors_m("unseen_elevation.tif")
    assert np.isfinite(unseen_m).sum() > 60 and np.nanmedian(abs(unseen_m - np.nanmedian(seen_m))) < 0.25
    by_the_road = np.linalg.norm(drive.world.sites() - (4, 0), axis=1) < 8
    assert np.isnan(unseen_m[by_the_road]).mean() > 0.9 and all(row["id"] != "0" for row in rows)


def test_a_site_holds_with_a_prior_and_no_gnss(drive, bag, flight, tmp_path):
    corners = [[(-40, -40), (40, -40), (40, 40), (-40, 40)], [(-30, 3), (30, 3), (30, 30), (-30, 30)]]
    shapes = [shapely.Polygon(in_grid(drive, np.pad(ring, ((0, 0), (0, 1))).astype(float))) for ring in corners]
    kinds = [{"kind": "boundary"}, {"kind": "keep"}]
    write_layers(site := tmp_path / "site.gpkg", [Layer("site", "Polygon", shapes, {"kind": str}, kinds)], "EPSG:3067")
    rows, _ = run(bag, tmp_path / "out", "--prior", flight, "--site", site, "--set", "thinning.target_per_ha=200")
    advised = [row for row in rows if row["advice"]]
    places = TO_GRID.transform(*np.array([[row["latitude"], row["longitude"]] for row in advised], float).T)
    kept, cut = shapely.contains_xy(shapes[1], *places), np.array([row["advice"] == "cut" for row in advised])
    assert kept.sum() >= 5 and not cut[kept].any() and cut[~kept].sum() >= 3


def test_detect_finds_the_measured_trees_again_in_the_cloud_of_a_placed_drive(bag, flight, tmp_path):
    rows, _ = run(bag, tmp_path / "out", "--prior", flight, "--cloud", "--set", "sensors.crs=EPSG:3067")
    near = [row for row in rows if row["dbh_m"] and np.hypot(float(row["x"]) - 4, float(row["y"])) < 12]
    latitude, longitude, dbh_m = np.array([[row["latitude"], row["longitude"], row["dbh_m"]] for row in near], float).T
    places = np.transpose(TO_GRID.transform(latitude, longitude))
    found = tp.detect_trees(tp.read_survey([tmp_path / "out" / "cloud.laz"]))
    apart_m = np.linalg.norm(places[:, None] - tree_values(found.trees, "x", "y"), axis=2)
    assert pyproj.CRS(found.crs_wkt).to_epsg() == 3067 and len(near) > 15 and np.mean(apart_m.min(axis=1) < 0.1) > 0.9
    assert np.nanmedian(abs(tree_values(found.trees, "dbh_m")[apart_m.argmin(axis=1), 0] - dbh_m)) < 0.02

    cloud = laspy.read(tmp_path / "out" / "cloud.laz")
    assert cloud.header.vlrs.get("WktCoordinateSystemVlr")[0].string.startswith("PROJCS[")
    for row, place in zip(near, places, strict=True):
        own = cloud.xyz[cloud.tree_id == int(row["id"]), :2]
        assert len(own) > 20 and np.linalg.norm(np.median(own, axis=0) - place) < 0.4
    assert np.mean(cloud.classification == 2) > 0.1


def test_a_labelled_flight_has_its_coordinate_system_as_wkt_1(flight, tmp_path):
    assert main(["detect", str(flight), "--labelled", "--out", str(tmp_path)]) == 0
    assert (
        laspy.read(tmp_path / "labelled.laz").header.vlrs.get("WktCoordinateSystemVlr")[0].string.startswith("PROJCS[")
    )


def test_a_flight_of_another_stand_places_nothing_and_the_result_says_so(bag, tmp_path):
    other = write_flight(tmp_path / "other.laz", SimulatedSurvey(half_m=28, seed=5), 0)
    rows, summary = run(bag, tmp_path / "out", "--prior", other)
    assert rows and not any(row["latitude"] or row["height_source"] == "flight" for row in rows)
    assert not summary["prior"]["placed"] and any("another stand" in warning for warning in summary["warnings"])


def test_merge_gives_a_field_list_the_place_and_heights_of_a_flight(drive, flight, tmp_path):
    trees = [tree for tree in drive.world.trees if tree.dbh_m > 0.1 and abs(tree.base[:2]).max() < 28]
    centres = np.array([tree.centre(1.3) for tree in trees])
    own = (centres[:, :2] @ [1, 1j]) * np.exp(2j) + 300
    listed = np.c_[np.arange(len(trees)) + 500, own.real, own.imag, [tree.dbh_m for tree in trees]]
    np.savetxt(tmp_path / "plot.csv", listed, delimiter=",", header="id,x,y,dbh_m", comments="", fmt="%.8g")
    options = ["--prior", str(flight), "--set", "input.crs=EPSG:3067", "--out", str(tmp_path / "out")]
    assert main(["merge", str(tmp_path / "plot.csv"), *options]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert not summary["crs_wkt"] and summary["prior"]["heights_given"] > 0.4 * len(trees)
    assert any("the stems have no date" in warning for warning in summary["warnings"])
    rows = np.genfromtxt(tmp_path / "out" / "trees.csv", delimiter=",", names=True)
    found = SITE.to_metres(np.c_[rows["latitude"], rows["longitude"], np.full(len(rows), SITE.altitude_m)])
    assert found[:, :2] == pytest.approx(SITE.to_metres(on_earth(centres, drive.heading))[:, :2], abs=0.3)
    errors_m = rows["height_m"] - [tree.height_m for tree in trees]
    assert np.isfinite(errors_m).mean() > 0.4 and np.nanmedian(abs(errors_m)) < 0.6


def test_the_tops_are_kept_until_the_cloud_changes(flight):
    steps = []

    def is_prepared():
        steps.clear()
        assert len(read_flight(flight, tp.Settings(), lambda *step: steps.append(step))) > 100
        return bool(steps)

    assert is_prepared() and not is_prepared()
    os.utime(flight, ns=(1, 1))
    assert is_prepared()


def test_a_result_folder_and_lists_give_the_tops_that_the_cloud_does(flight, tmp_path):
    tp.write_result(result := tp.detect_trees(tp.read_survey([flight])), tmp_path / "result")
    x, y, heights_m = tree_values(result.trees, "x", "y", "height_m").T
    np.savetxt(tmp_path / "grid.csv", np.c_[x, y, heights_m], delimiter=";", header="X;Y;Height", comments="")
    degrees = np.column_stack([*TO_GRID.transform(x, y, direction="INVERSE"), heights_m])
    np.savetxt(tmp_path / "degrees.csv", degrees, delimiter=",", header="latitude,longitude,height_m", comments="")
    expected, named = read_flight(flight, tp.Settings()), tp.load_settings(overrides={"input.crs": "EPSG:3067"})
    for name, crs, xy in (("a.shp", 3067, np.c_[x, y]), ("b.geojson", 4326, degrees[:, 1::-1])):
        points = shapely.to_wkb(shapely.points(xy))
        pyogrio.raw.write(tmp_path / name, points, [heights_m], ["Height"], geometry_type="Point", crs=f"EPSG:{crs}")
    from_result = read_flight(tmp_path / "result", tp.Settings())
    assert [from_result.flown_s, expected.flown_s] == pytest.approx([FLOWN_S] * 2, abs=1)
    assert from_result.ground_at(expected.places) == pytest.approx(
        expected.ground_at(expected.places), abs=0.01, nan_ok=True
    )
    assert np.nanmedian(abs(expected.ground_at(expected.places) - expected.ground_m)) < 0.05
    for source in ("result", "result/trees.gpkg", "degrees.csv", "grid.csv", "a.shp", "b.geojson"):
        read = read_flight(tmp_path / source, named if source == "grid.csv" else tp.Settings())
        assert read.places == pytest.approx(expected.places, abs=0.01)
        assert read.heights_m == pytest.approx(expected.heights_m, abs=0.01)
    with pytest.raises(tp.InputError, match=r"grid\.csv.*input\.crs"):
        read_flight(tmp_path / "grid.csv", tp.Settings())


def test_what_cannot_be_a_prior_is_refused_with_the_cause(tmp_path):
    (tmp_path / "few.csv").write_text("latitude,longitude\n62,25\n62.0001,25\n")
    write_flight(tmp_path / "nowhere.laz", SimulatedSurvey(half_m=5), 0, crs=None)
    for name, cause in {"few.csv": "2 trees", "nowhere.laz": "no coordinate system", "none.laz": "no such"}.items():
        with pytest.raises(tp.InputError, match=f"{name}.*{cause}"):
            read_flight(tmp_path / name, tp.Settings())
