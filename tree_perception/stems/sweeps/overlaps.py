"""Which discs overlap, and which places lie clear of all."""

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel

_MOST_NEIGHBOURS = 8


def clear_of(xy: Floats, centres: Floats, radii: Floats) -> Mask:
    """Which of `xy` (n, 2) lie outside every disc."""
    return _clear(np.ascontiguousarray(xy), np.ascontiguousarray(centres), radii)


def overlapping(centres: Floats, radii: Floats) -> Ints:
    """(2, pairs) of the discs that overlap, both ways round."""
    return _overlapping(np.ascontiguousarray(centres), radii, np.argsort(centres[:, 0])).T


@kernel
def _clear(xy: Floats, centres: Floats, radii: Floats) -> Mask:
    clear = np.empty(len(xy), np.bool_)
    for n in range(len(xy)):
        inside = False
        for k in range(len(radii)):
            inside |= (xy[n, 0] - centres[k, 0]) ** 2 + (xy[n, 1] - centres[k, 1]) ** 2 <= radii[k] ** 2
        clear[n] = not inside
    return clear


@kernel
def _overlapping(centres: Floats, radii: Floats, by_x: Ints) -> Ints:
    """Pairs of discs, both ways round; a few for each at most."""
    pairs, count, widest = np.empty((_MOST_NEIGHBOURS * len(radii), 2), np.int64), 0, 0.0
    for radius in radii:
        widest = max(widest, radius)
    for k in range(len(by_x)):
        for j in range(k + 1, len(by_x)):
            a, b = by_x[k], by_x[j]
            dx, dy = centres[b, 0] - centres[a, 0], centres[b, 1] - centres[a, 1]
            if dx > radii[a] + widest:
                break
            if dx * dx + dy * dy < (radii[a] + radii[b]) ** 2 and count < len(pairs):
                pairs[count, 0], pairs[count, 1], pairs[count + 1, 0], pairs[count + 1, 1] = a, b, b, a
                count += 2
    return pairs[:count]
