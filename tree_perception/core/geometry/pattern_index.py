"""A pattern of stems, with the tables that a search needs. Each is built once, so a kept pattern is quick to search."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Complexes, Floats, Ints

_LEAST_CELL_M = 0.7
_LENGTH_STEP_M = 0.05
_SPARE_LENGTH = 1.1  # so that the next search, with slightly longer baselines, finds its pairs listed
_ROW_SYMMETRIES = np.array([2, 4, 6])  # of rows, squares and triangles
_ROW_SAMPLE, _ROW_LOG_ODDS = 200, 4.5

Bits = NDArray[np.uint8]


@dataclass(frozen=True)
class Grid:
    """The stems within reach of any place. Both tables wrap round, so a long, thin map needs few cells."""

    cell_m: float
    starts: Ints  # (side, side, 2) each cell's span of `members`
    members: Ints
    near: Bits  # (side, side / 8) a bit for each square as wide as the reach: whether a stem may be within reach


class Pattern:
    """Stems about an origin. Those without a place are left out, and `ids` gives the others' original rows."""

    def __init__(self, xy: Floats, diameters_m: Floats | None = None, origin: Floats | None = None) -> None:
        xy = np.asarray(xy, np.float64).reshape(-1, 2)
        self.ids: Ints = np.flatnonzero(np.isfinite(xy).all(axis=1))
        self.origin: Floats = xy[self.ids].sum(axis=0) / max(len(self.ids), 1) if origin is None else origin
        self.xy: Floats = xy[self.ids] - self.origin
        diameters_m = np.full(len(xy), np.nan) if diameters_m is None else np.asarray(diameters_m, np.float64)
        self.diameters_m: Floats = diameters_m[self.ids]  # NaN where unknown
        self._grids: dict[float, Grid] = {}
        self._pairs: tuple[float, Ints, NDArray[Any]] = (-1.0, np.zeros((0, 2), np.int64), np.zeros(0))

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def places(self) -> Complexes:
        return self.xy[:, 0] + 1j * self.xy[:, 1]

    @cached_property
    def rows(self) -> Floats:
        """(n, 3): x, y and diameter."""
        return np.column_stack([self.xy, self.diameters_m])

    @cached_property
    def tree(self) -> cKDTree:
        return cKDTree(self.xy, balanced_tree=False)

    @cached_property
    def in_rows(self) -> bool:
        """Whether the ways from stems to their nearest neighbours keep to a few directions (Rayleigh's test)."""
        sample = np.arange(0, len(self), len(self) // _ROW_SAMPLE + 1)
        ends = np.unique(np.sort(self.tree.query(self.xy[sample], 2)[1], axis=1), axis=0)
        directions = np.angle(self.places[ends[:, 0]] - self.places[ends[:, 1]])
        resultants = abs(np.exp(1j * _ROW_SYMMETRIES[:, None] * directions).sum(axis=1))
        return bool(resultants.max() ** 2 / len(ends) > _ROW_LOG_ODDS)

    def part(self, which: Ints, origin: Floats | None = None) -> "Pattern":
        """Some of the stems, with the `ids` that they have here."""
        part = Pattern(self.xy[which] + self.origin, self.diameters_m[which], origin)
        part.ids = self.ids[which]
        return part

    def grid(self, reach_m: float) -> Grid:
        if reach_m not in self._grids:
            cell_m = max(2 * reach_m, _LEAST_CELL_M)
            self._grids[reach_m] = Grid(cell_m, *_members(self.xy, cell_m, reach_m), _near_bits(self.xy, reach_m))
        return self._grids[reach_m]

    def pairs(self, lengths_m: Floats, tolerance_m: float) -> tuple[Ints, Ints]:
        """Pairs of stems by rising length, and the span of those that may suit each of `lengths_m`."""
        listed_m, pairs, steps = self._pairs
        if (needed_m := lengths_m.max(initial=0) + tolerance_m) > listed_m:
            listed_m = _SPARE_LENGTH * needed_m
            pairs = self.tree.query_pairs(listed_m, output_type="ndarray")
            steps = (abs(self.places[pairs[:, 0]] - self.places[pairs[:, 1]]) / _LENGTH_STEP_M).astype(np.uint16)
            order = np.argsort(steps, kind="stable")  # neighbours stay together, which suits the processor's cache
            self._pairs = _, pairs, steps = listed_m, pairs[order], steps[order]
        limits = np.maximum(lengths_m[:, None] + (-tolerance_m, tolerance_m + _LENGTH_STEP_M), 0) / _LENGTH_STEP_M
        return pairs, steps.searchsorted(limits.astype(np.uint16))


def _side(cells: int) -> int:
    """A power of two whose square is at least `cells`."""
    return 1 << int(np.log2(cells) / 2 + 1)


def _members(xy: Floats, cell_m: float, reach_m: float) -> tuple[Ints, Ints]:
    side = _side(32 * len(xy))
    low, high = (np.floor((xy + offset) / cell_m).astype(np.int64) % side for offset in (-reach_m, reach_m))
    wide, tall = (low != high).T
    cells = np.stack([rows[:, 1] * side + columns[:, 0] for rows in (low, high) for columns in (low, high)])
    distinct = np.stack([np.ones_like(wide), wide, tall, wide & tall])
    order = np.argsort(cells[distinct])
    used, first, counts = np.unique(cells[distinct][order], return_index=True, return_counts=True)
    starts = np.zeros((side * side, 2), np.int32)
    starts[used] = np.column_stack([first, first + counts])
    return starts.reshape(side, side, 2), np.nonzero(distinct)[1][order]


def _near_bits(xy: Floats, reach_m: float) -> Bits:
    side = _side(160 * len(xy))
    columns, rows = np.floor(xy / reach_m).astype(np.int64).T
    around = np.arange(-1, 2)
    near = np.zeros((side, side), bool)
    near[(rows[:, None, None] + around[:, None]) % side, (columns[:, None, None] + around) % side] = True
    return np.packbits(near, axis=1, bitorder="little")
