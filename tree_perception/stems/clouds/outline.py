"""A stem's slice at breast height, and how far its outline is from the circle of its DBH."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.voxels import groups
from tree_perception.stems.clouds.plot import Plot
from tree_perception.stems.clouds.tracing import Stem

THINNEST_SLICE_M, THICKEST_SLICE_M, SLICE_SPACINGS = 0.2, 1.0, 8.0
REACH_RADII, REACH_M = 1.6, 0.1
FEWEST_SECTORS, MOST_SECTORS, RETURNS_PER_SECTOR = 24, 72, 12
LEAST_RETURNS, LEAST_SHARE = 3, 0.25  # of a sector; the share is of the usual count
BARK_DEPTH = 0.1  # of the radius: the returns of one sector lie further apart in foliage
LEAST_SECTORS, CLOSED_SHARE = 6, 0.75
RIDGE_DEVIATIONS = 2.5  # of the radius: a tape spans the furrows, and so gives a diameter this much larger
IGNORED_SHARE = 0.1  # of the sectors, those furthest off: a stub, or a neighbour that touches


@dataclass(frozen=True)
class Outline:
    """What the slice says about a diameter."""

    misfit_m: float = 0.0  # as an error of that diameter
    tape_m: float | None = None  # girth over pi, where the stem is seen all round
    tape_sigma_m: float = 0.0


def breast_slice(plot: Plot, stem: Stem, radius_m: float) -> Floats:
    """The returns (n, 2) around the axis at breast height, seen along it."""
    below, above = stem.at(stem.position[2] + np.array([-0.5, 0.5]))
    length = min(max(THINNEST_SLICE_M, SLICE_SPACINGS * plot.spacing_m), THICKEST_SLICE_M)
    return plot.along(stem.position, (above - below)[:2], REACH_RADII * radius_m + REACH_M, length)[:, :2]


def outline_of(xy: Floats, radius_m: float, tolerance_m: float) -> Outline:
    """Compare the bark in each direction with a circle about the origin of `xy` (n, 2)."""
    around = xy @ (1, 1j)
    count = min(max(len(around) // RETURNS_PER_SECTOR, FEWEST_SECTORS), MOST_SECTORS)
    labels = np.floor(np.angle(around) / (2 * math.pi) * count).astype(np.int64) % count
    sectors = [around[own] for own in groups(labels, LEAST_RETURNS)]
    if len(sectors) < LEAST_SECTORS:
        return Outline()
    least, bark = LEAST_SHARE * np.median([len(sector) for sector in sectors]), []
    for sector in sectors:
        radii = np.sort(np.abs(sector))
        lower, middle, upper = (radii[len(radii) * quarter // 4] for quarter in (1, 2, 3))
        if len(radii) >= least and upper - lower <= tolerance_m + BARK_DEPTH * radius_m:
            bark.append(middle * np.exp(1j * np.angle(sector.mean())))
    if len(bark) < LEAST_SECTORS:
        return Outline()
    misses = np.abs(bark) - radius_m
    misses = misses[np.argsort(np.abs(misses))[: len(misses) - int(IGNORED_SHARE * len(misses))]]
    misfit = math.hypot(2 * misses.mean(), misses.std(), RIDGE_DEVIATIONS * max(misses.std() - tolerance_m / 2, 0))
    if len(bark) < CLOSED_SHARE * count:
        return Outline(misfit)
    girth = ConvexHull(np.column_stack([np.real(bark), np.imag(bark)])).area  # in a plane, its perimeter
    tape = girth / (count * math.sin(math.pi / count))
    return Outline(misfit, tape, math.hypot(np.abs(bark - np.mean(bark)).std(), tolerance_m / 2))
