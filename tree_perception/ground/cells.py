"""The lowest return in each cell of a raster."""

from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel

Layers = tuple[float, float]  # m above a cell's lowest point, rising

_MOST_CELLS = 16_000_000  # of the raster; a wider cloud gets larger cells
_BAND = 4  # rows that the output zigzags through together


def plan_bounds(points: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest x and y of the finite rows of `points` (n, 3)."""
    bounds = _bounds(np.require(points, np.float32, ["C", "W"]))
    return bounds[:2], bounds[2:]


@dataclass(frozen=True)
class Floors:
    """One entry for each cell that holds a point, with neighbours next to each other."""

    lowest: Ints  # the index of its lowest point
    counts: Ints  # (n, 2) its points from there up to the first height, and from that up to the second


def cell_floors(points: Floats, cell_m: float, layers_m: Layers, heights: Floats | None = None) -> Floors:
    """The floor of each cell, by `heights` or else by z. Points with a NaN are passed over."""
    points = np.require(points, np.float32, ["C", "W"])
    low, high = plan_bounds(points)
    if not (low <= high).all():
        return Floors(np.zeros(0, np.int64), np.zeros((0, 2), np.int64))
    if np.prod((high - low) / cell_m) > _MOST_CELLS:
        points, cell_m = _closed_up(points, cell_m), 1.0
        low, high = plan_bounds(points)
    while np.prod((high - low) / cell_m + 2 * _BAND) > _MOST_CELLS:
        cell_m *= 2
    low = (np.floor(low / cell_m) - 1e-6) * cell_m
    columns, rows = ((high - low) / cell_m).astype(int) + 2
    cells = np.zeros((-(-rows // _BAND) * _BAND, columns, 3), np.int32)
    heights = np.require(points[:, 2] if heights is None else heights, np.float32, ["C", "W"])
    _fill_floors(points, heights, low, 1 / cell_m, np.array(layers_m, np.float64), cells)
    bands = cells.reshape(-1, _BAND, columns, 3).transpose(0, 2, 1, 3).copy()
    bands[1::2] = bands[1::2, ::-1]
    filled = bands[bands[..., 1] > 0]
    return Floors(filled[:, 0], filled[:, 1:])


def _closed_up(points: Floats, cell_m: float) -> Floats:
    """`points` with x and y counted in the columns and rows that hold any, so that a far stray costs one cell."""
    closed = points.copy()
    for axis in (0, 1):
        finite = np.isfinite(points[:, axis])
        closed[finite, axis] = np.unique(np.floor(points[finite, axis] / cell_m), return_inverse=True)[1] + 0.5
    return closed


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
def _fill_floors(points: Floats, heights: Floats, low: Floats, per_m: float, layers_m: Floats, cells: Ints) -> None:
    """Give each of `cells` its lowest point's index and its two counts. No loop has a branch that points decide."""
    (west, south), (first, second), columns, flat = low, layers_m, cells.shape[1], cells.reshape(-1, 3)
    floors, places = np.full(len(flat) + 1, np.inf, np.float32), np.empty(len(points), np.uint32)
    lowest, counts = np.empty(len(flat) + 1, np.int32), np.zeros((len(flat) + 1, 2), np.int32)
    for i in range(len(points)):  # the place after the last is for those with a NaN
        x, y = points[i, 0], points[i, 1]
        cell = np.floor((y - south) * per_m) * columns + np.floor((x - west) * per_m)
        places[i] = place = np.uint32(np.int32(cell if abs(x) + abs(y) + abs(heights[i]) < np.inf else len(flat)))
        lower = heights[i] < floors[place]
        floors[place], lowest[place] = min(floors[place], heights[i]), lowest[place] + lower * (i - lowest[place])
    for i in range(len(points)):
        rise = heights[i] - floors[places[i]]
        counts[places[i], np.uint8(rise > first)] += rise <= second
    for k in range(len(flat)):
        flat[k, 0], flat[k, 1], flat[k, 2] = lowest[k], counts[k, 0], counts[k, 1]
