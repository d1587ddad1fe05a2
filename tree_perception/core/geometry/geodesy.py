"""Between latitude and longitude (WGS 84) and metres east, north and up of a place."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import transform

_RADIUS_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3  # of WGS 84


@dataclass(frozen=True)
class TangentPlane:
    """The plane that touches the ellipsoid under a place, with its origin at that place."""

    latitude: float
    longitude: float
    altitude_m: float = 0.0

    def to_metres(self, places: Floats) -> Floats:
        """(n, 3) east, north and up, of rows of latitude, longitude and altitude."""
        latitude, longitude, altitude_m = np.reshape(places, (-1, 3)).T.tolist()
        return np.array(self._transformer.transform(longitude, latitude, altitude_m)).T

    def to_degrees(self, points: Floats) -> Floats:
        """The inverse of `to_metres`."""
        east, north, up = np.reshape(points, (-1, 3)).T.tolist()
        return np.array(self._transformer.transform(east, north, up, direction="INVERSE")).T[:, [1, 0, 2]]

    def earth_from_plane(self) -> Floats:
        """The plane's 4 x 4 pose in Earth-centred, Earth-fixed coordinates."""
        latitude, longitude = np.radians([self.latitude, self.longitude])
        up = np.append(np.cos(latitude) * np.array([np.cos(longitude), np.sin(longitude)]), np.sin(latitude))
        east = np.array([-np.sin(longitude), np.cos(longitude), 0])
        normal_m = _RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * up[2] ** 2)
        place = up * (normal_m * np.array([1, 1, 1 - _ECCENTRICITY_SQUARED]) + self.altitude_m)
        return transform(np.column_stack([east, np.cross(up, east), up]), place)

    @cached_property
    def _transformer(self) -> Any:
        from pyproj import Transformer  # a drive without GNSS is spared the import

        origin = f"+lat_0={self.latitude:.12f} +lon_0={self.longitude:.12f} +h_0={self.altitude_m:.4f}"
        steps = f"+step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 {origin}"
        return Transformer.from_pipeline(f"+proj=pipeline {steps}")
