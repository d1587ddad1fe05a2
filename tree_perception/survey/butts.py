"""Whether the stems of a cloud without ground begin at their feet, or were cut off higher up."""

from dataclasses import replace
from typing import Any

import numpy as np

from tree_perception.core.records import Tree
from tree_perception.ground.survey import SurveyGround

BUTT_M, BOLE_M = 0.9, (1.2, 5.0)  # above where a stem begins
LEAST_SECTIONS = 4  # of the bole
# In real plots of conifers, the median swell is 0.036 or more from the ground, and 0.022 or less from 1 m up.
LEAST_SWELL = 0.03

_FROM_THE_GROUND: dict[str, Any] = {"curve": ()} | dict.fromkeys(
    ("height_m", "dbh_m", "dbh_sigma_m", "dbh_extrapolated", "volume_m3", "volume_extrapolated_m3")
)


def were_cut_off(trees: list[Tree], ground: SurveyGround) -> bool:
    """Whether `trees` begin well above a ground that is absent.

    A stem swells towards the ground, so one that begins there is at first thicker than its taper says. Where no butt
    can be measured, bare stems are taken to begin at their feet, as in a tree that was picked out of a survey.
    """
    swells = [swell for tree in trees if (swell := _swell(tree)) is not None]
    return bool(np.median(swells) < LEAST_SWELL) if swells else ground.is_underside


def without_ground(tree: Tree) -> Tree:
    """Without all that is measured from the ground."""
    return replace(tree, **_FROM_THE_GROUND)


def _swell(tree: Tree) -> float | None:
    """By what share the lowest section is thicker than the straight taper of the bole."""
    heights_m, diameters_m = np.reshape([(s.height_m, s.diameter_m) for s in tree.curve], (-1, 2)).T
    bole = (heights_m > BOLE_M[0]) & (heights_m < BOLE_M[1])
    if bole.sum() < LEAST_SECTIONS or heights_m[0] > BUTT_M:
        return None
    return float(diameters_m[0] / np.polyval(np.polyfit(heights_m[bole], diameters_m[bole], 1), heights_m[0]) - 1)
