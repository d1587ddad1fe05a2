"""Sparse voxel grids. Every lattice is anchored at the origin, so that a tile and the whole cloud share it."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel, step

_BITS = 21  # for each axis of a key
_HALF = 1 << (_BITS - 1)
_STRIDES = np.array([1 << 2 * _BITS, 1 << _BITS, 1])
_BATCH, _SCRAMBLE = 256, -7046029254386353131  # the multiplier of Fibonacci hashing
_LARGE_TABLE = 2**18  # rows, from which its memory counts for more than the time to fill it anew
_FORWARD_STEPS = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if step > (0, 0, 0)])

Size = float | tuple[float, float, float]


def voxel_keys(points: Floats, size_m: Size) -> Ints:
    """One int64 for each row of `points` (n, 3), which orders the voxels by x, then y, then z."""
    points = np.ascontiguousarray(points, np.float32 if points.dtype == np.float32 else np.float64)
    return _keys(points, np.array(np.broadcast_to(size_m, 3), np.float64))


def key_order(keys: Ints) -> Ints:
    """The stable order of `voxel_keys`. Sorting values is several times as quick as sorting indices."""
    bits = len(keys).bit_length()
    if not len(packed := _with_rows(keys, bits)):
        return np.argsort(keys, kind="stable")
    packed.sort()
    packed &= (1 << bits) - 1
    return packed


def thinned(points: Floats, size_m: Size) -> Mask:
    """Marks the first of `points` (n, 3) in each voxel."""
    return _first_in_voxel(np.ascontiguousarray(points, np.float32), 1 / np.broadcast_to(size_m, 3))


def groups(labels: Ints, least: int = 1) -> Iterator[Ints]:
    """The indices of each label that occurs at least `least` times, in the labels' order."""
    members = np.flatnonzero(np.bincount(labels)[labels] >= least) if len(labels) else labels
    members = members[np.argsort(labels[members], kind="stable")]
    if len(members):
        yield from np.split(members, np.flatnonzero(np.diff(labels[members])) + 1)


def linked(count: int, firsts: Ints, seconds: Ints) -> Ints:
    """A label for each of `count` things, the same for all that the pairs of `firsts` and `seconds` connect."""
    if not count:
        return np.zeros(0, np.int64)
    links = coo_matrix((np.ones(len(firsts), bool), (firsts, seconds)), (count, count))
    return connected_components(links, directed=False)[1]


def spans(starts: Ints, stops: Ints) -> Ints:
    """All the ranges from `starts` to `stops`, one after another."""
    counts = stops - starts
    return np.arange(counts.sum()) + np.repeat(stops - counts.cumsum(), counts)


class Voxels:
    """The voxels that hold any of `points` (n, 3)."""

    def __init__(self, points: Floats, size_m: Size) -> None:
        self.size_m = np.broadcast_to(size_m, 3)
        keys = voxel_keys(points, size_m)
        self.keys, self.of_point = _numbered(keys, key_order(keys))

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def cells(self) -> Ints:
        """(m, 3) whole-numbered places on the lattice."""
        return self.keys[:, None] // _STRIDES % (1 << _BITS) - _HALF

    def means(self, values: Floats) -> Floats:
        """(m, k) means over each voxel of `values` (n, k), given for the points."""
        sums = np.column_stack([np.bincount(self.of_point, column, len(self)) for column in values.T])
        return sums / np.bincount(self.of_point, minlength=len(self))[:, None]

    @cached_property
    def graph(self) -> csr_matrix:
        """The distance between every two voxels that share a face, an edge or a corner; each pair once."""
        lengths = np.linalg.norm(_FORWARD_STEPS * self.size_m, axis=1)
        return csr_matrix(_neighbours(self.keys, _FORWARD_STEPS @ _STRIDES, lengths), (len(self), len(self)))

    def regions(self) -> Ints:
        """(m,) the number of the contiguous region that each voxel belongs to."""
        return connected_components(self.graph, directed=False)[1] if len(self) else self.keys


def clusters(points: Floats, size_m: Size, least: int = 1) -> Iterator[Ints]:
    """The indices of each group of at least `least` of `points` (n, 3) whose voxels touch."""
    voxels = Voxels(points, size_m)
    return groups(voxels.regions()[voxels.of_point], least)


@kernel
def _keys(points: Floats, size_m: Floats) -> Ints:
    keys = np.zeros(len(points), np.int64)
    for n in range(len(points)):
        for axis in range(3):
            keys[n] = (keys[n] << _BITS) + math.floor(points[n, axis] / size_m[axis]) + _HALF
    return keys


