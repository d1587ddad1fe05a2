"""Which of the removed trees now lie on the ground.

A lying stem stops the beams along a narrow line that runs out from its foot. Each low return of the later survey
speaks for or against the lines that pass over it, and the evidence of all lines together gives the odds that one of
them holds a stem. Where returns are few, as in a sparse flight or under other crowns, the odds stay near even.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import ndimage

from tree_perception.change.axis import Axis
from tree_perception.change.distance import search_tree
from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.voxels import thinned
from tree_perception.ground.cells import cell_floors

Fate = Literal["removed", "fallen"] | None

_FALLEN_ODDS, _REMOVED_ODDS = 100.0, 10.0  # most trees that go are taken away, so to have fallen takes more evidence
_LAYERS_M = np.array([0.15, 0.3, 3.0])  # the tops of the ground, of its cover, and of a lying tree
_ON_STEM = np.array([0.0, 0.25, 0.75])  # the share of a lying stem's returns in each of those layers
_CELL_M = 0.1  # only the highest return of each counts, since slanted beams reach the ground under a stem
_AROUND_M, _AROUND_CELLS = 0.5, 5  # the square in which the usual share of each layer is counted
_OLD_RETURNS, _OLD_M = 6, 0.06  # a return is old if one of the nearest earlier ones in plan is this near in height
_STOPPED, _SLENDERNESS = 0.8, 100.0  # the share of a line's beams that a wide stem stops; its height over its width
_HEADINGS, _SIDE_M, _SIDES = 360, 0.075, 16  # a line is two steps wide, and begins up to so many beside the foot
_FOOT_SIGMA_M = 0.5  # the butt jumps off the stump, and the foot is known only so well
_BUTT_M, _BARE_SHARE, _LENGTH_M = 1.0, 0.5, (4.0, 10.0)  # a line runs from the first, along that share of the height
_PARTS = 3  # of a line. Each may lie a step aside, since stems bend.
_MOST_EVIDENCE = 8.0  # log odds of one part, either way: a bush fills one, and a stem may be broken or buried in one
_SHOWS = 3.0  # log odds with which a stem shows in a part
_BEHIND_M = (1.5, 5.0)  # a stem that shows here, behind the foot, only passes by
_BEND_STEPS = 7  # of heading and aside, over which it is looked for there
_MOST_SHARED, _LEAD = 0.7, 2.0  # of a stem that another tree may explain, unless its log odds are this much lower
_FLANK = 6  # steps from a line to the ground beside it, which a bare stem leaves empty and a crown does not
_STEM_WIDTHS_M, _TREE_WIDTHS_M = (0.3, 0.3), (0.3, 1.5)  # half of each, at the butt and at the far end


@dataclass(frozen=True)
class _Floor:
    """The highest low return in each cell of the later survey."""

    places: Floats  # (n, 2), in the order of x
    gains: Floats  # (n,) how much likelier its layer is on a lying stem than around it; 1 if it says nothing

    def around(self, place: Floats, reach_m: float) -> Ints:
        """The returns in a square."""
        first, last = np.searchsorted(self.places[:, 0], (place[0] - reach_m, place[0] + reach_m))
        return first + np.flatnonzero(abs(self.places[first:last, 1] - place[1]) < reach_m)


@dataclass(frozen=True)
class _Trial:
    """The lines from one foot."""

    log_odds: float  # that one of them holds a stem
    butt_shows: bool  # the likeliest line has a stem at the foot, and none behind it
    axis: Axis
    heading: complex  # of that line
    aside_m: float  # to the left of the foot

    def covered(self, floor: _Floor, length_m: float, widths_m: tuple[float, float]) -> Ints:
        """The returns along that line, within a half width that grows from its start to its end."""
        near = floor.around(self.axis.foot, length_m)
        along = (floor.places[near] - self.axis.foot) @ (1, 1j) / self.heading
        on_line = abs(along.imag - self.aside_m) < np.interp(along.real, (0, length_m), widths_m)
        return near[on_line & (along.real > 0) & (along.real < length_m)]

    @property
    def shows_stem(self) -> bool:
        return self.butt_shows and self.log_odds >= math.log(_FALLEN_ODDS)

    @property
    def shows_none(self) -> bool:
        return self.log_odds <= -math.log(_REMOVED_ODDS)


def fates(axes: list[Axis], before: Floats, after: Floats) -> list[Fate]:
    """The fate of each tree, from both planarized surveys. None where the later one shows too little to tell."""
    floor = _floor(before, after) if axes else None
    if floor is None:
        return [None] * len(axes)
    trials = [_trial(axis, floor) for axis in axes]
    lying = {k: t.covered(floor, t.axis.top_m, _TREE_WIDTHS_M) for k, t in enumerate(trials) if t.shows_stem}
    rest = replace(floor, gains=floor.gains.copy())
    for returns in lying.values():
        rest.gains[returns] = np.minimum(floor.gains[returns], 1.0)

    def fate(k: int, trial: _Trial) -> Fate:
        if trial.shows_stem:  # a stem that leads to two feet may be either's
            stem = trial.covered(floor, _length_m(trial.axis), _STEM_WIDTHS_M)
            rivals = (lying[j] for j in lying if j != k and trials[j].log_odds > trial.log_odds - _LEAD)
            return None if any(np.isin(stem, rival).mean() > _MOST_SHARED for rival in rivals) else "fallen"
        if not trial.shows_none and trial.log_odds < math.log(_FALLEN_ODDS):
            trial = _trial(trial.axis, rest)  # the doubt may come from other trees that lie nearby
        return "removed" if trial.shows_none else None

    return [fate(k, trial) for k, trial in enumerate(trials)]


def _floor(before: Floats, after: Floats) -> _Floor | None:
    before, after = (points.compress(points[:, 2] < _LAYERS_M[-1], axis=0) for points in (before, after))
    if not len(after):
        return None
    after = after[cell_floors(after, _CELL_M, (0.0, 0.0), -after[:, 2]).lowest]
    after = after[np.argsort(after[:, 0])]
    layers = np.searchsorted(_LAYERS_M, after[:, 2])
    gains = _ON_STEM[layers] / _usual_shares(after[:, :2], layers)
    raised = np.flatnonzero(layers)
    before = before.compress(thinned(before, _CELL_M), axis=0)
    nearest = search_tree(before[:, :2]).query(after[raised, :2], _OLD_RETURNS, distance_upper_bound=_AROUND_M)[1]
    is_old = (abs(np.append(before[:, 2], np.inf)[nearest] - after[raised, 2:]) < _OLD_M).any(axis=1)
    gains[raised[is_old]] = np.minimum(gains[raised[is_old]], 1.0)
    return _Floor(np.asfortranarray(after[:, :2], np.float64), gains)


def _usual_shares(places: Floats, layers: Ints) -> Floats:
    """For each return, the share of those around it that lie in its layer. Slash and bushes raise it."""
    cells = np.floor(places / _AROUND_M).astype(np.int64)
    rows, columns = (cells - cells.min(axis=0)).T
    counts = np.zeros((rows.max() + 1, columns.max() + 1, len(_LAYERS_M)), np.float32)
    np.add.at(counts, (rows, columns, layers), 1)
    around = ndimage.uniform_filter(counts, (_AROUND_CELLS, _AROUND_CELLS, 1), mode="constant")
    return around[rows, columns, layers] / around.sum(axis=2)[rows, columns]


def _length_m(axis: Axis) -> float:
    return float(np.clip(_BARE_SHARE * axis.top_m, *_LENGTH_M))


def _trial(axis: Axis, floor: _Floor) -> _Trial:
    near = floor.around(axis.foot, max(_length_m(axis), _BEHIND_M[1]))
    offsets = np.ascontiguousarray(floor.places[near] - axis.foot)
    stopped = _STOPPED * min(axis.top_m / _SLENDERNESS / (2 * _SIDE_M), 1.0)
    evidence = np.log(1 - stopped + stopped * floor.gains[near])
    strips = _strips(offsets, evidence, _length_m(axis))
    parts = np.clip(strips[:, 1:] + strips[:, :-1], -_MOST_EVIDENCE, _MOST_EVIDENCE)
    parts = np.exp(parts - np.clip(_flanks(parts), 0, np.maximum(parts, 0)) * (np.arange(_PARTS + 1) < _PARTS))
    parts = np.log(parts[:, :-2] / 4 + parts[:, 1:-1] / 2 + parts[:, 2:] / 4)
    sides_m = np.arange(2 - _SIDES, _SIDES - 1) * _SIDE_M
    priors = np.exp(-0.5 * (sides_m / _FOOT_SIGMA_M) ** 2)
    lines = sum(parts[..., k] for k in range(_PARTS)) + np.log(priors / priors.sum() / _HEADINGS)
    behind = ndimage.maximum_filter(parts[..., _PARTS], _BEND_STEPS, mode=("wrap", "nearest"))
    lines[parts[..., _PARTS] > _SHOWS] = -np.inf
    heading, side = np.unravel_index(lines.argmax(), lines.shape)
    butt_shows = bool(parts[heading, side, 0] > _SHOWS > behind[heading, side])
    return _Trial(
        math.log(np.exp(lines).sum() + 1e-30),
        butt_shows,
        axis,
        np.exp(2j * np.pi * heading / _HEADINGS),
        float(sides_m[side]),
    )


def _flanks(parts: Floats) -> Floats:
    """The most evidence that the lines beside each line have."""
    padded, count = np.pad(parts, ((0, 0), (_FLANK, _FLANK), (0, 0))), parts.shape[1]
    return np.max([padded[:, first : first + count] for first in (0, 1, 2 * _FLANK - 1, 2 * _FLANK)], axis=0)


@kernel
def _strips(offsets: Floats, evidence: Floats, length_m: float) -> Floats:
    """The sums of `evidence` by heading, by step aside, and by part of the line. The last part lies behind the foot."""
    strips, turn = np.zeros((_HEADINGS, 2 * _SIDES, _PARTS + 1)), 2 * math.pi / _HEADINGS
    cosines, sines = np.cos(np.arange(_HEADINGS) * turn), np.sin(np.arange(_HEADINGS) * turn)
    for n in range(len(offsets)):
        x, y = offsets[n, 0], offsets[n, 1]
        if math.hypot(x, y) > max(length_m, _BEHIND_M[1]) + _SIDE_M:
            continue
        towards = round(math.atan2(y, x) / turn)
        spread = int(math.atan2(_SIDES * _SIDE_M, max(math.hypot(x, y) - _SIDES * _SIDE_M, _BUTT_M)) / turn) + 1
        for step in range(towards - spread, towards + spread + 1):
            heading = step % _HEADINGS
            along = x * cosines[heading] + y * sines[heading]
            side = math.floor((y * cosines[heading] - x * sines[heading]) / _SIDE_M) + _SIDES
            if not 0 <= side < 2 * _SIDES:
                continue
            if _BUTT_M <= along < length_m:
                strips[heading, side, int(_PARTS * (along - _BUTT_M) / (length_m - _BUTT_M))] += evidence[n]
            if _BEHIND_M[0] <= along < _BEHIND_M[1]:
                strips[(heading + _HEADINGS // 2) % _HEADINGS, 2 * _SIDES - 1 - side, _PARTS] += evidence[n]
    return strips
