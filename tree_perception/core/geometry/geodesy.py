"""Between latitude and longitude (WGS 84) and metres east, north and up of a place."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import transform

_TO_EARTH_CENTRED = "+proj=cart +ellps=WGS84"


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
        # The origin, and a point along each axis. They are far apart, since rounding is that of the Earth's radius.
        baseline_m = 1e6
        origin, *ends = np.array(self._to_earth.transform(*(baseline_m * np.eye(4, 3, k=-1)).T.tolist())).T
        return transform((np.array(ends) - origin).T / baseline_m, origin)

    @property
    def _to_plane(self) -> str:
        """PROJ's step from Earth-centred coordinates."""
        origin = f"+lat_0={self.latitude:.12f} +lon_0={self.longitude:.12f} +h_0={self.altitude_m:.4f}"
        return f"+proj=topocentric +ellps=WGS84 {origin}"

    @cached_property
    def _transformer(self) -> Any:
        return _pipeline(_TO_EARTH_CENTRED, self._to_plane)

    @cached_property
    def _to_earth(self) -> Any:
        return _pipeline(f"+inv {self._to_plane}")


def _pipeline(*steps: str) -> Any:
    from pyproj import Transformer  # a drive without GNSS is spared the import

    return Transformer.from_pipeline(" +step ".join(["+proj=pipeline", *steps]))
