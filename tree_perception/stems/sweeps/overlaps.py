"""Followed stems that stand too close together to be two."""

from typing import NamedTuple

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel
from tree_perception.stems.shape import BEND_X, BEND_Y, LEAN_X, LEAN_Y, PIVOT_M, RADIUS
from tree_perception.stems.sweeps.twins import APART

_TOUCHING_M, _PARTED_M = 0.02, 0.06  # between the bark of two stems; the latter if one is far thinner
_MOST_NEIGHBOURS = 8


class Standing(NamedTuple):
    """Some stems, one in each row."""

    centres: Floats  # (n, 2) at the pivot height
    shapes: Floats
    tops_m: Floats  # up to which they were seen
    twins: Mask  # which are one of two that were fitted together

    def clear(self, xy: Floats, margin_m: float) -> Mask:
        """Which of `xy` (n, 2) lie more than `margin_m` outside every stem."""
        return _clear(np.ascontiguousarray(xy), np.ascontiguousarray(self.centres), self.shapes[:, RADIUS] + margin_m)

    def neighbours(self, gap_m: float, share: float = 1.0) -> Ints:
        """(2, pairs), both ways round, that are at most `gap_m` apart, with a `share` of their radii."""
        centres, radii = self.centres, self.shapes[:, RADIUS]
        pairs = _overlapping(centres, share * radii + gap_m / 2, np.argsort(centres[:, 0]))
        if not len(pairs):
            return pairs.T
        # Twins may touch. But one of them that proves to be a strip in the other's bark is no twin.
        thin, thick = np.sort(radii[pairs], axis=1).T
        sunk = np.hypot(*(centres[pairs[:, 0]] - centres[pairs[:, 1]]).T) < APART * (thin + thick)
        return pairs[~self.twins[pairs].all(axis=1) | (sunk & (2 * thin < thick))].T

    def slivers(self, settled: Mask) -> Mask:
        """Twins part somewhere. Of two `settled` stems that touch all along, the thinner is a strip of the other."""
        pairs, radii = self.neighbours(_PARTED_M), self.shapes[:, RADIUS]
        one, other = pairs[:, (radii[pairs[0]] < radii[pairs[1]]) & settled[pairs].all(axis=0)]
        if not len(one):
            return np.zeros(len(radii), bool)
        top = np.minimum(self.tops_m[one], self.tops_m[other])[:, None] - PIVOT_M
        offset, unlike = self.centres[one] - self.centres[other], self.shapes[one] - self.shapes[other]
        at_top = offset + top * (unlike[:, [LEAN_X, LEAN_Y]] + top * unlike[:, [BEND_X, BEND_Y]])
        gaps = np.maximum(np.hypot(*at_top.T), np.hypot(*offset.T)) - radii[one] - radii[other]
        touching = (gaps < _TOUCHING_M) | (2 * radii[one] < radii[other])  # the lean of so thin a strip says little
        return np.bincount(one[touching], minlength=len(radii)) > 0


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
