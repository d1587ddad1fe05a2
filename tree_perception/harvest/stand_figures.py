"""Stand figures, for the report, the summary and the operator's display."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.records import Result, Tree, tree_values

M2_PER_HA = 10_000
LEAST_MEASURED = 0.5  # share of the stems that must have a DBH or an estimate, for the others to count as their mean
LEAST_PAIRED, LEAST_PAIRED_SHARE = 5, 0.1  # stems with both a DBH and a height, for the one to tell the other
DBH_POWER = 1.5  # of the height, in stems that are equally safe from buckling
LOWER_STEM_M = 6.0
SHORTEST_STEP_M = 0.25  # of a path; shorter ones are joined, or noise and sway would add up


@dataclass(frozen=True)
class Tally:
    """A set of trees, counted and summed. What cannot be known is None."""

    stems: int
    stems_with_dbh: int
    stems_per_ha: float | None
    stems_per_ha_sigma: float | None  # as a figure for the stand, of which the area is a sample
    basal_area_m2_per_ha: float | None  # this and the mean DBH allow for the stems without one
    mean_dbh_m: float | None
    mean_height_m: float | None  # not from a few: the tops that a machine happens to see are those of the low trees
    volume_m3: float | None  # of the stems that have one


@dataclass(frozen=True)
class StandFigures:
    """The stand over the area that was really seen."""

    area_m2: float | None
    before: Tally  # standing and felled together
    after: Tally  # standing
    felled: Tally


def stand_figures(
    trees: Sequence[Tree], area_m2: float | None, in_area: Collection[int] | None = None, missed_share: float = 0.0
) -> StandFigures:
    """Figures before and after cutting. `in_area` holds the ids of the trees inside the area; None is all.

    Every felled tree is in the felled tally's count and volume, but only those in the area are taken per hectare.
    `missed_share` is how many structures that may be trees were left out, for each tree.
    """
    inside = [tree for tree in trees if in_area is None or tree.id in in_area]
    standing, felled_inside = ([tree for tree in inside if tree.state == state] for state in ("standing", "felled"))
    felled = [tree for tree in trees if tree.state == "felled"]
    return StandFigures(
        area_m2 or None,
        _tally(inside, inside, area_m2, missed_share),
        _tally(standing, standing, area_m2, missed_share),
        _tally(felled, felled_inside, area_m2, missed_share),
    )


def likely_sections_m2(trees: Sequence[Tree]) -> Floats:
    """Each tree's basal area as it counts in stand figures. Where too little is known, NaN for those without a DBH."""
    sections_m2 = math.pi / 4 * _likely_dbh_m(trees) ** 2
    return np.where(np.isnan(sections_m2), _mean_of_most(sections_m2), sections_m2)


class Odometer:
    """The length of a path that is given position by position."""

    def __init__(self) -> None:
        self.length_m = self._counted_m = 0.0
        self._counted_to: list[float] = []

    def move_to(self, position: list[float]) -> None:
        """Take the next position."""
        self._counted_to = self._counted_to or position
        step_m = math.dist(self._counted_to, position)
        self.length_m = self._counted_m + step_m
        if step_m >= SHORTEST_STEP_M:
            self._counted_m, self._counted_to = self.length_m, position


def path_length_m(result: Result) -> float | None:
    """How far the sensor went."""
    if result.trajectory is None or not len(result.trajectory):
        return None
    odometer = Odometer()
    for position in np.asarray(result.trajectory)[:, 1:4].tolist():
        odometer.move_to(position)
    return odometer.length_m


