"""The units, coordinate systems and precision of a survey."""

import laspy
import numpy as np
import pyproj
import pytest

from tree_perception.core.errors import InputError
from tree_perception.io.laz import write_laz
from tree_perception.io.surveys import read_survey
from tree_perception.settings.input import InputSettings

from .survey_files import INTENSITY, OFFSET, US_FOOT, XYZ, assert_points, write_las, write_pcd


@pytest.mark.parametrize(
    ("crs", "unit", "units"),
    [("EPSG:2227", "auto", (US_FOOT, US_FOOT)), ("EPSG:2227+5703", "auto", (US_FOOT, 1)), (None, "ft", (0.3048,) * 2)],
)
def test_feet_become_metres_and_are_written_back_as_feet(tmp_path, crs, unit, units):
    in_file = XYZ / np.array(units)[[0, 0, 1]]
    (cloud,) = read_survey([write_las(tmp_path / "feet.las", in_file, crs)], InputSettings(unit=unit))
    assert_points(cloud, tolerance_m=1e-3)
    assert cloud.metres_per_unit == pytest.approx(units)
    write_laz(tmp_path / "back.laz", cloud, {"tree_id": np.arange(60, dtype=np.uint32)})
    back = laspy.read(tmp_path / "back.laz")
    np.testing.assert_allclose(back.xyz, in_file, rtol=0, atol=2e-3)
    assert back.header.parse_crs() == (crs and pyproj.CRS(crs))
    assert list(back.tree_id) == list(range(60)) and list(back.intensity) == list(INTENSITY)


@pytest.mark.parametrize(
    ("crs", "given", "units", "assumed"),
    [
        (None, {}, (1, 1), (True, True)),
        ("EPSG:26913", {}, (1, 1), (False, True)),
        ("EPSG:26913+5703", {}, (1, 1), (False, False)),
        (None, {"unit": "m"}, (1, 1), (False, False)),
        ("EPSG:26913", {"z_unit": "us-ft"}, (1, US_FOOT), (False, False)),
        (None, {"z_unit": "ft"}, (1, 0.3048), (True, False)),
    ],
)
def test_z_may_have_a_unit_of_its_own_and_a_cloud_knows_what_was_assumed(tmp_path, crs, given, units, assumed):
    (cloud,) = read_survey([write_las(tmp_path / "plot.las", crs=crs)], InputSettings(**given))
    assert cloud.metres_per_unit == pytest.approx(units) and cloud.unit_is_assumed == assumed


def test_a_user_defined_projection_in_feet_is_not_taken_for_degrees(tmp_path):
    las = laspy.read(write_las(tmp_path / "old.las", XYZ / US_FOOT, version="1.2"))
    keys = [1, 1, 0, 3, 2048, 0, 1, 4269, 3072, 0, 1, 32767, 3076, 0, 1, 9003]  # NAD83, user-defined, US feet
    las.vlrs.append(laspy.VLR("LASF_Projection", 34735, record_data=np.array(keys, "<u2").tobytes()))
    las.write(tmp_path / "old.las")
    (cloud,) = read_survey([tmp_path / "old.las"])
    assert_points(cloud, tolerance_m=1e-3)
    assert cloud.crs_wkt is None


@pytest.mark.parametrize("crs", ["EPSG:4326", None])
def test_degrees_are_refused_with_the_cause(tmp_path, crs):
    degrees = (XYZ - OFFSET) * [2e-5, 1e-5, 1] + [27.1, 63.8, 120]
    with pytest.raises(InputError, match=r"plot\.las: .*degrees of longitude and latitude.*reproject"):
        read_survey([write_las(tmp_path / "plot.las", degrees, crs, scale=1e-8)])


def test_a_coordinate_system_can_be_given(tmp_path):
    path = write_pcd(tmp_path / "plot.pcd", "binary")
    assert pyproj.CRS(read_survey([path], InputSettings(crs="EPSG:3006"))[0].crs_wkt).to_epsg() == 3006
    for crs, cause in {"EPSG:3857": "stretches", "EPSG:4978": "Earth-centred", "TM35": "not a known"}.items():
        with pytest.raises(InputError, match=cause):
            read_survey([path], InputSettings(crs=crs))


