"""Square cells over a survey, seen from above."""

from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.ground.cells import plan_bounds

_BLOCK = 2_000_000  # points at a time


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

    def highest(self, points: Floats, heights: Floats | None = None) -> Floats:
        """The greatest z in each cell, or the greatest of the points' `heights`; NaN where there is no point."""
        heights = points[:, 2] if heights is None else heights
        tops = np.full(self.shape[0] * self.shape[1] + 1, -np.inf, np.float32)
        for start in range(0, len(points), _BLOCK):
            block = slice(start, start + _BLOCK)
            np.maximum.at(tops, self.cells(points[block]), heights[block])
        return np.where(np.isinf(tops), np.float32("nan"), tops)[:-1].reshape(self.shape)
