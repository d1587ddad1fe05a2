"""Whether some returns are those of one stem, or of two that touch.

Two shapes always fit a little better than one, so the returns are one stem's as long as one shape fits them about as
well as shapes fit the stand's other stems. That test joins the strips of a stem, and its failure begins the search for
twins.
"""

import math
from collections.abc import Iterator
from statistics import median

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.stems import shape
from tree_perception.stems.sweeps.overlaps import overlapping
from tree_perception.stems.sweeps.tracks import KEPT_RETURNS, StemTracks

_MISFIT = 0.05  # by which the share of its returns that lie on a stem may be below the usual one
_TWIN_RETURNS, _TWIN_INSIDE = 300, 0.025  # that a stem must have, and the share of them inside it, to be tried as two
_TOUCHING_M = 0.16  # between two shapes that may be strips of one stem
_WIDTHS, _WIDE_WIDTHS = np.array([4.0, 3.0, 2.5, 2.5]), np.array([12.0, 8.0, 5.0, 4.0, 3.0, 2.5, 2.5])
_WHOLE = np.full(2, np.inf)  # the heights up to which returns count
_ROUNDS = 4
_CUTS = (-0.6, 0.0, 0.6)  # where the returns are first parted along their length, in deviations from their middle
_PART = 0.55  # of the radius around both, that each begins with
_LEAST_PART, _LEAST_RADIUS_M = 0.1, 0.03  # of the returns, and of each stem
_MOST_MISFIT, _AS_USUAL = 0.38, 0.01  # two must leave only this much of one's misfit, and fit as other stems do
_MANY_RETURNS, _THICK_M = 1000, 0.09  # the former are needed unless one of the two has the latter radius
_APART = 0.9  # of their radii, at breast height


def regroup(tracks: StemTracks) -> None:
    """Follow as one the shapes that prove to be strips of one stem, and as two each that proves to be twins."""
    state, stems = tracks.state, tracks.alive()
    if not (seen := stems[state["offered"][stems] > _TWIN_RETURNS]).size:
        return
    usual = median(state["share"][seen].tolist())
    for pair in stems[overlapping(tracks.centres(stems), tracks.shapes[stems, shape.RADIUS] + _TOUCHING_M / 2).T]:
        (one, other), offered = pair, state["offered"][pair]
        untried = (offered > 2 * state["compared"][pair]).any()
        if untried and state["key"][pair].all() and (offered[0], one) > (offered[1], other):
            _try_as_one(tracks, one, other, usual)
    doubtful = (state["key"][seen] > 0) & (state["offered"][seen] > 2 * state["doubted"][seen])
    doubtful &= state["share"][seen] < usual - _MISFIT
    for stem, free in zip(seen[doubtful].tolist(), np.flatnonzero(state["key"] == 0).tolist(), strict=False):
        _try_as_two(tracks, stem, free, usual)


