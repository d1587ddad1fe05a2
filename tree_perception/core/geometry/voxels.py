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
_FORWARD_STEPS = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if step > (0, 0, 0)])

Size = float | tuple[float, float, float]


def voxel_keys(points: Floats, size_m: Size) -> Ints:
    """One int64 for each row of `points` (n, 3), which orders the voxels by x, then y, then z."""
    keys = np.zeros(len(points), np.int64)
    for axis, size in enumerate(np.broadcast_to(size_m, 3)):
        keys <<= _BITS
        keys += np.floor(points[:, axis].astype(np.float64) / size).astype(np.int64) + _HALF
    return keys


def thinned(points: Floats, size_m: Size) -> Mask:
    """Marks the first of `points` (n, 3) in each voxel."""
    slots = np.full(1 << (len(points) * 3 // 2 + 1).bit_length(), -1, np.int32)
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
def _first_in_voxel(points: Floats, per_metre: Floats, slots: Ints) -> Mask:
    """`slots` is an empty hash table, a power of two long, that comes to hold the first point of each voxel."""
    first = np.zeros(len(points), np.bool_)
    for n in range(len(points)):
        i = math.floor(points[n, 0] * per_metre[0])
        j = math.floor(points[n, 1] * per_metre[1])
        k = math.floor(points[n, 2] * per_metre[2])
        slot = ((i * 7385609371 + j * 1934966339 + k * 8349279113) >> 7) & (len(slots) - 1)
        while slots[slot] >= 0:
            other = slots[slot]
            if (
                math.floor(points[other, 0] * per_metre[0]) == i
                and math.floor(points[other, 1] * per_metre[1]) == j
                and math.floor(points[other, 2] * per_metre[2]) == k
            ):
                break
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot], first[n] = n, True
    return first
