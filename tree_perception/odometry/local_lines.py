"""The coarse stage of the default tracker: a scan's stem lines, sought around the stems that keyframes have found."""

import math
from dataclasses import replace

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel
from tree_perception.core.motion import Motion, fused
from tree_perception.odometry.line_icp import align_lines
from tree_perception.odometry.records import Aligned, Near
from tree_perception.sensors.lidar.sweep import Returns
from tree_perception.settings.drive import RldSettings
from tree_perception.stems.lines import StemLines, fit_lines
from tree_perception.stems.shape import RADIUS, axis_at
from tree_perception.stems.sweeps.tracks import StemTracks

# A line is this far off its stem's axis, and gives a heading over about this distance. It says nothing of the height,
# and less of the tilt than the ground will.
_LINE_SIGMAS = np.array([0.05, 0.05, 10.0, 1.0, 1.0, 0.005])
_SPREAD_PER_RADIUS = 0.3  # of a bare stem's own returns about their line


def align_to_stems(returns: Returns, prior: Motion, near: Near, stems: StemTracks, settings: RldSettings) -> Aligned:
    """`prior`, corrected by ICP of the longest lines to the stems' axes."""
    lines = fit_lines(near.sweep.points, near.pairs, len(stems.feet))
    slots = np.flatnonzero(
        lines.radial_spreads_m <= settings.max_spread_m + _SPREAD_PER_RADIUS * stems.shapes[:, RADIUS]
    )
    slots = slots[np.argsort(-lines.half_lengths_m[slots], kind="stable")[: settings.lines]]
    lines = lines.take(slots)
    axes = _near_sides(stems.feet, stems.shapes, slots, lines.centres, prior.position)
    if not (found := align_lines(lines, StemLines(axes[:, :3], axes[:, 3:], *lines[2:]))):
        return Aligned(returns, prior, prior, 0, near)
    change, paired = found
    covariance = np.diag(np.tile(_LINE_SIGMAS**2 / paired, 2))
    position = prior.position + change[:3, 3]
    measured = replace(prior, rotation=change[:3, :3] @ prior.rotation, position=position, covariance=covariance)
    return Aligned(returns, prior, fused(prior, measured), paired, near)


@kernel
def _near_sides(feet: Floats, shapes: Floats, slots: Ints, centres: Floats, sensor: Floats) -> Floats:
    """For each stem, the centre from the sensor and the lean that its line should have at the height of `centres`."""
    rows = np.empty((len(slots), 5))
    for k in range(len(slots)):
        s = slots[k]
        height = centres[k, 2] + sensor[2] - feet[s, 2]
        x, y, radius = axis_at(shapes, s, height)
        above_x, above_y, _ = axis_at(shapes, s, height + 0.1)
        rows[k, 2], rows[k, 3], rows[k, 4] = centres[k, 2], (above_x - x) / 0.1, (above_y - y) / 0.1
        x, y = x + feet[s, 0] - sensor[0], y + feet[s, 1] - sensor[1]
        nearer = 1 - math.pi / 4 * radius / math.sqrt(x * x + y * y)  # the mean depth of a circle's near side
        rows[k, 0], rows[k, 1] = x * nearer, y * nearer
    return rows
