"""From a flight to a stand table, rasters and crowns, as a GIS then reads them."""

import csv
import json
from dataclasses import replace

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely

from tree_perception.cli.main import main
from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud, tree_values
from tree_perception.io.laz import write_laz
from tree_perception.report.folder import write_result
from tree_perception.settings.loading import load_settings
from tree_perception.survey.detect import detect_trees

pytestmark = pytest.mark.slow

ORIGIN, SIDE_M = np.array([504_000.0, 7_071_000.0, 100.0]), 56
FEET = 4 + 8 * np.indices((7, 7)).reshape(2, -1).T
HEIGHTS_M = np.random.default_rng(0).uniform(14, 22, len(FEET))
CROWN_M, FALL = 2.5, 3.0  # the cones' radius, and how far they fall for each metre from their top


def ground_z(xy):
    return 0.2 * xy[:, 0] + 0.1 * xy[:, 1]


def canopy_m(xy):
    apart = np.linalg.norm(xy[:, None] - FEET, axis=2)
    return np.where(apart < CROWN_M, HEIGHTS_M - FALL * apart, 0).max(axis=1)


@pytest.fixture(scope="module")
def flight():
    """Cones on a slope, at 16 pulses to the square metre, a third of which reach the ground under them."""
    rng = np.random.default_rng(1)
    xy = rng.uniform(0, SIDE_M, (16 * SIDE_M**2, 2))
    heights = canopy_m(xy) * (rng.random(len(xy)) > 1 / 3)
    heights -= (heights > 0) * rng.exponential(0.3, len(xy))
    points = np.column_stack([xy, ground_z(xy) + heights]).astype(np.float32)
    classes = np.where(heights > 0, 1, 2).astype(np.uint8)
    return Cloud(points, ORIGIN, classification=classes, crs_wkt=pyproj.CRS(3067).to_wkt())


def circles(path, **plots):
    rows = [f"{name},{ORIGIN[0] + x},{ORIGIN[1] + y},{radius}" for name, (x, y, radius) in plots.items()]
    path.write_text("\n".join(["plot,x,y,radius_m", *rows]))
    return path


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def layer(folder, name):
    about, _, shapes, columns = pyogrio.raw.read(folder / "trees.gpkg", layer=name)
    return about["crs"], shapely.from_wkb(shapes), dict(zip(about["fields"], columns, strict=True))


def raster(path):
    """Its coordinate system, and the places and values of the cells that have one."""
    with rasterio.open(path) as file:
        values = file.read(1, masked=True)
        rows, columns = np.nonzero(~np.ma.getmaskarray(values))
        return file.crs, np.transpose(file.xy(rows, columns)), values[rows, columns].data


def test_the_command_gives_the_plots_figures_in_the_table_the_summary_and_the_geopackage(flight, tmp_path):
    write_laz(tmp_path / "flight.laz", flight)
    plots = circles(tmp_path / "plots.csv", five=(20, 20, 10), four=(40, 40, 8), half=(56, 16, 10), off=(99, 9, 10))
    (tmp_path / "field.csv").write_text("dbh_cm,height_m\n" + "\n".join(f"{h + h % 2},{h}" for h in range(10, 25)))
    options = ["--plots", str(plots), "--dbh-from", str(tmp_path / "field.csv"), "--out", str(out := tmp_path / "out")]
    assert main(["detect", str(tmp_path / "flight.laz"), *options]) == 0

    totals = {row["plot"]: row for row in table(out / "stand_table.csv") if row["dbh_class"] == "total"}
    assert {name: int(row["stems"]) for name, row in totals.items()} == {
        "five": 5,
        "four": 4,
        "half": 2,
        "all plots": 11,
    }
    areas_m2 = [float(row["area_m2"]) for row in totals.values()]
    assert areas_m2[:2] == pytest.approx([100 * np.pi, 64 * np.pi]) and areas_m2[2] == pytest.approx(50 * np.pi, 0.04)
    trees = table(out / "trees.csv")
    section_m2 = sum(np.pi / 4 * float(tree["dbh_m"]) ** 2 for tree in trees if tree["plot"] == "five")
    assert float(totals["five"]["basal_area_m2_per_ha"]) == pytest.approx(section_m2 / (0.01 * np.pi), 1e-3)
    assert len(trees) == len(FEET) and {tree["dbh_modelled"] for tree in trees} == {"1"}

    summary = json.loads((out / "summary.json").read_text())
    assert summary["stand"]["area_m2"] == pytest.approx(areas_m2[3]) and summary["plots"]["count"] == 3
    for name in ("stems_per_ha", "basal_area_m2_per_ha"):
        assert summary["stand"]["after"][name] == pytest.approx(float(totals["all plots"][name]), 1e-4)
    assert "left out: off" in summary["warnings"][-2] and "counts: half (" in summary["warnings"][-1]
    assert pyogrio.list_layers(out / "trees.gpkg")[:, 0].tolist() == ["trees", "crowns", "plots"]
    _, shapes, columns = layer(out, "plots")
    assert list(columns["stems"]) == [5, 4, 2] and shapes[0].contains(shapely.Point(ORIGIN[:2] + 20))


