"""The map's grids, laid together from the patches that the machine left along its way."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.poses import apply
from tree_perception.core.records import OCCUPIED, UNKNOWN, Grids
from tree_perception.mapping.occupancy import DOUBTFUL
from tree_perception.mapping.terrain import CELL_M

_MOST_CELLS = 60_000_000  # beyond this the cells of a whole map are made larger
_BLOCK_M, _BLOCK_COVER = 2.0, 0.25


@dataclass(frozen=True)
class Patch:
    """Grids in a frame of their own."""

    grids: Grids
    map_from_patch: Floats
    height_m: float  # a typical elevation in that frame

    @cached_property
    def bounds(self) -> Floats:
        """The least and the greatest x and y (2, 2) in the map frame."""
        rows, columns = self.grids.occupancy.shape
        corners = np.array([[0, 0], [columns, 0], [0, rows], [columns, rows]]) * self.grids.cell_m + self.grids.origin
        corners = apply(self.map_from_patch, np.column_stack([corners, np.full(4, self.height_m)]))[:, :2]
        return np.array([corners.min(axis=0), corners.max(axis=0)])


def trimmed(grids: Grids) -> Grids | None:
    """`grids` without their unknown margins; None if that is all."""
    known = grids.occupancy != UNKNOWN
    rows, columns = np.flatnonzero(known.any(axis=1)), np.flatnonzero(known.any(axis=0))
    if not len(rows):
        return None
    part = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    origin = (grids.origin[0] + int(columns[0]) * grids.cell_m, grids.origin[1] + int(rows[0]) * grids.cell_m)
    occupancy, elevation, slope = grids.occupancy[part], grids.elevation_m[part], grids.slope_deg[part]
    return replace(
        grids, origin=origin, occupancy=occupancy.copy(), elevation_m=elevation.copy(), slope_deg=slope.copy()
    )


def mosaic(patches: list[Patch], stems: Floats, limits: Floats | None = None) -> Grids | None:
    """The patches in the map frame, later ones on top, within `limits` (2, 2). `stems` (n, 3) are x, y and radius."""
    bounds = np.array([patch.bounds for patch in patches]).reshape(-1, 2, 2)
    if limits is not None:
        bounds = np.clip(bounds, limits[0], limits[1])
    inside = np.flatnonzero((bounds[:, 1] > bounds[:, 0]).all(axis=1))
    if not len(inside):
        return None
    low, high = bounds[inside, 0].min(axis=0), bounds[inside, 1].max(axis=0)
    cell_m = CELL_M * math.ceil(math.sqrt(np.prod(high - low) / _MOST_CELLS) / CELL_M)
    low = np.floor(low / cell_m) * cell_m
    columns, rows = np.ceil((high - low) / cell_m).astype(int).tolist()
    occupancy = np.full((rows, columns), UNKNOWN, np.int8)
    elevation, slope = (np.full((rows, columns), np.nan, np.float32) for _ in range(2))
    for k in inside:
        patch, box = patches[k], np.ceil((bounds[k] - low) / cell_m - 0.5).astype(np.int64)
        grids, scale = patch.grids, cell_m / patch.grids.cell_m
        to_map = patch.map_from_patch.copy()
        to_map[:3, 3] = apply(to_map, np.array([*grids.origin, patch.height_m])) - [*(low + cell_m / 2), 0]
        to_patch = np.linalg.inv(to_map[:2, :2])
        lookup = np.column_stack([to_patch * scale, -to_patch @ to_map[:2, 3] / grids.cell_m])
        lift = np.append(to_map[2, :2] * grids.cell_m, to_map[2, 3] - patch.height_m)
        _paste(occupancy, elevation, slope, box, lookup, lift, grids.occupancy, grids.elevation_m, grids.slope_deg)
    occupancy[occupancy == DOUBTFUL] = UNKNOWN
    _stamp(occupancy, (stems - [*low, 0]) / cell_m)
    return Grids((float(low[0]), float(low[1])), cell_m, occupancy, elevation, slope)


def seen_area(grids: Grids, xy: Floats) -> tuple[float, Mask]:
    """The area whose ground was seen, in m2, and which of the places `xy` (n, 2) lie in it.

    It is counted in blocks, since the ground between a lidar's rings and in a stem's shadow has no return.
    """
    side = max(round(_BLOCK_M / grids.cell_m), 1)
    known = np.isfinite(grids.elevation_m)
    known = np.pad(known, [(0, -length % side) for length in known.shape])
    blocks = known.reshape(len(known) // side, side, -1, side).sum(axis=(1, 3)) >= _BLOCK_COVER * side**2
    column, row = np.floor((xy - grids.origin) / (side * grids.cell_m)).astype(int).T
    inside = (row >= 0) & (row < blocks.shape[0]) & (column >= 0) & (column < blocks.shape[1])
    return float(blocks.sum() * (side * grids.cell_m) ** 2), inside & blocks[row * inside, column * inside]


@kernel
def _paste(
    occupancy: NDArray[np.int8], elevation: Floats, slope: Floats, box: NDArray[np.int64], lookup: Floats, lift: Floats,
    their_occupancy: NDArray[np.int8], their_elevation: Floats, their_slope: Floats,
) -> None:  # fmt: skip
    """`lookup` takes a column and row to the patch's, and `lift` those to what is added to its elevation."""
    for row in range(max(box[0, 1], 0), min(box[1, 1], occupancy.shape[0])):
        for column in range(max(box[0, 0], 0), min(box[1, 0], occupancy.shape[1])):
            x = lookup[0, 0] * column + lookup[0, 1] * row + lookup[0, 2]
            y = lookup[1, 0] * column + lookup[1, 1] * row + lookup[1, 2]
            if not (0 <= x < their_occupancy.shape[1] and 0 <= y < their_occupancy.shape[0]):
                continue
            i, j = int(y), int(x)
            if their_occupancy[i, j] != UNKNOWN:
                occupancy[row, column] = their_occupancy[i, j]
            if not math.isnan(their_elevation[i, j]):
                elevation[row, column] = their_elevation[i, j] + lift[0] * x + lift[1] * y + lift[2]
            if not math.isnan(their_slope[i, j]):
                slope[row, column] = their_slope[i, j]


@kernel
def _stamp(occupancy: NDArray[np.int8], discs: Floats) -> None:
    """Occupy each cell that a disc, given in cells, reaches into."""
    for k in range(len(discs)):
        x, y, radius = discs[k, 0], discs[k, 1], discs[k, 2]
        for row in range(max(int(y - radius), 0), min(int(y + radius) + 1, occupancy.shape[0])):
            for column in range(max(int(x - radius), 0), min(int(x + radius) + 1, occupancy.shape[1])):
                if max(abs(column + 0.5 - x) - 0.5, 0) ** 2 + max(abs(row + 0.5 - y) - 0.5, 0) ** 2 <= radius * radius:
                    occupancy[row, column] = OCCUPIED
