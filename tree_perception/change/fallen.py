"""Which of the trees that have gone now lie on the ground."""

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.arrays import Floats, Ints, Mask
from tree_perception.change.axes import Axis
from tree_perception.change.distance import search_tree

LYING_M = (0.15, 3.0)  # heights of a lying tree's echoes above the old ground

_NEW_M = 0.15  # an echo is new if no earlier one is this near, nor within the earlier ground's spacing
_SOLID_ECHOES, _SOLID_M = 4, 0.15  # the nearest echoes in plan, all of which must be off the ground
_LENGTH = 0.7  # of the tree's height is looked for
_STEP_M = 1.0
_HALF_WIDTH_M = 0.3
_SIDEWAYS_M = np.arange(-0.9, 1.0, 0.3)  # the butt jumps off the stump, and the foot is known only so well
_BEARINGS = np.radians(np.arange(0, 360, 2))
_LEAST_SHARE = 0.7  # of the steps along the line have new echoes
_LEAST_CONTRAST = 0.4  # more than along most other lines from the foot, which slash and new growth fill alike
_BUTT_STEPS = 3  # the line must start within these
_CLAIM_M = 1.0


def fallen_trees(axes: list[Axis], before: Floats, after: Floats, reach_m: float) -> Mask:
    """Whether a new line of low echoes runs out from the foot of each tree. No line serves two trees."""
    fallen = np.zeros(len(axes), np.bool_)
    if not axes:
        return fallen
    new = _new_low_echoes(before, after, np.array([axis.foot for axis in axes]), reach_m)
    plan, free = search_tree(new), np.ones(len(new), np.bool_)

    def trial(axis: Axis) -> tuple[float, Ints]:
        length_m = min(_LENGTH * axis.top_m, reach_m)
        near = np.array(plan.query_ball_point(axis.foot, reach_m), np.int64)
        near = near[free[near]]
        score, on_line = _best_line(new[near] - axis.foot, length_m)
        return score, near[on_line]

    scores = np.array([trial(axis)[0] for axis in axes])
    for k in np.argsort(-scores, kind="stable")[: np.count_nonzero(scores)]:
        score, claimed = trial(axes[k])
        fallen[k], free[claimed] = score > 0, False
    return fallen


def _new_low_echoes(before: Floats, after: Floats, feet: Floats, reach_m: float) -> Floats:
    """(n, 2) the later echoes near `feet` and near the ground that stand clear of all earlier ones."""
    low = after[(after[:, 2] >= LYING_M[0]) & (after[:, 2] <= LYING_M[1])]
    low = low[np.isfinite(cKDTree(feet).query(low[:, :2], distance_upper_bound=reach_m)[0])]
    # A log stops every beam, whereas ground cover lets some through right beside its own echoes.
    floor = after[after[:, 2] <= LYING_M[1]]
    beside = search_tree(floor[:, :2]).query(low[:, :2], _SOLID_ECHOES, distance_upper_bound=_SOLID_M)[1]
    low = low[(np.append(floor[:, 2], np.inf)[beside] >= LYING_M[0]).all(axis=1)]
    earlier = before[before[:, 2] <= LYING_M[1] + 1]
    # Height counts for more than place: ground cover sampled a step away is the same cover, a log above it is not.
    squeeze = np.array([0.4, 0.4, 1], np.float32)
    gaps = search_tree(earlier * squeeze).query(low * squeeze, distance_upper_bound=_NEW_M)[0]
    plan = low[np.isinf(gaps), :2].astype(np.float64)
    return plan[np.unique(np.floor(plan / _NEW_M) @ (1, 1j), return_index=True)[1]]


def _best_line(offsets: Floats, length_m: float) -> tuple[float, Mask]:
    """How well the best line from the origin is filled (0 if not well enough), and the echoes on it."""
    turned = (offsets @ (1, 1j)) * np.exp(-1j * _BEARINGS[:, None])
    steps = max(int(length_m / _STEP_M), _BUTT_STEPS)
    bearings, echoes = np.nonzero((turned.real > 0) & (turned.real < steps * _STEP_M) & (abs(turned.imag) < 2))
    along, across = (turned.real[bearings, echoes] / _STEP_M).astype(int), turned.imag[bearings, echoes]
    filled = np.zeros((len(_SIDEWAYS_M), len(_BEARINGS), steps), np.bool_)
    for k, sideways in enumerate(_SIDEWAYS_M):
        on_line = abs(across - sideways) < _HALF_WIDTH_M
        filled[k, bearings[on_line], along[on_line]] = True
    shares = filled.mean(axis=2)
    scores = (shares - 0.05 * abs(_SIDEWAYS_M[:, None])) * filled[..., :_BUTT_STEPS].any(axis=2)
    side, bearing = np.unravel_index(scores.argmax(), scores.shape)
    if scores[side, bearing] < max(_LEAST_SHARE, np.median(shares) + _LEAST_CONTRAST):
        return 0.0, np.zeros(len(offsets), np.bool_)
    line = turned[bearing]
    return float(scores[side, bearing]), (line.real > -_CLAIM_M) & (abs(line.imag - _SIDEWAYS_M[side]) < _CLAIM_M)
