"""Where the machine can drive: the terrain's evidence against the machine's limits."""

import math

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.compiled import kernel, step
from tree_perception.core.records import FREE, OCCUPIED, UNKNOWN, Grids
from tree_perception.mapping import terrain as cell
from tree_perception.mapping.solids import solid_cells, stopped_share
from tree_perception.mapping.terrain import CELL_M, Terrain
from tree_perception.settings.drive import MachineSettings

DOUBTFUL = 50  # seen, but neither clear nor solid. It overrules an older view, and is published as unknown.

_STEP_CELLS = 4  # within which a rise counts as a step
_LEAST_RETURNS = 3  # on a surface that blocks the way
# A stem of 10 cm fills two fifths of a cell's width, so ten rays miss it less than once in a hundred times.
_LEAST_CROSSING, _WELL_CROSSED = 10, 24
# Of a cell's rays, those that end there. A stem of 10 cm on a corner stops a fifth at most, and fewer if it leans.
_FRONT_SHARE, _BRUSH_SHARE, _TRACE_SHARE, _EDGE_SHARE = 0.5, 0.15, 0.08, 0.02
_CLEAR_SHARE = 0.05  # of the rays in any one layer above the highest step, that may end in a free cell
_LEAST_COVER = 0.2  # of a footprint that must be known for its slope


def judge_terrain(terrain: Terrain, machine: MachineSettings) -> Grids:
    """Occupancy, elevation and slope of the cells around the machine, in odom."""
    cells = terrain.window.cells
    floor = cells[..., cell.FLOOR]
    solid = (cells[..., cell.ON_SURFACE] > 0) & (cells[..., cell.CLEAR] > floor - cell.SURFACE_M / 2)
    elevation = np.where(solid, (floor + cells[..., cell.SURFACE]) / 2, np.float32(np.nan))
    bare = np.where(elevation - cells[..., cell.GROUND] < machine.max_step_m, elevation, np.float32(np.nan))
    reach = max(round(machine.footprint_m / 2 / CELL_M), 1)
    gradients = _gradients(bare, reach)
    slope_deg = np.degrees(np.arctan(np.hypot(gradients[..., 0], gradients[..., 1])))
    occupancy = _occupancy(cells, solid_cells(cells), elevation, gradients, reach, machine.max_step_m)
    occupancy[(slope_deg > machine.max_slope_deg) & (occupancy != UNKNOWN)] = OCCUPIED
    slope_deg[occupancy == UNKNOWN] = np.nan
    x, y = terrain.window.corner.tolist()
    return Grids((x, y), CELL_M, occupancy.T.copy(), elevation.T.copy(), slope_deg.T.copy())


@kernel
def _gradients(elevation: Floats, reach: int) -> Floats:
    """The gradient of the least-squares plane through the known cells within `reach` of each, from summed areas."""
    rows, columns = elevation.shape
    sums, line = np.zeros((rows + 1, columns + 1, 9)), np.zeros(9)
    for i in range(rows):
        line[:] = 0.0
        for j in range(columns):
            x, y, z = float(i), float(j), np.float64(elevation[i, j])
            terms = (1.0, x, y, z, x * x, x * y, y * y, x * z, y * z)
            for k in range(9):
                line[k] += 0.0 if math.isnan(z) else terms[k]
                sums[i + 1, j + 1, k] = sums[i, j + 1, k] + line[k]
    gradients = np.full((rows, columns, 2), np.nan, np.float32)
    for i in range(rows):
        for j in range(columns):
            a, b, c, d = max(i - reach, 0), min(i + reach + 1, rows), max(j - reach, 0), min(j + reach + 1, columns)
            for k in range(9):
                line[k] = sums[b, d, k] - sums[a, d, k] - sums[b, c, k] + sums[a, c, k]
            n, x, y, z = line[0], line[1], line[2], line[3]
            xx, xy, yy = line[4] - x * x / n, line[5] - x * y / n, line[6] - y * y / n
            xz, yz, spread = line[7] - x * z / n, line[8] - y * z / n, xx * yy - xy * xy
            if n >= _LEAST_COVER * (2 * reach + 1) ** 2 and spread > (0.15 * n * reach**2) ** 2:
                gradients[i, j, 0] = (xz * yy - yz * xy) / spread / CELL_M
                gradients[i, j, 1] = (yz * xx - xz * xy) / spread / CELL_M
    return gradients


@step
def _general_slope(cells: Floats, gradients: Floats, reach: int, i: int, j: int) -> tuple[float, float]:
    """The gradient around a cell. A step makes that steeper itself, so a footprint downhill counts if it is gentler."""
    x, y, last = np.float64(gradients[i, j, 0]), np.float64(gradients[i, j, 1]), len(cells) - 1
    if math.isnan(x):
        x = (cells[min(i + reach, last), j, cell.GROUND] - cells[max(i - reach, 0), j, cell.GROUND]) / (
            2 * reach * CELL_M
        )
        y = (cells[i, min(j + reach, last), cell.GROUND] - cells[i, max(j - reach, 0), cell.GROUND]) / (
            2 * reach * CELL_M
        )
    steepness = math.hypot(x, y)
    if not steepness > 0:
        return 0.0, 0.0
    a, b = (
        min(max(round(i - (reach + 2) * x / steepness), 0), last),
        min(max(round(j - (reach + 2) * y / steepness), 0), last),
    )
    if math.hypot(gradients[a, b, 0], gradients[a, b, 1]) < steepness:
        return np.float64(gradients[a, b, 0]), np.float64(gradients[a, b, 1])
    return x, y


