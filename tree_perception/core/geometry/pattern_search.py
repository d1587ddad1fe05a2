"""Poses that might lay one pattern of stems on another. Places are complex numbers: turning is multiplying."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tree_perception.core.arrays import Complexes, Floats, Ints
from tree_perception.core.compiled import kernel, step
from tree_perception.core.geometry.pattern_index import Bits, Pattern

_REACH = 1.25  # tolerances within which a stem supports a pose that is still rough
_BASELINES = (48, 200)  # the fewest and the most pairs of source stems to try
_BASELINE_M = (1.0, 12.0)
_NEIGHBOURS, _NEIGHBOURS_IN_DOUBT = 12, 32  # stems around a baseline that judge it; more where chance hits are common
_COMMON_CHANCE = 0.1
_KEPT = 4  # poses for each baseline
_BLOCK = 128  # target pairs
_JUDGED, _JUDGED_SHARE = 150, 0.002  # poses for each baseline: so many, and this share of all
_CLOSEST = 0.03  # share of the squared reach, below which a smaller gap says little more
_MOST_SUPPORT = 1 + math.log(1 / _CLOSEST + 1)  # that one stem can give
_ODD_DIAMETER = 0.3  # of its support is left to a stem whose diameter disagrees


@dataclass(frozen=True)
class Limits:
    """What a pose must keep to."""

    tolerance_m: float
    diameter_tolerance_m: float
    max_shift_m: float
    max_turn_rad: float


class Search:
    """Lays pairs of source stems on target pairs of the same length, and lets the stems around them judge."""

    def __init__(self, source: Pattern, target: Pattern, limits: Limits, density_per_m2: float) -> None:
        self.source, self.target, self.limits = source, target, limits
        reach_m = _REACH * limits.tolerance_m
        grid = target.grid(reach_m)
        sizes = np.array([1 / grid.cell_m, reach_m**2, limits.diameter_tolerance_m])
        self._lookup, self._near = (source.rows, target.rows, grid.starts, grid.members, sizes), grid.near
        in_doubt = np.pi * reach_m**2 * density_per_m2 > _COMMON_CHANCE
        self._judges = _NEIGHBOURS_IN_DOUBT if in_doubt else _NEIGHBOURS

    def poses(self) -> Iterator[tuple[Complexes, Complexes]]:
        """Turns and shifts (target = turn * source + shift): from a few baselines, and then from all."""
        baselines = self._baselines()[: np.clip(3 * len(self.source) // 2, *_BASELINES)]
        turns, shifts = np.zeros(0, complex), np.zeros(0, complex)
        for batch in np.split(baselines, [len(baselines) // 5]):
            found = self._tried(batch)
            valid = found[..., 0] > 0
            rough = (found[..., 1] + 1j * found[..., 2])[valid], (found[..., 3] + 1j * found[..., 4])[valid]
            more = self.spread(*rough, np.repeat(self.source.places[batch].mean(axis=1), _KEPT)[valid.ravel()])
            turns, shifts = np.append(turns, more[0]), np.append(shifts, more[1])
            yield turns, shifts

    def likely_places(self, count: int) -> Complexes:
        """Of `count` places all over the source, those that the target has a likeness of, the best first."""
        baselines = self._baselines()[:count]
        support = self._tried(baselines)[..., 0].max(axis=1)
        return self.source.places[baselines].mean(axis=1)[np.argsort(-support)[: np.count_nonzero(support)]]

    def spread(self, turns: Complexes, shifts: Complexes, middles: Complexes) -> tuple[Complexes, Complexes]:
        """Fit each pose to stems ever further from its place in `middles`, near which alone it is good at first."""
        distances, radius_m = abs(self.source.places - middles[:, None]), self._neighbours[2]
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

    @cached_property
    def _neighbours(self) -> tuple[Floats, Ints, float]:
        """How far each source stem's neighbours are, which they are, and the radius of a patch that judges a pose."""
        count = len(self.source)
        lengths, near = self.source.tree.query(self.source.xy, min(_NEIGHBOURS + 4, count))
        return lengths, near, max(float(np.median(lengths[:, min(_NEIGHBOURS, count) - 1])), _BASELINE_M[0])

    def _baselines(self) -> Ints:
        """Pairs of source stems. The first are about as long as the patch that will judge them is wide."""
        lengths, near, radius_m = self._neighbours
        first = np.broadcast_to(np.arange(len(near))[:, None], near.shape)
        usable = (first < near) & (lengths > 2 * self.limits.tolerance_m)
        misfit = abs(lengths[usable] - np.clip(0.7 * radius_m, *_BASELINE_M))
        return np.column_stack([first[usable], near[usable]])[np.argsort(misfit, kind="stable")]

    def _tried(self, baselines: Ints) -> Floats:
        """The best poses for each baseline, as `_try_baselines` gives them."""
        source, limits = self.source, self.limits
        near = source.tree.query(source.xy[baselines].mean(axis=1), min(2 + self._judges, len(source)))[1]
        others = np.argsort((near == baselines[:, :1]) | (near == baselines[:, 1:]), axis=1, kind="stable")
        trials = np.column_stack([baselines, np.take_along_axis(near, others[:, :-2], axis=1)])
        lengths = abs(source.places[baselines[:, 0]] - source.places[baselines[:, 1]])
        pairs, spans = self.target.pairs(lengths, limits.tolerance_m)
        bounds = np.array([limits.max_shift_m, math.cos(min(limits.max_turn_rad, math.pi))])
        return _try_baselines(*self._lookup, self._near, trials, pairs, spans, bounds)


