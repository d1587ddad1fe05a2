"""The flight's trees and terrain beyond the lidar's view. They are for planning only, and never enter the map."""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Complexes, Floats, Ints, Mask
from tree_perception.core.records import BREAST_HEIGHT_M, UNKNOWN, Grids, Tree
from tree_perception.mapping.mosaic import seen_area
from tree_perception.mapping.prior.flight import Flight
from tree_perception.mapping.prior.heights import kept_top

_CELL_M, _MOST_CELLS = 1.0, 2_000_000


@dataclass(frozen=True)
class Overlay:
    """A flight as it lies over a map: the map's `place` is at `shift + turn * place` in it.

    Its methods take `limits` (2, 2), the least and greatest x and y, and the map's own `grids` of what has been seen.
    """

    flight: Flight
    turn: complex
    shift: complex
    middle: complex  # of the stems that it rests on, in the map
    ground: Floats  # (3,) the flight's ground less the map's: at `middle`, and its slopes along x and y
    level_m: float  # the map's ground there, for a flight without terrain
    owned: Ints  # the tops of mapped trees
    growth_m: float

    def ground_m(self, xy: Floats) -> Floats:
        """The z in the map of the flight's ground at places (n, 2). NaN where it has none."""
        places = _places(xy)
        offsets = places - self.middle
        rises_m = self.ground[0] + self.ground[1] * offsets.real + self.ground[2] * offsets.imag
        return self.flight.ground_at(self.shift + self.turn * places) - rises_m

    def places(self, limits: Floats, grids: Grids | None) -> Floats:
        """(n, 2) of the tops that no stem owns, and that stand off the seen ground."""
        return self._tops(limits, grids)[1]

    def trees(self, limits: Floats, grids: Grids | None) -> list[Tree]:
        """The same as rows, each with the id 0."""
        (rows, xy), flight, trees = self._tops(limits, grids), self.flight, []
        z = np.nan_to_num(self.ground_m(xy), nan=self.level_m) + BREAST_HEIGHT_M
        for row, (x, y), breast_z in zip(rows, xy.tolist(), z.tolist(), strict=True):
            height_m, crown_area_m2 = kept_top(flight.heights_m[row] + self.growth_m, flight.crown_areas_m2[row])
            trees.append(Tree(0, x, y, breast_z, height_m=height_m, crown_area_m2=crown_area_m2, found_by="top"))
        return trees

    def terrain(self, limits: Floats, grids: Grids | None) -> Grids | None:
        """Elevation and slope off the seen ground. No cell is free. None if the flight has no terrain there."""
        if self.flight.terrain is None:
            return None
        cell_m = _CELL_M * math.ceil(math.sqrt(np.prod(limits[1] - limits[0]) / _MOST_CELLS) / _CELL_M)
        low = np.floor(limits[0] / cell_m) * cell_m
        x, y = np.meshgrid(
            *(np.arange(start + cell_m / 2, end, cell_m) for start, end in zip(low, limits[1], strict=True))
        )
        xy = np.column_stack([x.ravel(), y.ravel()])
        elevation_m = self.ground_m(xy).reshape(x.shape).astype(np.float32)
        slope_deg = np.degrees(np.arctan(np.hypot(*np.gradient(elevation_m, cell_m))))
        left_out = _seen(grids, xy).reshape(x.shape) | np.isnan(elevation_m)
        if left_out.all():
            return None
        elevation_m[left_out] = slope_deg[left_out] = np.nan
        return Grids((low[0], low[1]), cell_m, np.full(x.shape, UNKNOWN, np.int8), elevation_m, slope_deg)

    def _tops(self, limits: Floats, grids: Grids | None) -> tuple[Ints, Floats]:
        low, high = _places(limits)
        near = self.flight.within(self.shift + self.turn * (low + high) / 2, abs(high - low) / 2)
        rows = np.setdiff1d(near, self.owned)
        places = (self.flight.places[rows] - self.shift) / self.turn
        xy = np.column_stack([places.real, places.imag])
        unseen = ((xy >= limits[0]) & (xy <= limits[1])).all(axis=1) & ~_seen(grids, xy)
        return rows[unseen], xy[unseen]


def _places(xy: Floats) -> Complexes:
    return xy[:, 0] + 1j * xy[:, 1]


def _seen(grids: Grids | None, xy: Floats) -> Mask:
    return seen_area(grids, xy)[1] if grids and grids.occupancy.size else np.zeros(len(xy), bool)
