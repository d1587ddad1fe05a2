import json
from dataclasses import replace

import numpy as np
import pyogrio.raw
import pytest
import shapely
from pyproj import Transformer
from shapely import LineString, MultiPoint, Point, Polygon, box

from tree_perception.core.errors import InputError
from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.harvest.site import Site, read_site
from tree_perception.settings.loading import load_settings

ANCHOR = Anchor(TangentPlane(62.0, 25.0, 140.0), np.array([30.0, -20.0, 2.0]), 2.0, np.diag([1e-6, 1e-6, 1e-12]))
SHAPES = [
    ("boundary", box(0, 0, 100, 60).difference(box(40, 20, 50, 30))),
    ("keep", box(70, 10, 90, 30).difference(box(75, 15, 85, 25))),
    ("keep", Point(10, 50)),
    ("No-Go ", box(20, 5, 30, 15)),
    ("road", LineString([(0, 35), (100, 35)])),
]


def in_system(shape, crs="EPSG:4326"):
    """A shape of the map frame."""

    def convert(xy):
        latitude, longitude, _ = ANCHOR.to_degrees(np.pad(xy, ((0, 0), (0, 1)))).T.tolist()
        return np.array(Transformer.from_crs(4326, crs, always_xy=True).transform(longitude, latitude)).T

    return shapely.transform(shape, convert)


def write(path, shapes, crs="EPSG:4326", field="kind", **options):
    binary = shapely.to_wkb([in_system(shape, crs) for _, shape in shapes])
    kinds = [np.array([kind for kind, _ in shapes], object)]
    pyogrio.raw.write(str(path), binary, kinds, [field], crs=crs, geometry_type="Unknown", **options)
    return path


def placed(path, anchor=ANCHOR, key="site.file"):
    return Site(load_settings(overrides={key: str(path)})).placed(anchor)


def holds(rule, yes, no):
    return rule(np.array([*yes, *no], float)).tolist() == [True] * len(yes) + [False] * len(no)


@pytest.mark.parametrize(
    ("name", "crs"),
    [("a.geojson", "EPSG:4326"), ("a.gpkg", "EPSG:3067"), ("a.gpkg", "EPSG:2393"), ("a.geojson", "EPSG:3857")],
)
def test_each_kind_holds_in_any_system_with_its_holes_and_margin(tmp_path, name, crs):
    site = placed(write(tmp_path / name, SHAPES, crs))
    assert holds(site.outside, [(-5, 5), (0.4, 5), (45, 25), (50.4, 25), (5e3, 0)], [(0.7, 5), (50.7, 25)])
    assert holds(site.kept, [(72, 12), (69.6, 12), (12.9, 50)], [(80, 20), (69.3, 12), (13.1, 50)])
    assert holds(site.no_go, [(25, 10), (30.4, 10)], [(30.7, 10)])
    assert holds(site.in_stand, [(10, 50), (0.4, 5), (30.4, 10)], [(-0.1, 5), (45, 25), (25, 10), (72, 12)])
    assert holds(site.workable, [(10, 50), (80, 20)], [(25, 10), (72, 12), (45, 25)])
    assert site.lines("road")[0] == pytest.approx(np.array([(0, 35), (100, 35)]), abs=0.05)
    assert len(site.lines("boundary")) == 2 and not site.refusal(np.zeros((1, 2)))


def test_a_layer_or_shapefile_may_be_named_for_its_kind_and_a_ring_is_an_area(tmp_path):
    site = placed(write(tmp_path / "Boundary.shp", [("x", LineString(box(0, 0, 9, 9).exterior))], "EPSG:3067", "note"))
    assert holds(site.outside, [(10, 5)], [(5, 5)])


def test_a_file_may_be_removed_during_a_shift(tmp_path):
    settings = load_settings(overrides={"site.file": str(path := write(tmp_path / "a.gpkg", SHAPES))})
    digest = Site(settings).files[0].digest
    path.unlink()
    assert Site(settings, afresh=False).files[0].digest == digest
    with pytest.raises(InputError, match=r"a\.gpkg"):
        Site(settings)


def test_stands_that_touch_have_no_margin_between_them(tmp_path):
    site = placed(write(tmp_path / "a.gpkg", [("boundary", box(0, 0, 9, 9)), ("boundary", box(9, 0, 20, 9))]))
    assert holds(site.outside, [(9, 8.8)], [(9, 5)])


def test_the_margin_grows_with_the_maps_uncertainty(tmp_path):
    anchor = replace(ANCHOR, covariance=np.array([[0.5, 0, 0.002], [0, 0.5, -0.003], [0.002, -0.003, 1e-4]]))
    site, xy = placed(write(tmp_path / "a.gpkg", SHAPES), anchor), np.random.default_rng(1).uniform(-20, 120, (400, 2))
    assert site.margins_m(xy) == pytest.approx([0.5 + 3 * anchor.sigma_m(place) for place in xy])
    inside_m = shapely.distance(SHAPES[0][1].boundary, shapely.points(xy)) * shapely.contains_xy(SHAPES[0][1], xy)
    assert site.outside(xy)[inside_m < site.margins_m(xy)].all()
    assert not site.outside(xy)[inside_m > 1.11 * site.margins_m(xy)].any()


def test_all_of_a_keep_file_is_kept_with_its_holes_and_three_metres(tmp_path):
    shapes = [MultiPoint([(0, 0), (20, 20)]), LineString([(0, 50), (40, 50)]), SHAPES[1][1]]
    site = placed(write(tmp_path / "a.geojson", [("spruce", shape) for shape in shapes]), key="thinning.keep_file")
    assert holds(site.kept, [(2, 2), (20, 22), (20, 52), (80, 20), (92, 20)], [(3, 3), (10, 20), (20, 54), (94, 20)])
    assert not site.outside(np.array([[500.0, 0.0]])).any()


@pytest.mark.parametrize("key", ["site.file", "thinning.keep_file"])
@pytest.mark.parametrize("place", [[62, 25], [25.1, 62]])
def test_a_file_with_no_shape_near_the_drive_is_refused(tmp_path, key, place):
    (path := tmp_path / "keep.geojson").write_text(json.dumps({"type": "Point", "coordinates": place}))
    assert "keep.geojson: it has no shape within 1,000 m" in placed(path, key=key).refusal(np.zeros((1, 2)))


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        (("bondary", box(0, 0, 9, 9)), "the kind 'bondary'.*one of boundary"),
        ((None, box(0, 0, 9, 9)), "no kind"),
        (("boundary", LineString([(0, 0), (9, 9)])), "encloses nothing"),
        (("road", box(0, 0, 9, 9)), "as a line"),
        (("keep", Polygon()), "missing or broken"),
    ],
)
def test_a_feature_that_cannot_be_understood_is_refused(tmp_path, shape, cause):
    with pytest.raises(InputError, match=f"a.gpkg: .*{cause}"):
        read_site(write(tmp_path / "a.gpkg", [SHAPES[2], shape]))


def test_a_damaged_file_or_one_without_its_system_is_refused(tmp_path, fuzz):
    fuzz(path := write(tmp_path / "keep.geojson", SHAPES), read_site)
    path.write_text('{"type": "Point", "coordinates": [504000, 7071000]}')
    with pytest.raises(InputError, match="names no other coordinate system"):
        read_site(path)


def test_a_boundary_that_gdal_would_pass_over_is_refused(tmp_path):
    path = write(tmp_path / "site.geojson", SHAPES)
    path.write_text(path.read_text().replace('"Feature"', '"feature"', 1))
    with pytest.raises(InputError, match="missing or broken"):
        read_site(path)
