import csv
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import yaml
from PIL import Image

from tree_perception.core.errors import InputError
from tree_perception.core.records import Result
from tree_perception.report.folder import require_room, write_result, write_run
from tree_perception.settings import Settings

US_FOOT = 1200 / 3937


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


@contextmanager
def files_no_larger_than(size):
    """The system then refuses to write, as on a full disk."""
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_the_tables_of_a_drive(drive, tmp_path):
    write_result(drive, tmp_path, settings=Settings())
    first, felled, unmeasured = table(tmp_path / "trees.csv")
    assert list(first)[:9] == ["id", "x", "y", "z", "dbh_m", "dbh_sigma_m", "height_m", "crown_area_m2", "state"]
    assert (first["dbh_m"], felled["state"]) == ("0.3", "felled")
    assert (unmeasured["id"], unmeasured["dbh_m"], unmeasured["height_m"]) == ("9", "", "")
    assert table(tmp_path / "stem_curves.csv")[1] == {
        "id": "7",
        "height_m": "1.0",
        "diameter_m": "0.3",
        "sigma_m": "0.004",
    }
    np.testing.assert_allclose(np.loadtxt(tmp_path / "trajectory.tum"), drive.trajectory, rtol=0, atol=1e-5)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["timings"] == {"scan_ms": 12.5, "unknown": None} and summary["warnings"] == drive.warnings
    assert summary["stand"]["after"]["stems_per_ha"] == 40 and summary["scans_by_state"]["lost"] == 3
    assert Settings(**summary["settings"]) == Settings() and summary["files"] == sorted(contents(tmp_path))


def test_the_grid_reads_back_by_the_map_servers_rules(drive, tmp_path):
    write_result(drive, tmp_path)
    about = yaml.safe_load((tmp_path / "map.yaml").read_text())
    darkness = 1 - np.asarray(Image.open(tmp_path / about["image"]))[::-1] / 255
    cells = np.where(darkness > about["occupied_thresh"], 100, np.where(darkness < about["free_thresh"], 0, -1))
    np.testing.assert_array_equal(cells, drive.grids.occupancy)
    assert (about["origin"], about["resolution"], about["negate"]) == ([-10, -5, 0], 0.5, 0)
    with Image.open(tmp_path / "elevation.tif") as elevation:
        np.testing.assert_array_equal(np.asarray(elevation)[::-1], drive.grids.elevation_m)
        assert elevation.tag_v2[33922][3:5] == (-10, 15)


@pytest.mark.parametrize(
    ("crs", "unit"),
    [("EPSG:3067", 1), ("EPSG:2227", US_FOOT), ("EPSG:6341+5703", 1), ("+proj=tmerc +lon_0=13", 1), (None, 1)],
)
def test_gdal_reads_the_geopackage_in_the_inputs_own_coordinates(change, tmp_path, crs, unit):
    write_result(replace(change, crs_wkt=crs and pyproj.CRS(crs).to_wkt(), metres_per_unit=(unit, unit)), tmp_path)
    about, _, points, columns = pyogrio.raw.read(tmp_path / "trees.gpkg")
    assert about["geometry_type"] == "Point Z"
    assert crs is None or pyproj.CRS(about["crs"]).equals(crs, ignore_axis_order=True)
    xyz = np.array([504_015, 7_071_010, 121.3]) / unit
    np.testing.assert_allclose(np.frombuffer(points[0][-24:]), xyz, rtol=0, atol=1e-4)
    np.testing.assert_allclose(
        [float(table(tmp_path / "trees.csv")[0][axis]) for axis in "xyz"], xyz, rtol=0, atol=1e-4
    )
    columns = dict(zip(about["fields"], columns, strict=True))
    assert list(columns["fate"]) == ["removed", "fallen"] and list(columns["height_m"]) == [21.5, 18]
    assert np.isnan(columns["dbh_m"]).all()


def test_every_column_has_its_own_type_in_the_geopackage(change, tmp_path):
    advised = replace(change.trees[0], advice="cut", advice_reason="crowded", dbh_m=0.3, dbh_extrapolated=True)
    write_result(replace(change, trees=[advised, change.trees[1]]), tmp_path)
    about, _, _, columns = pyogrio.raw.read(tmp_path / "trees.gpkg")
    assert list(about["fields"]) == list(table(tmp_path / "trees.csv")[0])
    assert list(dict(zip(about["fields"], columns, strict=True))["advice_reason"]) == ["crowded", None]
    types = dict(zip(about["fields"], about["dtypes"], strict=True))
    assert [types[name] for name in ("id", "dbh_extrapolated", "latitude")] == ["int64", "bool", "float64"]


@pytest.mark.parametrize("name", ["done!", "a#b?c;d", "h\udce4ll"])
def test_the_geopackage_is_written_in_a_folder_of_any_name(change, tmp_path, name):
    write_result(change, tmp_path / name)
    assert pyogrio.read_info((tmp_path / name / "trees.gpkg").rename(tmp_path / "moved.gpkg"))["features"] == 2