@step
def _rise(cells: Floats, gradient: tuple[float, float], i: int, j: int) -> float:
    """How far a cell's surface stands above the lowest of its neighbours, beyond what the general slope explains."""
    lowest = np.inf
    for a in range(max(i - _STEP_CELLS, 0), min(i + _STEP_CELLS + 1, cells.shape[0])):
        for b in range(max(j - _STEP_CELLS, 0), min(j + _STEP_CELLS + 1, cells.shape[1])):
            z = min(cells[a, b, cell.FLOOR], cells[a, b, cell.CLEAR])
            if cells[a, b, cell.ON_SURFACE] != 1:  # a lone return may be a reflection from under the ground
                slope = CELL_M * (gradient[0] * (a - i) + gradient[1] * (b - j))
                lowest = min(lowest, z - min(slope, 0.0))
    return cells[i, j, cell.SURFACE] - lowest


@step
def _rays(cells: Floats, i: int, j: int) -> tuple[float, float]:
    """The share of rays that end in a cell's layers, and how many cross them."""
    ended = crossed = 0.0
    for layer in range(cell.LAYERS):
        ended, crossed = ended + cells[i, j, cell.ENDED + layer], crossed + cells[i, j, cell.CROSSED + layer]
    return ended / (ended + crossed + 2), crossed


@step
def _may_hide_stem(cells: Floats, solid: Mask, i: int, j: int) -> bool:
    """Many rays end in the cell or next to it. A stem on a corner stops most in one cell, and few in the others.

    Its far side stops none at all, and can lie in any cell next to its front. So can the edge of anything solid.
    """
    own, crossed = _rays(cells, i, j)
    most = own
    for a in range(max(i - 1, 0), min(i + 2, cells.shape[0])):
        for b in range(max(j - 1, 0), min(j + 2, cells.shape[1])):
            most = max(most, 1.0 if solid[a, b] else _rays(cells, a, b)[0])
    if crossed < _WELL_CROSSED:
        return most >= _TRACE_SHARE
    return most >= _FRONT_SHARE or (most >= _BRUSH_SHARE and own >= _EDGE_SHARE)


@step
def _has_ground(cells: Floats, i: int, j: int, max_step: float) -> bool:
    """Whether a return, or the mirror of a puddle, shows that the cell is no hole."""
    return cells[i, j, cell.FLOOR] < cells[i, j, cell.GROUND] + max_step or cells[i, j, cell.MIRRORED] > 0


@step
def _is_bridged(cells: Floats, i: int, j: int, max_step: float) -> bool:
    """Whether a low ray has passed over a cell, and any hole in it is too narrow for a wheel.

    Rays pass over a ditch just as they do over flat ground. Only the returns around tell the two apart, so the cell
    must be in no square of four that are all without ground.
    """
    if not cells[i, j, cell.CLEAR] < cells[i, j, cell.GROUND] + max_step / 2:
        return False
    if _has_ground(cells, i, j, max_step):
        return True
    for a, b in ((i - 1, j - 1), (i - 1, j + 1), (i + 1, j - 1), (i + 1, j + 1)):
        beside = _has_ground(cells, a, j, max_step) or _has_ground(cells, i, b, max_step)
        if not (beside or _has_ground(cells, a, b, max_step)):
            return False
    return True


@kernel
def _occupancy(
    cells: Floats, solid: Mask, elevation: Floats, gradients: Floats, reach: int, max_step: float
) -> NDArray[np.int8]:
    occupancy = np.full(elevation.shape, UNKNOWN, np.int8)
    for i in range(1, cells.shape[0] - 1):
        for j in range(1, cells.shape[1] - 1):
            surface, returns = not math.isnan(elevation[i, j]), cells[i, j, cell.ON_SURFACE]
            if solid[i, j]:
                occupancy[i, j] = OCCUPIED
            elif surface and _rise(cells, _general_slope(cells, gradients, reach, i, j), i, j) > max_step:
                # The returns of brush spread upwards; those of a rock lie on its top.
                firm = returns >= _LEAST_RETURNS and returns > 2 * cells[i, j, cell.ABOVE]
                occupancy[i, j] = OCCUPIED if firm else DOUBTFUL
            elif surface or _is_bridged(cells, i, j, max_step):
                if stopped_share(cells, i, j) >= _CLEAR_SHARE or _may_hide_stem(cells, solid, i, j):
                    occupancy[i, j] = DOUBTFUL
                elif _rays(cells, i, j)[1] >= _LEAST_CROSSING:  # a return from the ground says nothing of the air above
                    occupancy[i, j] = FREE
    return occupancy
