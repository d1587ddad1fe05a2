"""What the lidars of a drive have seen so far, which decides what a result is expected to hold."""

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.sim.raycast import Hits
from tree_perception.sim.truth import EDGE_M
from tree_perception.sim.world import ROCK, STEM


class Seen:
    """Counts returns on stems and rocks, and marks the square metres that have any."""

    def __init__(self, trail: Floats, reach_m: float, trees: int) -> None:
        self._first_cell = np.floor(trail.min(0) - reach_m - EDGE_M).astype(int)
        self._cells = np.zeros(np.ceil(trail.max(0) + reach_m + EDGE_M).astype(int) - self._first_cell, bool)
        self._on_rocks: list[Floats] = []
        self.stem_returns = np.zeros(trees, int)
        self.times_s: list[float] = []  # of the main lidar's sweeps

    def add(self, hits: Hits, returned: Mask, xy: Floats) -> None:
        """One sweep, with where each of its rays ended."""
        on_stem = returned & (hits.kinds == STEM) & (hits.owners >= 0)
        self.stem_returns += np.bincount(hits.owners[on_stem], minlength=len(self.stem_returns))
        self._cells[tuple((np.round(xy[returned]).astype(int) - self._first_cell).T)] = True
        self._on_rocks.append(xy[returned & (hits.kinds == ROCK)])

    def cells(self) -> Ints:
        """(n, 2) the whole metres nearest to any return."""
        return np.argwhere(self._cells) + self._first_cell

    def rock_returns(self, rocks: Floats) -> Ints:
        """How many returns each of (n, 4) centres and radii has had."""
        return cKDTree(np.vstack(self._on_rocks)).query_ball_point(rocks[:, :2], rocks[:, 3], return_length=True)
