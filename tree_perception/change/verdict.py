"""Whether a tree made of changed points has really gone.

Wind, growth and a broken top change part of a tree, and a sparser scanner misses its stem: what is left must decide.
"""

from typing import Literal

import numpy as np

from tree_perception.change.axis import STEM_REACH_M, Axis, Columns
from tree_perception.change.rasters import LOW_M, Coverage
from tree_perception.core.arrays import Floats, Ints, Mask

# "entangled": gone, but its top cannot be told from a neighbour's crown that is still there.
Verdict = Literal["gone", "entangled", "stays", "unseen"]

_CORE_M, _CORE_SPACINGS = 0.6, 2.5  # radius of the core of a tree, and what sparse points add to it
_STEP_M = 1.0
_MISSING_SHARE, _CHANGED_SHARE = 0.6, 0.35  # of the core of a tree under open sky, from foot to top
_SHELTERED_SHARE = 0.75  # of the stem or the core of a tree under other crowns
_TOP_M = 2.5
_STRAYS, _ABOVE_SHARE = 2, 0.1  # a crown overhead has more points than this, and than this share of the top below it
_VIEW_CONE, _LEAST_VIEW_M = 0.2, 2.0  # slanted beams need the ground surveyed this far out for each metre of height
_MOST_BLIND = 0.15
_SURROUNDINGS_M = 4.0
_LEAST_DENSITY = 0.25  # of the later survey's returns there, against the earlier's: a much sparser one misses stems
_LEAST_EXPECTED = 12.0  # returns that the tree would have given, had it stood
# A short stem under a crown that stays may be a sapling's, which is so thin that a scan can miss all of it.
_SAPLING_M, _LEAST_ON_SAPLING = 8.0, 24.0


class Witnesses:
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
            return "unseen"
        core = self._before.around(axis, self._core_m)
        points, changed = self._before.points[core], self._changed[core]
        depths_m = axis.top_m - points[:, 2]
        own, overhead, top = core[depths_m >= 0], (depths_m < 0) & ~changed, abs(depths_m) < _TOP_M
        strays = max(_STRAYS, _ABOVE_SHARE * np.count_nonzero(top & changed))
        emptied = self._share(own, self._missing) >= _MISSING_SHARE
        changed_share = self._share(own, self._changed)
        in_view = overhead.sum() <= strays and len(own) * self._density >= _LEAST_EXPECTED
        if in_view and emptied and changed_share >= _CHANGED_SHARE:
            return "gone"
        buried = np.count_nonzero(overhead & top & (axis.gaps(points) < self._core_m - STEM_REACH_M)) > strays
        least = _LEAST_ON_SAPLING if buried and axis.top_m < _SAPLING_M else _LEAST_EXPECTED
        stem_gone = axis.stem_m and self._was_looked_for(axis, axis.stem_m, STEM_REACH_M, least)
        if stem_gone or (
            changed_share >= _SHELTERED_SHARE and self._was_looked_for(axis, (0, axis.top_m), self._core_m, least)
        ):
            return "entangled" if buried else "gone"
        return "stays"

    def _was_looked_for(self, axis: Axis, span_m: tuple[float, float], radius_m: float, least: float) -> bool:
        """Whether this stretch of the tree is missing, though the later survey saw so much beside it."""
        earlier, later = (_stretch(columns, axis, span_m) for columns in (self._before, self._after))
        own = earlier[axis.gaps(self._before.points[earlier]) <= radius_m]
        density = len(later) / (len(earlier) - len(own) + _LEAST_EXPECTED)
        expected = self._missing[own].sum() * min(density, 1) if density >= _LEAST_DENSITY else 0
        return bool(expected >= least and self._share(own, self._missing) >= _SHELTERED_SHARE)

    def _share(self, which: Ints, marks: Mask) -> float:
        """The share that is marked, with each step of height counting alike, so that a stem weighs as a crown does."""
        steps = (self._before.points[which, 2] / _STEP_M).astype(np.int64)
        counts = np.bincount(steps)
        return float(np.mean(np.bincount(steps, marks[which])[counts > 0] / counts[counts > 0])) if len(steps) else 0.0


def _stretch(columns: Columns, axis: Axis, span_m: tuple[float, float]) -> Ints:
    near = columns.around(axis, _SURROUNDINGS_M)
    return near[(columns.points[near, 2] >= span_m[0]) & (columns.points[near, 2] <= span_m[1])]
