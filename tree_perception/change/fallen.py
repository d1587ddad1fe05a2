"""Which of the trees that have gone now lie on the ground."""

import numpy as np
from scipy import ndimage

from tree_perception.arrays import Floats, Ints, Mask
from tree_perception.change.axis import Axis
from tree_perception.change.distance import search_tree

_LYING_M = (0.15, 3.0)  # heights of a lying tree's echoes above the old ground
_NEW_M = 0.15  # an echo is new if no earlier one is this near
_SQUEEZE = np.array([0.4, 0.4, 1], np.float32)  # ground cover sampled a step away is the same cover; a log above is not
_SOLID_ECHOES, _SOLID_M = 3, 0.12  # the nearest echoes in plan, all of which must be off the ground
_LENGTH = 0.7  # of the tree's height is looked for
_STEP_M, _PIXEL_M = 0.5, 0.15
_SIDEWAYS_M = np.arange(-0.9, 1.0, 0.15)  # the butt jumps off the stump, and the foot is known only so well
_HEADINGS = np.exp(1j * np.radians(np.arange(0, 360, 1)))
_BUTT_M, _BEHIND_M = 3.0, (-5.0, -1.5)  # a log starts within the first, and does not go on through the second
_LEAST_SEEN_M = 3.0
_LEAST_SHARE = 0.6  # of the steps along the line that the later survey saw have new echoes
_LEAST_CONTRAST = 0.4  # more than along most other lines from the foot, which slash and new growth fill alike
_CLAIM_M = 0.5


def fallen_trees(axes: list[Axis], before: Floats, after: Floats, reach_m: float) -> Mask:
    """Whether a new line of low echoes runs out from the foot of each tree. No line serves two trees."""
    fallen = np.zeros(len(axes), np.bool_)
    if not axes:
        return fallen
    floor = after[after[:, 2] <= _LYING_M[1]]
    plan, places = search_tree(floor[:, :2]), floor[:, 0] + 1j * floor[:, 1]
    new = floor[:, 2] >= _LYING_M[0]
    # A log stops every beam, whereas ground cover lets some through right beside its own echoes.
    beside = plan.query(floor[new, :2], _SOLID_ECHOES, distance_upper_bound=_SOLID_M)[1]
    new[new] = np.append(new, True)[beside].all(axis=1)
    earlier = search_tree(before[before[:, 2] <= _LYING_M[1] + _NEW_M] * _SQUEEZE)
    new[new] = np.isinf(earlier.query(floor[new] * _SQUEEZE, distance_upper_bound=_NEW_M)[0])

    def trial(axis: Axis) -> tuple[float, Ints]:
        length_m = max(min(_LENGTH * axis.top_m, reach_m), -_BEHIND_M[0])
        near = np.flatnonzero(abs(places.real - axis.foot[0]) < reach_m)
        offsets = places[near] - complex(*axis.foot)
        score, on_line = _best_line(offsets, new[near], length_m)
        return score, near[on_line]

    scores = np.array([trial(axis)[0] for axis in axes])
    for k in np.argsort(-scores, kind="stable")[: np.count_nonzero(scores)]:
        score, claimed = trial(axes[k])
        fallen[k], new[claimed] = score > 0, False
    return fallen


def _best_line(offsets: Floats, new: Mask, length_m: float) -> tuple[float, Mask]:
    """How well the best line from the origin is filled (0 if not well enough), and the echoes on it."""
    none = 0.0, np.zeros(len(offsets), np.bool_)
    if np.count_nonzero(abs(offsets[new]) < _BUTT_M) < 2:
        return none
    along = np.arange(_BEHIND_M[0], length_m, _STEP_M)
    spots = _pixels((along + 1j * _SIDEWAYS_M[:, None, None]) * _HEADINGS[:, None], length_m)
    filled, seen = (_marked(some, length_m)[spots] for some in (offsets[new], offsets))

    def share(stretch: Mask, least_m: float) -> Floats:
        return filled[..., stretch].sum(axis=2) / np.maximum(seen[..., stretch].sum(axis=2), least_m / _STEP_M)

    whole, butt = share(along > 0, _LEAST_SEEN_M), share((along > 0) & (along <= _BUTT_M), 1.0)
    scores = (whole - share(along <= _BEHIND_M[1], 1.0) / 2 - abs(_SIDEWAYS_M[:, None]) / 10) * (butt >= 1 / 2)
    side, heading = np.unravel_index(scores.argmax(), scores.shape)
    if scores[side, heading] < max(_LEAST_SHARE, np.median(whole) + _LEAST_CONTRAST):
        return none
    line = offsets / _HEADINGS[heading]
    return float(scores[side, heading]), (line.real > -_CLAIM_M) & (abs(line.imag - _SIDEWAYS_M[side]) < _CLAIM_M)


def _pixels(offsets: Floats, length_m: float) -> tuple[Ints, Ints]:
    return tuple(((part + length_m + 2) / _PIXEL_M).astype(np.int32) for part in (offsets.real, offsets.imag))


def _marked(offsets: Floats, length_m: float) -> Mask:
    """A raster about the origin, marked in and next to each pixel with one of `offsets`."""
    marks = np.zeros((int(2 * (length_m + 3) / _PIXEL_M),) * 2, np.bool_)
    marks[_pixels(offsets[abs(offsets) < length_m + 1], length_m)] = True
    return ndimage.binary_dilation(marks)
