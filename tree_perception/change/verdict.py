"""Whether a tree made of changed points was really removed.

Wind, growth and a broken top change part of a tree, and a sparser scanner misses its stem: what is left must decide.
"""

from typing import Literal

import numpy as np

from tree_perception.change.axis import STEM_REACH_M, Axis, Columns
from tree_perception.change.coverage import LOW_M, Coverage
from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.records import BREAST_HEIGHT_M

# "removed_top_hidden": its top cannot be told from a neighbour's crown that is still there.
Verdict = Literal["removed", "removed_top_hidden", "standing", "unsurveyed"]

_CORE_M, _CORE_SPACINGS = 0.6, 2.5  # radius of the core of a tree, and what sparse points add to it
_STEP_M = 1.0
_MISSING_SHARE, _CHANGED_SHARE = 0.6, 0.35  # of the core of a tree under open sky, from foot to top
_OVERTOPPED_SHARE = 0.75  # of the stem or the core of a tree under other crowns
_TOP_M = 2.5
_TOP_SHARE, _GROWTH_M = 0.3, 5.0  # a crown is looked for from this share of its height below its top to this far above
_REMAINING_SHARE = 0.4  # of the returns that it would give unchanged
_CHECK_RADIUS_M, _CHECK_HEIGHT = 1.5, 0.8
_STRAYS, _ABOVE_SHARE = 2, 0.1  # a crown overhead has more points than this, and than this share of the top below it
_VIEW_CONE, _LEAST_VIEW_M = 0.2, 2.0  # slanted beams need the ground surveyed this far out for each metre of height
_MOST_BLIND = 0.15
_SURROUNDINGS_M = 4.0
_LEAST_DENSITY = 0.25  # of the later survey's returns there, against the earlier's: a much sparser one misses stems
_LEAST_EXPECTED = 12.0  # returns that the tree would have given, had it stood
# A short stem under a crown that stays may be a sapling's, which is so thin that a scan can miss all of it.
_SAPLING_M, _LEAST_ON_SAPLING = 8.0, 24.0


class Evidence:
    """Both planarized surveys, and which of the earlier points have changed or are missing.

    `density` is the later survey's number of returns for each of the earlier one's.
    """

    def __init__(
        self,
        before: Floats,
        changed: Mask,
        missing: Mask,
        after: Floats,
        coverage: Coverage,
        spacing_m: float,
        density: float,
    ) -> None:
        self._before, self._after = Columns(before), Columns(after[after[:, 2] >= LOW_M])
        self._changed, self._missing, self._coverage = changed, missing, coverage
        self._core_m, self._density = _CORE_M + _CORE_SPACINGS * spacing_m, density

    def verdict(self, axis: Axis) -> Verdict:
        """A top under open sky need only be large enough to hit. Under other crowns, more is asked."""
        view_m = max(_VIEW_CONE * axis.top_m, _LEAST_VIEW_M)
        if not self._coverage.covers(axis.foot[None])[0] or self._coverage.blind_share(axis.foot, view_m) > _MOST_BLIND:
            return "unsurveyed"
        core = self._before.around(axis, self._core_m)
        points, changed = self._before.points[core], self._changed[core]
        depths_m = axis.top_m - points[:, 2]
        own, overhead, top = core[depths_m >= 0], (depths_m < 0) & ~changed, abs(depths_m) < _TOP_M
        strays = max(_STRAYS, _ABOVE_SHARE * np.count_nonzero(top & changed))
        emptied = self._share(own, self._missing) >= _MISSING_SHARE
        changed_share = self._share(own, self._changed)
        in_view = overhead.sum() <= strays and len(own) * self._density >= _LEAST_EXPECTED
        by_top = not axis.stem_m or axis.bends is not None  # a missing stem outweighs a neighbour's crown overhead
        top_remains = by_top and self._top_remains(axis, points[depths_m >= 0])
        if in_view and emptied and changed_share >= _CHANGED_SHARE and not top_remains:
            return "removed"
        overtopped = np.count_nonzero(overhead & top & (axis.gaps(points) < self._core_m - STEM_REACH_M)) > strays
        least = _LEAST_ON_SAPLING if overtopped and axis.top_m < _SAPLING_M else _LEAST_EXPECTED
        stem_missing = axis.stem_m and self._was_looked_for(axis, axis.stem_m, STEM_REACH_M, least)
        core_missing = changed_share >= _OVERTOPPED_SHARE and not top_remains
        if stem_missing or (core_missing and self._was_looked_for(axis, (0, axis.top_m), self._core_m, least)):
            return "removed_top_hidden" if overtopped else "removed"
        return "standing"

    def has_return_at_top(self, axis: Axis) -> bool:
        """Whether any later return is about as high as the tree, over its place. It checks the verdict."""
        upright = Axis(axis.at(BREAST_HEIGHT_M), np.zeros(2), axis.top_m)
        heights_m = self._after.points[self._after.around(upright, _CHECK_RADIUS_M), 2]
        return bool((heights_m > _CHECK_HEIGHT * axis.top_m).any())

    def _top_remains(self, axis: Axis, core: Floats) -> bool:
        """Whether the later survey has a crown where this one was. Grown or in leaf, it shares few points with it."""
        low_m = (1 - _TOP_SHARE) * axis.top_m
        heights_m = self._after.points[self._after.around(axis, self._core_m), 2]
        later = np.count_nonzero((heights_m > low_m) & (heights_m < axis.top_m + _GROWTH_M))
        expected = min(self._density, 1) * np.count_nonzero(core[:, 2] > low_m)  # leaves alone can multiply returns
        return bool(later > max(_STRAYS, _REMAINING_SHARE * expected))

    def _was_looked_for(self, axis: Axis, span_m: tuple[float, float], radius_m: float, least: float) -> bool:
        """Whether this stretch of the tree is missing, though the later survey saw so much beside it."""
        earlier, later = (_stretch(columns, axis, span_m) for columns in (self._before, self._after))
        own = earlier[axis.gaps(self._before.points[earlier]) <= radius_m]
        density = len(later) / (len(earlier) - len(own) + _LEAST_EXPECTED)
        expected = self._missing[own].sum() * min(density, 1) if density >= _LEAST_DENSITY else 0
        return bool(expected >= least and self._share(own, self._missing) >= _OVERTOPPED_SHARE)

    def _share(self, which: Ints, marks: Mask) -> float:
        """The share that is marked, with each step of height counting alike, so that a stem weighs as a crown does."""
        steps = (self._before.points[which, 2] / _STEP_M).astype(np.int64)
        counts = np.bincount(steps)
        return float(np.mean(np.bincount(steps, marks[which])[counts > 0] / counts[counts > 0])) if len(steps) else 0.0


def _stretch(columns: Columns, axis: Axis, span_m: tuple[float, float]) -> Ints:
    near = columns.around(axis, _SURROUNDINGS_M)
    return near[(columns.points[near, 2] >= span_m[0]) & (columns.points[near, 2] <= span_m[1])]
