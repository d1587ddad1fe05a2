"""A drive with `--prior`, from the files that users have."""

import csv
import json
import os

import laspy
import numpy as np
import pyproj
import pytest

import tree_perception as tp
from tree_perception.cli.main import main
from tree_perception.core.records import tree_values
from tree_perception.onboard.flights import read_flight
from tree_perception.sim.bags import write_bag
from tree_perception.sim.drive import Drive, SimulatedDrive
from tree_perception.sim.lidar import Lidar
from tree_perception.sim.rig import SITE, on_earth
from tree_perception.sim.survey import SimulatedSurvey

pytestmark = pytest.mark.slow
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


def write_flight(path, survey, heading, crs=3067):
    latitude, longitude, altitude_m = on_earth(survey.flight(10).points.astype(float), heading).T
    header = laspy.LasHeader(point_format=6, version="1.4")
    east, north = TO_GRID.transform(latitude, longitude)
    header.offsets, header.scales = [east.min(), north.min(), 0], [0.01] * 3
    if crs:
        header.add_crs(pyproj.CRS(crs))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = east, north, altitude_m
    cloud.write(path)
    return path


@pytest.fixture(scope="module")
def flight(drive, tmp_path_factory):
    survey = SimulatedSurvey(half_m=28)
    survey.world = drive.world
    return write_flight(tmp_path_factory.mktemp("flight") / "flight.laz", survey, drive.heading)


def run(bag, out, *options):
    assert main(["run", str(bag), "--out", str(out), *map(str, options)]) == 0
    with (out / "trees.csv").open() as file:
        return list(csv.DictReader(file)), json.loads((out / "summary.json").read_text())


def test_a_flight_places_a_drive_and_gives_heights_that_the_map_keeps(drive, bag, flight, tmp_path):
    file = tmp_path / "map.sqlite"
    rows, summary = run(bag, tmp_path / "out", "--prior", flight, "--map", file, "--set", "map.prior_growth_m=1")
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
    assert (tmp_path / "out" / "trees.gpkg").exists()

    again, _ = run(bag, tmp_path / "again", "--map", file)
    heights = {row["id"]: row["height_m"] for row in rows if row["height_source"] == "flight"}
    assert heights.items() <= {row["id"]: row["height_m"] for row in again}.items()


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
    for row, place in zip(near, places, strict=True):
        own = cloud.xyz[cloud.tree_id == int(row["id"]), :2]
        assert len(own) > 20 and np.linalg.norm(np.median(own, axis=0) - place) < 0.4
    assert np.mean(cloud.classification == 2) > 0.1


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
    assert main(["merge", str(tmp_path / "plot.csv"), "--prior", str(flight), "--out", str(tmp_path / "out")]) == 0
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
    for source, settings in (("result", tp.Settings()), ("degrees.csv", tp.Settings()), ("grid.csv", named)):
        read = read_flight(tmp_path / source, settings)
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