def test_a_cloud_that_was_cut_to_its_plot_has_the_plots_whole_area(flight, tmp_path):
    inside = np.hypot(*(flight.points[:, :2] - 28).T) < 12.62
    cut = replace(flight, points=flight.points[inside], classification=flight.classification[inside])
    settings = load_settings(overrides=[f"inventory.plots={circles(tmp_path / 'a.csv', a=(28, 28, 12.62))}"])
    assert detect_trees([cut], settings).area_m2 == pytest.approx(np.pi * 12.62**2)


def test_overlapping_plots_count_a_tree_once_in_the_summary(flight, tmp_path):
    plots = circles(tmp_path / "a.csv", inner=(20, 20, 5), outer=(20, 20, 10))
    result = detect_trees([flight], load_settings(overrides=[f"inventory.plots={plots}"]))
    assert result.area_m2 == pytest.approx(100 * np.pi) and len(result.in_area) == 5
    assert "inner and outer" in {tree.plot for tree in result.trees} and "Plots overlap" in result.warnings[-1]


def test_plots_that_lie_elsewhere_are_refused_before_the_work(flight, tmp_path):
    settings, steps = load_settings(overrides=[f"inventory.plots={circles(tmp_path / 'a.csv', a=(900, 0, 9))}"]), []
    with pytest.raises(InputError, match=r"a\.csv: no plot lies in the survey: plot a is at \(504900, 7071000\)"):
        detect_trees([flight], settings, lambda text, _: steps.append(text))
    assert not any("finding trees" in text for text in steps)


@pytest.mark.parametrize("tiled", [False, True])
def test_the_rasters_and_crowns_lie_where_the_ground_and_the_trees_do(flight, tmp_path, monkeypatch, tiled):
    if tiled:  # each tile then finds its own ground
        monkeypatch.setattr("tree_perception.survey.detect.MOST_POINTS", 30_000)
    overrides = ["survey.tile_m=25", f"inventory.plots={circles(tmp_path / 'a.csv', a=(20, 20, 10))}"]
    result = detect_trees([flight], load_settings(overrides=overrides if tiled else overrides[1:]))
    assert (result.summary["tiles"] > 1) == tiled and result.area_m2 == pytest.approx(100 * np.pi)
    write_result(result, tmp_path)

    crs, places, values = raster(tmp_path / "elevation.tif")
    assert crs.to_epsg() == 3067 and len(places) == (2 * SIDE_M) ** 2
    assert np.percentile(abs(values - ORIGIN[2] - ground_z(places - ORIGIN[:2])), 99) < 0.05
    assert np.median(raster(tmp_path / "slope.tif")[2]) == pytest.approx(
        np.degrees(np.arctan(np.hypot(0.2, 0.1))), 0.01
    )
    crs, places, values = raster(tmp_path / "canopy.tif")
    apart = np.linalg.norm(places[:, None] - ORIGIN[:2] - FEET, axis=2).min(axis=1)
    in_crown, expected = apart < CROWN_M - 0.7, canopy_m(places - ORIGIN[:2])
    assert crs.to_epsg() == 3067 and (values[apart > CROWN_M + 0.5] == 0).all()
    assert np.median(abs(values - expected)[in_crown]) < 0.35 and values[in_crown].min() > 5  # no pits

    crs, crowns, columns = layer(tmp_path, "crowns")
    assert crs == "EPSG:3067" and list(columns["id"]) == [tree.id for tree in result.trees]
    assert shapely.contains_xy(crowns, tree_values(result.trees, "x", "y")).all() and shapely.is_valid(crowns).all()
    assert np.median(shapely.area(crowns)) == pytest.approx(np.pi * CROWN_M**2, rel=0.25)


@pytest.mark.parametrize(
    ("system", "unit_m"), [("EPSG:2227+6360", 1200 / 3937), ("+proj=tmerc +lon_0=13 +ellps=GRS80", 1)]
)
def test_a_system_in_feet_or_without_a_code_reaches_the_rasters_and_crowns(flight, tmp_path, system, unit_m):
    cloud = replace(flight, crs_wkt=pyproj.CRS(system).to_wkt(), metres_per_unit=(unit_m, unit_m))
    write_result(detect_trees([cloud]), tmp_path)
    crs, places, values = raster(tmp_path / "elevation.tif")
    to_own = pyproj.Transformer.from_crs(crs.to_wkt(), pyproj.CRS(system).to_2d(), always_xy=True)
    assert to_own.transform(*places[0]) == pytest.approx(tuple(places[0]), abs=1e-3)
    assert np.median(abs(values * unit_m - ORIGIN[2] - ground_z(places * unit_m - ORIGIN[:2]))) < 0.02
    assert shapely.contains(layer(tmp_path, "crowns")[1], layer(tmp_path, "trees")[1]).all()


def test_a_stray_point_far_off_leaves_the_rasters_as_they_were(flight):
    points = np.vstack([flight.points, np.float32([[9000, 9000, 0]])])
    result = detect_trees(
        [replace(flight, points=points, classification=np.append(flight.classification, np.uint8(1)))]
    )
    assert result.canopy.cell_m == 0.5 and result.canopy.elevation_m.shape == (2 * SIDE_M, 2 * SIDE_M)
