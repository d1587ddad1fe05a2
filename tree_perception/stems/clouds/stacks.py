"""Stem-like structure, found without fitting circles: like clusters in level slices, stacked along an upright line.

Stacks give the scatter of a scan, stems that are too irregular or too sparse for the methods, and the count of
stem-like structure that a result is checked against.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.geometry.voxels import Voxels, thinned
from tree_perception.stems.circles import fit_circle
from tree_perception.stems.clouds.rings import ring_chains

ZONE_M = (0.5, 4.5)  # above the ground
THINNEST_SLICE_M, THICKEST_SLICE_M, SLICE_SPACINGS = 0.25, 0.5, 3.0
SHORTEST_LINK_M, LINK_SPACINGS = 0.06, 1.5
LEAST_RETURNS = 2  # of a cluster
LEAST_HEIGHT_SPREAD = 0.12  # of a slice's thickness; returns spread evenly give 0.29, a twig across it none
LEAST_SLICES, LEAST_FILLED_SHARE = 4, 0.7
MOST_LEAN_DEG = 35.0
BEND_M, BEND_SHARE = 0.01, 0.35  # RMS of the clusters' centres from their line; the share is of their radius
LEAST_RIM_RETURNS = 15  # of a cluster, for its shape to be judged
MAD_SIGMAS = 1.4826


@dataclass(frozen=True)
class Shape:
    """How the returns of a stack lie about a circle."""

    radius_m: float
    misfit_m: float  # deviation from the circle
    scatter_m: float  # deviation from the stack's own surface, whatever its outline


@dataclass(frozen=True)
class Stack:
    """Clusters one above another."""

    clusters: list[Floats]  # each (n, 3) m, rising
    centre: Floats  # (3,) m
    slope: Floats  # (2,) metres in x and y for each metre up
    length_m: float
    spread_m: float  # RMS distance of a cluster's returns from their mean: about 0.8 of the radius for half a rim
    lowest_m: float  # above the ground

    def shape(self) -> Shape | None:
        """The median over the lowest clusters. None if they have too few returns."""
        full = [cluster for cluster in self.clusters if len(cluster) >= LEAST_RIM_RETURNS][:5]
        shapes = [shape for cluster in full if (shape := _shape(cluster, self.slope, self.spread_m))]
        return Shape(*np.median(shapes, axis=0).tolist()) if len(shapes) >= min(3, len(self.clusters)) else None


def find_stacks(
    points: Floats, heights_m: Floats, spacing_m: float, widest_m: float, least: int = LEAST_SLICES
) -> list[Stack]:
    """The stacks of `least` clusters or more among `points` (n, 3), `heights_m` above the ground; longest first."""
    thickness = min(max(THINNEST_SLICE_M, SLICE_SPACINGS * spacing_m), THICKEST_SLICE_M)
    link = max(SHORTEST_LINK_M, LINK_SPACINGS * spacing_m)
    zone = np.flatnonzero((heights_m >= ZONE_M[0]) & (heights_m < ZONE_M[1]))
    zone = zone[thinned(points.take(zone, axis=0), (link / 3, link / 3, min(link, thickness / 4)))]
    if not len(zone):
        return []
    points, heights_m = points.take(zone, axis=0), heights_m[zone]
    slices = ((heights_m - ZONE_M[0]) / thickness).astype(np.int64)
    cells = Voxels(np.column_stack([points[:, :2], 2 * slices + 0.5]), (link, link, 1.0))  # slices do not touch
    labels = cells.regions()[cells.of_point]
    counts = np.bincount(labels)
    means = np.column_stack([np.bincount(labels, column) for column in points.T]) / counts[:, None]
    variances = (
        np.column_stack([np.bincount(labels, column**2) for column in (points - means[labels]).T]) / counts[:, None]
    )
    spreads = np.sqrt(variances[:, 0] + variances[:, 1])
    slice_of = np.zeros(len(counts), np.int64)
    slice_of[labels] = slices
    upright = variances[:, 2] >= (LEAST_HEIGHT_SPREAD * thickness) ** 2
    kept = np.flatnonzero((counts >= LEAST_RETURNS) & upright & (spreads <= widest_m / 2))
    kept = kept[np.argsort(slice_of[kept], kind="stable")]

    members, starts = np.argsort(labels, kind="stable"), np.cumsum(counts) - counts
    stacks = []
    for chain in ring_chains(np.column_stack([means, spreads])[kept], slice_of[kept], least, MOST_LEAN_DEG, link):
        own = kept[chain]
        spanned, spread = int(np.ptp(slice_of[own])) + 1, _median(spreads[own])
        centre = means[own].mean(axis=0)
        offsets = means[own] - centre
        slope = offsets[:, 2] @ offsets[:, :2] / max(offsets[:, 2] @ offsets[:, 2], 1e-9)
        bend = math.sqrt(np.mean(np.sum((offsets[:, :2] - offsets[:, 2:] * slope) ** 2, axis=1)))
        chance = spread / math.sqrt(_median(counts[own]))  # of the mean of a few returns
        if len(own) >= LEAST_FILLED_SHARE * spanned and bend <= BEND_M + BEND_SHARE * spread + chance:
            clusters = [points[members[starts[k] : starts[k] + counts[k]]] for k in own]
            lowest = ZONE_M[0] + thickness * int(slice_of[own].min())
            stacks.append(Stack(clusters, centre, slope, spanned * thickness, spread, lowest))
    return stacks


def _median(values: Floats | Ints) -> float:
    """NumPy's own takes several times as long on so few."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def _shape(cluster: Floats, slope: Floats, spread_m: float) -> tuple[float, float, float] | None:
    """The fields of `Shape`. The tolerance starts wide and closes in, so that the fit sheds twigs but no bark."""
    offsets = cluster - cluster.mean(axis=0, dtype=np.float64)
    xy, tolerance, start = offsets[:, :2] - offsets[:, 2:] * slope, max(spread_m, 0.01), None
    for _ in range(3):
        circle = fit_circle(xy, tolerance, start)
        if circle is None or circle.radius_m > 4 * spread_m:
            return None
        radius_m = circle.radius_m
        start, around = (circle.x, circle.y, radius_m), xy @ (1, 1j) - complex(circle.x, circle.y)
        misses = np.abs(around) - _median(np.abs(around))
        misfit = MAD_SIGMAS * _median(np.abs(misses))
        tolerance = max(3 * misfit, 0.01)
    unrolled = np.column_stack([radius_m * np.angle(around), offsets[:, 2]])
    beside = cKDTree(unrolled, balanced_tree=False, compact_nodes=False).query(unrolled, [2])[1][:, 0]
    return radius_m, misfit, MAD_SIGMAS * _median(np.abs(misses - misses[beside])) / math.sqrt(2)
