"""Whether the returns that one shape was fitted around are those of two stems that touch."""

import math

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.stems import shape

_WIDTHS = np.array([4.0, 3.0, 2.5, 2.5])
_ROUNDS = 3
_PART = 0.55  # of the radius around both, that each begins with
_LEAST_PART, _LEAST_RADIUS_M = 0.15, 0.035  # of the returns, and of each stem
# Of the returns that lie on the two, and more than on the one. Two also fit one blurred stem better, by up to a tenth.
_LEAST_SHARE, _LEAST_GAIN = 0.88, 0.13
_APART = 0.9  # of their radii, at breast height


def split(whole: Floats, share: float, returns: Floats, noise: float, spill: float) -> tuple[Floats, Mask] | None:
    """Two shapes (2, TERMS), and which of the `returns` are the second's. None unless they fit far better than one."""
    offsets = returns[:, :2] - _axis(whole, returns[:, 2])[0]
    offsets -= (middle := offsets.mean(axis=0))
    (xx, xy), (_, yy) = (offsets.T @ offsets).tolist()
    turn = math.atan2(2 * xy, xx - yy) / 2
    second = offsets @ (math.cos(turn), math.sin(turn)) > 0
    ray, radius = returns[:, shape.RAY : shape.RAY + 2].mean(axis=0), _PART * whole[shape.RADIUS]
    fronts = np.array([offsets[~second].mean(axis=0), offsets[second].mean(axis=0)]) + middle
    x, y = (whole[[shape.X, shape.Y]] + fronts + 0.7 * radius * ray / np.linalg.norm(ray)).T
    shapes = shape.with_priors(x, y, whole[[shape.LEAN_X, shape.LEAN_Y]], np.full(2, radius))
    parts = np.empty((2, *returns.shape), np.float32)
    for _ in range(_ROUNDS):
        counts = np.bincount(second, minlength=2)
        if counts.min() < _LEAST_PART * len(returns):
            return None
        parts[0, : counts[0]], parts[1, : counts[1]] = returns[~second], returns[second]
        shares = shape.refit(shapes, parts, counts, np.arange(2), _WIDTHS, noise, spill)[1]
        (one, one_m), (other, other_m) = (_axis(stem, np.array([BREAST_HEIGHT_M])) for stem in shapes)
        if math.dist(one[0], other[0]) < _APART * (one_m[0] + other_m[0]):
            return None
        second = _misses(shapes[1], returns) < _misses(shapes[0], returns)
    fits = shares @ counts / len(returns) > max(_LEAST_SHARE, share + _LEAST_GAIN)
    return (shapes, second) if fits and shapes[:, shape.RADIUS].min() >= _LEAST_RADIUS_M else None


def _axis(stem: Floats, heights: Floats) -> tuple[Floats, Floats]:
    """The centres (n, 2) and the radii."""
    t = heights[:, None] - shape.PIVOT_M
    place, lean, bend = stem[: shape.RADIUS].reshape(2, 3).T
    return place + t * (lean + t * bend), shape.radius_terms(heights) @ stem[shape.RADIUS : shape.SWELL + 1]


def _misses(stem: Floats, returns: Floats) -> Floats:
    centres, radii = _axis(stem, returns[:, 2])
    return np.abs(np.hypot(*(returns[:, :2] - centres).T) - radii)
