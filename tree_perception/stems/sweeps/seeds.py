"""A first shape for the stem at each density peak.

A principal axis leans into whatever foliage shares its square, so the line is the one on which most heights agree.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tree_perception.core.algebra import take
from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel, step
from tree_perception.sensors.lidar.sweep import Sweep, evenly_spread
from tree_perception.sensors.lidar.viewpoints import Look
from tree_perception.stems.shape import HIGHEST_M, PIVOT_M

_AROUND_M, _CELL_M = 0.6, 0.35
_SPANNED = int(2 * _AROUND_M / _CELL_M) + 2  # cells, by the circle around a foot
_LOW_M, _HIGH_M, _LAYER_M = 0.5, HIGHEST_M, 0.25
# How much is used above the lowest return. Higher up a young stem bends away, and a crown outvotes it.
_LENGTH_M, _SPARSE_LENGTH_M, _SPARSE_RETURNS = 3.5, 6.0, 100
_LAYERS = round((_HIGH_M - _LOW_M) / _LAYER_M)
_MOST_RETURNS, _LEAST_RETURNS = 400, 8
_SPACING_M2 = 0.0015  # for `evenly_spread`: nearer returns lie more densely than a seed needs
_TRIALS = 32
_ON_LINE_M, _CLOSE_M = 0.08, 0.2
_BARE_SHARE = 0.55  # of the crowding in the barest layer
_STEEPEST_LEAN = 0.45
_AGAIN, _MOST_BESIDE = math.sqrt(2), 0.5
_LEAST_LAYERS, _LEAST_LENGTH_M = 3, 0.5

X, Y, LEAN_X, LEAN_Y, RADIUS, LOW, HIGH = range(7)


class Leftover(NamedTuple):
    """A sweep, and which of its returns no known stem has."""

    sweep: Sweep
    look: Look
    left: Mask


def seed_stems(leftovers: Sequence[Leftover], feet: Floats) -> Floats:
    """For each of `feet` (n, 3) in odom: the axis at the pivot height, lean, radius, and the heights seen.

    The axis is measured from the foot. A row is NaN where no line stands.
    """
    ways = feet[:, :2] - np.mean([sweep.position[:2] for sweep, _, _ in leftovers], axis=0)
    ways /= np.linalg.norm(ways, axis=1, keepdims=True) + 1e-9
    near, seen = np.empty((len(feet), _MOST_RETURNS, 3), np.float32), np.zeros(len(feet), np.int64)
    if len(feet):
        corner = feet.min(axis=0) - [_AROUND_M + _CELL_M, _AROUND_M + _CELL_M, 0]
        size = ((feet.max(axis=0) - corner + _AROUND_M)[:2] / _CELL_M).astype(int) + 2
        firsts = np.full(size, -1, np.int32)
        entries = _listed(feet - corner, firsts)
        for sweep, _, left in leftovers:
            some, origin = evenly_spread(sweep.points, _SPACING_M2), sweep.position - corner
            _gather(sweep.points, some, left, origin, feet - corner, firsts, entries, ways, near, seen)
    return _seeds(near, seen, ways)


@kernel
def _seeds(gathered: Floats, seen: Ints, ways: Floats) -> Floats:
    seeds = np.full((len(seen), 7), np.nan)
    near = np.empty((_MOST_RETURNS, 3), np.float32)
    lines, votes = np.zeros((4, _TRIALS), np.float32), np.empty((_LAYERS + 1, _TRIALS), np.float32)
    for k in range(len(seen)):
        ux, uy, lowest, count = ways[k, 0], ways[k, 1], _HIGH_M, 0
        for n in range(min(seen[k], _MOST_RETURNS)):
            lowest = min(lowest, gathered[k, n, 2])
        highest = lowest + (_SPARSE_LENGTH_M if seen[k] < _SPARSE_RETURNS else _LENGTH_M)
        for n in range(min(seen[k], _MOST_RETURNS)):
            near[count, 0], near[count, 1], near[count, 2] = gathered[k, n, 0], gathered[k, n, 1], gathered[k, n, 2]
            count += gathered[k, n, 2] < highest
        if count < _LEAST_RETURNS:
            continue
        side, side_lean, depth, depth_lean = _agreed_line(near, count, lines, votes)
        count = _bare_layers(near, count, (side, side_lean, depth, depth_lean))
        radius, low, high, on_line, layers = 0.6 * _ON_LINE_M, _HIGH_M, _LOW_M, 0.0, 0
        for _ in range(4):  # the band widens until it holds the stem's whole width
            on_line = t1 = t2 = s1 = st = s2 = d1 = dt = 0.0
            low, high = _HIGH_M, _LOW_M
            layers = 0  # a bit for each
            for n in range(count):
                t = near[n, 2] - PIVOT_M
                s, d = near[n, 0] - side - side_lean * t, near[n, 1] - depth - depth_lean * t
                if abs(s) < 1.4 * radius + 0.03 and abs(d) < 0.6 * radius + 0.05:
                    on_line, t1, t2 = on_line + 1, t1 + t, t2 + t * t
                    s1, st, s2, d1, dt = s1 + s, st + s * t, s2 + s * s, d1 + d, dt + d * t
                    low, high = min(low, near[n, 2]), max(high, near[n, 2])
                    layers |= 1 << int((near[n, 2] - _LOW_M) / _LAYER_M)
            if on_line < _LEAST_RETURNS:
                break
            length = t2 - t1 * t1 / on_line + 1.0
            side_turn, depth_turn = (st - s1 * t1 / on_line) / length, (dt - d1 * t1 / on_line) / length
            side, depth = side + (s1 - side_turn * t1) / on_line, depth + (d1 - depth_turn * t1) / on_line
            side_lean, depth_lean = side_lean + side_turn, depth_lean + depth_turn
            radius = math.sqrt(3 * max((s2 - s1 * s1 / on_line - side_turn**2 * length) / on_line, 1e-4))
        for _ in range(_LEAST_LAYERS - 1):
            layers &= layers - 1  # which drops the lowest
        if on_line < _LEAST_RETURNS or not layers or high - low < _LEAST_LENGTH_M:
            continue
        beside = 0  # returns in a band as large again, which a stem leaves emptier and foliage does not
        for n in range(count):
            t = near[n, 2] - PIVOT_M
            s, d = near[n, 0] - side - side_lean * t, near[n, 1] - depth - depth_lean * t
            beside += abs(s) < _AGAIN * (1.4 * radius + 0.03) and abs(d) < _AGAIN * (0.6 * radius + 0.05)
        if beside - on_line > _MOST_BESIDE * on_line:
            continue
        depth += radius * math.pi / 4  # the mean depth of a circle's near side
        seeds[k, X], seeds[k, Y] = depth * ux - side * uy, depth * uy + side * ux
        seeds[k, LEAN_X], seeds[k, LEAN_Y] = depth_lean * ux - side_lean * uy, depth_lean * uy + side_lean * ux
        seeds[k, RADIUS], seeds[k, LOW], seeds[k, HIGH] = radius, low, high
    return seeds


@kernel
def _listed(feet: Floats, firsts: Ints) -> Ints:
    """Give each cell the first of a chain of entries, one for each foot near it: the foot, and the next entry."""
    entries, count = np.empty((len(feet) * _SPANNED**2, 2), np.int32), 0
    for k in range(len(feet)):
        for i in range(int((feet[k, 0] - _AROUND_M) / _CELL_M), int((feet[k, 0] + _AROUND_M) / _CELL_M) + 1):
            for j in range(int((feet[k, 1] - _AROUND_M) / _CELL_M), int((feet[k, 1] + _AROUND_M) / _CELL_M) + 1):
                entries[count, 0], entries[count, 1], firsts[i, j] = k, firsts[i, j], count
                count += 1
    return entries


@kernel
def _gather(
    points: Floats, some: Ints, left: Mask, origin: Floats, feet: Floats, firsts: Ints, entries: Ints, ways: Floats,
    near: Floats, seen: Ints,
) -> None:  # fmt: skip
    """Add to `near` the side, depth and height of an even sample of `some` returns around each foot."""
    east, north, up = origin[0], origin[1], origin[2]
    rows, chains, count = np.empty(len(some) + 1, np.uint32), np.empty(len(some) + 1, np.int32), np.uint64(0)
    for n in some.view(np.uint32):  # the cells at the rim are empty
        i = np.uint32(min(max((points[n, 0] + east) / _CELL_M, 0.0), firsts.shape[0] - 1.0))
        j = np.uint32(min(max((points[n, 1] + north) / _CELL_M, 0.0), firsts.shape[1] - 1.0))
        rows[count], chains[count] = n, firsts[i, j]
        count += np.uint64(left[n] & (firsts[i, j] >= 0))
    for row in range(count):
        n, entry = rows[row], chains[row]
        while entry >= 0:
            k, entry = np.uint32(entries[np.uint32(entry), 0]), entries[np.uint32(entry), 1]
            dx, dy = points[n, 0] + east - feet[k, 0], points[n, 1] + north - feet[k, 1]
            height, ux, uy, offered = points[n, 2] + up - feet[k, 2], ways[k, 0], ways[k, 1], seen[k]
            if (dx * dx + dy * dy < _AROUND_M**2) & (height >= _LOW_M) & (height < _HIGH_M):
                slot = offered if offered < _MOST_RETURNS else (((offered * 2654435761) % 2**32) * (offered + 1)) >> 32
                seen[k] += 1
                if slot < _MOST_RETURNS:
                    near[k, slot, 0], near[k, slot, 1], near[k, slot, 2] = dy * ux - dx * uy, dx * ux + dy * uy, height


@kernel
def _bare_layers(near: Floats, count: int, line: tuple[float, float, float, float]) -> int:
    """Keep of `near` the layers in which the returns crowd the line most, or the stem would grow into its foliage."""
    close, shares = np.zeros(_LAYERS), np.full(_LAYERS, 2.0)
    for n in range(count):
        t, layer = near[n, 2] - PIVOT_M, int((near[n, 2] - _LOW_M) / _LAYER_M)
        apart = (near[n, 0] - line[0] - line[1] * t) ** 2 + (near[n, 1] - line[2] - line[3] * t) ** 2
        close[layer] += apart < _CLOSE_M**2
        shares[layer] += 1
    best, kept = 0.0, 0
    for layer in range(_LAYERS):
        shares[layer] = (close[layer] + 0.5) / shares[layer]
        best = max(best, shares[layer])
    for n in range(count):
        near[kept, 0], near[kept, 1], near[kept, 2] = near[n, 0], near[n, 1], near[n, 2]
        kept += shares[int((near[n, 2] - _LOW_M) / _LAYER_M)] > _BARE_SHARE * best
    return kept


@step
def _agreed_line(near: Floats, count: int, lines: Floats, votes: Floats) -> tuple[float, float, float, float]:
    """Side and depth at the pivot height, each with its lean. A layer counts by the root of its returns.

    Each column of `lines` and `votes` is a trial, so that the inner loops vectorise.
    """
    trials, draw = 0, 1
    for _ in range(6 * _TRIALS):
        draw = (draw * 1103515245 + 12345) % 2**31
        a, b = (draw >> 4) % count, (draw >> 17) % count
        rise = near[b, 2] - near[a, 2]
        side_lean, depth_lean = (near[b, 0] - near[a, 0]) / rise, (near[b, 1] - near[a, 1]) / rise
        lines[0, trials], lines[1, trials] = near[a, 0] + side_lean * (PIVOT_M - near[a, 2]), side_lean
        lines[2, trials], lines[3, trials] = near[a, 1] + depth_lean * (PIVOT_M - near[a, 2]), depth_lean
        trials += (abs(rise) >= _LEAST_LENGTH_M) & (side_lean**2 + depth_lean**2 <= _STEEPEST_LEAN**2)
        if trials == _TRIALS:
            break
    for layer in range(_LAYERS + 1):
        for k in range(votes.shape[1]):
            votes[layer, k] = 0
    for n in range(count):
        side, depth, t = near[n, 0], near[n, 1], near[n, 2] - np.float32(PIVOT_M)
        row = np.uint8((near[n, 2] - _LOW_M) / _LAYER_M)
        for k in range(votes.shape[1]):
            apart = (side - lines[0, k] - lines[1, k] * t) ** 2 + (depth - lines[2, k] - lines[3, k] * t) ** 2
            votes[row, k] += np.float32(apart < np.float32(_ON_LINE_M**2))
    for layer in range(_LAYERS):
        for k in range(votes.shape[1]):
            votes[_LAYERS, k] += math.sqrt(votes[layer, k])
    best, line = 0.0, (0.0, 0.0, 0.0, 0.0)
    for k in range(trials):
        if votes[_LAYERS, k] > best:
            best, line = votes[_LAYERS, k], (take(lines, 0, k), take(lines, 1, k), take(lines, 2, k), take(lines, 3, k))
    return line
