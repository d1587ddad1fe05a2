"""Sparse voxel grids. Every lattice is anchored at the origin, so that a tile and the whole cloud share it."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel

_BITS = 21  # for each axis of a key
_HALF = 1 << (_BITS - 1)
_STRIDES = np.array([1 << 2 * _BITS, 1 << _BITS, 1])
_BATCH, _SCRAMBLE = 256, -7046029254386353131  # the multiplier of Fibonacci hashing
_FORWARD_STEPS = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if step > (0, 0, 0)])

Size = float | tuple[float, float, float]


def voxel_keys(points: Floats, size_m: Size) -> Ints:
    """One int64 for each row of `points` (n, 3), which orders the voxels by x, then y, then z."""
    points = np.ascontiguousarray(points, np.float32 if points.dtype == np.float32 else np.float64)
    return _keys(points, np.array(np.broadcast_to(size_m, 3), np.float64))


def thinned(points: Floats, size_m: Size) -> Mask:
    """Marks the first of `points` (n, 3) in each voxel."""
    slots = np.full(1 << (len(points) * 3 // 2 + 1).bit_length(), -1, np.int64)
    return _first_in_voxel(np.ascontiguousarray(points, np.float32), 1 / np.broadcast_to(size_m, 3), slots)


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
        self.keys, self.of_point = np.unique(voxel_keys(points, size_m), return_inverse=True)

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
        firsts, seconds, lengths = [], [], []
        for step in _FORWARD_STEPS:
            wanted = self.keys + step @ _STRIDES
            found = np.minimum(np.searchsorted(self.keys, wanted), len(self) - 1).astype(np.int32)
            first = np.flatnonzero(self.keys[found] == wanted).astype(np.int32)
            firsts.append(first)
            seconds.append(found[first])
            lengths.append(np.full(len(first), np.linalg.norm(step * self.size_m)))
        pairs = np.concatenate(firsts), np.concatenate(seconds)
        return coo_matrix((np.concatenate(lengths), pairs), (len(self), len(self))).tocsr()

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
def _first_in_voxel(points: Floats, per_metre: Floats, slots: Ints) -> Mask:
    """`slots` is an empty hash table, a power of two long, that comes to hold the key of each voxel."""
    first, last = np.zeros(len(points), np.bool_), len(slots) - 1
    keys, homes, held = np.empty(_BATCH, np.int64), np.empty(_BATCH, np.int64), np.empty(_BATCH, np.int64)
    for start in range(0, len(points), _BATCH):
        count = min(_BATCH, len(points) - start)
        for n in range(count):
            key = 0
            for axis in range(3):
                key = key << _BITS | math.floor(points[start + n, axis] * per_metre[axis]) & (2 * _HALF - 1)
            keys[n], homes[n] = key, ((key ^ key >> 29) * _SCRAMBLE >> 32) & last
        for n in range(count):  # in a loop without branches, these reads from memory overlap
            held[n] = slots[homes[n]]
        for n in range(count):
            slot = homes[n]
            while held[n] != keys[n] and slots[slot] != keys[n]:
                if slots[slot] < 0:
                    slots[slot], first[start + n] = keys[n], True
                else:
                    slot = (slot + 1) & last
    return first
