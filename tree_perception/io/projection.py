"""A map that has its place on the Earth, in the projected coordinate system that a GIS wants."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.anchor import Anchor
from tree_perception.io.crs import parse_crs

_WGS_84, _UTM_NORTH, _UTM_SOUTH = 4326, 32600, 32700  # EPSG codes; the zone is added
_BASELINE_M = 50.0


@dataclass(frozen=True)
class Projection:
    """From a map's x and y to those of a coordinate system."""

    anchor: Anchor
    crs: Any  # a `pyproj.CRS`

    def of(self, points: Floats) -> Floats:
        """(n, 2) easting and northing, in the system's own unit, of `points` (n, 3)."""
        from pyproj import Transformer

        latitude, longitude, _ = self.anchor.to_degrees(points).T.tolist()
        return np.array(Transformer.from_crs(_WGS_84, self.crs, always_xy=True).transform(longitude, latitude)).T

    def affine(self, xy: Floats) -> Floats:
        """(2, 3): the same as a matrix for (x, y, 1), around a place. It holds to centimetres over kilometres."""
        here, along_x, along_y = self.of(np.append(xy, 0) + _BASELINE_M * np.eye(3, k=-1))
        slopes = np.column_stack([along_x - here, along_y - here]) / _BASELINE_M
        return np.column_stack([slopes, here - slopes @ xy])


def projection(anchor: Anchor, name: str = "") -> Projection:
    """Into the system `name`, or else the anchor's UTM zone."""
    return Projection(anchor, projected_crs(name or utm_zone(anchor.plane.latitude, anchor.plane.longitude)))


def utm_zone(latitude: float, longitude: float) -> str:
    """The EPSG code of the zone that a place lies in."""
    zone = int((longitude + 180) // 6) % 60 + 1
    return f"EPSG:{(_UTM_NORTH if latitude >= 0 else _UTM_SOUTH) + zone}"


def projected_crs(name: str) -> Any:
    """The `pyproj.CRS` that `sensors.crs` names. Raises InputError unless a raster can be placed in it."""
    crs = parse_crs(name).to_2d()
    if not crs.is_projected or crs.to_epsg() is None:
        raise InputError(f"sensors.crs: {crs.name} is not a projected system with an EPSG code, such as EPSG:3067")
    return crs
