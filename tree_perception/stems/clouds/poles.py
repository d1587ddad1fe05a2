"""Telling trees from poles, by the outline of what surrounds a stem's top (Hetti Arachchige, section 4.3)."""

import math

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from tree_perception.stems.clouds.plot import Plot
from tree_perception.stems.clouds.tracing import Stem

CROWN_REACH_M = 1.5  # further out, a post between two trees would borrow their crowns
LOWEST_CROWN_M = 2.0
CELL_M, CELL_SPACINGS = 0.15, 2.0
LEAST_COVERAGE = 0.4  # of the disc within that reach
LEAST_AREA_RATIO = 0.7
TURNED_M, TURNED_HEIGHT_M, LEAST_TURNED_SECTIONS, BUTT_M = 0.004, 6.0, 8, 0.5
LEAST_BUTT_SWELL = 1.04  # of a tree, over the line of the stem above


def is_pole(plot: Plot, stem: Stem) -> bool:
    """Whether a stem has no crown, or is as true as a turned post and stands in the crown of another."""
    return _has_no_crown(plot, stem) or (_is_turned(stem) and _is_overtopped(plot, stem))


def _is_turned(stem: Stem) -> bool:
    """From the ground up, its axis and its radius both follow straight lines: no sweep, and no butt swell."""
    axis = stem.axis[stem.axis[:, 2] <= stem.ground_z + TURNED_HEIGHT_M]
    if not stem.sections or len(axis) < LEAST_TURNED_SECTIONS or axis[0, 2] > stem.ground_z + BUTT_M:
        return False
    shape = np.column_stack([axis[:, :2], stem.radius_at(axis[:, 2])])
    (_, at_butt), squares, *_ = np.polyfit(axis[1:, 2] - axis[0, 2], shape[1:], 1, full=True)
    return bool(math.sqrt(squares.sum() / len(axis)) <= TURNED_M and shape[0, 2] <= LEAST_BUTT_SWELL * at_butt[2])


def _is_overtopped(plot: Plot, stem: Stem) -> bool:
    near = plot.points[plot.around(stem.axis[-1, 0], stem.axis[-1, 1], 2 * CROWN_REACH_M)]
    summit = near[near[:, 2].argmax()]
    return math.dist(summit, stem.at(float(summit[2]))[0]) > CROWN_REACH_M


def _has_no_crown(plot: Plot, stem: Stem) -> bool:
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
