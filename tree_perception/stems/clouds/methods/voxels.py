"""`voxels`: seeds on upright surfaces, from which whole trees grow in the voxel space (Brolly, algorithms 1 and 5).

The growing itself is `stems.crowns`, which gives the trees of every method their height and crown.

In our reading, stems are traced before the trees are grown, and are drawn on to where their taper runs out. A
tree that grows far past that gives the excess to a taller neighbour.
"""

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.voxels import clusters, groups
from tree_perception.settings.survey import SurveySettings
from tree_perception.stems.clouds.anisotropic import upright_returns, voxel_size
from tree_perception.stems.clouds.plot import Candidate, Detection, Plot, candidate_through

SMALLEST_CELL_M = 0.045
COARSENESSES = (1.0, 2.0)  # the spacing widens away from the scanner and up in the canopy
LOWEST_CANOPY_M = 5.0
PIECE_LAYERS = 12  # a seed is cut into pieces this long, so that stems which touch somewhere are both found
LEAST_LAYERS = 3
LEAST_VOXELS = 5


def detect(plot: Plot, settings: SurveySettings) -> Detection:
    """Pieces of upright surface between the low vegetation and the canopy, the lowest and largest first."""
    top = settings.voxels.seed_share_of_canopy * plot.profile.canopy_height_m
    returns = plot.between(0, max(top, LOWEST_CANOPY_M))
    counts = {"echoes below the canopy": len(returns), "upright voxels": 0, "seed regions": 0}
    candidates = []
    for coarseness in COARSENESSES:
        size = voxel_size(coarseness * plot.spacing_m, coarseness * SMALLEST_CELL_M)
        returns, upright = upright_returns(plot, returns, size, settings.max_lean_deg)
        kept = plot.points[upright]
        regions = [kept[region] for region in clusters(kept, (1.5 * size[0], 1.5 * size[1], size[2]), LEAST_VOXELS)]
        pieces = [piece for region in regions for piece in _pieces(region, size[2])]
        pieces.sort(key=len, reverse=True)
        lines = [candidate_through(piece, 2 * size[0]) for piece in pieces]
        candidates += [line for line in lines if _may_be_stem(line, plot, settings)]
        counts["upright voxels"] += len(kept)
        counts["seed regions"] += len(regions)
    return Detection(candidates, counts | {"seeds": len(candidates)})


def _pieces(region: Floats, layer_m: float) -> list[Floats]:
    rises = region[:, 2] - region[:, 2].min()
    if rises.max() < LEAST_LAYERS * layer_m:
        return []
    count = max(round(rises.max() / (PIECE_LAYERS * layer_m)), 1)
    labels = np.minimum(rises / rises.max() * count, count - 1).astype(np.int64)
    return [region[piece] for piece in groups(labels, LEAST_VOXELS)]


def _may_be_stem(line: Candidate, plot: Plot, settings: SurveySettings) -> bool:
    if line.reach_m > 1.5 * settings.usual_dbh_m:
        return False
    return bool(line.centre[2] - plot.ground_z(*line.centre[:2]) >= settings.voxels.low_vegetation_m)
