"""The trees of an airborne survey."""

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
class Flight:
    """Tops in metres east and north. What is not known of one is NaN."""

    places: Complexes  # (n,)
    ground_m: Floats  # (n,) under each
    heights_m: Floats  # (n,)
    crown_areas_m2: Floats  # (n,)
    plane: TangentPlane | None = None  # that east and north are measured in; None if they are a survey's own x and y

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

    @cached_property
    def _index(self) -> Any:
        from scipy.spatial import cKDTree  # it takes long to import

        return cKDTree(np.column_stack([self.places.real, self.places.imag]))