@step
def _shared(one: float, other: float) -> float:
    """What two changes of diameter have in common: the growth between two visits, or the bias between two lidars."""
    if one * other > 0:
        return one if abs(one) < abs(other) else other
    return 0.0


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
    support = 1 + math.log((1 + _CLOSEST) / (least / sizes[1] + _CLOSEST))
    return best, support * _ODD_DIAMETER if abs(target[best, 2] - diameter) > sizes[2] else support


@kernel
def _try_baselines(
    source: Floats,
    target: Floats,
    starts: Ints,
    members: Ints,
    sizes: Floats,
    near: Bits,
    trials: Ints,
    pairs: Ints,
    spans: Ints,
    bounds: Floats,
) -> Floats:
    """The best poses (support, cosine, sine, x, y) for each row of `trials`: a baseline's ends, then its neighbours.

    A count of rough hits, on a table that fits the processor's cache, chooses the few poses that are judged closely.
    """
    found = np.zeros((len(trials), _KEPT, 5), np.float64)
    for trial in range(len(trials)):
        a, b, judges = trials[trial, 0], trials[trial, 1], trials[trial, 2:]
        suiting = pairs[spans[trial, 0] : spans[trial, 1]]
        hits = _rough_hits(source, target, near, math.sqrt(sizes[1]), trials[trial], suiting)
        judged, weakest = 0, 0
        for end in _most_hits_first(hits, len(judges)):
            if judged > _JUDGED + _JUDGED_SHARE * len(hits) or hits[end] * _MOST_SUPPORT <= found[trial, weakest, 0]:
                break
            p, q = suiting[end >> 1, end & 1], suiting[end >> 1, 1 - (end & 1)]
            cos, sin, x, y = _laid(source, a, b, target, p, q)
            if cos < bounds[1] - 0.01 or x * x + y * y > (bounds[0] + 1) ** 2:
                continue
            judged += 1
            support, growth = 0.0, _shared(target[p, 2] - source[a, 2], target[q, 2] - source[b, 2])
            for i in judges:
                there_x, there_y = cos * source[i, 0] - sin * source[i, 1], sin * source[i, 0] + cos * source[i, 1]
                support += _nearest(target, starts, members, sizes, there_x + x, there_y + y, source[i, 2] + growth)[1]
            if support > found[trial, weakest, 0]:
                for k, value in enumerate((support, cos, sin, x, y)):
                    found[trial, weakest, k] = value
                for k in range(_KEPT):
                    if found[trial, k, 0] < found[trial, weakest, 0]:
                        weakest = k
    return found


