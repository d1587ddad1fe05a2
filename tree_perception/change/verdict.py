"""Whether a tree made of changed points has really gone.

Wind, growth and a broken top change part of a tree, and a sparser scanner misses its stem: what is left must decide.
"""

from typing import Literal

import numpy as np

from tree_perception.arrays import Floats, Ints, Mask
from tree_perception.change.axis import STEM_REACH_M, Axis, Columns
from tree_perception.change.rasters import LOW_M, Coverage

# "entangled": gone, but its top cannot be told from a neighbour's crown that is still there.
Verdict = Literal["gone", "entangled", "stays", "unseen"]

_COLUMN_M, _COLUMN_SPACINGS = 0.6, 2.5  # radius of the core of a tree, and what sparse points add to it
_STEP_M = 1.0
_GONE_SHARE = 0.6  # of the core, from foot to top
_ALL_GONE_SHARE = 0.8
_ABOVE_M = 2.5  # a crown that goes on within this above the changed points may be the same tree's
_VIEW_CONE, _LEAST_VIEW_M = 0.2, 2.0  # slanted beams need the ground surveyed this far out for each metre of height
_MOST_BLIND = 0.15
_SURROUNDINGS_M = 4.0
_LEAST_EXPECTED = 12.0  # echoes that the tree would have given, had it stood


class Witnesses:
    """Both planarized surveys, and which of the earlier points have changed."""

    def __init__(
        self, before: Floats, changed: Mask, missing: Mask, after: Floats, coverage: Coverage, spacing_m: float
    ) -> None:
        self._before, self._after = Columns(before), Columns(after[after[:, 2] >= LOW_M])
        self._changed, self._missing, self._coverage = changed, missing, coverage
        self._core_m = _COLUMN_M + _COLUMN_SPACINGS * spacing_m

    def verdict(self, axis: Axis) -> Verdict:
        view_m = max(_VIEW_CONE * axis.top_m, _LEAST_VIEW_M)
        if not self._coverage.covers(axis.foot[None])[0] or self._coverage.blind_share(axis.foot, view_m) > _MOST_BLIND:
            return "unseen"
        core = self._before.around(axis, self._core_m)
        heights, changed = self._before.points[core, 2], self._changed[core]
        own = heights <= axis.top_m
        gone = _share_by_height(heights[own], self._missing[core][own])
        above = ~own & (heights <= axis.top_m + _ABOVE_M) & ~changed
        top = own & (heights > axis.top_m - _ABOVE_M)
        sheltered = above.sum() > max(2, 0.1 * top.sum())
        if not sheltered and gone >= _GONE_SHARE:
            return "gone"
        if axis.stem_m and self._was_looked_for(axis, axis.stem_m, STEM_REACH_M):
            return "entangled" if sheltered else "gone"
        if gone >= _ALL_GONE_SHARE and self._was_looked_for(axis, (LOW_M, axis.top_m), self._core_m):
            return "entangled"
        return "stays"

    def _was_looked_for(self, axis: Axis, span_m: tuple[float, float], radius_m: float) -> bool:
        """Whether the later survey saw so much beside this stretch of the tree that it could not have missed it."""
        earlier, later = (_stretch(columns, axis, span_m) for columns in (self._before, self._after))
        own = earlier[axis.gaps(self._before.points[earlier]) <= radius_m]
        kept_beside = np.count_nonzero(~self._changed[earlier]) + len(own) / 4
        expected = self._missing[own].sum() * min(len(later) / (kept_beside + _LEAST_EXPECTED), 1)
        gone = _share_by_height(self._before.points[own, 2], self._missing[own])
        return bool(expected >= _LEAST_EXPECTED and gone >= _GONE_SHARE)


def _stretch(columns: Columns, axis: Axis, span_m: tuple[float, float]) -> Ints:
    near = columns.around(axis, _SURROUNDINGS_M)
    return near[(columns.points[near, 2] >= span_m[0]) & (columns.points[near, 2] <= span_m[1])]


def _share_by_height(heights_m: Floats, changed: Mask) -> float:
    """The share of changed points, with each step of height counting alike, so that a stem weighs as a crown does."""
    steps = (heights_m / _STEP_M).astype(np.int64)
    counts = np.bincount(steps)
    return float(np.mean(np.bincount(steps, changed)[counts > 0] / counts[counts > 0])) if len(steps) else 0.0