def write_keyed_las(path, units, keys, sizes=()):
    las = laspy.read(write_las(path, XYZ / np.array(units)[[0, 0, 1]], version="1.2"))
    entries = [[key, 34736 * (key == 3077), 1, value] for key, value in keys.items()]
    directory = np.array([[1, 1, 0, len(keys)], *entries], "<u2")
    las.vlrs.append(laspy.VLR("LASF_Projection", 34735, record_data=directory.tobytes()))
    las.vlrs.append(laspy.VLR("LASF_Projection", 34736, record_data=np.array(sizes, "<f8").tobytes()))
    las.write(path)
    return path


@pytest.mark.parametrize(
    ("keys", "crs", "units"),
    [
        ({3072: 26953, 3076: 9003, 4099: 9003}, "", (US_FOOT, US_FOOT)),  # a system in metres, and feet as its unit
        ({3072: 26953, 3076: 9002}, "", (0.3048, 0.3048)),
        ({3072: 26913, 4096: 6360}, "", (1, US_FOOT)),  # only the vertical system says feet
        ({3072: 2227, 4096: 5703}, "", (US_FOOT, 1)),
        ({3072: 2227, 4096: 5703, 4099: 9003}, "", (US_FOOT, US_FOOT)),
        ({3072: 2227, 4096: 5103}, "", (US_FOOT, US_FOOT)),  # a datum's code
        ({3072: 32767, 3076: 32767, 3077: 0}, "", (0.3048, 0.3048)),
        ({3072: 32767, 3076: 9001, 4099: 9003}, "EPSG:26913", (1, US_FOOT)),
        ({3072: 32767, 3076: 9003}, "EPSG:26913", (US_FOOT, US_FOOT)),
        ({3072: 26913, 4099: 9003}, "EPSG:6342", (1, US_FOOT)),
        ({3072: 26943}, "EPSG:2227", (US_FOOT, US_FOOT)),  # the file names the wrong system
    ],
)
def test_feet_however_the_geotiff_keys_declare_them(tmp_path, keys, crs, units):
    (cloud,) = read_survey([write_keyed_las(tmp_path / "plot.las", units, keys, [0.3048])], InputSettings(crs=crs))
    assert_points(cloud, tolerance_m=1e-3)
    if cloud.crs_wkt:  # it must place the numbers as the file has them
        named = pyproj.CRS(crs or keys[3072])
        to_named = pyproj.Transformer.from_crs(cloud.crs_wkt, named, always_xy=True)
        place = np.array(to_named.transform(*XYZ[0, :2] / units[0])) * named.axis_info[0].unit_conversion_factor
        np.testing.assert_allclose(place, XYZ[0, :2], rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("header", "prj"),
    [
        ("Easting (US ft),Northing (US ft),Elevation (US ft)", None),
        ("# Units: US survey feet\nx,y,z", None),
        ("x,y,z", "WKT1_ESRI"),
        ("x_ft,y_ft,z_ft", "WKT2_2019"),
    ],
)
def test_feet_in_a_heading_a_comment_or_a_prj_file(tmp_path, header, prj):
    np.savetxt(tmp_path / "plot.csv", XYZ / US_FOOT, "%.4f", ",", header=header, comments="")
    if prj:
        (tmp_path / "plot.prj").write_text(pyproj.CRS(2227).to_wkt(prj))
    assert_points(read_survey([tmp_path / "plot.csv"])[0])


@pytest.mark.parametrize(
    ("rounded", "step_m", "cause"), [(np.float32, 0.5, "float32"), (lambda v: v.round(1), 0.1, "rounded")]
)
def test_coordinates_that_lost_their_precision_are_reported(tmp_path, rounded, step_m, cause):
    xyz = OFFSET + np.random.default_rng(0).uniform(0, 10, (3000, 3))
    (cloud,) = read_survey([write_las(tmp_path / "plot.las", rounded(xyz).astype(float))])
    assert cloud.step_m == pytest.approx(step_m, abs=1e-3) and cause in cloud.warnings[0]
    assert read_survey([write_las(tmp_path / "plot.las", xyz, scale=0.01)])[0].step_m == 0
