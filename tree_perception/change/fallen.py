"""Which of the removed trees now lie on the ground."""

from typing import Literal

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from tree_perception.change.axis import Axis
from tree_perception.change.coverage import LOW_M
from tree_perception.change.distance import search_tree
from tree_perception.core.arrays import Complexes, Floats, Ints, Mask
from tree_perception.core.geometry.voxels import key_order, thinned, voxel_keys

Fate = Literal["removed", "fallen"] | None

_LYING_M = (0.15, 3.0)  # heights of a lying tree's returns above the old ground
_THINNING_M = 0.04
_OLD_RETURNS, _NEW_M = 6, 0.06  # a return is new if none of the nearest earlier ones in plan is this near in height
_SOLID_RETURNS, _SOLID_M = 3, 0.12  # the nearest returns in plan, all of which must be off the ground
_KNOWN_M = 0.5  # further than this from the earlier survey's low returns, an old log would look new
_LENGTH = 0.7  # of the tree's height is looked for
_STEP_M, _PIXEL_M = 0.5, 0.15
_SIDEWAYS_M = np.arange(-10, 11) * _PIXEL_M
_FLANK = 4  # of those steps lie between a log and the ground beside it
_BARE_STEM = 0.6  # of that length is narrower than the crown
_MOST_SIDEWAYS_M = 0.91  # the butt jumps off the stump, and the foot is known only so well
_SIDEWAYS_COST = 0.2  # for each metre, so that a log goes to the nearest foot
_HEADINGS = np.exp(1j * np.radians(np.arange(0, 360, 1)))
_BUTT_M, _BEHIND_M = 3.0, (-5.0, -1.5)  # a log starts within the first, and does not go on through the second
_SEEN_PIXELS = 3  # wider than the line, which could otherwise pass between a few bare returns
_LEAST_RETURNS, _NEAR_M = 500, 6.0  # on the floor this near a foot, for a log there to show
_LEAST_SEEN_M = 5.0
_LEAST_SHARE = 0.6  # of the steps along the line that the later survey saw have new returns
_LEAST_CONTRAST = 0.4  # more than beside it and along most other lines, which slash and new growth fill alike
_HALF_WIDTH_M = (0.3, 1.5)  # half the width of a lying tree, at its butt and in its crown


def fates(axes: list[Axis], before: Floats, after: Floats, reach_m: float) -> list[Fate]:
    """A tree has fallen if a new line of low returns runs out from its foot. No line serves two trees.

    None where the later survey shows too little of the floor to tell.
    """
    if not axes:
        return []
    feet = np.array([axis.foot for axis in axes])
    before, after = _low(before, _LYING_M[1] + _NEW_M), _low(after, _LYING_M[1])
    places, new = _floor(before, after, search_tree(feet), reach_m)
    ground = search_tree(after[after[:, 2] < LOW_M, :2])
    shown = ground.query_ball_point(feet, _NEAR_M, return_length=True) >= _LEAST_RETURNS
    butts = search_tree(np.column_stack([places[new].real, places[new].imag]))
    likely = shown & (butts.query_ball_point(feet, _BUTT_M, return_length=True) > 1)
    found: list[Fate] = ["removed" if enough else None for enough in shown]

    def trial(axis: Axis) -> tuple[float, Ints]:
        length_m = max(min(_LENGTH * axis.top_m, reach_m), -_BEHIND_M[0])
        near = np.flatnonzero((abs(places.real - axis.foot[0]) < reach_m) & (abs(places.imag - axis.foot[1]) < reach_m))
        offsets = places[near] - complex(*axis.foot)
        score, on_line = _best_line(offsets, new[near], length_m)
        return score, near[on_line]

    scores = np.array([trial(axis)[0] if likely[k] else 0 for k, axis in enumerate(axes)])
    for k in np.argsort(-scores, kind="stable")[: np.count_nonzero(scores)]:
        score, on_log = trial(axes[k])
        if score:
            found[k], new[on_log] = "fallen", False
    return found


def _low(points: Floats, highest_m: float) -> Floats:
    """The returns up to a height, no denser than a log needs, with neighbours next to each other for quick searches."""
    points = points.compress(points[:, 2] <= highest_m, axis=0)
    points = points.compress(thinned(points, _THINNING_M), axis=0)
    return points[key_order(voxel_keys(points, (_STEP_M, _STEP_M, 2 * highest_m)))]


