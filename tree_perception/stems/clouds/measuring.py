"""The stage that all methods share: from candidates to measured trees."""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.records import BREAST_HEIGHT_M, StemSection, Tree
from tree_perception.settings.survey import SurveySettings
from tree_perception.stems.clouds.crowns import Crown, grow_crowns
from tree_perception.stems.clouds.plot import Candidate, Plot
from tree_perception.stems.clouds.poles import is_pole
from tree_perception.stems.clouds.stand import distinct_stems
from tree_perception.stems.clouds.tracing import Stem
from tree_perception.stems.taper import fit_taper

OVALITY = 0.025  # how far a stem's radius swings around it, as a share
SCATTER_BIAS = 0.3  # of the returns' scatter: rough bark and wide beams move a whole rim
BARK = 0.01  # of the diameter: a tape lies on the ridges, a circle between ridges and furrows
DBH_ZONE_M = 2.0  # above the lowest section: these decide the DBH, and so its shared error
LEAN_HEIGHT_M = 6.0


@dataclass(frozen=True)
class Measured:
    """The trees of a plot. A tree's id is its index in `stems` and in `crowns`."""

    trees: list[Tree]
    stems: list[Stem]
    crowns: list[Crown]
    counts: dict[str, int]


def measure_trees(plot: Plot, candidates: list[Candidate], settings: SurveySettings) -> Measured:
    """Trace the stems, grow their crowns, and measure both."""
    stems = distinct_stems(plot, candidates, settings)
    counts = {"candidates": len(candidates), "distinct stems": len(stems)}
    if settings.reject_poles or settings.method == "principal-direction":
        stems = [stem for stem in stems if not is_pole(plot, stem)]
        counts["stems that are not poles"] = len(stems)
    crowns, grown = grow_crowns(plot, stems)
    trees = [_tree(k, stem, crowns[k]) for k, stem in enumerate(stems)]
    trees = [tree for tree in trees if tree.dbh_m is None or tree.dbh_m >= settings.min_dbh_m]
    return Measured(trees, stems, crowns, counts | grown)


def _tree(number: int, stem: Stem, crown: Crown) -> Tree:
    curve = tuple(
        StemSection(float(s.centre[2] - stem.ground_z), 2 * s.radius_m, 2 * s.circle.radius_sigma_m)
        for s in stem.sections
    )
    taper = fit_taper(curve, crown.height_m, _shared_sigma_m(stem))
    x, y, z = stem.position.tolist()
    lean = (stem.at(stem.ground_z + LEAN_HEIGHT_M)[0] - stem.position) / (LEAN_HEIGHT_M - BREAST_HEIGHT_M)
    return Tree(
        number,
        x,
        y,
        z,
        dbh_m=taper.dbh_m if taper else None,
        dbh_sigma_m=taper.dbh_sigma_m if taper else None,
        height_m=crown.height_m,
        crown_area_m2=crown.area_m2,
        lean_deg=math.degrees(math.atan(math.hypot(lean[0], lean[1]))),
        lean_azimuth_deg=math.degrees(math.atan2(lean[1], lean[0])) % 360,
        volume_m3=taper.volume_m3 if taper else None,
        volume_extrapolated_m3=taper.volume_extrapolated_m3 if taper else None,
        curve=curve,
    )


def _shared_sigma_m(stem: Stem) -> float:
    """The error of the diameter that more sections do not lessen, because they see the same side of the same bark."""
    circles = [section.circle for section in stem.sections if section.centre[2] <= stem.axis[0, 2] + DBH_ZONE_M]
    if not circles:
        return 0.0
    oval = np.median([2 * circle.radius_m * OVALITY * circle.oval_gain for circle in circles])
    scatter = SCATTER_BIAS * np.median([circle.rms_m for circle in circles])
    return math.hypot(oval, scatter, BARK * 2 * circles[0].radius_m)
