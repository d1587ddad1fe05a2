"""The coarse stage of the default tracker: a scan's stem lines, sought around the stems that keyframes have found."""

import math

import numpy as np

from tree_perception.core.algebra import eliminate
from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel
from tree_perception.core.motion import Motion
from tree_perception.odometry.line_icp import align_lines
from tree_perception.odometry.records import Aligned, Near
from tree_perception.sensors.lidar.sweep import Returns
from tree_perception.settings.drive import RldSettings
from tree_perception.stems.lines import HALF_LENGTH, LEAN_X, LEAN_Y, SPREAD, X, Y, Z, fit_lines
from tree_perception.stems.shape import RADIUS, axis_at, shape_of
from tree_perception.stems.sweeps.tracks import StemTracks

# A line is this far off its stem's axis, and gives a heading over about this distance. It says nothing of the height,
# and less of the tilt than the ground will.
_LINE_SIGMAS = np.array([0.05, 0.05, 10.0, 1.0, 1.0, 0.005])
_SPREAD_PER_RADIUS = 0.3  # of a bare stem's own returns about their line


def align_to_stems(returns: Returns, prior: Motion, near: Near, stems: StemTracks, settings: RldSettings) -> Aligned:
    """`prior`, corrected by ICP of the longest lines to the stems' axes."""
    lines = fit_lines(near.sweep.points, near.pairs, len(stems.feet))
    limits = float(settings.max_spread_m), settings.lines
    if not (found := align_lines(*_longest(lines, stems.feet, stems.shapes, prior.position, *limits))):
        return Aligned(returns, prior, prior, 0, near)
    change, paired = found
    return Aligned(returns, prior, prior.stepped(_believed(change, paired, prior.covariance)), paired, near)


@kernel
def _longest(
    lines: Floats, feet: Floats, shapes: Floats, sensor: Floats, most_spread: float, most: int
) -> tuple[Floats, Floats]:
    """The `most` longest of the thin lines, and for each the line that its stem should give from the `sensor`."""
    slots, count = np.empty(most + 1, np.int64), 0
    for s in range(len(lines)):
        if lines[s, SPREAD] <= most_spread + _SPREAD_PER_RADIUS * shapes[s, RADIUS]:
            k = count
            while k and lines[slots[k - 1], HALF_LENGTH] < lines[s, HALF_LENGTH]:
                slots[k] = slots[k - 1]
                k -= 1
            slots[k], count = s, min(count + 1, most)
    found, expected = np.empty((count, SPREAD)), np.empty((count, SPREAD))
    for k in range(count):
        s = slots[k]
        for column in range(SPREAD):
            found[k, column] = expected[k, column] = lines[s, column]
        stem, height = shape_of(shapes, s), lines[s, Z] + sensor[2] - feet[s, 2]
        (x, y, radius), (above_x, above_y, _) = axis_at(stem, height), axis_at(stem, height + 0.1)
        expected[k, LEAN_X], expected[k, LEAN_Y] = (above_x - x) / 0.1, (above_y - y) / 0.1
        x, y = x + feet[s, 0] - sensor[0], y + feet[s, 1] - sensor[1]
        nearer = 1 - math.pi / 4 * radius / math.sqrt(x * x + y * y)  # the mean depth of a circle's near side
        expected[k, X], expected[k, Y] = x * nearer, y * nearer
    return found, expected


@kernel
def _believed(change: Floats, paired: int, covariance: Floats) -> Floats:
    """The step (12,) of a Kalman update by the small transform `change`."""
    system, step = np.empty((6, 7)), np.zeros(12)
    for a in range(6):
        for b in range(6):
            system[a, b] = covariance[a, b] + (a == b) * _LINE_SIGMAS[a] ** 2 / paired
        i, j = (a + 2) % 3, (a + 1) % 3
        system[a, 6] = change[a, 3] if a < 3 else (change[i, j] - change[j, i]) / 2
    for k in range(6):
        eliminate(system, k)
    for a in range(12):
        for b in range(6):
            step[a] += covariance[a, b] * system[b, 6]
    return step
