"""What it costs to drive with the chassis' middle over each cell."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.records import FREE, OCCUPIED, Grids, Tree, tree_values
from tree_perception.settings.drive import MachineSettings

WORST = 98  # of a cell that can be driven. Nav2 reads 99 as a certain collision
_STUMP_SHARE = 0.25  # of `WORST`, for a stump under the machine
_ROOTS_M = 1.5  # beside the machine, within which it harms the roots and the bark of a tree
_ROUGH_M = 0.1  # steps below this are the ground's own roughness


def drive_cost(
    grids: Grids,
    trees: Sequence[Tree],
    heading_rad: float | None,
    machine: MachineSettings,
    no_go: Callable[[Floats], Mask] | None = None,
) -> NDArray[np.int8]:
    """The occupancy, with each free cell graded by the worst of its hazards.

    Slopes are split along and across `heading_rad`. Without that, all of a slope counts as a side slope.
    """
    width = max(round(machine.footprint_m / grids.cell_m), 1) | 1  # in cells
    bare_m = np.where(grids.occupancy == FREE, grids.elevation_m, np.nan)
    ground_m = _mean_around(bare_m, width)
    steps_m = ndimage.maximum_filter(np.nan_to_num(np.abs(bare_m - ground_m)), width)
    stumps = [tree for tree in trees if tree.state == "felled" or tree.advice == "cut"]
    staying = [tree for tree in trees if tree.state != "felled" and tree.advice != "cut"]
    shares = [
        _slope_shares(grids, ground_m, heading_rad, machine),
        (steps_m - _ROUGH_M) / max(machine.max_step_m - _ROUGH_M, _ROUGH_M),
        _STUMP_SHARE * (_distances_m(grids, stumps) < machine.footprint_m / 2),
        1 - (_distances_m(grids, staying) - machine.footprint_m / 2) / _ROOTS_M,
    ]
    graded = np.round(WORST * np.clip(np.max(shares, axis=0), 0, 1))
    cost = np.where(grids.occupancy == FREE, graded, grids.occupancy).astype(np.int8)
    if no_go:
        centres = grids.origin + (np.indices(cost.shape).reshape(2, -1).T[:, ::-1] + 0.5) * grids.cell_m
        cost[no_go(centres).reshape(cost.shape)] = OCCUPIED
    return cost


def _slope_shares(grids: Grids, ground_m: Floats, heading_rad: float | None, machine: MachineSettings) -> Floats:
    """The square of the share of its limit that the side slope or the slope along the way reaches."""
    steepness = np.tan(np.radians(np.nan_to_num(grids.slope_deg)))
    across, along = steepness, np.zeros_like(steepness)
    if heading_rad is not None and min(ground_m.shape) > 1:
        north, east = np.gradient(ground_m)
        turn_rad = np.nan_to_num(np.arctan2(north, east) - heading_rad, nan=math.pi / 2)
        across, along = steepness * np.abs(np.sin(turn_rad)), steepness * np.abs(np.cos(turn_rad))
    side_deg, along_deg = np.degrees(np.arctan([across, along]))
    return np.maximum(side_deg / machine.max_side_slope_deg, along_deg / machine.max_slope_deg) ** 2


def _mean_around(values: Floats, width: int) -> Floats:
    """Of those that are not NaN, in a square."""
    known = ndimage.uniform_filter(np.isfinite(values).astype(float), width)
    return ndimage.uniform_filter(np.nan_to_num(values).astype(float), width) / np.where(known > 1e-6, known, np.nan)


def _distances_m(grids: Grids, trees: Sequence[Tree]) -> Floats:
    """From each cell to the nearest of the trees that lie on the grid."""
    clear = np.ones(grids.occupancy.shape, bool)
    cells = ((tree_values(trees, "x", "y") - grids.origin) // grids.cell_m).astype(int)[:, ::-1]
    rows, columns = cells[((cells >= 0) & (cells < clear.shape)).all(axis=1)].T
    clear[rows, columns] = False
    return ndimage.distance_transform_edt(clear) * grids.cell_m if len(rows) else np.full(clear.shape, np.inf)
