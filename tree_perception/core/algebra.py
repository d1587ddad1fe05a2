"""Least squares inside kernels, laid out for vector instructions.

A block is a float32 array with a row for each quantity and a column for each observation. The compiler vectorises a
loop over its columns only if the loop has no branch, writes to no other array, and knows the block's shape: so the
kernel makes the block itself, from constants, and all that such a loop calls is `inlined`.
"""

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import inlined, step

COLUMNS = 256  # of a block that are in use
PADDED = COLUMNS + 16  # rows a power of two apart would compete for the same few places in the cache


@inlined
def take(block: Floats, row: int, n: int) -> float:
    """One number of a block, in double precision."""
    return float(np.float64(block[row, n]))


@inlined
def put(block: Floats, first: int, n: int, values: tuple[float, ...], factor: float) -> None:
    """Write `values` times `factor` down column `n`, from row `first`."""
    for row in range(len(values)):
        block[first + row, n] = factor * values[row]


@step
def add_products(block: Floats, first: int, size: int, count: int, sums: Floats) -> None:
    """Add to `sums` the products of `size` rows with each other, over `count` columns.

    With each observation's slopes and then its miss in those rows, all weighted, these are the normal equations.
    """
    for a in range(size):
        one = np.uint64(first + a)
        for b in range(a + 1):
            other, total = np.uint64(first + b), np.float32(0)
            for n in range(count):
                total += block[one, n] * block[other, n]
            sums[a, b] += total
            sums[b, a] = sums[a, b]


@step
def eliminate(matrix: Floats, k: int) -> None:
    """One step of Gauss-Jordan elimination in place, for normal equations, which need no search for a pivot.

    Where the eliminated rows and columns meet, this leaves their inverse; in the rest of those rows, the solutions;
    and where the other rows and columns meet, what is left of them (the Schur complement).
    """
    pivot, matrix[k, k] = 1 / matrix[k, k], 1.0
    for b in range(matrix.shape[1]):
        matrix[k, b] *= pivot
    for a in range(matrix.shape[0]):
        if a != k:
            factor, matrix[a, k] = matrix[a, k], 0.0
            for b in range(matrix.shape[1]):
                matrix[a, b] -= factor * matrix[k, b]


@inlined
def exponential(x: float) -> float:
    """`exp` to seven digits between -20 and 20, and held beyond -64 and 32. The library's does not vectorise."""
    y = min(max(x, -64.0), 32.0) / 256
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y / 120))))
    for _ in range(8):
        y *= y
    return y
