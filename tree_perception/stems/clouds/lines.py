"""Stems that show only as a line of returns, with no section to measure."""

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.stems.clouds.plot import Plot

COLUMN_M = 0.4  # a stem's returns lie this near their middle
BUTT_M, BUTT_REACH_M, LEAST_BUTT_RETURNS = 2.0, 1.5, 10
SPARSE_SPACING_M = 0.08  # in a denser cloud, a crown holds together with its stem unaided
STEP_M, MOST_EMPTY_STEPS = 1.0, 2
SHORT_M = 6.0


def drawn_on(plot: Plot, axis: Floats, breast: Floats) -> Floats:
    """The ends (2, 3) of a line, and where the stem goes on below and above. `breast` (3,) is on that line."""
    below = _butt(plot, breast) if axis[0, 2] > breast[2] + BUTT_M / 2 else []
    above = _upwards(plot, axis) if plot.spacing_m > SPARSE_SPACING_M and np.ptp(axis[:, 2]) < SHORT_M else []
    return np.vstack([*below, axis, *above])


def _butt(plot: Plot, breast: Floats) -> list[Floats]:
    """The middle of the returns near breast height, if they form a slim column."""
    near = plot.along(breast, np.zeros(2), BUTT_REACH_M, BUTT_M)
    if len(near) < LEAST_BUTT_RETURNS:
        return []
    middle = np.median(near[:, :2], axis=0)
    column = near[np.linalg.norm(near[:, :2] - middle, axis=1) <= COLUMN_M]
    return (
        [breast + np.append(middle, 0)] if len(column) >= len(near) / 2 and np.ptp(column[:, 2]) >= BUTT_M / 2 else []
    )


def _upwards(plot: Plot, axis: Floats) -> list[Floats]:
    """Steps along the line from its foot, each drawn halfway to the returns, until there are none."""
    steps, last, empty = [], axis[-1], 0
    while empty <= MOST_EMPTY_STEPS:
        direction = (last - axis[0]) / (last[2] - axis[0, 2])
        centre = last + (empty + 1) * STEP_M * direction
        if len(near := plot.along(centre, direction[:2], COLUMN_M, STEP_M)):
            last, empty = centre + np.append(np.median(near[:, :2], axis=0) / 2, 0), 0
            steps.append(last)
        else:
            empty += 1
    return steps
