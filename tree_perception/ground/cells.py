"""The lowest echo in each cell of a raster."""

import numpy as np

from tree_perception.arrays import Floats, Ints
from tree_perception.compiled import kernel

_MOST_CELLS = 50_000_000  # of the raster; a wider cloud gets larger cells
_BAND = 4  # rows that the output zigzags through together


def plan_bounds(points: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest x and y of the finite rows of `points` (n, 3)."""
    bounds = _bounds(np.require(points, np.float32, "CW"))
    return bounds[:2], bounds[2:]


def lowest_per_cell(points: Floats, cell_m: float, heights: Floats | None = None) -> Ints:
    """The index of each cell's lowest point, by `heights` or else by z, with neighbours next to each other.

    Cells are aligned with the origin, and points with a NaN are passed over.
    """
    points = np.require(points, np.float32, "CW")
    low, high = plan_bounds(points)
    if not (low <= high).all():
        return np.zeros(0, np.int64)
    while np.prod((high - low) / cell_m + 2 * _BAND) > _MOST_CELLS:
        cell_m *= 2
    low = (np.floor(low / cell_m) - 1e-6) * cell_m
    columns, rows = ((high - low) / cell_m).astype(int) + 2
    lowest = np.full((-(-rows // _BAND) * _BAND, columns), -1, np.int64)
    _lowest(points, np.require(points[:, 2] if heights is None else heights, np.float32, "CW"), low, cell_m, lowest)
    bands = lowest.reshape(-1, _BAND, columns).transpose(0, 2, 1).copy()
    bands[1::2] = bands[1::2, ::-1]
    return bands[bands >= 0]


@kernel
def _bounds(points: Floats) -> Floats:
    west, south, east, north = np.inf, np.inf, -np.inf, -np.inf
    for i in range(len(points)):
        x, y = np.float64(points[i, 0]), np.float64(points[i, 1])
        if abs(x) + abs(y) < np.inf:
            west, south, east, north = min(west, x), min(south, y), max(east, x), max(north, y)
    bounds = np.empty(4, np.float64)
    bounds[0], bounds[1], bounds[2], bounds[3] = west, south, east, north
    return bounds


@kernel
def _lowest(points: Floats, heights: Floats, low: Floats, cell_m: float, lowest: Ints) -> None:
    for i in range(len(points)):
        if abs(points[i, 0]) + abs(points[i, 1]) + abs(heights[i]) < np.inf:
            row, column = int((points[i, 1] - low[1]) / cell_m), int((points[i, 0] - low[0]) / cell_m)
            best = lowest[row, column]
            if best < 0 or heights[i] < heights[best]:
                lowest[row, column] = i