def _try_as_one(tracks: StemTracks, stem: int, other: int, usual_share: float) -> None:
    state, both, apart = tracks.state, [stem, other], tracks.feet[other] - tracks.feet[stem]
    state["compared"][both] = offered = state["offered"][both]
    kept = np.minimum(tracks.counts[both], KEPT_RETURNS * offered // offered.sum())
    returns = np.vstack([tracks.returns[stem, : kept[0]], tracks.returns[other, : kept[1]]])
    returns[kept[0] :, :3] += apart
    starts = tracks.shapes[both]
    starts[1, [shape.X, shape.Y]] += apart[:2]
    bare = returns[returns[:, 2] < tracks.boles_m[both].max()]
    whole, share = fit_one(np.vstack([starts, _around(starts)]), bare, tracks.noise_m, tracks.spill_rad)
    if share >= min(usual_share, state["share"][both] @ kept / kept.sum()) - _MISFIT:
        tracks.join(stem, other, whole, returns)


def _try_as_two(tracks: StemTracks, stem: int, free: int, usual_share: float) -> None:
    state, returns = tracks.state, tracks.returns[stem, : tracks.counts[stem]]
    state["doubted"][stem] = state["offered"][stem]
    whole, share = fit_one(tracks.shapes[[stem]], returns, tracks.noise_m, tracks.spill_rad)
    if share >= usual_share - _MISFIT:
        tracks.reshape(stem, whole)
    elif state["inside"][stem] > _TWIN_INSIDE and (
        found := fit_two(whole, share, usual_share, returns, tracks.noise_m, tracks.spill_rad)
    ):
        tracks.split(stem, free, *found)


def fit_one(starts: Floats, returns: Floats, noise: float, spill: float) -> tuple[Floats, float]:
    """The best shape for all the `returns`, however few of them the `starts` cover, and the share that lie on it."""
    shapes, sample = starts.copy(), _sample(returns)[None]
    counts, only = np.array([sample.shape[1]]), np.arange(1)
    shares = [shape.refit(one[None], sample, counts, _WHOLE, only, _WIDE_WIDTHS, noise, spill)[1][0] for one in shapes]
    return shapes[np.argmax(shares)], float(max(shares))


def _around(strips: Floats) -> Floats:
    """The shape (1, TERMS) of a stem that has these two at its edges."""
    (x, y, *lean), places = strips[:, [shape.X, shape.Y, shape.LEAN_X, shape.LEAN_Y]].mean(axis=0), [shape.X, shape.Y]
    width = math.dist(*strips[:, places]) + strips[:, shape.RADIUS].sum()
    return shape.with_priors(x, y, np.array(lean), np.array([width / 2]))


def fit_two(
    whole: Floats, share: float, usual_share: float, returns: Floats, noise: float, spill: float
) -> tuple[Floats, Mask] | None:
    """Two shapes (2, TERMS), and which of the `returns` are the second's. None unless they fit far better than one.

    `share` of the returns lie on the `whole`, and `usual_share` do on a stem of this stand.
    """
    if len(returns) < _MANY_RETURNS and whole[shape.RADIUS] < _THICK_M:
        return None
    sample = _sample(returns)
    fits = [fit for start in _starts(whole, sample) if (fit := _fit_from(*start, sample, noise, spill))]
    if not fits:
        return None
    shapes, best = max(fits, key=lambda fit: fit[1])
    better = 1 - best < _MOST_MISFIT * (1 - share) and best > usual_share - _AS_USUAL
    sure = len(returns) >= _MANY_RETURNS or shapes[:, shape.RADIUS].max() > _THICK_M
    return (shapes, _nearer_second(shapes, returns)) if better and sure else None


def _sample(returns: Floats) -> Floats:
    return np.ascontiguousarray(returns[:: max(len(returns) // _MANY_RETURNS, 1)])


def _starts(whole: Floats, returns: Floats) -> Iterator[tuple[Floats, Mask]]:
    """First guesses of the two shapes, and of the second's returns. One twin often hides most of the other."""
    offsets = returns[:, :2] - _axis(whole, returns[:, 2])[0]
    centred = offsets - offsets.mean(axis=0)
    (xx, xy), (_, yy) = (centred.T @ centred).tolist()
    turn = math.atan2(2 * xy, xx - yy) / 2
    along, ray = centred @ (math.cos(turn), math.sin(turn)), returns[:, shape.RAY : shape.RAY + 2].mean(axis=0)
    for cut in _CUTS:
        second, radii = along > cut * along.std(), _PART * whole[shape.RADIUS] * np.array([1 + cut / 2, 1 - cut / 2])
        if second.any() and not second.all():
            fronts = np.array([offsets[~second].mean(axis=0), offsets[second].mean(axis=0)])
            x, y = (whole[[shape.X, shape.Y]] + fronts + 0.7 * radii[:, None] * ray / np.linalg.norm(ray)).T
            yield shape.with_priors(x, y, whole[[shape.LEAN_X, shape.LEAN_Y]], radii), second


def _fit_from(shapes: Floats, second: Mask, returns: Floats, noise: float, spill: float) -> tuple[Floats, float] | None:
    """The shapes, and the share of the returns that lie on them. None unless they end as two stems."""
    parts = np.empty((2, *returns.shape), np.float32)
    for later in range(_ROUNDS):
        second = _nearer_second(shapes, returns) if later else second
        counts = np.bincount(second, minlength=2)
        if counts.min() < _LEAST_PART * len(returns):
            return None
        parts[0, : counts[0]], parts[1, : counts[1]] = returns[~second], returns[second]
        shares = shape.refit(shapes, parts, counts, _WHOLE, np.arange(2), _WIDTHS, noise, spill)[1]
    (one, one_m), (other, other_m) = (_axis(stem, np.array([BREAST_HEIGHT_M])) for stem in shapes)
    two = math.dist(one[0], other[0]) > _APART * (one_m[0] + other_m[0])
    two &= shapes[:, shape.RADIUS].min() > _LEAST_RADIUS_M
    return (shapes, float(shares @ counts) / len(returns)) if two else None


def _nearer_second(shapes: Floats, returns: Floats) -> Mask:
    return _misses(shapes[1], returns) < _misses(shapes[0], returns)


def _axis(stem: Floats, heights: Floats) -> tuple[Floats, Floats]:
    """The centres (n, 2) and the radii."""
    t = heights[:, None] - shape.PIVOT_M
    place, lean, bend = stem[: shape.RADIUS].reshape(2, 3).T
    return place + t * (lean + t * bend), shape.radius_terms(heights) @ stem[shape.RADIUS : shape.SWELL + 1]


def _misses(stem: Floats, returns: Floats) -> Floats:
    centres, radii = _axis(stem, returns[:, 2])
    return np.abs(np.hypot(*(returns[:, :2] - centres).T) - radii)
