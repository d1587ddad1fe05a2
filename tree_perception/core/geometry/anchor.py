"""Where a map lies on the Earth, and how well that is known."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.core.geometry.poses import UP, apply, inverse, rotation_from_vector, transform


@dataclass(frozen=True)
class Anchor:
    """The level map frame within the east, north and up of a place nearby."""

    plane: TangentPlane
    origin: Floats  # (3,) m east, north and up
    heading_rad: float  # of the x axis, left of east
    covariance: Floats  # (3, 3) of the origin's east and north, and of the heading
    height_sigma_m: float | None = None  # None if no fix had an altitude

    @property
    def plane_from_map(self) -> Floats:
        """A 4 x 4 transform."""
        return transform(rotation_from_vector(self.heading_rad * UP), self.origin)

    def to_degrees(self, points: Floats) -> Floats:
        """Rows of latitude, longitude and altitude (WGS 84) for `points` (n, 3) of the map."""
        return self.plane.to_degrees(apply(self.plane_from_map, points))

    def to_map(self, places: Floats) -> Floats:
        """The inverse of `to_degrees`."""
        return apply(inverse(self.plane_from_map), self.plane.to_metres(places))

    def covariance_at(self, point: Floats) -> Floats:
        """(2, 2) of the east and north of a point of the map."""
        east, north = self.plane_from_map[:2, :2] @ point[:2]
        lever = np.array([[1, 0, -north], [0, 1, east]])
        return lever @ self.covariance @ lever.T

    def sigma_m(self, point: Floats) -> float:
        """The root mean square distance by which a point of the map is off."""
        return float(self.sigmas_m(point[None])[0])

    def sigmas_m(self, points: Floats) -> Floats:
        """`sigma_m` of each of `points` (n, 2 or 3)."""
        (east, north), of = self.plane_from_map[:2, :2] @ points[:, :2].T, self.covariance
        by_heading = of[2, 2] * (east**2 + north**2) + 2 * (east * of[1, 2] - north * of[0, 2])
        return np.sqrt(of[0, 0] + of[1, 1] + by_heading)

    def earth_from_map(self) -> Floats:
        """The map in the Earth-centred frame `earth` of REP 105."""
        return self.plane.earth_from_plane() @ self.plane_from_map

    def map_from(self, other: "Anchor") -> Floats:
        """The transform from the map of an `other` anchor to this one's."""
        return inverse(self.earth_from_map()) @ other.earth_from_map()

    def moved(self, change: Floats) -> "Anchor":
        """The same place on the Earth, for a map whose points have been moved by a nearly level `change`."""
        back = inverse(change)
        east, north, _ = self.plane_from_map[:3, :3] @ back[:3, 3]
        lever = np.array([[1, 0, -north], [0, 1, east], [0, 0, 1]])
        origin, turn_rad = apply(self.plane_from_map, back[:3, 3]), math.atan2(back[1, 0], back[0, 0])
        covariance = lever @ self.covariance @ lever.T
        return replace(self, origin=origin, heading_rad=self.heading_rad + turn_rad, covariance=covariance)

    def as_json(self) -> dict[str, Any]:
        """What `from_json` reads."""
        return {
            "plane": [self.plane.latitude, self.plane.longitude, self.plane.altitude_m],
            "origin_m": self.origin.tolist(),
            "heading_rad": self.heading_rad,
            "covariance": self.covariance.tolist(),
            "height_sigma_m": self.height_sigma_m,
        }

    @classmethod
    def from_json(cls, kept: Any) -> "Anchor | None":
        """None for anything but a whole anchor."""
        try:
            plane, origin = np.array([kept["plane"], kept["origin_m"]], float).reshape(2, 3)
            heading_rad, covariance = float(kept["heading_rad"]), np.array(kept["covariance"], float).reshape(3, 3)
            height_sigma_m = None if kept["height_sigma_m"] is None else float(kept["height_sigma_m"])
            np.linalg.cholesky(covariance)
        except (KeyError, TypeError, ValueError):
            return None
        whole = np.isfinite([*plane, *origin, heading_rad, *covariance.ravel()]).all() and abs(plane[0]) <= 90
        return cls(TangentPlane(*plane.tolist()), origin, heading_rad, covariance, height_sigma_m) if whole else None
