import json

import numpy as np
import pytest

from tree_perception.core.errors import InputError
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.harvest.thinning.keep import EarthShapes, covered, shapes_in_map
from tree_perception.settings.loading import load_settings


def test_places_circles_and_polygons_of_the_map_frame():
    shapes = shapes_in_map("1 1; 10 0 2; 20 0  30 0  30 10  25 2  20 10")
    inside, outside = [(1.3, 1), (11.9, 0), (21, 5), (29, 5)], [(1.6, 1), (12.1, 0), (25, 5), (31, 5)]
    assert covered(shapes, np.array(inside + outside, float)).tolist() == [True] * 4 + [False] * 4


@pytest.mark.parametrize("text", ["1", "1 2 -3", "1 2 3 4", "1 nan", "a b"])
def test_anything_else_is_refused(text):
    with pytest.raises(InputError, match=r"thinning\.keep"):
        load_settings(overrides={"thinning.keep": text})


def degrees(*places):
    return TangentPlane(62.0, 25.0).to_degrees(np.column_stack([places, np.zeros(len(places))]))[:, :2]


@pytest.fixture
def geojson(tmp_path):
    def positions(*places):
        return degrees(*places)[:, ::-1].tolist()

    geometries = [
        {"type": "Point", "coordinates": [*positions((0, 0))[0], 150.0]},
        {"type": "MultiPoint", "coordinates": positions((0, 20), (20, 20))},
        {"type": "LineString", "coordinates": positions((0, 50), (40, 50))},
        {"type": "MultiPolygon", "coordinates": [[positions((50, 0), (70, 0), (70, 20), (50, 20), (50, 0))]]},
        None,
    ]
    features = [{"type": "Feature", "geometry": geometry} for geometry in geometries]
    (path := tmp_path / "keep.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def test_geojson_is_kept_with_a_margin_for_gnss(geojson):
    inside, outside = [(2, 2), (20, 22), (20, 52), (60, 10), (72, 10)], [(3, 3), (10, 20), (20, 54), (74, 10)]
    assert EarthShapes(geojson).covers(degrees(*inside, *outside)).tolist() == [True] * 5 + [False] * 4


def test_a_projected_or_damaged_file_is_refused(geojson, fuzz):
    fuzz(geojson, EarthShapes)
    geojson.write_text('{"type": "Point", "coordinates": [504000, 7071000]}')
    with pytest.raises(InputError, match="WGS 84"):
        EarthShapes(geojson)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"type": "Topology", "objects": {}}', "type 'Topology' is none of GeoJSON's"),
        ('{"type": "FeatureCollection"}', 'FeatureCollection in it has no "features"'),
        ('{"geometryType": "esriGeometryPoint"}', 'an object with a "type"'),
        ('{"type": "Polygon", "coordinates": [25, 62]}', r"Polygon in it has the coordinates \[25, 62\]"),
        ('{"type": "Point", "coordinates": null}', "no list"),
        ('{"type":\n', "not JSON from line 2"),
    ],
)
def test_a_refusal_says_what_is_wrong_and_what_to_do(geojson, text, cause):
    geojson.write_text(text)
    with pytest.raises(InputError, match=f"{geojson.name}: .*{cause}.*export the layer"):
        EarthShapes(geojson)
