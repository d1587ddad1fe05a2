"""The terrain and the canopy of a survey as rasters, made tile by tile."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.blocks import sampled
from tree_perception.core.records import UNKNOWN, Grids
from tree_perception.ground.tin import Tin
from tree_perception.survey.lattice import Lattice
from tree_perception.survey.tiles import Tile

LEAST_RETURNS = 2.0  # in a cell, on average
MOST_CELLS = 16_000_000
SAMPLES, STRAY_PERCENT = 50_000, 0.1
LEAST_MARGIN_M, MARGIN_SHARE = 30.0, 0.25  # around all but the stray points


@dataclass(frozen=True)
class Patch:
    """One tile's part of a raster."""

    lattice: Lattice
    values: Floats  # float32, in the lattice's shape; NaN where unknown


@dataclass(frozen=True)
class RasterPlan:
    """What the rasters of all tiles share."""

    window: Tile  # a stray return far off must not make a raster vast
    cell_m: float

    @classmethod
    def of(cls, points: Floats, density_per_m2: float, cell_m: float) -> "RasterPlan":
        """For a survey of these `points`. The cell is doubled until it holds returns, and the raster fits in memory."""
        low, high = np.percentile(sampled(points, SAMPLES)[:, :2], (STRAY_PERCENT, 100 - STRAY_PERCENT), axis=0)
        while 0 < density_per_m2 * cell_m**2 < LEAST_RETURNS or np.prod((high - low) / cell_m) > MOST_CELLS:
            cell_m *= 2
        margin_m = max(LEAST_MARGIN_M, MARGIN_SHARE * float((high - low).max()))
        return cls(Tile((low[0], low[1]), (high[0], high[1])).grown(margin_m), cell_m)

    def area(self, scanned: Floats, wanted: Callable[[Floats], Mask]) -> "RasterArea | None":
        """The cells around the places that were `scanned` (n, 2), if there are any. Only the `wanted` get a value."""
        scanned = scanned[self.window.holds(scanned)]
        if not len(scanned):
            return None
        reach_m = 0.499  # from the centre of a scanned square metre to its edge
        corners = np.array([scanned.min(axis=0) - reach_m, scanned.max(axis=0) + reach_m])
        lattice = Lattice.over(corners, self.cell_m)
        return RasterArea(lattice, wanted(lattice.centres()).reshape(lattice.shape))


@dataclass(frozen=True)
class RasterArea:
    """The cells of one tile and its buffer, and those of them that it gives values to."""

    lattice: Lattice
    wanted: Mask

    def terrain(self, ground: Tin) -> Patch:
        """The ground's z at the centre of each cell."""
        return self._patch(ground.heights(self.lattice.centres()).reshape(self.lattice.shape))

    def canopy(self, points: Floats, heights_m: Floats, ground_layer_m: float = 0.0) -> Patch:
        """The highest of the returns above the ground in each cell.

        A cell without one is a pit in a crown if most of its neighbours have one, and gets their median.
        """
        highest = self.lattice.highest(points, heights_m)
        highest = np.where(highest >= ground_layer_m, highest, 0)
        return self._patch(np.where(highest > 0, highest, ndimage.median_filter(highest, 3)))

    def _patch(self, values: Floats) -> Patch:
        return Patch(self.lattice, np.where(self.wanted, values, np.nan).astype(np.float32))


def terrain_grids(patches: Sequence[Patch], origin: Floats) -> Grids:
    """The tiles' terrain as one raster with its slope, in the coordinates of a survey with this `origin` (3,)."""
    whole = _joined(patches)
    slope_deg = np.full(whole.lattice.shape, np.nan, np.float32)
    if min(whole.lattice.shape) > 1:
        slope_deg = np.degrees(np.arctan(np.hypot(*np.gradient(whole.values, whole.lattice.cell_m))))
        slope_deg[np.isnan(whole.values)] = np.nan
    return _grids(whole.lattice, whole.values + np.float32(origin[2]), slope_deg, origin)


def canopy_grids(patches: Sequence[Patch], origin: Floats) -> Grids:
    """Likewise their canopy, which has no slope."""
    whole = _joined(patches)
    return _grids(whole.lattice, whole.values, np.broadcast_to(np.float32("nan"), whole.lattice.shape), origin)


def _grids(lattice: Lattice, values: Floats, slope_deg: Floats, origin: Floats) -> Grids:
    x, y = (lattice.low + origin[:2]).tolist()
    return Grids((x, y), lattice.cell_m, np.broadcast_to(np.int8(UNKNOWN), lattice.shape), values, slope_deg)


def _joined(patches: Sequence[Patch]) -> Patch:
    cell_m = patches[0].lattice.cell_m
    low = np.min([patch.lattice.low for patch in patches], axis=0)
    starts = np.array([np.rint((patch.lattice.low - low) / cell_m)[::-1] for patch in patches], int)
    ends = starts + [patch.lattice.shape for patch in patches]
    values = np.full(ends.max(axis=0), np.nan, np.float32)
    for patch, start, end in zip(patches, starts, ends, strict=True):
        np.copyto(values[start[0] : end[0], start[1] : end[1]], patch.values, where=np.isfinite(patch.values))
    return Patch(Lattice(low, cell_m, (len(values), values.shape[1])), values)
