"""The general slope of the ground."""

import numpy as np

from tree_perception.core.algebra import eliminate
from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel


@kernel
def lower_plane(points: Floats, margins_m: Floats) -> Floats:
    """(a, b, c) of the plane z = a x + b y + c that the lower `points` (n, 3) follow.

    It is fitted once for each of `margins_m`, to the points that lie no further above the fit before.
    """
    plane, normal = np.zeros(3), np.empty((3, 4))
    for margin in margins_m:
        normal[:] = 0.0
        for n in range(len(points)):
            x, y = points[n, 0], points[n, 1]
            rise = points[n, 2] - plane[0] * x - plane[1] * y - plane[2]
            for a, first in enumerate((x, y, 1.0)):
                for b, second in enumerate((x, y, 1.0, rise)):
                    normal[a, b] += (rise < margin) * first * second
        for k in range(3):
            normal[k, k] += 1e-6
            eliminate(normal, k)
        for k in range(3):
            plane[k] += normal[k, 3]
    return plane