@kernel
def _with_rows(keys: Ints, bits: int) -> Ints:
    """Each key as a place in the box around them all, with its row in the lowest `bits`. Empty if that overflows."""
    mask, west, east, south, north, low, high = 2 * _HALF - 1, 2 * _HALF, 0, 2 * _HALF, 0, 2 * _HALF, 0
    for key in keys:
        x, y, z = key >> 2 * _BITS, key >> _BITS & mask, key & mask
        west, south, low = min(west, x), min(south, y), min(low, z)
        east, north, high = max(east, x), max(north, y), max(high, z)
    rows, layers = north - south + 1, high - low + 1
    packed = np.empty(len(keys) * ((east - west + 1.0) * rows * layers < 2.0 ** (62 - bits)), np.int64)
    for n in range(len(packed)):
        x, y, z = keys[n] >> 2 * _BITS, keys[n] >> _BITS & mask, keys[n] & mask
        packed[n] = (((x - west) * rows + y - south) * layers + z - low) << bits | n
    return packed


@kernel
def _numbered(keys: Ints, order: Ints) -> tuple[Ints, Ints]:
    """The distinct keys, and the place of each key among them."""
    distinct, places, count = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64), 0
    for n in order:
        count += count == 0 or keys[n] != distinct[count - 1]
        distinct[count - 1], places[n] = keys[n], count - 1
    return distinct[:count].copy(), places


@kernel
def _neighbours(keys: Ints, steps: Ints, lengths: Floats) -> tuple[Floats, Ints, Ints]:
    """A sparse matrix by rows: the `lengths` of those `steps` from each of the sorted `keys` that lead to another."""
    starts, found = np.zeros(len(keys) + 1, np.int32), np.empty(len(keys) * len(steps) + 1, np.int32)
    values, ahead, count = np.empty(len(found)), np.zeros(len(steps), np.int64), 0
    for n in range(len(keys)):
        for k in range(len(steps)):
            while ahead[k] < len(keys) - 1 and keys[ahead[k]] < keys[n] + steps[k]:
                ahead[k] += 1
            found[count], values[count] = ahead[k], lengths[k]
            count += keys[ahead[k]] == keys[n] + steps[k]
        starts[n + 1] = count
    return values[:count].copy(), found[:count].copy(), starts


@kernel
def _first_in_voxel(points: Floats, per_metre: Floats) -> Mask:
    """A hash table holds bricks of 4 x 4 x 4 voxels, as rows of a key and a bit for each voxel that is taken.

    It is a fraction of the size of one for voxels, and the next point is often in the same brick.
    """
    first, table, bricks = np.empty(len(points), np.bool_), np.zeros((4 * _BATCH, 2), np.int64), 0
    keys, bits, held = np.empty(_BATCH, np.int64), np.empty(_BATCH, np.int64), np.empty(_BATCH, np.int64)
    for start in range(0, len(points), _BATCH):
        if 2 * bricks > len(table):
            full, table = table, np.zeros(((4 if len(table) < _LARGE_TABLE else 2) * len(table), 2), np.int64)
            for old in range(len(full)):
                if full[old, 0]:
                    row = _row_of(table, full[old, 0])
                    table[row, 0], table[row, 1] = full[old, 0], full[old, 1]
        count = min(_BATCH, len(points) - start)
        for n in range(count):
            key, bit = 1, 0  # no key is zero
            for axis in range(3):
                voxel = math.floor(points[start + n, axis] * per_metre[axis]) & (2 * _HALF - 1)
                key, bit = key << _BITS - 2 | voxel >> 2, bit << 2 | voxel & 3
            keys[n], bits[n] = key, 1 << bit
        for n in range(count):  # in a loop without branches, these reads from memory overlap
            held[n] = table[_home(table, keys[n]), 0]
        for n in range(count):
            row = _home(table, keys[n]) if held[n] == keys[n] else _row_of(table, keys[n])
            bricks, first[start + n] = bricks + (table[row, 0] == 0), not table[row, 1] & bits[n]
            table[row, 0], table[row, 1] = keys[n], table[row, 1] | bits[n]
    return first


@step
def _home(table: Ints, key: int) -> int:
    return (key ^ key >> 29) * _SCRAMBLE >> 32 & len(table) - 1


@step
def _row_of(table: Ints, key: int) -> int:
    """The row that has `key`, or the empty one that is to."""
    row = _home(table, key)
    while table[row, 0] and table[row, 0] != key:
        row = row + 1 & len(table) - 1
    return row
