"""Least squares inside kernels, laid out for vector instructions.

A block is a float32 array with a row for each quantity and a column for each observation. The compiler vectorises a
loop over its columns only if the loop has no branch, writes to no other array, and knows the block's shape: so the
kernel makes the block itself, from constants, and all that such a loop calls is a `step`.
"""

import math

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import step

COLUMNS = 256  # of a block that are in use
ROW_GROUP = 4
LANES = 8  # of a vector instruction
PADDED = COLUMNS + 16  # rows a power of two apart would compete for the same few places in the cache


@step
def require_columns(rows: Floats, columns: int) -> None:
    """Once the compiler knows how long the rows are, it can vectorise a loop that reads or writes them in turn."""
    if rows.shape[1] != columns:
        raise ValueError("the rows have another length")


@step
def marked_rows(marks: Mask, count: int, first: int, rows: Ints, filled: int) -> int:
    """Append to the `filled` `rows` the place of each of `count` marks that is set, plus `first`. Returns their number.

    It has no branch to mispredict, and so `rows` must have room for one more.
    """
    end = np.uint64(filled)
    for n in range(count):
        rows[end] = first + n
        end += np.uint64(marks[n])
    return int(np.int64(end))


@step
def whole_vectors(count: int) -> int:
    """`count`, rounded up. A loop of such a length leaves no rest to be done one by one, which takes far longer."""
    return -(-count // LANES) * LANES


@step
def take(block: Floats, row: int, n: int) -> float:
    """One number of a block, in double precision."""
    return float(np.float64(block[row, n]))


@step
def put(block: Floats, first: int, n: int, values: tuple[float, ...], factor: float) -> None:
    """Write `values` times `factor` down column `n`, from row `first`.

    The compiler does not unroll this for more than fourteen values, and then cannot vectorise the caller's loop.
    """
    for row in range(len(values)):
        block[first + row, n] = factor * values[row]


@step
def add_products(block: Floats, first: int, size: int, count: int, sums: Floats) -> None:
    """Add to `sums` the products of `size` rows with each other, over `count` columns.

    With each observation's slopes and then its miss in those rows, all weighted, these are the normal equations.
    """
    for a in range(0, size, 3):
        for b in range(0, a + 1, 3):
            (p, q, r), (u, v, w) = _three_rows(first + a, first + size), _three_rows(first + b, first + size)
            pu = pv = pw = qu = qv = qw = ru = rv = rw = np.float32(0)
            for n in range(count):  # nine at once, since the loop is too short to be worth starting for one
                x, y, z = block[u, n], block[v, n], block[w, n]
                pu, pv, pw = pu + block[p, n] * x, pv + block[p, n] * y, pw + block[p, n] * z
                qu, qv, qw = qu + block[q, n] * x, qv + block[q, n] * y, qw + block[q, n] * z
                ru, rv, rw = ru + block[r, n] * x, rv + block[r, n] * y, rw + block[r, n] * z
            for k, total in enumerate((pu, pv, pw, qu, qv, qw, ru, rv, rw)):
                i, j = a + k // 3, b + k % 3
                if j <= i < size:
                    sums[j, i] = sums[i, j] = sums[i, j] + total


@step
def _three_rows(first: int, end: int) -> tuple[np.uint64, np.uint64, np.uint64]:
    return np.uint64(first), np.uint64(min(first + 1, end - 1)), np.uint64(min(first + 2, end - 1))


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


@step
def subtract_rows(matrix: Floats, row: int, first: int, end: int, factors: Floats, column: int) -> None:
    """From `column` on, take from one `row` those from `first` to before `end`, each times its place in `factors`.

    They go ROW_GROUP at a time, so `factors` must have room for as many more after `end`.
    """
    for k in range(end, end + ROW_GROUP):
        factors[k] = 0.0
    target = matrix[row, column:]
    for k in range(first, end, ROW_GROUP):
        p, q, r, s = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
        t, u = matrix[k, column:], matrix[min(k + 1, end - 1), column:]
        v, w = matrix[min(k + 2, end - 1), column:], matrix[min(k + 3, end - 1), column:]
        for n in range(len(target)):
            target[n] -= p * t[n] + q * u[n] + r * v[n] + s * w[n]


@step
def exponential(x: float) -> float:
    """`exp` to seven digits between -20 and 20, and held beyond -64 and 32. The library's does not vectorise."""
    y = min(max(x, -64.0), 32.0) / 256
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y / 120))))
    for _ in range(8):
        y *= y
    return y


@step
def angle_of(y: float, x: float) -> float:
    """`atan2` to within 1e-7. The library's takes five times as long, and does not vectorise."""
    small, large = min(abs(x), abs(y)), max(abs(x), abs(y), 1e-300)
    turned = small > math.tan(math.pi / 8) * large  # by an eighth of a turn, so that the series is short
    t = (small - large if turned else small) / (small + large if turned else large)
    s = t * t
    angle = t * (1 - s * (1 / 3 - s * (1 / 5 - s * (1 / 7 - s * (1 / 9 - s * (1 / 11 - s * (1 / 13 - s / 17)))))))
    angle += math.pi / 4 * turned
    angle = math.pi / 2 - angle if abs(y) > abs(x) else angle
    return math.copysign(math.pi - angle if x < 0 else angle, y)
