"""Where each of two surveys looked."""

import numpy as np
from scipy import ndimage

from tree_perception.change.distance import search_tree
from tree_perception.core.arrays import Floats, Mask
from tree_perception.survey.lattice import Lattice

LOW_M = 0.5  # returns below this count as ground

_COVERAGE_CELL_M = 1.0
_GAP_SPACINGS, _WIDEST_GAP_M = 5.0, 12.0  # between ground returns this far apart, a hole is no gap in coverage
_SAMPLES, _DENSE_GROUND_PER_M2 = 500_000, 30.0  # from that density on, a foot in the open gets enough returns
_FOOT_M, _LEAST_AT_FOOT = 0.3, 3


class Coverage:
    """Where the later survey looked at what the earlier one saw. Both are planarized."""

    def __init__(self, before: Floats, after: Floats, gap_m: float) -> None:
        self.lattice = Lattice.over(before, _COVERAGE_CELL_M)
        earlier, later = (np.isfinite(self.lattice.highest(points)) for points in (before, after))
        # Under a felled tree only ground is left to return, so its spacing says how large a hole may be.
        on_ground = np.isfinite(self.lattice.highest(after[after[:, 2] < LOW_M])).sum()
        spacing_m = _COVERAGE_CELL_M * np.sqrt((later.sum() - on_ground) / max(on_ground, 1))
        width = round(max(gap_m, min(_GAP_SPACINGS * spacing_m, _WIDEST_GAP_M)) / _COVERAGE_CELL_M) | 1
        earlier, later = (_closed(seen, width) for seen in (earlier, later))
        self.judged: Mask = (earlier & later).ravel()
        self.blind: Mask = (earlier & ~later).ravel()
        self.centres = self.lattice.centres()

    def covers(self, points: Floats) -> Mask:
        """Which points lie where both surveys looked."""
        return np.append(self.judged, False)[self.lattice.cells(points)]

    def blind_share(self, xy: Floats, radius_m: float) -> float:
        """The share of a disc that only the earlier survey saw."""
        disc = np.hypot(*(self.centres - xy).T) <= radius_m
        return float(self.blind[disc].sum() / max((self.blind | self.judged)[disc].sum(), 1))


def seen_from_below(points: Floats) -> bool:
    """Whether a planarized survey was scanned from the ground.

    Returns crowd near the scanner: the ground has very many, and over a quarter of the others are in the lowest quarter
    of the canopy's height.
    """
    stride = len(points) // _SAMPLES + 1
    sample = points[::stride]
    ground, heights_m = sample[sample[:, 2] < LOW_M], sample[sample[:, 2] >= LOW_M, 2]
    if not len(ground) or not len(heights_m):
        return False
    ground_m2 = len(np.unique(Lattice.over(ground, _COVERAGE_CELL_M).cells(ground))) * _COVERAGE_CELL_M**2
    is_dense = stride * len(ground) >= _DENSE_GROUND_PER_M2 * ground_m2
    return bool(is_dense and np.percentile(heights_m, 25) < np.percentile(heights_m, 99) / 4)


def shows_feet(points: Floats, feet: Floats) -> Mask:
    """At which of `feet` (n, 2) a planarized survey has returns from a stump, or from the ground."""
    ground = search_tree(points[points[:, 2] < LOW_M, :2])
    return ground.query_ball_point(feet, _FOOT_M, return_length=True) >= _LEAST_AT_FOOT


def _closed(seen: Mask, width: int) -> Mask:
    """`seen` with every hole filled that a square of `width` cells does not fit into."""
    grown = ndimage.maximum_filter(np.pad(seen, width), width)
    return ndimage.minimum_filter(grown, width)[width:-width, width:-width]
