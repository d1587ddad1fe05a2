"""`stacks`: stems as stacked clusters. It needs no circle, so it finds the irregular, the huge and the barely seen."""

import math
from dataclasses import replace

import numpy as np

from tree_perception.settings.survey import SurveySettings
from tree_perception.stems.clouds.plot import Candidate, Detection, Plot
from tree_perception.stems.clouds.profile import WIDEST_SPACING_M
from tree_perception.stems.clouds.stacks import LEAST_RIM_RETURNS, ZONE_M, Shape, Stack, find_stacks

COARSENESSES = (1.0, 2.5)  # the spacing widens away from the scanner
FINEST_COARSE_SPACING_M = 0.1
SMOOTH_M, SMOOTH_SCATTERS = 0.012, 2.0  # bark scatters no more than this, or than the scan does; foliage far more
MOST_MISFIT = 0.3  # of the radius
SURE_LENGTH_M, SURE_FROM_M = 1.75, 1.5  # for a stack to be a stem even where no section can be measured
WIDEST_SPREAD_M = 0.4
CLEARANCE_M, MOST_AROUND = 0.3, 0.3  # returns that near a stack, as a share of its own
LEAST_RETURNS = 12


def detect(plot: Plot, settings: SurveySettings) -> Detection:
    """Stacks with a solid surface, and those with too few returns to tell that stand clear of everything."""
    solid, sparse, stem_like, count = [], [], [], 0
    zone = plot.between(*ZONE_M)
    points, heights_m = plot.points.take(zone, axis=0), plot.heights_m[zone]
    for coarseness in COARSENESSES:
        spacing = plot.spacing_m if coarseness == 1 else max(coarseness * plot.spacing_m, FINEST_COARSE_SPACING_M)
        for stack in find_stacks(points, heights_m, min(spacing, WIDEST_SPACING_M), settings.max_dbh_m):
            count += 1
            is_sparse = np.median([len(cluster) for cluster in stack.clusters]) < LEAST_RIM_RETURNS
            if not is_sparse and coarseness > 1:
                continue
            line = Candidate(stack.centre, stack.slope, stack.length_m, 2 * stack.spread_m + plot.spacing_m)
            stands = _stands_alone(plot, stack, settings)
            slim = stands and stack.spread_m <= WIDEST_SPREAD_M
            stem_like += [line] * (slim and coarseness == 1)
            if is_sparse:
                sparse += [replace(line, certain=True)] * slim
            elif (shape := stack.shape()) and _is_solid(shape, plot):
                reach = line.reach_m + 3 * shape.misfit_m
                solid.append(replace(line, reach_m=reach, certain=stands, misfit_m=shape.misfit_m))
    counts = {"stacks": count, "stem-like stacks": len(stem_like), "solid stacks": len(solid)}
    return Detection(solid + sparse, counts | {"candidates": len(solid + sparse)}, stem_like)


def _is_solid(shape: Shape, plot: Plot) -> bool:
    smooth = shape.scatter_m <= max(SMOOTH_M, SMOOTH_SCATTERS * plot.profile.scatter_m)
    return smooth and shape.misfit_m <= math.hypot(MOST_MISFIT * shape.radius_m, plot.profile.scatter_m)


def _stands_alone(plot: Plot, stack: Stack, settings: SurveySettings) -> bool:
    """Whether it rises from near the ground, is thick enough for a tree, and has little around it."""
    if stack.length_m < SURE_LENGTH_M or stack.lowest_m > SURE_FROM_M or sum(map(len, stack.clusters)) < LEAST_RETURNS:
        return False
    if 2 * stack.spread_m + plot.spacing_m < 2 * settings.min_dbh_m:  # a sparse scan shows a stem as one line
        return False
    reach = 1.7 * stack.spread_m + plot.spacing_m / 2
    clearance = max(CLEARANCE_M, 3 * plot.spacing_m)
    near = plot.along(stack.centre, stack.slope, reach + clearance, stack.length_m)
    within = np.hypot(near[:, 0], near[:, 1]) <= reach
    return bool((~within).sum() <= MOST_AROUND * within.sum())