def _floor(earlier: Floats, floor: Floats, feet: cKDTree, reach_m: float) -> tuple[Complexes, Mask]:
    """The places of the low later returns around `feet`, as complex numbers, and which of them are new."""
    floor = floor[np.isfinite(feet.query(floor[:, :2], distance_upper_bound=reach_m)[0])]
    new = floor[:, 2] >= _LYING_M[0]
    # A log stops every beam, whereas ground cover lets some through right beside its own returns.
    beside = search_tree(floor[:, :2]).query(floor[new, :2], _SOLID_RETURNS, distance_upper_bound=_SOLID_M)[1]
    new[new] = np.append(new, True)[beside].all(axis=1)
    new[new] = np.isinf(search_tree(earlier).query(floor[new], distance_upper_bound=2 * _NEW_M)[0])
    gaps, near = search_tree(earlier[:, :2]).query(floor[new, :2], _OLD_RETURNS)
    old = (abs(np.append(earlier[:, 2], np.inf)[near] - floor[new, 2:]) < _NEW_M).any(axis=1)
    known = np.ones(len(floor), np.bool_)
    known[new] = gaps[:, 0] < _KNOWN_M
    new[new] = ~old
    return floor[known, 0] + 1j * floor[known, 1], new[known]


def _best_line(offsets: Complexes, new: Mask, length_m: float) -> tuple[float, Mask]:
    """How well the best line from the origin is filled (0 if not well enough), and the returns on it."""
    along = np.arange(_BEHIND_M[0], length_m, _STEP_M)
    spots = _pixels((along + 1j * _SIDEWAYS_M[:, None, None]) * _HEADINGS[:, None], length_m)
    filled, seen = _marked(offsets[new], length_m, 1)[spots], _marked(offsets, length_m, _SEEN_PIXELS)[spots]

    def share(stretch: Mask, least_m: float) -> Floats:
        return filled[..., stretch].sum(axis=2) / np.maximum(seen[..., stretch].sum(axis=2), least_m / _STEP_M)

    whole, butt = share(along > 0, _LEAST_SEEN_M), share((along > 0) & (along <= _BUTT_M), 1.0)
    behind = share(along <= _BEHIND_M[1], 1.0)
    scores = (2 * whole + butt - behind) / 3 - _SIDEWAYS_COST * abs(_SIDEWAYS_M[:, None])
    bare = share((along > 0) & (along < length_m * _BARE_STEM), _LEAST_SEEN_M)
    flanks = np.maximum(np.roll(bare, _FLANK, axis=0), np.roll(bare, -_FLANK, axis=0))
    scores[(butt < 1 / 2) | (bare - flanks < _LEAST_CONTRAST) | (abs(_SIDEWAYS_M[:, None]) > _MOST_SIDEWAYS_M)] = 0
    side, heading = np.unravel_index(scores.argmax(), scores.shape)
    if scores[side, heading] < max(_LEAST_SHARE, np.median(whole) + _LEAST_CONTRAST):
        return 0.0, np.zeros(len(offsets), np.bool_)
    line = offsets / _HEADINGS[heading]
    widths_m = np.interp(line.real, (0, length_m), _HALF_WIDTH_M)
    return float(scores[side, heading]), (line.real > 0) & (abs(line.imag - _SIDEWAYS_M[side]) < widths_m)


def _pixels(offsets: Complexes, length_m: float) -> tuple[Ints, Ints]:
    pixels = (offsets + (length_m + 2) * (1 + 1j)) / _PIXEL_M
    return pixels.real.astype(np.int32), pixels.imag.astype(np.int32)


def _marked(offsets: Complexes, length_m: float, reach: int) -> Mask:
    """A raster about the origin, marked within `reach` pixels of each of `offsets`."""
    marks = np.zeros((int(2 * (length_m + 3) / _PIXEL_M),) * 2, np.bool_)
    marks[_pixels(offsets[abs(offsets) < length_m + 1], length_m)] = True
    return ndimage.binary_dilation(marks, iterations=reach)
