"""What the rays have shown of each cell around the machine: where its solid surface is, and what stands on it."""

import math
from itertools import product

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel, step
from tree_perception.core.geometry.window import Window
from tree_perception.ground.planarized import Planarized
from tree_perception.ground.planes import lay_ground
from tree_perception.sensors.lidar.clusters import GRASS_M

CELL_M = 0.25
REACH_M = 20.0
LAYERS, LAYER_M = 4, 0.45  # the first lies under the highest step that the machine can take, the others above
SURFACE_M = 0.3  # above a cell's lowest return, within which returns belong to its surface

# A cell: z of the ground by odometry, of its lowest return, and of the lowest ray that went on; the mean z of its
# surface, and the returns on and above that; rays that water near it mirrored; the height of its highest return in the
# layers; and the rays that ended in and crossed each layer.
GROUND, FLOOR, CLEAR, SURFACE, ON_SURFACE, ABOVE, MIRRORED, TOP, ENDED = range(9)
CROSSED = ENDED + LAYERS
_BLANK = np.array([np.nan, np.inf, np.inf] + [0] * (5 + 2 * LAYERS), np.float32)
_FIELDS = len(_BLANK)
_TRACED_RAYS, _BITS = 9000, 32
_MIRROR_M = 1.5  # before a reflection's ray meets the ground, along which the water may lie
_SUNK_M = 0.2  # a return or a ray that is lower than the ground by this much lies beneath it
_LEAST_BENEATH = 2  # cells of seen ground that a reflection's ray passes beneath
_BEYOND_M = 4.0  # beyond the reach, which the window still covers
_MEMORY = 60.0  # rays in a layer
_ARRIVAL_RETURNS, _ARRIVAL_SHARE = 3, 0.15  # of one view in a layer, and over the rays that it lets pass
_EMPTY_SHARE = 0.02  # likewise, in a layer that was empty


class Terrain:
    """Evidence within `REACH_M` of the sensor, in odom."""

    def __init__(self, max_step_m: float) -> None:
        self.window, self._max_step_m = Window(2 * REACH_M + 18, CELL_M, _BLANK), max_step_m
        self._before_repeat: Window | None = None  # without the latest view, if that was nothing new
        self._tally = np.zeros((*self.window.cells.shape[:2], 2, LAYERS), np.uint16)  # one view's returns and rays

    def add(self, view: Planarized) -> None:
        """Add the returns and rays of a keyframe. Returns whose height is NaN count only as rays.

        Of the views that repeat earlier ones only the latest counts: it shows what has come, and outweighs nothing.
        """
        sweep, heights = view.sweep, view.heights
        if self._before_repeat is not None:
            self.window, self._before_repeat = self._before_repeat, None
        if not view.look.is_new:
            self._before_repeat, self.window = self.window, self.window.copy()
        self.window.follow(sweep.position)
        cells, origin = self.window.cells, self.window.from_corner(sweep.position)
        lay_ground(cells[..., GROUND], self.window.corner - view.corner, CELL_M, view.planes)
        stride = len(heights) // _TRACED_RAYS | 1
        _add_returns(cells, self._tally, origin, sweep.points, heights, self._max_step_m)
        _add_rays(cells, self._tally, origin, sweep.points, heights, stride, self._max_step_m)
        _take_tally(cells, self._tally, stride)

    def forget(self, places: Floats, radius_m: float) -> None:
        """Drop what was thought to stand around `places` (n, 2 or more). Ground that was seen there stays.

        The rays that passed beside it go too, so that its cells are free only once new rays have crossed them.
        """
        for window, place in product(filter(None, [self.window, self._before_repeat]), places):
            cells = window.around(place, radius_m + 1.5 * CELL_M)[0]
            cells[cells[..., TOP] > self._max_step_m, CROSSED:] = 0
            cells[..., TOP:CROSSED] = 0
            raised = ~(cells[..., FLOOR] - cells[..., GROUND] < self._max_step_m / 2)
            cells[raised, FLOOR], cells[raised, ON_SURFACE] = np.inf, 0


@step
def _layer(height: float | np.float32, max_step: float | np.float32) -> np.uint8:
    layers = np.float32(1) + np.float32(height - max_step) / np.float32(LAYER_M)
    return np.uint8(min(max(layers, np.float32(0)), np.float32(LAYERS - 1)))


@kernel
def _take_tally(cells: Floats, tally: NDArray[np.uint16], stride: int) -> None:
    """Move a view's counts into the cells, where the oldest fade. One ray in `stride` was traced."""
    words = tally.reshape(-1).view(np.uint64).reshape(tally.shape[:3])  # the four layers at once
    for i in range(cells.shape[0]):
        for j in range(cells.shape[1]):
            if not words[i, j, 0] | words[i, j, 1]:
                continue
            for layer in range(LAYERS):
                returns, passed = tally[i, j, 0, layer], tally[i, j, 1, layer]
                ended, crossed = cells[i, j, ENDED + layer], cells[i, j, CROSSED + layer]
                stops_rays = returns >= max(_ARRIVAL_RETURNS, _ARRIVAL_SHARE * passed * stride)
                if stops_rays and ended < _EMPTY_SHARE * crossed:
                    crossed = 0.0  # something has come, and the rays that crossed before it say nothing of it
                ended, crossed = ended + returns / stride, crossed + passed
                kept = _MEMORY / max(ended + crossed, _MEMORY)
                cells[i, j, ENDED + layer], cells[i, j, CROSSED + layer] = kept * ended, kept * crossed
            words[i, j, 0] = words[i, j, 1] = 0


