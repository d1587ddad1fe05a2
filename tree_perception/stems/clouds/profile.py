"""What kind of scan a survey is, and the figures that distances and counts scale with."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.voxels import thinned

STEM_ZONE_M = (1.0, 3.0)
NEIGHBOURS = 8
SAMPLES = 2000
SAMPLE_VOXEL_M = 0.1
# From above, the densest two metres of the canopy hold several times the returns of the stem zone.
AIRBORNE_CANOPY_RATIO = 2.5
AIRBORNE_LEAST_SPACING_M = 0.06
GROUND_BASED_MOST_SPACING_M = 0.16

ScanKind = Literal["ground-based", "airborne"]


@dataclass(frozen=True)
class ScanProfile:
    """Found once for a whole survey, so that all its tiles are treated alike."""

    kind: ScanKind  # static and mobile scans differ only in their spacing
    spacing_m: float  # between neighbouring returns on the surfaces of the stem zone
    density_per_m2: float  # of all returns; 0 if unknown
    canopy_height_m: float
    median_intensity: float | None = None  # None where intensities are absent or all alike


def profile_scan(points: Floats, heights_m: Floats, intensity: Floats | None, density_per_m2: float) -> ScanProfile:
    """The profile of `points` (n, 3), which stand `heights_m` above the ground and do not include it."""
    zone = points[(heights_m >= STEM_ZONE_M[0]) & (heights_m < STEM_ZONE_M[1])]
    if len(zone) <= NEIGHBOURS:
        return ScanProfile("airborne", math.inf, density_per_m2, float(heights_m.max(initial=0)))
    spacing = _spacing(zone)
    stride = 1 + len(points) // 200_000
    layers = np.bincount((heights_m[::stride] / 2).astype(np.int64)) * stride
    top_heavy = layers[2:].max(initial=0) > AIRBORNE_CANOPY_RATIO * len(zone)
    # From above, the stem zone cannot be denser than an even cover of all returns. In one sweep of a lidar it is.
    even_m = density_per_m2**-0.5 if density_per_m2 else 0.0
    widest = AIRBORNE_LEAST_SPACING_M if top_heavy else max(GROUND_BASED_MOST_SPACING_M, even_m)
    kind: ScanKind = "airborne" if spacing > widest else "ground-based"
    median = None
    if intensity is not None and np.ptp(intensity[::stride]) > 0:
        median = float(np.median(intensity[::stride]))
    return ScanProfile(kind, spacing, density_per_m2, float(np.percentile(heights_m[::stride], 99)), median)


def _spacing(zone: Floats) -> float:
    """Sampled evenly in space, or the stem next to the scanner would speak for all. Surfaces are the denser part."""
    samples = zone[thinned(zone, SAMPLE_VOXEL_M)]
    samples = samples[:: 1 + len(samples) // SAMPLES]
    distances = cKDTree(zone, balanced_tree=False, compact_nodes=False).query(samples, [NEIGHBOURS + 1])[0]
    return float(np.percentile(distances, 25)) * math.sqrt(math.pi / NEIGHBOURS)
