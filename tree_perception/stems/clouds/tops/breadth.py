"""How broad the crowns of a stand are for their height, as its own canopy shows."""

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull, cKDTree

from tree_perception.core.arrays import Floats, Ints
from tree_perception.stems.clouds.tops.foliage import Foliage, cells_of

FINEST_CELL_M, HOLE_CELLS = 0.25, 5  # a hole up to so wide lies between the branches or the returns of one crown
DIRECTIONS, STEPS = 16, 40
EDGE_LEVEL, TALLER_LEVEL = 0.7, 1.02  # of a summit's height: where its crown ends, and where a neighbour's begins
NEIGHBOURS, STAND_M = 40, 40.0  # the stand around a summit has at most so many others, and is so wide
SINGLE_CROWN_QUANTILE = 0.25  # of their breadths: the broader ones are of crowns that touch
USUAL_BREADTH = 0.1  # where no crown shows its edge
FOREST_BREADTH, WIDEST_BREADTH = 0.15, 0.3  # the most in a closed stand, and in the open
CLOSED_COVER, OPEN_COVER = 0.85, 0.6
SMALLEST_STAND_M2 = 400.0  # a cloud that is cut around one tree shows no closed stand
OWN_RANGE = (0.8, 1.2)  # how far a crown's own outline moves it from its stand's breadth


def crown_breadths(foliage: Foliage, places: Floats, heights_m: Floats) -> Floats:
    """The crown radius over height to expect of the summit at each of `places` (m, 2).

    It is near 0.06 among slim spruces, and 0.3 for oaks in a pasture. One crown's outline is unsure, so the stand
    around it counts most. Only a tree with room grows broad: in a closed canopy, a broad patch is several trees.
    """
    canopy = _Canopy(foliage)
    own = _own_breadths(canopy, places, heights_m)
    near = cKDTree(places).query(places, NEIGHBOURS, distance_upper_bound=STAND_M / 2)[1]
    around = np.sort(np.append(own, np.inf)[near], axis=1)
    ranks = (SINGLE_CROWN_QUANTILE * np.isfinite(around).sum(axis=1)).astype(np.int64)
    usual = np.nan_to_num(around[np.arange(len(own)), ranks], posinf=USUAL_BREADTH)
    widest = np.interp(canopy.cover_around(places), (OPEN_COVER, CLOSED_COVER), (WIDEST_BREADTH, FOREST_BREADTH))
    return np.minimum(usual * np.clip(np.sqrt(own / usual), *OWN_RANGE), widest)


class _Canopy:
    """A raster of the foliage's height: zero in the open, and NaN outside the hull of all returns."""

    def __init__(self, foliage: Foliage) -> None:
        self._cell_m = max(FINEST_CELL_M, foliage.spacing_m)
        scanned, self._corner = cells_of(foliage.scanned, self._cell_m)
        heights_m = np.zeros(scanned.max(axis=0) + HOLE_CELLS, np.float32)
        np.maximum.at(heights_m, self._cells(foliage.points), foliage.heights_m)
        self._heights_m = ndimage.grey_closing(heights_m, HOLE_CELLS)
        hull = ConvexHull(np.vstack([scanned + shift for shift in ((0, 0), (0, 1), (1, 0))]))
        rows, columns = np.ogrid[: heights_m.shape[0], : heights_m.shape[1]]
        for a, b, offset in hull.equations:
            self._heights_m[a * rows + b * columns > -offset] = np.nan

    def heights_at(self, places: Floats) -> Floats:
        """At `places` (..., 2)."""
        rows, columns = self._cells(places)
        return self._heights_m[rows.clip(0, len(self._heights_m) - 1), columns.clip(0, len(self._heights_m.T) - 1)]

    def cover_around(self, places: Floats) -> Floats:
        """The share of the stand around each of `places` (m, 2) that lies under foliage."""
        cells, side = self._cells(places), round(STAND_M / self._cell_m)
        covered, scanned = (
            ndimage.uniform_filter(mask, side, np.float32, mode="constant")[cells]
            for mask in (self._heights_m > 0, self._heights_m >= 0)
        )
        return covered / np.maximum(scanned, SMALLEST_STAND_M2 / STAND_M**2)

    def _cells(self, places: Floats) -> tuple[Ints, Ints]:
        rows, columns = (np.floor(places[..., axis] / self._cell_m).astype(np.int64) for axis in (0, 1))
        return rows - self._corner[0], columns - self._corner[1]


def _own_breadths(canopy: _Canopy, places: Floats, heights_m: Floats) -> Floats:
    """How far out, for its height, the canopy drops around each summit. Infinite if it does not in most directions."""
    outwards = (np.arange(STEPS) + 1) / STEPS
    edges = np.empty((len(places), DIRECTIONS))
    for k, turn in enumerate(np.linspace(0, 2 * np.pi, DIRECTIONS, endpoint=False)):
        rays = np.outer(heights_m, outwards)[..., None] * (np.cos(turn), np.sin(turn))
        levels = canopy.heights_at(places[:, None] + rays) / heights_m[:, None]
        ends = ((levels >= EDGE_LEVEL) & (levels <= TALLER_LEVEL)).argmin(axis=1)
        dropped = levels[np.arange(len(places)), ends] < EDGE_LEVEL
        edges[:, k] = np.where(dropped, outwards[ends] - 0.5 / STEPS, np.inf)
    return np.median(edges, axis=1)
