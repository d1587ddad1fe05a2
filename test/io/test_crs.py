import re

import pytest
from pyproj import CRS

from tree_perception.io.crs import same_place_system

pytestmark = pytest.mark.filterwarnings("ignore:You will likely lose")


def spellings(code):
    crs = CRS(code)
    plain = crs.to_wkt("WKT1_GDAL")
    nameless = re.sub(r'(PROJCS|GEOGCS|DATUM)\["[^"]*"', r'\1["unnamed"', re.sub(r",AUTHORITY\[[^]]*]", "", plain))
    with_shift = re.sub(r"(SPHEROID\[[^]]*])", r"\1,TOWGS84[0,0,0,0,0,0,0]", nameless)
    others = CRS(crs.to_proj4()), crs.to_3d(), CRS(f"EPSG:{code}+5703")
    return [plain, crs.to_wkt("WKT1_ESRI"), nameless, with_shift, *(other.to_wkt() for other in others)]


@pytest.mark.parametrize("code", [3006, 3067, 2227, 31467, 5514])
def test_a_system_is_the_same_however_it_is_spelled(code):
    assert [wkt for wkt in spellings(code) if not same_place_system(CRS(code).to_wkt(), wkt)] == []
    assert [wkt for wkt in spellings(code) if not same_place_system(wkt, CRS(code).to_wkt())] == []


@pytest.mark.parametrize(("first", "second"), [(3067, 25835), (3006, 25833), (2227, 26943)])
def test_two_codes_for_one_grid_are_the_same_system(first, second):
    assert same_place_system(CRS(first).to_wkt(), CRS(second).to_wkt())


@pytest.mark.parametrize(
    ("first", "second"), [(32634, 32635), (32635, 32735), (25832, 23032), (26910, 26710), (3067, 4326)]
)
def test_another_zone_or_datum_is_another_system(first, second):
    assert not same_place_system(CRS(first).to_wkt(), CRS(second).to_wkt())
    assert not same_place_system(CRS(second).to_wkt(), CRS(first).to_wkt())
