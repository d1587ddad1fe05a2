"""Level rasters over a survey: the canopy, and where each survey looked."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.records import UNKNOWN, Cloud, Grids
from tree_perception.ground.cells import plan_bounds

LOW_M = 0.5  # returns below this count as ground

_BLOCK = 2_000_000  # points at a time
_CANOPY_CELL_M, _CANOPY_SPACINGS, _MOST_CELLS = 0.5, 3.0, 4_000_000
_COVERAGE_CELL_M = 1.0
_GAP_SPACINGS, _WIDEST_GAP_M = 5.0, 12.0  # between ground returns this far apart, a hole is no gap in coverage


@dataclass(frozen=True)
class Lattice:
    """Square cells, indexed [row, column], with their edges on multiples of `cell_m`."""

    low: Floats  # (2,) m
    cell_m: float
    shape: tuple[int, int]

    @classmethod
    def over(cls, points: Floats, cell_m: float) -> "Lattice":
        low, high = (np.floor(bound / cell_m) for bound in plan_bounds(points))
        columns, rows = (high - low + 1).astype(int).tolist()
        return cls(low * cell_m, cell_m, (rows, columns))

    def cells(self, points: Floats) -> Ints:
        """The flat index of each point's cell; -1 outside."""
        columns, rows = (np.floor((points[:, k] - self.low[k].item()) / self.cell_m).astype(np.int64) for k in (0, 1))
        inside = (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
        return np.where(inside, rows * self.shape[1] + columns, -1)

    def centres(self) -> Floats:
        """(rows * columns, 2) in the order of the flat indices."""
        return self.low + (np.indices(self.shape).reshape(2, -1).T[:, ::-1] + 0.5) * self.cell_m

    def highest(self, points: Floats) -> Floats:
        """The greatest z in each cell; NaN where there is no point."""
        tops = np.full(self.shape[0] * self.shape[1] + 1, -np.inf, np.float32)
        for block in np.array_split(points, len(points) // _BLOCK + 1):
            np.maximum.at(tops, self.cells(block), block[:, 2])
        return np.where(np.isinf(tops), np.float32("nan"), tops)[:-1].reshape(self.shape)


def canopies(before: Cloud, after: Cloud, spacing_m: float) -> tuple[Grids, Grids]:
    """The canopy heights of two planarized clouds, on one lattice in the survey's own coordinates."""
    cell_m = _CANOPY_CELL_M
    while cell_m < _CANOPY_SPACINGS * spacing_m or np.prod(Lattice.over(before.points, cell_m).shape) > _MOST_CELLS:
        cell_m *= 2
    lattice = Lattice.over(before.points, cell_m)
    x, y = (lattice.low + before.origin[:2]).tolist()
    unknown, no_slope = np.full(lattice.shape, UNKNOWN, np.int8), np.full(lattice.shape, np.nan, np.float32)
    earlier, later = (np.maximum(lattice.highest(cloud.points), 0) for cloud in (before, after))
    return Grids((x, y), cell_m, unknown, earlier, no_slope), Grids((x, y), cell_m, unknown, later, no_slope)


class Coverage:
    """Where the later survey looked at what the earlier one saw. Both are planarized."""

    def __init__(self, before: Floats, after: Floats, gap_m: float) -> None:
        self.lattice = Lattice.over(before, _COVERAGE_CELL_M)
        earlier, later = (np.isfinite(self.lattice.highest(points)) for points in (before, after))
        # Under a felled tree only ground is left to return, so its spacing says how large a hole may be.
        on_ground = np.isfinite(self.lattice.highest(after[after[:, 2] < LOW_M])).sum()
        spacing_m = _COVERAGE_CELL_M * np.sqrt((later.sum() - on_ground) / max(on_ground, 1))
        width = round(max(gap_m, min(_GAP_SPACINGS * spacing_m, _WIDEST_GAP_M)) / _COVERAGE_CELL_M) | 1
        earlier, later = (_closed(seen, width) for seen in (earlier, later))
        self.judged: Mask = (earlier & later).ravel()
        self.blind: Mask = (earlier & ~later).ravel()
        self.centres = self.lattice.centres()

    def covers(self, points: Floats) -> Mask:
        """Which points lie where both surveys looked."""
        return np.append(self.judged, False)[self.lattice.cells(points)]

    def blind_share(self, xy: Floats, radius_m: float) -> float:
        """The share of a disc that only the earlier survey saw."""
        disc = np.hypot(*(self.centres - xy).T) <= radius_m
        return float(self.blind[disc].sum() / max((self.blind | self.judged)[disc].sum(), 1))


def _closed(seen: Mask, width: int) -> Mask:
    """`seen` with every hole filled that a square of `width` cells does not fit into."""
    grown = ndimage.maximum_filter(np.pad(seen, width), width)
    return ndimage.minimum_filter(grown, width)[width:-width, width:-width]