@step
def _laid(source: Floats, a: int, b: int, target: Floats, p: int, q: int) -> tuple[float, float, float, float]:
    """The pose (cosine, sine, x, y) that lays the source stems a and b on the target stems p and q."""
    along_x, along_y = source[b, 0] - source[a, 0], source[b, 1] - source[a, 1]
    middle_x, middle_y = source[a, 0] + along_x / 2, source[a, 1] + along_y / 2
    to_x, to_y = target[q, 0] - target[p, 0], target[q, 1] - target[p, 1]
    cos, sin = along_x * to_x + along_y * to_y, along_x * to_y - along_y * to_x
    norm = 1 / math.sqrt(cos * cos + sin * sin)
    cos, sin = cos * norm, sin * norm
    x = target[p, 0] + to_x / 2 - cos * middle_x + sin * middle_y
    return cos, sin, x, target[p, 1] + to_y / 2 - sin * middle_x - cos * middle_y


@kernel
def _rough_hits(source: Floats, target: Floats, near: Bits, reach_m: float, trial: Ints, pairs: Ints) -> Bits:
    """How many of a baseline's neighbours may have a partner, when it lies on each of `pairs` one way and the other.

    It works on blocks of pairs in float32, so that the compiler can treat several at once.
    """
    a, b = complex(source[trial[0], 0], source[trial[0], 1]), complex(source[trial[1], 0], source[trial[1], 1])
    hits, side = np.zeros(2 * len(pairs), np.uint8), np.int32(len(near))
    bits, wrap = near.reshape(-1), np.int32(side - 1)
    block, cells = np.empty((4, 2 * _BLOCK), np.float32), np.empty(2 * _BLOCK, np.uint32)
    x, y, cos, sin = block[0], block[1], block[2], block[3]
    for start in range(0, len(pairs), _BLOCK):
        count = min(_BLOCK, len(pairs) - start)
        for k in range(count):
            p, q = pairs[start + k, 0], pairs[start + k, 1]
            to_x, to_y = target[q, 0] - target[p, 0], target[q, 1] - target[p, 1]
            norm = 1 / math.sqrt(to_x * to_x + to_y * to_y)
            x[2 * k] = x[2 * k + 1] = (target[p, 0] + to_x / 2) / reach_m
            y[2 * k] = y[2 * k + 1] = (target[p, 1] + to_y / 2) / reach_m
            cos[2 * k], cos[2 * k + 1] = to_x * norm, -to_x * norm
            sin[2 * k], sin[2 * k + 1] = to_y * norm, -to_y * norm
        counted = hits[2 * start : 2 * (start + count)]
        for i in trial[2:]:
            offset = (complex(source[i, 0], source[i, 1]) - (a + b) / 2) * (b - a).conjugate() / (abs(b - a) * reach_m)
            ahead, left = np.float32(offset.real), np.float32(offset.imag)
            for k in range(2 * count):
                column = np.int32(np.floor(x[k] + cos[k] * ahead - sin[k] * left)) & wrap
                row = np.int32(np.floor(y[k] + sin[k] * ahead + cos[k] * left)) & wrap
                cells[k] = row * side + column
            for k in range(2 * count):
                counted[k] += bits[cells[k] >> 3] >> (cells[k] & 7) & 1
    return hits


@kernel
def _most_hits_first(hits: Bits, most: int) -> Ints:
    """The order of falling `hits`, by a counting sort."""
    slots, order = np.zeros(most + 2, np.int64), np.empty(len(hits), np.int64)
    for count in hits:
        slots[most - count + 1] += 1
    slots = np.cumsum(slots)
    for k in range(len(hits)):
        order[slots[most - hits[k]]] = k
        slots[most - hits[k]] += 1
    return order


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
