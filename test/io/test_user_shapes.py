import json
import zipfile

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely

from tree_perception.core.errors import InputError
from tree_perception.io.crs import Frame
from tree_perception.io.sample_plots import read_plots
from tree_perception.io.user_shapes import read_shapes

X, Y = 504_000, 7_071_000
FRAME = Frame(crs_wkt=pyproj.CRS(3067).to_wkt())
HOLED = shapely.box(X, Y, X + 30, Y + 20).difference(shapely.box(X + 5, Y + 5, X + 15, Y + 10))
CENTRE = shapely.Point(X + 50, Y)

pytestmark = pytest.mark.filterwarnings("ignore:'crs' was not provided")


def save(path, shapes, crs=3067, layer=None, **fields):
    """`shapes` are in EPSG:3067, and are converted to `crs`."""
    if crs:
        convert = pyproj.Transformer.from_crs(3067, crs, always_xy=True).transform
        shapes = shapely.transform(shapes, lambda xy: np.array(convert(*xy.T.tolist())).T)
    values = [np.array(cells, object if isinstance(cells[0], str) else float) for cells in fields.values()]
    kind = shapes[0].geom_type if path.suffix == ".shp" else "Unknown"
    system = crs and f"EPSG:{crs}"
    pyogrio.raw.write(path, shapely.to_wkb(shapes), values, list(fields), layer=layer, geometry_type=kind, crs=system)
    return path


def geojson(path, *shapes, **fields):
    """Without a coordinate system, as scripts write it."""
    features = [{"type": "Feature", "geometry": s and s.__geo_interface__, "properties": fields} for s in shapes]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson"])
@pytest.mark.parametrize("crs", [3067, 4326, 3857, 3879, None])  # 3879 names north first
def test_any_format_and_system_gives_the_same_polygon_with_its_hole(tmp_path, suffix, crs):
    (feature,) = read_shapes(save(tmp_path / f"site{suffix}", [HOLED], crs, kind=["kevätmetsä"]), FRAME).features
    assert shapely.hausdorff_distance(feature.shape, HOLED) < 0.02 and len(feature.shape.interiors) == 1
    assert (feature.fields, feature.layer) == ({"kind": "kevätmetsä"}, "site")


def test_a_shapefile_may_be_zipped_or_in_capitals_in_a_folder_of_any_name(tmp_path):
    save(tmp_path / "a.shp", [HOLED], 4326)
    (folder := tmp_path / "done!\udce4").mkdir()
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        for file in list(tmp_path.glob("a.*")):
            archive.write(file, file.name)
            file.rename(folder / file.name.upper())
    for name in ("a.zip", "A.SHP"):
        assert read_shapes(folder / name, FRAME).features[0].shape.area == pytest.approx(550)


def test_shapes_come_in_metres_for_a_survey_in_feet(tmp_path):
    frame = Frame((1200 / 3937,) * 2, pyproj.CRS(2227).to_wkt())
    square = shapely.box(6_000_000, 2_100_000, 6_000_100, 2_100_100)
    (plot,), _ = read_plots(geojson(tmp_path / "plots.json", square), frame)
    assert plot.area_m2 == pytest.approx(30.48**2, rel=1e-5)
    with pytest.raises(InputError, match="radius needs a unit"):
        read_plots(geojson(tmp_path / "plots.json", square.centroid, radius=30), frame)
    assert read_plots(geojson(tmp_path / "plots.json", square.centroid, radius_ft=30), frame)[0][0].radius_m == 9.144


def test_a_survey_without_a_system_takes_local_and_projected_shapes_but_no_degrees(tmp_path):
    assert read_shapes(geojson(tmp_path / "a.json", shapely.box(1, 1, 9, 9)), Frame()).features[0].shape.area == 64
    assert "taken to share" in read_shapes(save(tmp_path / "b.gpkg", [HOLED]), Frame()).warnings[0]
    for name in ("c.gpkg", "c.geojson"):
        with pytest.raises(InputError, match=r"longitude and latitude.*input\.crs"):
            read_shapes(save(tmp_path / name, [HOLED], 4326), Frame())


