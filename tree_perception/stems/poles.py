"""Telling trees from poles, by the outline of what surrounds a stem's top (Hetti Arachchige, section 4.3)."""

import math

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from tree_perception.stems.plot import Plot
from tree_perception.stems.tracing import Stem

CROWN_REACH_M = 1.5  # further out, a post between two trees would borrow their crowns
LOWEST_CROWN_M = 2.0
CELL_M, CELL_SPACINGS = 0.15, 2.0
LEAST_COVERAGE = 0.4  # of the disc within that reach
LEAST_AREA_RATIO = 0.7


def is_pole(plot: Plot, stem: Stem) -> bool:
    """Seen from above, a crown is compact and covers the stem. A lamp's arm is long and narrow, and a sign small."""
    low = stem.ground_z + LOWEST_CROWN_M
    x, y, _ = stem.at(max(stem.axis[-1, 2], low))[0]
    offsets = plot.points[plot.around(x, y, CROWN_REACH_M, low), :2] - (x, y)
    cell = max(CELL_M, CELL_SPACINGS * plot.spacing_m)
    cells = np.unique(np.rint(offsets / cell) @ (1, 1j)) * cell
    cells = cells[np.abs(cells) <= CROWN_REACH_M]
    if len(cells) * cell**2 < LEAST_COVERAGE * math.pi * CROWN_REACH_M**2:
        return True
    try:
        hull_m2 = ConvexHull(np.column_stack([cells.real, cells.imag])).volume
    except QhullError:
        return True
    return bool(hull_m2 < LEAST_AREA_RATIO * math.pi * np.abs(cells).max() ** 2)