@step
def _met_ground(cells: Floats, origin: Floats, points: Floats, n: int) -> float:
    """The level distance at which a reflection's ray met the ground; infinity if it passed beneath no seen ground."""
    if points[n, 2] >= 0:  # only a ray that falls meets water
        return np.inf
    length = math.sqrt(points[n, 0] ** 2 + points[n, 1] ** 2) + 1e-6
    dx, dy, dz = points[n, 0] / length, points[n, 1] / length, points[n, 2] / length
    met, beneath = np.inf, 0
    for k in range(1, int(min(length, REACH_M + _BEYOND_M) / CELL_M)):
        along = k * CELL_M
        i, j = np.uint32((origin[0] + dx * along) / CELL_M), np.uint32((origin[1] + dy * along) / CELL_M)
        z, ground, floor = origin[2] + dz * along, cells[i, j, GROUND], cells[i, j, FLOOR]
        met = min(met, along) if z < ground else np.inf
        beneath += abs(floor - ground) < _SUNK_M and z < min(floor, ground) - _SUNK_M
        if beneath == _LEAST_BENEATH:
            return met
    return np.inf


@step
def _add_surface(cells: Floats, i: np.uint32, j: np.uint32, z: float, height: float) -> None:
    """A return on the ground shows that those under it were reflections."""
    floor = cells[i, j, FLOOR]
    stray = abs(height) < SURFACE_M / 2 and z > floor + SURFACE_M
    if stray or z < floor - SURFACE_M / 2:  # the surface begins anew at this return
        cells[i, j, ABOVE] += cells[i, j, ON_SURFACE]
        cells[i, j, FLOOR], cells[i, j, ON_SURFACE] = z, 0
    cells[i, j, FLOOR] = min(cells[i, j, FLOOR], z)
    if z < cells[i, j, FLOOR] + SURFACE_M:
        cells[i, j, ON_SURFACE] += 1
        cells[i, j, SURFACE] += (z - cells[i, j, SURFACE]) / cells[i, j, ON_SURFACE]
    else:
        cells[i, j, ABOVE] += 1


@kernel
def _add_returns(
    cells: Floats, tally: NDArray[np.uint16], origin: Floats, points: Floats, heights: Floats, max_step: float
) -> None:
    """Those under the ground come last, when the others have shown where it is."""
    for low, high in ((-_SUNK_M, max_step + (LAYERS - 1) * LAYER_M), (-np.inf, -_SUNK_M)):
        for n in range(len(points)):
            if not (low <= heights[n] < high and points[n, 0] ** 2 + points[n, 1] ** 2 < REACH_M**2):
                continue
            if heights[n] < -_SUNK_M and _met_ground(cells, origin, points, n) < np.inf:
                continue
            i, j = np.uint32((points[n, 0] + origin[0]) / CELL_M), np.uint32((points[n, 1] + origin[1]) / CELL_M)
            if heights[n] >= min(max_step, GRASS_M):
                tally[i, j, 0, _layer(heights[n], max_step)] += 1
                cells[i, j, TOP] = max(cells[i, j, TOP], heights[n])
            _add_surface(cells, i, j, points[n, 2] + origin[2], heights[n])


@kernel
def _add_rays(
    cells: Floats, tally: NDArray[np.uint16], origin: Floats, points: Floats, heights: Floats, stride: int,
    max_step: float,
) -> None:  # fmt: skip
    """Follow each ray back from its end, one cell's length at a time."""
    top, flat, counts = max_step + (LAYERS - 1) * LAYER_M, cells.reshape(-1, _FIELDS), tally.reshape(-1, 2 * LAYERS)
    for n in range(0, len(points), stride):
        length = math.sqrt(points[n, 0] ** 2 + points[n, 1] ** 2) + 1e-6
        dx, dy, dz = points[n, 0] / length, points[n, 1] / length, points[n, 2] / length
        if length < REACH_M and heights[n] > top + 1:
            continue
        met = np.inf if heights[n] >= -_SUNK_M else _met_ground(cells, origin, points, n)
        along = min(min(length, met) - 1.5 * CELL_M, REACH_M)  # outside the cell of the return
        x, y = _fixed((origin[0] + dx * along) / CELL_M), _fixed((origin[1] + dy * along) / CELL_M)
        z, mirrored_steps = np.float32(origin[2] + dz * along), (along - met + _MIRROR_M) / CELL_M
        for k in range(math.ceil(along / CELL_M) - 1):
            cell = np.uint64((x >> _BITS) * len(cells) + (y >> _BITS))
            height = z - flat[cell, GROUND]
            if height > np.float32(top + 0.3):
                break
            if met < np.inf and k < mirrored_steps and height < max_step / 2:
                flat[cell, MIRRORED] += 1
            _cross(flat[cell], counts[cell], z, height, np.float32(max_step))
            x, y, z = x - _fixed(dx), y - _fixed(dy), z - np.float32(dz * CELL_M)


@step
def _fixed(cells: float) -> int:
    """In fixed point, with which a step along a ray needs no conversion to find its cell."""
    return int(cells * 2**_BITS)


@step
def _cross(cell: Floats, counts: NDArray[np.uint16], z: np.float32, height: np.float32, max_step: np.float32) -> None:
    """A ray that passes just over a bonnet or a hedge has not crossed it, and does not count in its top's layer."""
    cell[CLEAR] = min(cell[CLEAR], np.float32(np.inf) if height < np.float32(-_SUNK_M) else z)
    if (height >= min(max_step, np.float32(GRASS_M))) & (height < max_step + np.float32((LAYERS - 1) * LAYER_M)):
        layer = _layer(height, max_step)
        counts[LAYERS + layer] += not (max_step < cell[TOP] < height and _layer(cell[TOP], max_step) == layer)
