"""Coordinate systems and their units."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.extras import require

METRES_PER_UNIT = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "us-ft": 1200 / 3937}
UNIT_NAMES = {"m": "metre", "cm": "centimetre", "mm": "millimetre", "ft": "foot", "us-ft": "US survey foot"}
WGS_84 = 4326  # its EPSG code
PROBE_M, SAME_PLACE_M = 100_000.0, 0.01
REPROJECT = "reproject it to a system in metres or feet, such as its UTM zone"


@dataclass(frozen=True)
class Reference:
    """What a file declares of its coordinates. What it leaves open is None."""

    crs_wkt: str | None = None
    level_m: float | None = None  # metres per unit of x and y
    vertical_m: float | None = None
    by_column: bool = False  # the units are those of headings, so neither says anything of the other


@dataclass(frozen=True)
class Frame:
    """The coordinates that a list is taken to share with a result, unless it says otherwise."""

    metres_per_unit: tuple[float, float] = (1.0, 1.0)  # of x and y, and of z
    crs_wkt: str | None = None


def same_unit(first_m: float, second_m: float) -> bool:
    """The two feet count as one: a heading or a key seldom tells them apart."""
    return math.isclose(first_m, second_m, rel_tol=1e-5)


def with_units(crs: Any, level_m: float, vertical_m: float) -> Any:
    """The same system with its axes in these units, so that it fits the numbers as the file has them."""
    pairs = zip(units_of(crs), (level_m, vertical_m), strict=True)
    if all(own is None or math.isclose(own, wanted) for own, wanted in pairs):
        return crs

    def convert(system: dict[str, Any]) -> None:
        for axis in system.get("coordinate_system", {}).get("axis", ()):
            metres = vertical_m if axis["direction"] in ("up", "down") else level_m
            name = next((name for name, size in METRES_PER_UNIT.items() if math.isclose(size, metres)), "unit")
            axis["unit"] = {"type": "LinearUnit", "name": UNIT_NAMES.get(name, name), "conversion_factor": metres}
        for key in ("id", "ids"):
            system.pop(key, None)
        for part in (*system.get("components", ()), *filter(None, [system.get("source_crs")])):
            convert(part)

    convert(description := crs.to_json_dict())
    return type(crs).from_json_dict(description)


def parse_crs(text: str) -> Any:
    """The `pyproj.CRS` that WKT or a code such as `EPSG:3067` names."""
    pyproj = require("pyproj", "Reading a coordinate system")
    try:
        return pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"{text[:60]!r} is not a known coordinate system: give one such as EPSG:3067") from error


def to_degrees(xy: Floats, system: str) -> Floats:
    """Rows of latitude and longitude (WGS 84) for places (n, 2) in a system's own units, with x east."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        transformer = Transformer.from_crs((crs := parse_crs(system)).to_2d(), WGS_84, always_xy=True)
    except ProjError as error:
        raise InputError(f"its coordinate system ({crs.name}) has no place on the Earth: set input.crs") from error
    return np.array(transformer.transform(*xy.T.tolist()))[::-1].T


def units_of(crs: Any) -> tuple[float | None, float | None]:
    """Metres per unit of x and y, and of z; None where the system has no such axis."""
    level = [axis.unit_conversion_factor for axis in crs.axis_info if axis.direction not in ("up", "down")]
    vertical = [axis.unit_conversion_factor for axis in crs.axis_info if axis.direction == "up"]
    return next(iter(level), None), next(iter(vertical), None)


def require_level_lengths(crs: Any) -> None:
    """Refuse a system in which a stem cannot be measured."""
    if crs.is_geographic:
        raise InputError(f"its coordinates are degrees of longitude and latitude ({crs.name}): {REPROJECT}")
    if crs.is_geocentric:
        raise InputError(f"its coordinates are Earth-centred ({crs.name}), so z is not up: {REPROJECT}")
    if "Pseudo-Mercator" in crs.name:
        raise InputError(f"its coordinates are Web Mercator, which stretches every length: {REPROJECT}")


def same_place_system(first_wkt: str, second_wkt: str) -> bool:
    """Whether x and y, once in metres, mean the same in both systems.

    Names, codes and the order of axes differ between programs and years, so places are converted and compared.
    """
    if first_wkt == second_wkt:
        return True
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    first, second = (parse_crs(wkt).to_2d() for wkt in (first_wkt, second_wkt))
    first, second = (crs.source_crs if crs.is_bound else crs for crs in (first, second))
    if not (first.is_projected and second.is_projected):
        return bool(first.equals(second, ignore_axis_order=True))
    first_m, second_m = (units_of(crs)[0] or 1.0 for crs in (first, second))
    places_m = _middle_m(first) + np.array([(0, 0), (PROBE_M, 0), (0, PROBE_M)])
    try:
        converted = Transformer.from_crs(first, second, always_xy=True).transform(*(places_m / first_m).T)
    except ProjError:
        return False
    return bool(abs(np.transpose(converted) * second_m - places_m).max() < SAME_PLACE_M)


def _middle_m(crs: Any) -> Floats:
    """A place that a projected system covers: its false origin."""
    given = {each.name.lower(): each.value * each.unit_conversion_factor for each in crs.coordinate_operation.params}
    return np.array([sum(size for name, size in given.items() if axis in name) for axis in ("easting", "northing")])
