"""The trees and the terrain of an airborne survey."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tree_perception.core.arrays import Complexes, Floats, Ints
from tree_perception.core.geometry.geodesy import TangentPlane

_DENSITY_NEIGHBOURS = 12
_UNKNOWN_HEIGHT_M = 20.0
_FLAT_M = 0.1  # ground that varies by less than this has been taken out of the cloud


@dataclass(frozen=True, eq=False)
class Terrain:
    """The ground's z as a raster, with NaN where it is not known."""

    z: Floats
    cell_from_plane: Floats  # (2, 3) takes east, north and 1 to a row and a column

    def at(self, places: Complexes) -> Floats:
        """Interpolated between the cells."""
        from scipy.ndimage import map_coordinates  # it takes long to import

        cells = self.cell_from_plane @ np.stack([places.real, places.imag, np.ones(len(places))])
        return map_coordinates(self.z, cells, float, order=1, cval=np.nan)


@dataclass(frozen=True, eq=False)
class Flight:
    """Tops in metres east and north. What is not known of one is NaN."""

    places: Complexes  # (n,)
    ground_m: Floats  # (n,) under each
    heights_m: Floats  # (n,)
    crown_areas_m2: Floats  # (n,)
    plane: TangentPlane | None = None  # that east and north are measured in; None if they are a survey's own x and y
    raster: Terrain | None = None  # a list has none
    flown_s: float | None = None  # since 1970
    crs: str | None = None  # that the user's file is in
    warnings: tuple[str, ...] = ()  # from reading that

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def terrain_m(self) -> Floats:
        """`ground_m`, or NaN throughout if the survey's heights are above the ground and not above the sea."""
        known = self.ground_m[np.isfinite(self.ground_m)]
        if len(known) and np.ptp(np.quantile(known, [0.05, 0.95])) > _FLAT_M:
            return self.ground_m
        return np.full(len(self), np.nan)

    @cached_property
    def terrain(self) -> Terrain | None:
        """`raster`, unless the ground has been taken out of the cloud."""
        return self.raster if np.isfinite(self.terrain_m).any() else None

    def ground_at(self, places: Complexes) -> Floats:
        """By the terrain, or else under the nearest top. NaN where it is not known."""
        return terrain.at(places) if (terrain := self.terrain) else self.terrain_m[self.nearest(places, 1)[1][:, 0]]

    @cached_property
    def likely_heights_m(self) -> Floats:
        """`heights_m`, with a usual one where there is none."""
        known = np.isfinite(self.heights_m)
        return np.where(known, self.heights_m, np.median(self.heights_m[known]) if known.any() else _UNKNOWN_HEIGHT_M)

    @cached_property
    def per_m2(self) -> Floats:
        """The density of tops around each."""
        count = min(_DENSITY_NEIGHBOURS, len(self) - 1)
        return count / (np.pi * np.maximum(self.nearest(self.places, count + 1)[0][:, -1], 1.0) ** 2)

    def nearest(self, places: Complexes, count: int) -> tuple[Floats, Ints]:
        """The distances and rows (..., count) of the tops nearest to each place, in order."""
        ranks = np.arange(1, min(count, len(self)) + 1)
        distances_m, rows = self._index.query(np.stack([places.real, places.imag], axis=-1), ranks)
        return distances_m, rows

    def within(self, place: complex, radius_m: float) -> Ints:
        """The rows of the tops around a place."""
        return np.array(self._index.query_ball_point((place.real, place.imag), radius_m), np.int64)

    @cached_property
    def _index(self) -> Any:
        from scipy.spatial import cKDTree  # it takes long to import

        return cKDTree(np.column_stack([self.places.real, self.places.imag]))
