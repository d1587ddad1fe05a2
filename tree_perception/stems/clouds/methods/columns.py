"""`columns`: trunks that show as a few returns from one side, but stand clear between the ground and their crown."""

import math
from dataclasses import replace

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.geometry.voxels import Voxels, thinned
from tree_perception.settings.survey import SurveySettings
from tree_perception.stems.clouds.plot import Candidate, Detection, Plot, candidate_through

LOWEST_M, LAYER_M, LAYERS = 0.2, 0.3, 12
SEED_CELL_M, LEAST_SEED_LAYERS = 0.3, 3
CORE_M, CLEARANCE_M = 0.45, 0.45  # a trunk's returns lie this near its line, and then none for so far
MOST_AROUND = 0.25  # returns in the clearance of a layer, as a share of those in its core
LEAST_CLEAR_LAYERS, LEAST_RETURNS = 4, 15
HIGHEST_START_M = 1.7  # a parked car hides what is lower
OVERHEAD_M = (2.0, 2.6)  # a trunk goes on through here, and a bin, a bollard or a passer-by does not
REFITS = 3


def detect(plot: Plot, settings: SurveySettings) -> Detection:
    """Lines with returns in layer after layer, and next to none around them. The best seen come first."""
    seeds = _seeds(plot)
    columns = [returns for x, y in seeds.tolist() if (returns := _column(plot, x, y)) is not None]
    lines = [candidate_through(returns, plot.spacing_m) for returns in sorted(columns, key=len, reverse=True)]
    steepest = math.tan(math.radians(settings.max_lean_deg))
    candidates = [replace(line, certain=True) for line in lines if math.hypot(*line.slope) <= steepest]
    return Detection(candidates, {"seeds": len(seeds), "clear columns": len(candidates)})


def _seeds(plot: Plot) -> Floats:
    """The places (n, 2) where several layers have returns."""
    returns = plot.between(LOWEST_M, LOWEST_M + LAYERS * LAYER_M)
    points = np.column_stack([plot.points[returns, :2], plot.heights_m[returns]])
    points = points[thinned(points, (SEED_CELL_M, SEED_CELL_M, LAYER_M))]
    cells = Voxels(points * (1, 1, 0), SEED_CELL_M)
    return cells.means(points)[np.bincount(cells.of_point) >= LEAST_SEED_LAYERS, :2]


def _column(plot: Plot, x: float, y: float) -> Floats | None:
    """The returns (n, 3) of the clear part of what stands at a place, if that may be a trunk."""
    ground_z = plot.ground_z(x, y)
    floor_z, outer_m = ground_z + LOWEST_M, CORE_M + CLEARANCE_M
    points = plot.points[plot.around(x, y, 2 * outer_m, floor_z, floor_z + LAYERS * LAYER_M)]
    heights_m = points[:, 2] - ground_z
    layers = np.clip((heights_m - LOWEST_M) / LAYER_M, 0, LAYERS - 1).astype(np.int64)
    line = Candidate(np.array([x, y, floor_z]), np.zeros(2), 0.0, 0.0)
    for _ in range(REFITS):
        offsets = points - line.centre
        apart_m = np.hypot(*(offsets[:, :2] - offsets[:, 2:] * line.slope).T)
        core = apart_m <= CORE_M
        inside, around = (np.bincount(layers[ring], minlength=LAYERS) for ring in (core, ~core & (apart_m <= outer_m)))
        clear = _longest_clear(inside, around)
        if clear.sum() < 2:
            return None
        own = core & clear[layers]
        line = candidate_through(points[own], 0.0)
    is_seen = clear.sum() >= LEAST_CLEAR_LAYERS and own.sum() >= LEAST_RETURNS
    goes_on = (core & (heights_m >= OVERHEAD_M[0]) & (heights_m < OVERHEAD_M[1])).sum() > 1
    return points[own] if is_seen and goes_on and heights_m[own].min() <= HIGHEST_START_M else None


def _longest_clear(inside: Ints, around: Ints) -> Mask:
    """The most layers with returns in their core that no crowded layer parts."""
    crowded = around > np.maximum(MOST_AROUND * inside, 1)
    runs, clear = np.cumsum(crowded), (inside > around) & ~crowded
    return clear & (runs == np.bincount(runs, clear).argmax())
