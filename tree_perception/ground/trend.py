"""The general slope of the ground."""

import math

import numpy as np

from tree_perception.core.algebra import eliminate
from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel

_SAMPLE = 1500
_STEEPEST_SHARE = 0.25  # of the rays, which mostly end on the ground
_MARGINS_M = np.array([np.inf, 1.0, 0.5, 0.25, 0.25])
_DEEPEST = 1.6  # times their usual depth under the sensor. Deeper returns may be reflections, and are not needed.


def steep_rays_plane(points: Floats) -> Floats:
    """The `lower_plane` on which a scan's steepest rays end. `points` (n, 3 or more) are measured from the sensor."""
    sample = points[:: len(points) // _SAMPLE + 1, :3].astype(np.float64)
    count = math.ceil(_STEEPEST_SHARE * len(sample))
    slopes = sample[:, 2] / np.sqrt(sample[:, 0] ** 2 + sample[:, 1] ** 2 + 1e-18)
    steep = sample[np.argpartition(slopes, count - 1)[:count]]
    usual = np.sort(steep[:, 2])[count // 4]
    return lower_plane(steep[steep[:, 2] >= _DEEPEST * usual] if usual < 0 else steep, _MARGINS_M)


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
