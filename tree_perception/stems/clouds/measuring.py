"""The stage that all methods share: from candidates to measured trees."""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.records import BREAST_HEIGHT_M, StemSection, Tree
from tree_perception.settings.survey import SurveySettings
from tree_perception.stems.clouds.crowns import Crown, grow_crowns
from tree_perception.stems.clouds.outline import breast_slice, outline_of
from tree_perception.stems.clouds.plot import Candidate, Plot
from tree_perception.stems.clouds.poles import is_pole
from tree_perception.stems.clouds.stand import distinct_stems
from tree_perception.stems.clouds.tops.finding import Top, find_tops
from tree_perception.stems.clouds.tracing import LEAST_SECTIONS, Stem, gauges
from tree_perception.stems.taper import Taper, fit_taper

OVALITY = 0.025  # how far a stem's radius swings around it, as a share
SCATTER_BIAS = 0.6  # of the returns' scatter: rough bark and wide beams move a whole rim
BARK, BARK_M = 0.012, 0.003  # of the diameter, and on any stem: a tape lies on the ridges, a circle lower
FEW_RETURNS = 150  # on all the sections of a stem: in so few, the circles that happen to fit are too well fitted
MOST_RELATIVE_SIGMA, FAIR_SIGMA_M = 0.2, 0.03  # a DBH that is less sure is not given
BLURRED_M, BLURRED_SHARE, BLURRED_SECTIONS = 0.03, 0.4, 6  # a tolerance, its share of the radius, and the lowest
BLURRED_RETURNS = 25
BLUR_GAIN = 1.5  # an arc is narrower than its stem
UNMEASURED_RADIUS_M = 0.2
NARROW_BEAM_SCATTER_M = 0.015  # bark, ranging and well-fitted flight lines scatter a flight's returns this much
BEAM_SHARE = 0.5  # of the variance beyond that; the rest is from flight lines that fit worse, and has no bias
HALF_NORMAL_MEAN = math.sqrt(2 / (math.pi - 2))  # of errors that fall to one side only, in their own deviations
WIDENING_SIGMA = 0.5  # of the widening: two sigma reach to none at all, since a cloud does not show the beam's share
LEAST_WIDENED_SHARE = 0.3  # of a section's diameter
OUT_OF_ROUND = 0.04  # of the diameter: a stem that its circle misses by more is measured round its outline
DBH_ZONE_M = 2.0  # above the lowest section: these decide the DBH, and so its shared error
LEAN_HEIGHT_M = 6.0
CROWN_FROM_M, LEAST_RUN = 4.0, 4  # sections that begin higher give a DBH only if so many of them adjoin


@dataclass(frozen=True)
class Measured:
    """The trees of a plot. A tree's id is its index in `stems`, `crowns` and `slices`."""

    trees: list[Tree]
    stems: list[Stem]
    crowns: list[Crown]
    slices: list[Floats]  # each (n, 2) m: the returns about the axis at breast height
    counts: dict[str, int]
    poles: list[Stem]


@dataclass(frozen=True)
class Diameter:
    dbh_m: float
    sigma_m: float
    extrapolated: bool


