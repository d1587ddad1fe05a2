"""A square raster that follows the machine."""

import copy

import numpy as np

from tree_perception.core.arrays import Floats

_SLACK_M = 3.0  # that the machine may stray from the middle before the raster moves


class Window:
    """`cells[i, j]` covers the square `cell_m * (i, j)` from `corner`. What scrolls out is forgotten."""

    def __init__(self, side_m: float, cell_m: float, blank: Floats) -> None:
        self.cell_m, self._blank = cell_m, blank
        side = round(side_m / cell_m)
        self.cells = np.tile(blank, (side, side, 1))
        self._first = np.full(2, -(side // 2))

    @property
    def corner(self) -> Floats:
        """The least x and y that the raster covers."""
        return self._first * self.cell_m

    def copy(self) -> "Window":
        """One with cells of its own."""
        window = copy.copy(self)
        window.cells = self.cells.copy()
        return window

    def from_corner(self, position: Floats) -> Floats:
        """`position` (3,) with x and y measured from the corner."""
        (x, y, z), (i, j) = position.tolist(), self._first.tolist()
        return np.array([x - i * self.cell_m, y - j * self.cell_m, z])

    def follow(self, position: Floats) -> None:
        """Keep `position` near the middle."""
        side = len(self.cells)
        i, j = (np.round(position[:2] / self.cell_m).astype(int) - side // 2 - self._first).tolist()
        if max(abs(i), abs(j)) * self.cell_m < _SLACK_M:
            return
        flat, shift = self.cells.reshape(-1), (i * side + j) * len(self._blank)
        if max(abs(i), abs(j)) < side:  # along one axis, NumPy moves them in place
            flat[max(-shift, 0) : len(flat) - max(shift, 0)] = flat[max(shift, 0) : len(flat) - max(-shift, 0)]
        self.cells[_entered(i)] = self.cells[:, _entered(j)] = self._blank
        self._first = self._first + np.array([i, j])

    def around(self, position: Floats, radius_m: float) -> tuple[Floats, Floats]:
        """A view of the cells in a square around `position`, and its corner."""
        middle, reach = ((position[:2] - self.corner) / self.cell_m).astype(int), round(radius_m / self.cell_m)
        low, high = np.maximum(middle - reach, 0), np.maximum(middle + reach, 0)
        return self.cells[low[0] : high[0], low[1] : high[1]], self.corner + low * self.cell_m


def _entered(steps: int) -> slice:
    """The rows, or columns, that are new after a move by so many."""
    return slice(-steps, None) if steps > 0 else slice(-steps)
