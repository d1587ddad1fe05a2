"""The measures of a removed tree, from the earlier survey."""

from dataclasses import replace

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from tree_perception.change.axis import STEM_REACH_M, Axis, Columns
from tree_perception.core.arrays import Floats
from tree_perception.core.records import BREAST_HEIGHT_M, Tree
from tree_perception.settings.survey import SurveySettings
from tree_perception.stems.clouds.measuring import measure_trees
from tree_perception.stems.clouds.plot import Candidate, Plot
from tree_perception.stems.clouds.profile import profile_scan

_CROWN_FROM = 0.15  # of the tree's height; what is lower may be undergrowth that went with it
_CROWN_PERCENTILE = 99  # of the distances from the axis: the rest are stray twigs
_LEAST_CROWN_POINTS = 8
_STEM_ZONE_M = (0.3, 8.0)
_STEM_SURROUNDINGS_M = 1.0
_LEAST_STEM_RETURNS = 60  # in that zone, for a circle to be worth fitting


def describe(axis: Axis, points: Floats, whole: bool) -> tuple[Tree, Floats | None]:
    """The tree along `axis` that owns the changed `points`, and the outline (n, 2) of its crown.

    Height and crown are known only if it is seen `whole`.
    """
    x, y = axis.at(BREAST_HEIGHT_M).tolist()
    tree = Tree(0, x, y, BREAST_HEIGHT_M, height_m=axis.top_m if whole else None, state="felled")
    hull = _crown_hull(axis, points) if whole else None
    if hull is None:
        return tree, None
    return replace(tree, crown_area_m2=float(hull.volume)), hull.points[hull.vertices]


def with_diameters(trees: list[Tree], axes: list[Axis], before: Floats, settings: SurveySettings) -> list[Tree]:
    """`trees` with the DBH, stem curve and place that the shared stem measurement finds in planarized `before`."""
    zone = Columns(before[(before[:, 2] >= _STEM_ZONE_M[0]) & (before[:, 2] <= _STEM_ZONE_M[1])])
    measured = []
    for tree, axis in zip(trees, axes, strict=True):
        points = zone.points[zone.around(axis, _STEM_SURROUNDINGS_M)]
        if np.count_nonzero(axis.gaps(points) < _STEM_SURROUNDINGS_M / 2) >= _LEAST_STEM_RETURNS:
            tree = _with_diameter(tree, axis, points, settings)
        measured.append(tree)
    return measured


def _with_diameter(tree: Tree, axis: Axis, points: Floats, settings: SurveySettings) -> Tree:
    profile = profile_scan(points, points[:, 2], None, 0.0)
    if profile.spacing_m > STEM_REACH_M:
        return tree
    plot = Plot(points, points[:, 2], profile)
    middle_m, length_m = float(np.mean(_STEM_ZONE_M)), float(np.ptp(_STEM_ZONE_M))
    candidate = Candidate(np.append(axis.at(middle_m), middle_m), axis.slope, length_m, 2 * STEM_REACH_M)
    stems = measure_trees(
        plot, [candidate], settings.model_copy(update={"reject_poles": False, "method": "auto"})
    ).trees
    if not stems or stems[0].dbh_m is None:
        return tree
    stem = stems[0]
    return replace(tree, x=stem.x, y=stem.y, dbh_m=stem.dbh_m, dbh_sigma_m=stem.dbh_sigma_m, curve=stem.curve)


def _crown_hull(axis: Axis, points: Floats) -> ConvexHull | None:
    """The convex hull of the crown, seen along a straight axis, or else from above."""
    crown = points[points[:, 2] > _CROWN_FROM * axis.top_m]
    if len(crown) < _LEAST_CROWN_POINTS:
        return None
    gaps = axis.gaps(crown)
    crown = crown[gaps <= np.percentile(gaps, _CROWN_PERCENTILE)]
    places = crown[:, :2]
    if axis.bends is None:
        places = places - axis.at(crown[:, 2]) + axis.at(float(crown[:, 2].mean()))
    try:
        return ConvexHull(places)
    except QhullError:  # all on one line
        return None
