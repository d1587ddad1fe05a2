"""Stem lines from the relative log density (RLD) of a horizontal cut (Sihvo et al., eq. 1-6).

The paper leaves four things open. It defines the density of an empty cell by itself: here that is one return in a cell.
Its Gaussian filter has no width: the preset `paper` takes one cell, and the default half a cell, which keeps stems
apart from foliage. Its region of interest is a square of 25 cm: here that is the half-width, because many stems are
wider. Its limit on the radial spread, twice a radius, cannot be reached within that square: here it is 5.5 cm, which
lies between the spread of a stem and that of clutter.
"""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel
from tree_perception.settings.drive import RldSettings
from tree_perception.stems.lines import HALF_LENGTH, LEAN_X, SPREAD, fit_lines


@dataclass(frozen=True)
class Peaks:
    """Where the cut is dense for its surroundings, the most prominent first."""

    xy: Floats  # (n, 2) m
    rld: Floats  # (n,)


@dataclass(frozen=True)
class StemLine:
    """The line through the returns around a peak. From one view it lies on the near side of the stem."""

    centre: Floats  # (3,) m
    direction: Floats  # (3,) unit, upwards
    radial_spread_m: float  # standard deviation of the returns' distances from the line
    returns: Ints  # their indices


def density_peaks(xy: Floats, settings: RldSettings, from_sensor: bool = True) -> Peaks:
    """The peaks of the RLD of `xy` (n, 2 or more). With `from_sensor`, the origin is where the sensor stood."""
    if not len(xy):
        return Peaks(np.zeros((0, 2)), np.zeros(0))
    (x, y), cell = np.ascontiguousarray(xy[:, :2].T, np.float64), settings.cell_m
    reach = math.ceil(3 * settings.smoothing_m / cell)
    corner = (np.floor(np.array([x.min(), y.min()]) / cell) - reach - 1) * cell
    counts = np.zeros(((np.array([x.max(), y.max()]) - corner) / cell).astype(int) + reach + 2, np.float32)
    _count(x, y, corner, float(cell), float(settings.full_range_m * from_sensor), counts)

    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) * cell / settings.smoothing_m) ** 2)
    inner = settings.ring_inner_m / cell
    ring = _offsets(inner, inner + max(settings.ring_width_m / cell, 1))
    near = _offsets(0.5, max(settings.separation_m / cell, 1.5))
    found = _peaks(_smoothed_log(counts, bell / bell.sum()), counts, near, ring, settings.threshold)
    found = found[np.argsort(-found[:, 2], kind="stable")]
    return Peaks(corner + (found[:, :2] + 0.5) * cell, found[:, 2])


def fit_line(points: Floats, peak_xy: Floats, roi_m: float) -> StemLine | None:
    """The principal axis of `points` (n, 3) in the square around a peak; None if they are few or it lies flat."""
    returns = np.flatnonzero((np.abs(points[:, :2] - peak_xy) <= roi_m).all(axis=1))
    pairs = np.column_stack([np.zeros_like(returns), np.arange(len(returns))]).astype(np.int32)
    line = fit_lines(np.require(points[returns], np.float32, "C"), pairs, 1)[0]
    centre, lean, spread = line[:LEAN_X], line[LEAN_X:HALF_LENGTH], line[SPREAD]
    if math.isnan(spread):
        return None
    return StemLine(centre, np.append(lean, 1) / math.hypot(*lean, 1), float(spread), returns)


def stem_lines(cut: Floats, settings: RldSettings) -> list[StemLine]:
    """The most prominent stem lines in the `cut` (n, 3) of one scan, which is level and centred on the sensor."""
    peaks = density_peaks(cut, settings).xy[: settings.lines]
    lines = [fit_line(cut, peak, settings.roi_m) for peak in peaks]
    return [line for line in lines if line and line.radial_spread_m <= settings.max_spread_m]


def _offsets(inner: float, outer: float) -> Ints:
    """The steps (n, 2) to the cells between two radii, the nearest first."""
    span = np.arange(-int(outer), int(outer) + 1)
    steps = np.column_stack([np.repeat(span, len(span)), np.tile(span, len(span))])
    radii = np.hypot(steps[:, 0], steps[:, 1])
    order = np.argsort(radii, kind="stable")
    return steps[order[(radii[order] >= inner) & (radii[order] <= outer)]]


@kernel
def _count(x: Floats, y: Floats, corner: Floats, cell: float, full_range: float, counts: Floats) -> None:
    """Returns nearer than `full_range` lie closer together, and count for less."""
    for n in range(len(x)):
        distance = math.sqrt(x[n] * x[n] + y[n] * y[n])
        weight = distance / full_range if distance < full_range else 1.0
        counts[int((x[n] - corner[0]) / cell), int((y[n] - corner[1]) / cell)] += weight


@kernel
def _smoothed_log(counts: Floats, bell: Floats) -> Floats:
    """The log density above that of an empty cell, which is taken to hold one return, after a Gaussian filter."""
    smooth = np.zeros_like(counts)
    reach = len(bell) // 2
    for i in range(reach, counts.shape[0] - reach):
        for j in range(reach, counts.shape[1] - reach):
            if counts[i, j] > 1:
                value = math.log(counts[i, j])
                for a in range(len(bell)):
                    for b in range(len(bell)):
                        smooth[i + a - reach, j + b - reach] += value * bell[a] * bell[b]
    return smooth


@kernel
def _peaks(smooth: Floats, counts: Floats, near: Ints, ring: Ints, threshold: float) -> Floats:
    """Rows of cell position and RLD. The position is the centre of the counts around the peak."""
    rows, columns = smooth.shape
    found = np.empty((rows * columns // 4 + 1, 3))
    count = 0
    for i in range(1, rows - 1):
        for j in range(1, columns - 1):
            highest = smooth[i, j] > threshold
            for k in range(len(near) if highest else 0):
                a, b = i + near[k, 0], j + near[k, 1]
                if 0 <= a < rows and 0 <= b < columns:
                    earlier = a < i or (a == i and b < j)
                    if smooth[a, b] > smooth[i, j] or (earlier and smooth[a, b] == smooth[i, j]):
                        highest = False
                        break
            if not highest:
                continue
            around = 0.0
            for k in range(len(ring)):
                a, b = i + ring[k, 0], j + ring[k, 1]
                if 0 <= a < rows and 0 <= b < columns:
                    around += smooth[a, b] / len(ring)
            total, x, y = 1e-9, 0.0, 0.0
            for a in range(-1, 2):
                for b in range(-1, 2):
                    weight = counts[i + a, j + b]
                    total, x, y = total + weight, x + a * weight, y + b * weight
            if smooth[i, j] - around > threshold:
                found[count, 0], found[count, 1], found[count, 2] = i + x / total, j + y / total, smooth[i, j] - around
                count += 1
    return found[:count]
