import laspy
import numpy as np
import pyproj
import pytest

from tree_perception.core.records import Cloud
from tree_perception.io.crs import units_of, with_units
from tree_perception.io.laz import write_laz

SYSTEMS = {
    "plain": pyproj.CRS(3067),
    "with heights": pyproj.CRS("EPSG:6341+6360"),
    "unnamed": pyproj.CRS("+proj=tmerc +lon_0=13 +units=us-ft"),
    "above the ellipsoid": pyproj.CRS(32635).to_3d(),
    "above the ellipsoid, in feet": with_units(pyproj.CRS(32635).to_3d(), 1, 0.3048),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_coordinate_system_is_written_as_wkt_1(tmp_path, name):
    system = SYSTEMS[name]
    write_laz(tmp_path / "cloud.laz", Cloud(np.ones((3, 3), np.float32), np.zeros(3), crs_wkt=system.to_wkt()))
    header = laspy.read(tmp_path / "cloud.laz").header
    (record,) = header.vlrs.get("WktCoordinateSystemVlr")
    assert record.string.startswith(("PROJCS[", "COMPD_CS[")) and header.global_encoding.wkt
    assert header.parse_crs().to_2d().equals(system.to_2d())
    assert units_of(header.parse_crs()) == pytest.approx(units_of(system))