def headline(result: Result) -> str:
    """The result in one line."""
    stand, count = stand_figures(result.trees, result.area_m2, result.in_area, result.missed_share), len(result.trees)
    parts = [f"{count:,} tree{'s' * (count != 1)}"]
    if result.kind == "change":
        fallen = sum(tree.fate == "fallen" for tree in result.trees)
        parts = [f"{parts[0]} removed", *[f"{fallen:,} of them fallen"] * bool(fallen)]
        if result.plots:
            parts.append(f"{len(result.in_area or ()):,} of them in the sample plots")
        elif stand.area_m2:
            parts.append(f"{stand.area_m2 / M2_PER_HA:.2f} ha compared")
        return ", ".join(parts)
    if stand.felled.stems:
        parts.append(f"{stand.felled.stems:,} of them felled")
        if (now := result.summary.get("shift", {}).get("felled", stand.felled.stems)) < stand.felled.stems:
            parts[-1] += f" ({now:,} in this shift)"
    if result.plots:
        parts.append(f"{stand.after.stems:,} of them in the sample plots")
    if stand.after.stems_per_ha:
        doubt = f" ± {stand.after.stems_per_ha_sigma:,.0f}" if result.kind == "drive" else ""
        parts.append(f"{stand.after.stems_per_ha:,.0f}{doubt} stems/ha")
    if stand.after.basal_area_m2_per_ha:
        parts.append(f"basal area {stand.after.basal_area_m2_per_ha:.1f} m²/ha")
    if stand.after.mean_dbh_m:
        parts.append(f"mean DBH {100 * stand.after.mean_dbh_m:.1f} cm")
    if modelled := sum(tree.dbh_modelled for tree in result.trees):
        parts.append(f"DBH modelled for {modelled:,}")
    if to_cut := sum(tree.advice == "cut" and tree.state == "standing" for tree in result.trees):
        parts.append(f"{to_cut:,} to cut")
    if (length_m := path_length_m(result)) is not None:
        parts.append(f"path {length_m:,.1f} m")
    return ", ".join(parts)


def _likely_dbh_m(trees: Sequence[Tree]) -> Floats:
    """Each tree's DBH, or else an estimate of it, or else NaN.

    The stems that get no DBH are mostly the thin ones, so the others' mean would be too much for them. Their height
    says more, scaled by the stems that have both. None is thicker than the sections that were too unsure for a DBH.
    """
    dbh_m, heights_m = tree_values(trees, "dbh_m", "height_m").T
    paired = np.isfinite(dbh_m) & (heights_m > 0)
    if paired.sum() < max(LEAST_PAIRED, LEAST_PAIRED_SHARE * len(trees)):
        return dbh_m
    from_height_m = heights_m**DBH_POWER * np.median(dbh_m[paired] / heights_m[paired] ** DBH_POWER)
    for index in np.flatnonzero(np.isnan(dbh_m)).tolist():
        lower = [section.diameter_m for section in trees[index].curve if section.height_m <= LOWER_STEM_M]
        dbh_m[index] = np.fmin(from_height_m[index], median(lower or [math.nan]))
    return dbh_m


def _mean_of_most(values: Floats) -> float:
    """The mean of those that are known, or NaN if they are too few to speak for the rest."""
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) >= max(LEAST_MEASURED * len(values), 1) else math.nan


def _count_sigma(trees: list[Tree], missed_share: float) -> float:
    """From where trees chance to stand (Poisson), the rows that may be no tree, and the trees that may lack one."""
    doubts = [1 - tree.confidence for tree in trees if tree.confidence is not None]
    return math.sqrt(len(trees) + sum(doubts) ** 2 + (missed_share * len(trees)) ** 2)


def _tally(trees: list[Tree], in_area: list[Tree], area_m2: float | None, missed_share: float) -> Tally:
    diameters, volumes = (
        [float(value) for tree in trees if (value := getattr(tree, name)) is not None and math.isfinite(value)]
        for name in ("dbh_m", "volume_m3")
    )
    stems_per_ha = len(in_area) * M2_PER_HA / area_m2 if area_m2 else None
    section_m2 = float(likely_sections_m2(trees).mean()) if trees else 0.0
    mean_dbh_m, measured = _mean_of_most(_likely_dbh_m(trees)), math.isfinite(section_m2)
    mean_height_m = _mean_of_most(tree_values(trees, "height_m")[:, 0])
    return Tally(
        stems=len(trees),
        stems_with_dbh=len(diameters),
        stems_per_ha=stems_per_ha,
        stems_per_ha_sigma=_count_sigma(in_area, missed_share) * M2_PER_HA / area_m2 if area_m2 else None,
        basal_area_m2_per_ha=None if stems_per_ha is None or not measured else stems_per_ha * section_m2,
        mean_dbh_m=mean_dbh_m if math.isfinite(mean_dbh_m) else None,
        mean_height_m=mean_height_m if math.isfinite(mean_height_m) else None,
        volume_m3=sum(volumes) if volumes else None,
    )
