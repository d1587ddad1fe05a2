"""What kind of scan a survey is, and the figures that distances and counts scale with."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.voxels import Voxels, thinned
from tree_perception.stems.clouds.stacks import LEAST_SLICES, ZONE_M, Shape, Stack, find_stacks
from tree_perception.stems.taper import typical_height_m

STEM_ZONE_M = (1.0, 3.0)
NEIGHBOURS = 8
SAMPLES = 2000
SAMPLE_VOXEL_M = 0.1
# From above, the densest two metres of the canopy hold several times the returns of the stem zone.
AIRBORNE_CANOPY_RATIO = 2.5
AIRBORNE_LEAST_SPACING_M = 0.06
GROUND_BASED_MOST_SPACING_M = 0.16
# From above, over these shares of the returns lie in the top quarter of the canopy at their place: the first without
# leaves, the second with them. From below, fewer do.
AIRBORNE_UPPER_SHARE, SURELY_AIRBORNE_UPPER_SHARE = 0.35, 0.5
# Only from above do the returns in the stem zone lie so many times further apart than all do in plan. Flights over
# spruce give 2.2 or more, and thinned scans from the ground 0.5 to 1.9.
AIRBORNE_THINNING = 2.1
CANOPY_CELL_M, LOWEST_CANOPY_M = 1.5, 5.0
LEAST_STACKS, CHANCE_STACKS = 3, 10  # undergrowth gives a few
WIDEST_SPACING_M = 0.3  # a stem is then less than one spacing thick
SPARSE_FLIGHT_PER_M2, LEAST_DENSITY_PER_M2 = 50.0, 100.0  # the first shows no stems, the second may
MOST_STACKED_RETURNS, MOST_STACKS, WIDEST_STACK_M = 300_000, 60, 3.0
MOST_SCATTER_M = 0.05  # a stack that scatters more is foliage
SLENDERNESS_RANGE = (1.0, 1.8)  # less may only mean that the scan missed the tops
CLEANEST_PERCENT = 25  # of the stacks: the others may have twigs

ScanKind = Literal["ground-based", "airborne"]


@dataclass(frozen=True)
class ScanProfile:
    """Found once for a whole survey, so that all its tiles are treated alike."""

    kind: ScanKind  # static and mobile scans differ only in their spacing
    spacing_m: float  # between neighbouring returns on the surfaces of the stem zone
    density_per_m2: float  # of all returns; 0 if unknown
    canopy_height_m: float
    median_intensity: float | None = None  # None where intensities are absent or all alike
    scatter_m: float = 0.0  # of the returns about the surface of a stem; 0 where no stem shows it
    slenderness: float = 1.0  # the height of its thicker trees, over what is typical of their diameter

    @property
    def shows_stems(self) -> bool:
        """Whether the returns lie close enough for that. In a sparse flight, those that do are on undergrowth."""
        if self.density_per_m2 >= LEAST_DENSITY_PER_M2:
            return self.spacing_m < 1
        is_sparse_flight = self.kind == "airborne" and 0 < self.density_per_m2 < SPARSE_FLIGHT_PER_M2
        return self.spacing_m <= WIDEST_SPACING_M and not is_sparse_flight


def profile_scan(points: Floats, heights_m: Floats, intensity: Floats | None, density_per_m2: float) -> ScanProfile:
    """The profile of `points` (n, 3), which stand `heights_m` above the ground and do not include it."""
    zone = points[(heights_m >= STEM_ZONE_M[0]) & (heights_m < STEM_ZONE_M[1])]
    if len(zone) <= NEIGHBOURS:
        return ScanProfile("airborne", math.inf, density_per_m2, float(heights_m.max(initial=0)))
    spacing = _spacing(zone)
    stride = 1 + len(points) // 200_000
    layers = np.bincount((heights_m[::stride] / 2).astype(np.int64)) * stride
    top_heavy = layers[2:].max(initial=0) > AIRBORNE_CANOPY_RATIO * len(zone)
    stacks = _middle_stacks(points, heights_m, min(spacing, WIDEST_SPACING_M))
    upper_share = _upper_share(points[::stride], heights_m[::stride])
    kind = _kind(spacing, density_per_m2, top_heavy, upper_share, len(stacks))
    median = None
    if intensity is not None and np.ptp(intensity[::stride]) > 0:
        median = float(np.median(intensity[::stride]))
    canopy_m = float(np.percentile(heights_m[::stride], 99))
    # In undergrowth, or among forks, no stem may stand clear for more than two slices.
    solid = _solid(stacks) or _solid(_middle_stacks(points, heights_m, min(spacing, WIDEST_SPACING_M), 2))
    scatter_m = np.percentile([min(s.scatter_m, s.misfit_m) for _, s in solid] or [0], CLEANEST_PERCENT)
    slenderness = _slenderness(solid, points[::stride], heights_m[::stride])
    return ScanProfile(kind, spacing, density_per_m2, canopy_m, median, float(scatter_m), slenderness)


def _kind(spacing_m: float, density_per_m2: float, top_heavy: bool, upper_share: float, stacks: int) -> ScanKind:
    """A scanner sees most of what is nearest to it: the top of the canopy from above, and the stems from the ground."""
    if spacing_m <= AIRBORNE_LEAST_SPACING_M:
        return "ground-based"
    even_m = density_per_m2**-0.5 if density_per_m2 else 0.0  # the spacing of all returns, spread evenly in plan
    lacks_stems = top_heavy or spacing_m > GROUND_BASED_MOST_SPACING_M
    if upper_share >= SURELY_AIRBORNE_UPPER_SHARE or (lacks_stems and 0 < AIRBORNE_THINNING * even_m < spacing_m):
        return "airborne"
    if upper_share < AIRBORNE_UPPER_SHARE and stacks >= LEAST_STACKS:
        return "ground-based"
    if upper_share >= AIRBORNE_UPPER_SHARE and stacks <= CHANCE_STACKS and 0 < density_per_m2 < SPARSE_FLIGHT_PER_M2:
        return "airborne"
    return "airborne" if top_heavy or spacing_m > max(GROUND_BASED_MOST_SPACING_M, even_m) else "ground-based"


def _middle_stacks(points: Floats, heights_m: Floats, spacing_m: float, least: int = LEAST_SLICES) -> list[Stack]:
    """The longest stacks in the middle of the cloud."""
    zone = np.flatnonzero((heights_m >= ZONE_M[0]) & (heights_m < ZONE_M[1]))
    if len(zone) > MOST_STACKED_RETURNS:
        x, y = np.median(points[zone[:: len(zone) // 1000], :2], axis=0)
        apart = np.maximum(np.abs(points[zone, 0] - x), np.abs(points[zone, 1] - y))
        zone = zone[apart <= np.partition(apart, MOST_STACKED_RETURNS)[MOST_STACKED_RETURNS]]
    return find_stacks(points[zone], heights_m[zone], spacing_m, WIDEST_STACK_M, least)[:MOST_STACKS]


def _solid(stacks: list[Stack]) -> list[tuple[Stack, Shape]]:
    return [(stack, shape) for stack in stacks if (shape := stack.shape()) and shape.misfit_m <= MOST_SCATTER_M]


def _slenderness(solid: list[tuple[Stack, Shape]], points: Floats, heights_m: Floats) -> float:
    """From the thicker half of the stems, whose own tops are most likely the highest returns above them."""
    if len(solid) < LEAST_STACKS:
        return 1.0
    canopy = heights_m > LOWEST_CANOPY_M
    lookup, heights_m = cKDTree(points[canopy, :2], balanced_tree=False, compact_nodes=False), heights_m[canopy]
    ratios = [
        heights_m[lookup.query_ball_point(stack.centre[:2], CANOPY_CELL_M)].max(initial=0)
        / typical_height_m(2 * shape.radius_m)
        for stack, shape in sorted(solid, key=lambda pair: pair[1].radius_m)[len(solid) // 2 :]
    ]
    return float(np.clip(np.median(ratios), *SLENDERNESS_RANGE))


def _upper_share(points: Floats, heights_m: Floats) -> float:
    cells = Voxels(points * np.array([1, 1, 0], points.dtype), CANOPY_CELL_M)
    tops = np.zeros(len(cells), heights_m.dtype)
    np.maximum.at(tops, cells.of_point, heights_m)
    tops = tops[cells.of_point]
    under_canopy = (tops > LOWEST_CANOPY_M) & (heights_m > STEM_ZONE_M[0])
    return float(np.mean((heights_m > 0.75 * tops)[under_canopy])) if under_canopy.any() else 0.0


def _spacing(zone: Floats) -> float:
    """Sampled evenly in space, or the stem next to the scanner would speak for all. Surfaces are the denser part."""
    samples = zone[thinned(zone, SAMPLE_VOXEL_M)]
    samples = samples[:: 1 + len(samples) // SAMPLES]
    distances = cKDTree(zone, balanced_tree=False, compact_nodes=False).query(samples, [NEIGHBOURS + 1])[0]
    return float(np.percentile(distances, 25)) * math.sqrt(math.pi / NEIGHBOURS)
