"""Where a scan's view does not come down to the ground: close by, and behind a lidar that is pitched forward.

There the lowest returns are only where the view ends. They form a smooth, gently rising surface that any ground filter
would accept, so they are kept from it, and the ground that was seen is continued under them instead.
"""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.algebra import require_columns
from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel
from tree_perception.ground.trend import steep_rays_plane
from tree_perception.sensors.lidar.sweep import SECTORS, Sweep, xyz

_WEDGE = 32  # sectors, about six degrees
_STEEPEST, _STEPS = 2.0**10, 2.0**20  # of a ray's slope, and in each unit of it
_RELIEF_M, _RELIEF_PER_M = 0.7, 0.03  # by which real ground may rise above that plane into the view


@dataclass(frozen=True)
class ViewFloor:
    """The lower edge of a sweep's view. Places are measured from the sensor, along the axes of odom."""

    plane: Floats  # (3,) the ground that was seen, as z = a x + b y + c
    hidden_m: Floats  # (n,) for each return, up to what height above that plane the view shows nothing under it

    def split(self, sweep: Sweep, reach_m: float) -> tuple[Floats, Floats]:
        """The returns (n, 3) within reach under which ground may be in view, and the plane under the others."""
        return _split(sweep.points, self.plane, self.hidden_m, reach_m)


def view_floor(sweep: Sweep) -> ViewFloor:
    """The lower edge of the view, and the plane on which the steepest rays end."""
    plane = steep_rays_plane(sweep.points)
    return ViewFloor(plane, hidden_over(sweep, plane))


def hidden_over(sweep: Sweep, plane: Floats) -> Floats:
    """`ViewFloor.hidden_m`, for a plane that is known already."""
    return _hidden(sweep.points, sweep.starts, plane)


@kernel
def _hidden(points: Floats, starts: Ints, plane: Floats) -> Floats:
    require_columns(points, 4)
    hidden = np.empty(len(points), np.float32)
    a, b, c = np.float32(plane[0]), np.float32(plane[1]), np.float32(plane[2])
    for first in range(0, SECTORS, _WEDGE):
        wedge, found = points[starts[first] : starts[first + _WEDGE]], hidden[starts[first] :]
        lowest = np.int32(_STEEPEST * _STEPS)  # rise for each level metre; the least of whole numbers is vectorised
        for n in range(len(wedge)):
            x, y, z = xyz(wedge, n)
            found[n] = level = math.sqrt(x * x + y * y + np.float32(1e-9))
            lowest = min(lowest, np.int32(min(max(z / level, -_STEEPEST), _STEEPEST) * _STEPS))
        for n in range(len(wedge)):
            x, y, _ = xyz(wedge, n)
            found[n] = np.float32(lowest / _STEPS) * found[n] - a * x - b * y - c
    return hidden


@kernel
def _split(points: Floats, plane: Floats, hidden: Floats, reach: float) -> tuple[Floats, Floats]:
    rows, seen, unseen = np.empty((len(points), 3), np.float32), 0, len(points)
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        distance = math.sqrt(x * x + y * y)
        if distance >= reach:
            continue
        if hidden[n] > _RELIEF_M + _RELIEF_PER_M * distance:
            unseen -= 1
            rows[unseen, 0], rows[unseen, 1], rows[unseen, 2] = x, y, plane[0] * x + plane[1] * y + plane[2]
        else:
            rows[seen, 0], rows[seen, 1], rows[seen, 2] = x, y, z
            seen += 1
    return rows[:seen], rows[unseen:]