def measure_trees(plot: Plot, candidates: list[Candidate], settings: SurveySettings, tops: bool = False) -> Measured:
    """Trace the stems, grow their crowns, and measure both. With `tops`, a crown that shows no stem is a tree too."""
    stems, poles = distinct_stems(plot, candidates, settings), []
    counts = {"candidates": len(candidates), "distinct stems": len(stems)}
    if settings.reject_poles or settings.method == "principal-direction":
        judged = [(stem, is_pole(plot, stem)) for stem in stems]
        stems, poles = ([stem for stem, pole in judged if pole == wanted] for wanted in (False, True))
        counts["stems that are not poles"] = len(stems)
    summits = find_tops(plot, stems) if tops else []
    lines = [Stem(top.foot + np.outer((0, top.height_m), (0, 0, 1)), float(top.foot[2])) for top in summits]
    crowns, grown = grow_crowns(plot, stems + lines) if stems else ([], {})
    trees, slices = [], []
    for number, stem in enumerate(stems):
        radius_m = float(stem.radius_at(stem.position[2])[0]) or UNMEASURED_RADIUS_M
        slices.append(breast_slice(plot, stem, radius_m))
        trees.append(_tree(number, plot, stem, crowns[number], slices[-1]))
    trees = [tree for tree in trees if _rough_dbh_m(tree) >= settings.min_dbh_m]
    trees += [_top_tree(number, top) for number, top in enumerate(summits, len(stems))]
    crowns = crowns[: len(stems)] + [top.crown for top in summits]
    counts |= grown | ({"tops without a stem": len(summits)} if tops else {})
    return Measured(trees, stems + lines, crowns, slices + [np.zeros((0, 2))] * len(lines), counts, poles)


def _rough_dbh_m(tree: Tree) -> float:
    """A stem whose DBH is too unsure to be given may still be known to be thin."""
    return tree.dbh_m or float(np.median([section.diameter_m for section in tree.curve] or [math.inf]))


def _top_tree(number: int, top: Top) -> Tree:
    x, y, z = top.foot.tolist()
    breast_z = z + BREAST_HEIGHT_M
    return Tree(number, x, y, breast_z, height_m=top.height_m, crown_area_m2=top.crown.area_m2, found_by="top")


def _tree(number: int, plot: Plot, stem: Stem, crown: Crown, breast: Floats) -> Tree:
    widening_m = _widening_m(plot, stem)
    curve = tuple(
        StemSection(
            float(s.centre[2] - stem.ground_z),
            max(2 * s.radius_m - widening_m, LEAST_WIDENED_SHARE * 2 * s.radius_m),
            2 * s.circle.radius_sigma_m,
        )
        for s in stem.sections
    )
    shared_sigma_m = math.hypot(_shared_sigma_m(stem), _blur_m(plot, stem), WIDENING_SIGMA * widening_m)
    taper = fit_taper(curve, crown.height_m, shared_sigma_m)
    dbh = _dbh(taper, breast, gauges(plot)[0].tolerance_m, widening_m)
    dbh = None if dbh and dbh.extrapolated and _only_patches_in_crown(stem) else dbh
    taper = taper if dbh else None
    x, y, z = stem.position.tolist()
    lean = (stem.at(stem.ground_z + LEAN_HEIGHT_M)[0] - stem.position) / (LEAN_HEIGHT_M - BREAST_HEIGHT_M)
    return Tree(
        number,
        x,
        y,
        z,
        dbh_m=dbh.dbh_m if dbh else None,
        dbh_sigma_m=dbh.sigma_m if dbh else None,
        height_m=crown.height_m,
        crown_area_m2=crown.area_m2,
        lean_deg=math.degrees(math.atan(math.hypot(lean[0], lean[1]))),
        lean_azimuth_deg=math.degrees(math.atan2(lean[1], lean[0])) % 360,
        volume_m3=taper.volume_m3 if taper else None,
        volume_extrapolated_m3=taper.volume_extrapolated_m3 if taper else None,
        curve=curve,
        dbh_extrapolated=dbh.extrapolated if dbh else None,
        found_by="stem",
    )


def _dbh(taper: Taper | None, breast: Floats, tolerance_m: float, widening_m: float) -> Diameter | None:
    """The taper curve's, held against the slice at breast height. None where it would say too little."""
    outline = outline_of(breast, (taper.dbh_m + widening_m) / 2 if taper else UNMEASURED_RADIUS_M, tolerance_m)
    if outline.tape_m and (not taper or outline.misfit_m > max(OUT_OF_ROUND * taper.dbh_m, tolerance_m)):
        sigma_m = math.hypot(outline.tape_sigma_m, BARK * outline.tape_m, WIDENING_SIGMA * widening_m)
        dbh = Diameter(outline.tape_m - widening_m, sigma_m, False)
    elif taper:
        dbh = Diameter(taper.dbh_m, math.hypot(taper.dbh_sigma_m, outline.misfit_m), taper.dbh_extrapolated)
    else:
        return None
    return dbh if dbh.sigma_m <= max(MOST_RELATIVE_SIGMA * dbh.dbh_m, FAIR_SIGMA_M) else None


