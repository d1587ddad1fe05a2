"""The foliage of a flight at an even density, and its summits."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel, step
from tree_perception.core.geometry.voxels import Voxels, thinned
from tree_perception.stems.clouds.plot import Plot

LOWEST_FOLIAGE_M = 2.0
VOXEL_M = 0.5  # one return of each is kept, so that a twig that was hit often counts no more than another
CELL_M = 0.25
MARGIN_CELLS = 8
SMOOTHING_M, SMOOTHING_SPACINGS = 0.6, 0.5
FADING_M = 3.0  # a return this much lower counts 1/e as much towards a summit
APEX_SMOOTHINGS = 1.5  # a summit's apex is the highest return this near it
OPEN_M, OPEN_SPACINGS, WAY_STEPS = 0.75, 2.5, 16  # a place this far from all foliage is open ground
LOOKUP_CELL_M = 1.0
DENSITY_CELL_M, DENSITY_CELLS = 1.0, 11


@dataclass(frozen=True)
class Pairs:
    """Which returns lie near which places. The arrays run alike, in the order of the places."""

    place: Ints
    point: Ints
    apart_m: Floats  # in plan


class Foliage:
    """The returns above the undergrowth. `points` (n, 3) are the highest of each voxel, in falling order of true z."""

    def __init__(self, plot: Plot) -> None:
        returns = plot.between(LOWEST_FOLIAGE_M, math.inf)
        returns = returns[np.argsort(-plot.points[returns, 2], kind="stable")]
        self.all_points = plot.points.take(returns, axis=0)
        voxels = Voxels(self.all_points, VOXEL_M)
        highest = np.sort(np.unique(voxels.of_point, return_index=True)[1])
        self.points, self.heights_m = self.all_points[highest].astype(np.float64), plot.heights_m[returns[highest]]
        self.kept_for = np.argsort(voxels.of_point[highest])[voxels.of_point]  # which of `points`, for each of all
        self.scanned = plot.points[thinned(plot.points, VOXEL_M), :2]  # where there are returns of any height
        self.spacing_m = plot.profile.density_per_m2**-0.5
        self._lookup = cKDTree(self.points[:, :2], balanced_tree=False)

    def near(self, places: Floats, reach_m: Floats | float) -> Pairs:
        """The returns within `reach_m`, in plan, of each of `places` (m, 2 or more)."""
        reaches_m = np.array(np.broadcast_to(reach_m, len(places)), np.float64)
        return Pairs(*_within(np.ascontiguousarray(places[:, :2], np.float64), reaches_m, *self._by_cell))

    @cached_property
    def _by_cell(self) -> tuple[Floats, Ints, Ints, Ints]:
        """In the order of their cells: x and y, and their rows. Then where each cell starts, and the first cell."""
        cells, corner = cells_of(self.points, LOOKUP_CELL_M)
        shape = cells.max(axis=0) + 2
        numbers = np.ravel_multi_index(tuple(cells.T), shape)
        rows = np.argsort(numbers, kind="stable")
        counts = np.bincount(numbers, minlength=shape.prod())
        return self.points[rows, :2].copy(), rows, (counts.cumsum() - counts).reshape(shape), corner

    def joins(self, place: Floats, others: Floats) -> Mask:
        """To which of `others` (m, 2) there is foliage all the way from `place` (2,)."""
        ways = place + np.linspace(0, 1, WAY_STEPS)[:, None, None] * (others - place)
        return (self._lookup.query(ways)[0] <= max(OPEN_M, OPEN_SPACINGS * self.spacing_m)).all(axis=0)

    def summits(self, among: Mask) -> tuple[Floats, Ints]:
        """The places (m, 2) where the returns `among` these stand highest and thickest, and the apex of each.

        A canopy model knows only the highest return of each cell. Here every return counts, the less the lower it
        is: foliage gathers about a stem all the way down, which a single long branch does not.
        """
        smoothing_m = math.hypot(SMOOTHING_M, SMOOTHING_SPACINGS * self.spacing_m)
        cells, corner = cells_of(self.points, CELL_M)
        # True z, since heights above a slope would move a round crown's summit downhill.
        weights = np.exp((self.points[:, 2] - self.points[0, 2]) / FADING_M) * among
        surface = np.zeros(cells.max(axis=0) + MARGIN_CELLS + 1)
        np.add.at(surface, tuple(cells.T), weights)
        surface = ndimage.gaussian_filter(surface, smoothing_m / CELL_M)
        peaks = np.argwhere((surface == ndimage.maximum_filter(surface, 3)) & (surface > 0))
        places = (peaks + corner + 0.5) * CELL_M

        pairs = self.near(places, APEX_SMOOTHINGS * smoothing_m)
        usable, none = among[pairs.point], len(self.points)
        apexes = np.full(len(places), none)
        np.minimum.at(apexes, pairs.place[usable], pairs.point[usable])
        return places[apexes < none], apexes[apexes < none]

    def usual_per_m2(self, places: Floats) -> Floats:
        """How many of `points` a square metre of canopy has, around each of `places` (m, 2)."""
        per_m2, corner = self._densities
        return per_m2[tuple((np.floor(places / DENSITY_CELL_M).astype(np.int64) - corner).T)]

    @cached_property
    def _densities(self) -> tuple[Floats, Ints]:
        cells, corner = cells_of(self.points, DENSITY_CELL_M)
        counts = np.zeros(cells.max(axis=0) + MARGIN_CELLS + 1)
        np.add.at(counts, tuple(cells.T), 1 / DENSITY_CELL_M**2)
        mean, covered = (ndimage.uniform_filter(raster, DENSITY_CELLS) for raster in (counts, np.sign(counts)))
        return mean / np.maximum(covered, DENSITY_CELLS**-2), corner


def cells_of(points: Floats, cell_m: float) -> tuple[Ints, Ints]:
    """The cell (n, 2) of each of `points` in a raster with a margin, and the place (2,) of its first cell."""
    cells = np.floor(points[:, :2] / cell_m).astype(np.int64)
    corner = cells.min(axis=0) - MARGIN_CELLS
    return cells - corner, corner


@kernel
def _within(
    places: Floats, reaches_m: Floats, xy: Floats, rows: Ints, starts: Ints, corner: Ints
) -> tuple[Ints, Ints, Floats]:
    """The arrays of `Pairs`. The cells of a column follow each other, so each column gives one run of returns."""
    most = 0
    for k in range(len(places)):
        west, east = _cell_span(places[k, 0], reaches_m[k], corner[0], starts.shape[0])
        south, north = _cell_span(places[k, 1], reaches_m[k], corner[1], starts.shape[1])
        for column in range(west, east):
            most += starts[column, north] - starts[column, south]
    place, point, apart_m, count = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most), 0
    for k in range(len(places)):
        west, east = _cell_span(places[k, 0], reaches_m[k], corner[0], starts.shape[0])
        south, north = _cell_span(places[k, 1], reaches_m[k], corner[1], starts.shape[1])
        for column in range(west, east):
            for n in range(starts[column, south], starts[column, north]):
                distance_m = math.sqrt((xy[n, 0] - places[k, 0]) ** 2 + (xy[n, 1] - places[k, 1]) ** 2)
                place[count], point[count], apart_m[count] = k, rows[n], distance_m
                count += distance_m <= reaches_m[k]
    return place[:count], point[:count], apart_m[:count]


@step
def _cell_span(middle_m: float, reach_m: float, first: int, cells: int) -> tuple[int, int]:
    """Along one axis: the first cell within reach, and the one after the last."""
    low, high = (middle_m - reach_m) / LOOKUP_CELL_M, (middle_m + reach_m) / LOOKUP_CELL_M
    return min(max(math.floor(low) - first, 0), cells - 1), min(max(math.floor(high) + 1 - first, 0), cells - 1)