def test_a_drive_without_a_place_on_the_earth_loads_no_gis_library():
    program = "import sys, tree_perception.report.folder; print({'pyogrio', 'shapely'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"


@pytest.mark.parametrize("kind", ["drive", "survey", "change"])
def test_a_result_without_trees_is_still_a_whole_folder(tmp_path, kind):
    write_result(Result(kind, [], trajectory=np.zeros((0, 8)) if kind == "drive" else None), tmp_path / "new" / "out")
    assert table(tmp_path / "new/out/trees.csv") == []
    assert {"summary.json", "report.html", "picture.png"} < set(contents(tmp_path / "new/out"))


def test_a_new_result_replaces_all_of_the_old_and_none_of_the_users_files(drive, change, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    write_result(drive, tmp_path, {"cloud.laz": Path.touch})
    assert {"cloud.laz", "map.yaml"} < set(contents(tmp_path))
    write_result(change, tmp_path)
    assert not {"cloud.laz", "map.yaml", "trajectory.tum"} & set(contents(tmp_path))
    assert contents(tmp_path)["notes.txt"] == b"mine" and len(table(tmp_path / "trees.csv")) == 2


@pytest.mark.parametrize("room", [100, 5000])
def test_a_full_disk_leaves_the_earlier_result_whole(drive, change, tmp_path, room):
    write_result(drive, tmp_path)
    earlier = contents(tmp_path)
    with files_no_larger_than(room), pytest.raises(InputError, match="cannot write the results"):
        write_result(change, tmp_path)
    assert contents(tmp_path) == earlier


def test_an_interrupt_between_two_renames_leaves_the_earlier_result_whole(drive, change, tmp_path, monkeypatch):
    write_result(drive, tmp_path)
    earlier, rename = contents(tmp_path), Path.replace

    def interrupted(file, target):
        if file.parts[-2:] == ("new", "trees.csv"):
            raise KeyboardInterrupt
        return rename(file, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_result(change, tmp_path)
    assert contents(tmp_path) == earlier


@pytest.mark.parametrize("name", ["trees.csv", "summary.json", "map.yaml"])
def test_a_users_file_with_a_results_name_is_never_overwritten(drive, tmp_path, name):
    (tmp_path / name).write_text(mine := '{"files": ["trees.csv", "summary.json", "map.yaml"]}')
    for attempt in (lambda: require_room(tmp_path, "drive"), lambda: write_result(drive, tmp_path)):
        with pytest.raises(InputError, match=f"{name}: is not from an earlier result"):
            attempt()
    assert contents(tmp_path) == {name: mine.encode()}


def test_a_result_file_that_was_edited_is_neither_overwritten_nor_removed(drive, change, tmp_path):
    write_result(drive, tmp_path)
    (tmp_path / "map.yaml").write_text("edited")
    with pytest.raises(InputError, match=r"map\.yaml: was changed"):
        write_result(drive, tmp_path)
    write_result(change, tmp_path)
    assert contents(tmp_path)["map.yaml"] == b"edited" and "map.pgm" not in contents(tmp_path)


def test_a_folder_of_the_first_release_is_replaced_unless_it_was_edited(drive, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "released/drive", tmp_path / "out", copy_function=shutil.copy)
    require_room(folder, "drive")
    os.utime(folder / "trees.csv", (0, (folder / "summary.json").stat().st_mtime + 60))
    with pytest.raises(InputError, match=r"trees\.csv: was changed"):
        write_result(drive, folder)


def test_an_input_from_the_earlier_result_stays_by_whatever_path_it_was_read(change, tmp_path):
    extras = {"labelled.laz": lambda path: path.write_text("points")}
    write_result(change, out := tmp_path / "out", extras)
    (tmp_path / "link.laz").symlink_to(out / "labelled.laz")
    again = replace(change, input_files=(tmp_path / "link.laz",))
    with pytest.raises(InputError, match=r"labelled\.laz: is an input"):
        write_result(again, out, extras)
    write_result(again, out)
    assert contents(out)["labelled.laz"] == b"points"


def test_each_run_of_a_node_is_kept_once(change, tmp_path):
    for run_id, count in (("first", 1), ("first", 2), ("second", 0)):
        assert write_run(replace(change, trees=change.trees[:count]), tmp_path, run_id) == tmp_path
    write_result(replace(change, trees=change.trees[:1]), tmp_path)
    assert [len(table(run / "trees.csv")) for run in sorted((tmp_path / "earlier").iterdir())] == [2, 0]
    assert len(table(tmp_path / "trees.csv")) == 1


def test_a_node_writes_beside_a_users_file(change, tmp_path):
    (tmp_path / "trees.csv").write_text("mine")
    (written,) = {write_run(change, tmp_path, "first") for _ in range(2)}
    assert written.parent == tmp_path and len(table(written / "trees.csv")) == 2
    assert contents(tmp_path) == {"trees.csv": b"mine"}