def _widening_m(plot: Plot, stem: Stem) -> float:
    """How much too thick the stem looks from the air.

    A beam from above runs nearly along a stem. One that only grazes the bark still gives a return, which is placed in
    the middle of the beam, outside the stem. So a wide beam scatters the returns, and only outwards.
    """
    if plot.profile.kind != "airborne" or not stem.sections:
        return 0.0
    scatter_m = float(np.median([section.circle.rms_m for section in stem.sections]))
    return 2 * HALF_NORMAL_MEAN * math.sqrt(BEAM_SHARE * max(scatter_m**2 - NARROW_BEAM_SCATTER_M**2, 0))


def _only_patches_in_crown(stem: Stem) -> bool:
    """A circle here and there, high up, may each lie in a sleeve of needles. Bark gives one section after another."""
    heights_m = [section.centre[2] - stem.ground_z for section in stem.sections]
    if not stem.gauge or min(heights_m) < CROWN_FROM_M:
        return False
    spans_m = np.subtract(heights_m[LEAST_RUN - 1 :], heights_m[: 1 - LEAST_RUN])
    return not (spans_m < (LEAST_RUN - 0.5) * stem.gauge.length_m).any()


def _blur_m(plot: Plot, stem: Stem) -> float:
    """How much wider the returns lie than the circles. Under a wide tolerance, a small one fits into a blurred arc."""
    sections = stem.sections[:BLURRED_SECTIONS]
    if not stem.gauge or stem.gauge.tolerance_m < BLURRED_M:
        return 0.0
    radius, scatter = np.median([(section.radius_m, section.circle.rms_m) for section in sections], axis=0)
    returns = [section.circle.on_rim for section in sections]
    filled = stem.gauge.tolerance_m > radius / 2 and np.median(returns) < BLURRED_RETURNS
    if filled or (len(sections) <= LEAST_SECTIONS and sum(returns) < FEW_RETURNS):
        return float(2 * radius)  # so few returns in so wide a rim fit some circle wherever they lie
    if stem.gauge.tolerance_m < BLURRED_SHARE * radius:
        return 0.0
    reach = radius + 3 * stem.gauge.tolerance_m
    xy = np.vstack([plot.along(s.centre, stem.end_slopes[0], reach, stem.gauge.length_m)[:, :2] for s in sections])
    width = math.sqrt(8 * max(np.linalg.eigvalsh(np.cov(xy.T))[1] - scatter**2, 0))  # of a whole ring, its diameter
    return float(max(width - 2 * radius - stem.gauge.tolerance_m / 2, 0)) * BLUR_GAIN


def _shared_sigma_m(stem: Stem) -> float:
    """The error of the diameter that more sections do not lessen, because they see the same side of the same bark."""
    circles = [section.circle for section in stem.sections if section.centre[2] <= stem.axis[0, 2] + DBH_ZONE_M]
    if not circles:
        return 0.0
    oval = np.median([2 * circle.radius_m * OVALITY * circle.oval_gain for circle in circles])
    scatter = SCATTER_BIAS * np.median([circle.rms_m for circle in circles])
    chosen = FEW_RETURNS / sum(section.circle.on_rim for section in stem.sections)
    chance = min(chosen, 2.0) * np.median([2 * circle.radius_sigma_m for circle in circles])
    return math.hypot(oval, scatter, chance, BARK * 2 * circles[0].radius_m, BARK_M)
