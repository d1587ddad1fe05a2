"""Poses that might lay one pattern of stems on another. Places are complex numbers: turning is multiplying."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Complexes, Floats, Ints
from tree_perception.core.compiled import kernel, step

_REACH = 1.25  # tolerances within which a stem supports a pose that is still rough
_BASELINES = (48, 200)  # the fewest and the most pairs of source stems to try
_BASELINE_M = (1.0, 12.0)
_NEIGHBOURS, _NEIGHBOURS_IN_DOUBT = 12, 32  # stems around a baseline that judge it; more where chance hits are common
_COMMON_CHANCE = 0.1
_LEAST_CELL_M = 0.7
_KEPT = 4  # poses for each baseline
_ODD_DIAMETER = 0.3  # of its support is left to a stem whose diameter disagrees


@dataclass(frozen=True)
class Stems:
    """A pattern about its own centre."""

    xy: Floats  # (n, 2) m, float64
    diameters_m: Floats  # (n,) NaN where unknown
    tree: cKDTree

    @cached_property
    def places(self) -> Complexes:
        return self.xy[:, 0] + 1j * self.xy[:, 1]


@dataclass(frozen=True)
class Limits:
    """What a pose must keep to."""

    tolerance_m: float
    diameter_tolerance_m: float
    max_shift_m: float
    max_turn_rad: float


class Search:
    """Lays pairs of source stems on target pairs of the same length, and lets the stems around them judge."""

    def __init__(self, source: Stems, target: Stems, limits: Limits) -> None:
        self.source, self.target, self.limits = source, target, limits
        self._reach_m = _REACH * limits.tolerance_m
        cell_m = max(2 * self._reach_m, _LEAST_CELL_M)
        here, there = (np.column_stack([stems.xy, stems.diameters_m]) for stems in (source, target))
        sizes = np.array([1 / cell_m, self._reach_m**2, limits.diameter_tolerance_m])
        self._lookup = (here, there, *_wrapped_grid(target.xy, cell_m, self._reach_m), sizes)

    def poses(self, density_per_m2: float) -> Iterator[tuple[Complexes, Complexes]]:
        """Turns and shifts (target = turn * source + shift): from a few baselines, and then from all."""
        source, places, limits = self.source, self.source.places, self.limits
        baselines, radius_m = self._baselines()
        middles = source.xy[baselines].mean(axis=1)
        in_doubt = np.pi * self._reach_m**2 * density_per_m2 > _COMMON_CHANCE
        count = min(2 + (_NEIGHBOURS_IN_DOUBT if in_doubt else _NEIGHBOURS), len(places))
        near = source.tree.query(middles, count)[1]
        others = np.argsort((near == baselines[:, :1]) | (near == baselines[:, 1:]), axis=1, kind="stable")
        trials = np.column_stack([baselines, np.take_along_axis(near, others[:, :-2], axis=1)])
        lengths = abs(places[baselines[:, 0]] - places[baselines[:, 1]])
        pairs, spans = self._target_pairs(lengths)
        bounds = np.array([limits.max_shift_m, math.cos(min(limits.max_turn_rad, math.pi))])
        turns, shifts = np.zeros(0, complex), np.zeros(0, complex)
        for batch in np.split(np.arange(len(trials)), [len(trials) // 5]):
            found = _try_baselines(*self._lookup, trials[batch], pairs, spans[batch], bounds)
            more = self._spread(found, middles[batch], radius_m)
            turns, shifts = np.append(turns, more[0]), np.append(shifts, more[1])
            yield turns, shifts

    def _spread(self, found: Floats, middles: Floats, radius_m: float) -> tuple[Complexes, Complexes]:
        """Fit each pose to stems ever further from its baseline, near which alone it is good at first."""
        valid = found[..., 0] > 0
        turns, shifts = (found[..., 1] + 1j * found[..., 2])[valid], (found[..., 3] + 1j * found[..., 4])[valid]
        distances = abs(self.source.places - np.repeat(middles @ (1, 1j), _KEPT)[valid.ravel(), None])
        for _ in range(2 + int(np.log2(max(distances.max(initial=0) / radius_m, 1)) + 1)):
            partners = self.partners(turns, shifts)[0]
            turns, shifts = self.refit(turns, shifts, np.where(distances < radius_m, partners, -1))
            radius_m *= 2
        return turns, shifts

    def partners(self, turns: Complexes, shifts: Complexes) -> tuple[Ints, Floats]:
        """For each pose, the target stem near each source stem or -1, and the support that they give it."""
        poses = np.column_stack([turns.real, turns.imag, shifts.real, shifts.imag])
        return _partners(*self._lookup, poses)

    def refit(self, turns: Complexes, shifts: Complexes, partners: Ints) -> tuple[Complexes, Complexes]:
        """The least-squares pose for each row of `partners`; the old one where there are too few."""
        paired = partners >= 0
        counts = np.maximum(paired.sum(axis=1), 1)
        here, there = self.source.places * paired, self.target.places[partners] * paired
        here_mean, there_mean = here.sum(axis=1) / counts, there.sum(axis=1) / counts
        moments = (there * here.conj()).sum(axis=1) - counts * there_mean * here_mean.conj()
        turns = np.where(counts > 1, np.exp(1j * np.angle(moments)), turns)
        return turns, np.where(counts > 1, there_mean - turns * here_mean, shifts)

    def _baselines(self) -> tuple[Ints, float]:
        """Pairs of source stems about as long as the patch that will judge them is wide, and that patch's radius."""
        xy = self.source.xy
        lengths, near = self.source.tree.query(xy, min(_NEIGHBOURS + 4, len(xy)))
        radius_m = max(float(np.median(lengths[:, min(_NEIGHBOURS, len(xy)) - 1])), _BASELINE_M[0])
        first = np.broadcast_to(np.arange(len(xy))[:, None], near.shape)
        usable = (first < near) & (lengths > 2 * self.limits.tolerance_m)
        misfit = abs(lengths[usable] - np.clip(0.7 * radius_m, *_BASELINE_M))
        best = np.argsort(misfit, kind="stable")[: np.clip(3 * len(xy) // 2, *_BASELINES)]
        return np.column_stack([first[usable], near[usable]])[best], radius_m

    def _target_pairs(self, lengths_m: Floats) -> tuple[Ints, Ints]:
        """Pairs of target stems by rising length, and the span of those that suit each of `lengths_m`."""
        places, tolerance_m = self.target.places, self.limits.tolerance_m
        pairs = self.target.tree.query_pairs(lengths_m.max(initial=0) + tolerance_m, output_type="ndarray")
        lengths = abs(places[pairs[:, 0]] - places[pairs[:, 1]])
        order = np.flatnonzero(lengths >= lengths_m.min(initial=np.inf) - tolerance_m)
        order = order[np.argsort(lengths[order])]
        return pairs[order], lengths[order].searchsorted(lengths_m[:, None] + (-tolerance_m, tolerance_m))


def _wrapped_grid(xy: Floats, cell_m: float, reach_m: float) -> tuple[Ints, Ints]:
    """Lists of the stems within reach of each cell. The grid wraps round, so a long, thin map needs few cells."""
    side = 1 << int(np.log2(32 * len(xy)) / 2 + 1)
    low, high = (np.floor((xy + offset) / cell_m).astype(np.int64) % side for offset in (-reach_m, reach_m))
    wide, tall = (low != high).T
    cells = np.stack([rows[:, 1] * side + columns[:, 0] for rows in (low, high) for columns in (low, high)])
    distinct = np.stack([np.ones_like(wide), wide, tall, wide & tall])
    ends = np.cumsum(counts := np.bincount(cells[distinct], minlength=side * side))
    starts = np.column_stack([ends - counts, ends]).astype(np.int32).reshape(side, side, 2)
    return starts, np.nonzero(distinct)[1][np.argsort(cells[distinct])]


@step
def _nearest(
    target: Floats, starts: Ints, members: Ints, sizes: Floats, x: float, y: float, diameter: float
) -> tuple[int, float]:
    """The target stem within reach of (x, y), or -1, and its support, which grows as the gap shrinks."""
    wrap = len(starts) - 1
    row, column = math.floor(y * sizes[0]) & wrap, math.floor(x * sizes[0]) & wrap
    best, least = -1, sizes[1]
    for slot in range(starts[row, column, 0], starts[row, column, 1]):
        gap = (target[members[slot], 0] - x) ** 2 + (target[members[slot], 1] - y) ** 2
        if gap < least:
            best, least = members[slot], gap
    if best < 0:
        return best, 0.0
    support = 1 + math.log(1.03 / (least / sizes[1] + 0.03))
    return best, support * _ODD_DIAMETER if abs(target[best, 2] - diameter) > sizes[2] else support


@kernel
def _try_baselines(
    source: Floats,
    target: Floats,
    starts: Ints,
    members: Ints,
    sizes: Floats,
    trials: Ints,
    pairs: Ints,
    spans: Ints,
    bounds: Floats,
) -> Floats:
    """The best poses (support, cosine, sine, x, y) for each row of `trials`: a baseline's ends, then its neighbours."""
    found = np.zeros((len(trials), _KEPT, 5), np.float64)
    for trial in range(len(trials)):
        a, b, weakest = trials[trial, 0], trials[trial, 1], 0
        along_x, along_y = source[b, 0] - source[a, 0], source[b, 1] - source[a, 1]
        middle_x, middle_y = source[a, 0] + along_x / 2, source[a, 1] + along_y / 2
        for end in range(2 * spans[trial, 0], 2 * spans[trial, 1]):
            p, q = pairs[end >> 1, end & 1], pairs[end >> 1, 1 - (end & 1)]
            to_x, to_y = target[q, 0] - target[p, 0], target[q, 1] - target[p, 1]
            cos, sin = along_x * to_x + along_y * to_y, along_x * to_y - along_y * to_x
            norm = 1 / math.sqrt(cos * cos + sin * sin)
            cos, sin = cos * norm, sin * norm
            x = target[p, 0] + to_x / 2 - cos * middle_x + sin * middle_y
            y = target[p, 1] + to_y / 2 - sin * middle_x - cos * middle_y
            if cos < bounds[1] - 0.01 or x * x + y * y > (bounds[0] + 1) ** 2:
                continue
            support = 0.0
            for k in range(2, trials.shape[1]):
                i = trials[trial, k]
                there_x, there_y = cos * source[i, 0] - sin * source[i, 1], sin * source[i, 0] + cos * source[i, 1]
                support += _nearest(target, starts, members, sizes, there_x + x, there_y + y, source[i, 2])[1]
                if k >= 7 and support == 0:
                    break
            if support > found[trial, weakest, 0]:
                for k, value in enumerate((support, cos, sin, x, y)):
                    found[trial, weakest, k] = value
                for k in range(_KEPT):
                    if found[trial, k, 0] < found[trial, weakest, 0]:
                        weakest = k
    return found


@kernel
def _partners(
    source: Floats, target: Floats, starts: Ints, members: Ints, sizes: Floats, poses: Floats
) -> tuple[Ints, Floats]:
    partners, support = np.empty((len(poses), len(source)), np.int64), np.zeros(len(poses), np.float64)
    for k in range(len(poses)):
        for i in range(len(source)):
            x = poses[k, 0] * source[i, 0] - poses[k, 1] * source[i, 1] + poses[k, 2]
            y = poses[k, 1] * source[i, 0] + poses[k, 0] * source[i, 1] + poses[k, 3]
            partners[k, i], gain = _nearest(target, starts, members, sizes, x, y, source[i, 2])
            support[k] += gain
    return partners, support
