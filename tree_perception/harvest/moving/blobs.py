"""Returns that have moved, grouped into the things that they may be."""

from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel
from tree_perception.sensors.lidar.clusters import GRASS_M

PERSON_M = 2.3  # no person is taller
HANGS_M = 1.5  # what shows nothing below this does not stand on the ground
CELL_M = 0.3
_LEAST_RETURNS, _MOST_COMPARED = 4, 200
_SIDEWAYS = 4.0  # so much further off counts a return to the side than one above


@dataclass(frozen=True)
class Blob:
    """Connected returns between the grass and a person's height, with those right above them."""

    points: Floats  # (n, 3) in odom
    heights: Floats  # (n,) above the ground
    centre: complex  # x and y of the lower ones
    top_m: float  # above the ground, without what only one return shows

    def roughness_m(self, sensor: Floats) -> Floats:
        """By how much the level range of each lower return differs from that of the next above or below it.

        The returns of a person or a vehicle lie on an upright surface. Those of foliage scatter in depth.
        """
        points = self.points[self.heights < PERSON_M][:_MOST_COMPARED] - sensor
        level = points[:, :2] @ np.array([1, 1j])
        ranges_m = np.abs(level)
        directions = _SIDEWAYS * np.angle(level / level[0]) + 1j * points[:, 2] / ranges_m
        apart = np.abs(directions[:, None] - directions)
        np.fill_diagonal(apart, np.inf)
        return np.abs(ranges_m - ranges_m[apart.argmin(axis=1)])


def find_blobs(points: Floats, heights: Floats, position: Floats, within_m: float) -> list[Blob]:
    """`points` (n, 3) are from the sensor's `position`, and no further than `within_m`."""
    labels, sums = _label(points, heights, within_m)
    blobs = []
    for label in np.flatnonzero(sums[:, 0] >= _LEAST_RETURNS).tolist():
        (count, x, y, _, top_m), own = sums[label].tolist(), labels == label
        centre = complex(position[0] + x / count, position[1] + y / count)
        blobs.append(Blob(points[own] + position, heights[own], centre, top_m))
    return blobs


@kernel
def _label(points: Floats, heights: Floats, within: float) -> tuple[Ints, Floats]:
    """A label for each point, or -1. For each label: its low points' count and sums of x and y; its two top heights."""
    side = int(2 * within / CELL_M) + 6
    marks, cells = np.full(side * side, -1, np.int32), np.empty(len(points), np.int32)  # -2 waits for its label
    for n in range(len(points)):
        cells[n] = (int((points[n, 0] + within) / CELL_M) + 2) * side + int((points[n, 1] + within) / CELL_M) + 2
        if GRASS_M < heights[n] < PERSON_M:
            marks[cells[n]] = -2
    queue, found = np.empty(len(points), np.int32), 0
    for n in range(len(points)):
        if marks[cells[n]] != -2:
            continue
        queue[0], marks[cells[n]], waiting = cells[n], found, 1
        while waiting:
            waiting -= 1
            cell = queue[waiting]
            for k in range(9):
                other = cell + (k // 3 - 1) * side + k % 3 - 1
                if marks[other] == -2:
                    queue[waiting], marks[other] = other, found
                    waiting += 1
        found += 1
    labels, sums = np.full(len(points), -1, np.int32), np.zeros((found, 5))
    for n in range(len(points)):
        label = marks[cells[n]] if heights[n] > GRASS_M else -1
        for k in range(9 if heights[n] >= PERSON_M else 0):
            label = max(label, marks[cells[n] + (k // 3 - 1) * side + k % 3 - 1])
        if label < 0:
            continue
        labels[n] = label
        if heights[n] < PERSON_M:
            sums[label, 0] += 1
            sums[label, 1] += points[n, 0]
            sums[label, 2] += points[n, 1]
        sums[label, 4] = max(sums[label, 4], min(sums[label, 3], heights[n]))
        sums[label, 3] = max(sums[label, 3], heights[n])
    return labels, sums