def test_a_polygon_that_crosses_itself_is_mended_and_a_missing_one_is_told(tmp_path):
    bow_tie = shapely.Polygon([(X, Y), (X + 10, Y + 10), (X + 10, Y), (X, Y + 10)])
    (plot,), (warning,) = read_plots(geojson(tmp_path / "plots.geojson", bow_tie, None), FRAME)
    assert plot.area_m2 == 50 and "Left out 1 of the features" in warning


@pytest.mark.parametrize("name", ["plots.gpkg", "plots.shp", "plots.geojson", "plots.zip"])
@pytest.mark.parametrize("content", [b"", b"{]", b"SQLite format 3\0" + bytes(200)])
def test_a_damaged_file_is_refused_by_its_name(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=rf"{name}: it cannot be read"):
        read_shapes(tmp_path / name, FRAME)


def test_plots_are_polygons_or_exact_circles_with_their_names(tmp_path):
    path = save(tmp_path / "a.gpkg", [HOLED, CENTRE], 4326, Plot_ID=[7, np.nan], RADIUS_M=[np.nan, 5.64])
    (polygon, circle), warnings = read_plots(path, FRAME)
    assert (polygon.name, circle.name, warnings) == ("7", "2", [])
    assert (polygon.area_m2, circle.area_m2) == pytest.approx((550, np.pi * 5.64**2))
    turns = np.linspace(0, 7, 100)
    rim = np.column_stack([np.cos(turns), np.sin(turns)])
    assert circle.holds((X + 50, Y) + 5.639 * rim).all() and not circle.holds((X + 50, Y) + 5.641 * rim).any()
    assert polygon.holds(np.array([(X + 2, Y + 2), (X + 7, Y + 7)])).tolist() == [True, False]


def test_a_tree_on_the_line_between_plots_is_in_one_of_them(tmp_path):
    squares = [shapely.box(x, y, x + 10, y + 10) for x in (X, X + 10) for y in (Y, Y + 10)]
    plots, (warning,) = read_plots(geojson(tmp_path / "a.json", *squares, name="a"), FRAME)
    on_lines = np.array([(X + 10, Y + 10), (X + 10, Y + 3), (X + 3, Y + 10)])
    assert sum(plot.holds(on_lines).astype(int) for plot in plots).tolist() == [1, 1, 1]
    assert [plot.name for plot in plots] == ["a (1)", "a (2)", "a (3)", "a (4)"] and "called a" in warning


def test_a_table_of_centres_and_a_radius_typed_as_text_give_the_same_plot(tmp_path):
    (tmp_path / "a.csv").write_text(f"Koeala;X;Y;Radius (m)\nä1;{X + 50};{Y};5,64\n", "utf-8")
    for path in (tmp_path / "a.csv", geojson(tmp_path / "a.json", CENTRE, plot="ä1", radius_m="5,64")):
        (plot,), _ = read_plots(path, FRAME)
        assert (plot.name, plot.radius_m) == ("ä1", 5.64) and plot.outline.centroid.distance(CENTRE) < 1e-6


def test_of_several_layers_the_plots_are_told_by_name(tmp_path):
    save(path := tmp_path / "a.gpkg", [HOLED], layer="stands")
    save(path, [HOLED], layer="roads")
    with pytest.raises(InputError, match="stands, roads"):
        read_plots(path, FRAME)
    save(path, [CENTRE], layer="Sample plots", radius_m=[9])
    assert [plot.radius_m for plot in read_plots(path, FRAME)[0]] == [9]
    assert [feature.layer for feature in read_shapes(path, FRAME).features] == ["stands", "roads", "Sample plots"]


@pytest.mark.parametrize(
    ("shape", "fields", "cause"),
    [
        (CENTRE, {"size": 3}, "needs a field radius_m; it has size"),
        (CENTRE, {"radius_m": None}, "radius_m is empty"),
        (CENTRE, {"radius_m": 564}, "radius_m is 564"),
        (HOLED.exterior, {}, "is a LineString"),
    ],
)
def test_what_is_no_plot_is_refused_with_its_cause(tmp_path, shape, fields, cause):
    with pytest.raises(InputError, match=cause):
        read_plots(geojson(tmp_path / "plots.json", shapely.from_wkb(shape.wkb), **fields), FRAME)
