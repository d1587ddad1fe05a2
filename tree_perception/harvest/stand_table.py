"""The stand table: stems, basal area and volume per hectare, by plot and diameter class.

In the arrays here, NaN is what cannot be known, and makes every sum that it enters unknown too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.records import Tree, tree_values
from tree_perception.core.sample_plots import ALL_PLOTS, NO_DBH, TOTAL, SamplePlot, StandRow
from tree_perception.harvest.stand_figures import M2_PER_HA, likely_sections_m2
from tree_perception.io.tables import DECIMALS
from tree_perception.stems.taper import usual_volume_m3

DOMINANT_PER_HA = 100


@dataclass(frozen=True)
class _Stems:
    """The trees of all plots. The arrays run alike."""

    dbh_m: Floats
    measured: Mask
    height_m: Floats
    section_m2: Floats  # at breast height; estimated where there is no DBH
    volume_m3: Floats


@dataclass(frozen=True)
class _Class:
    """A diameter class, and which of the stems are in it."""

    name: str
    members: Mask
    from_m: float | None = None
    to_m: float | None = None


def stand_table(trees: Sequence[Tree], plots: Sequence[SamplePlot], class_m: float) -> list[StandRow]:
    """For each plot a row for each class and one for its total; then the same for all plots, if the user drew them."""
    counted = frozenset().union(*(plot.tree_ids for plot in plots))
    trees = [tree for tree in trees if tree.id in counted]
    stems, index_of = _stems(trees), {tree.id: index for index, tree in enumerate(trees)}
    classes = _classes(stems.dbh_m, class_m)
    standing = all(tree.state == "standing" for tree in trees)  # removed trees have no dominant height
    by_plot = []
    for plot in plots:
        own = np.array(sorted(index_of[tree_id] for tree_id in plot.tree_ids), int)
        rows = [_row(plot, dbh_class, stems, own[dbh_class.members[own]]) for dbh_class in classes]
        if standing:
            rows[-1] = replace(rows[-1], dominant_height_m=_dominant_height_m(stems, own, plot.area_m2))
        by_plot.append(rows)
    if any(plot.outline is not None for plot in plots):
        by_plot.append([_over_plots(rows) for rows in zip(*by_plot, strict=True)])
    return [row for rows in by_plot for row in rows]


def _stems(trees: list[Tree]) -> _Stems:
    dbh_m, height_m, volume_m3, modelled = tree_values(trees, "dbh_m", "height_m", "volume_m3", "dbh_modelled").T
    section_m2, unmeasured = likely_sections_m2(trees), np.isnan(dbh_m)
    for index in np.flatnonzero(np.isnan(volume_m3) & (section_m2 > 0)):
        volume_m3[index] = usual_volume_m3(_diameter_m(section_m2[index]), _known(height_m[index]))
    return _Stems(dbh_m, ~unmeasured & (modelled == 0), height_m, section_m2, volume_m3)


def _classes(dbh_m: Floats, class_m: float) -> list[_Class]:
    """Those that hold a stem, then the stems without a DBH, then all. A DBH counts as `trees.csv` rounds it."""
    numbers = np.floor(dbh_m.round(DECIMALS) / class_m + 1e-9)
    classes = []
    for number in np.unique(numbers[np.isfinite(numbers)]).tolist():
        from_m, to_m = number * class_m, (number + 1) * class_m
        classes.append(_Class(f"{100 * from_m:g} to {100 * to_m:g} cm", numbers == number, from_m, to_m))
    if np.isnan(dbh_m).any():
        classes.append(_Class(NO_DBH, np.isnan(dbh_m)))
    return [*classes, _Class(TOTAL, np.ones(len(dbh_m), bool))]


def _row(plot: SamplePlot, dbh_class: _Class, stems: _Stems, own: Ints) -> StandRow:
    hectares, basal_area_m2 = plot.area_m2 / M2_PER_HA, stems.section_m2[own].sum()
    return StandRow(
        plot=plot.name,
        dbh_class=dbh_class.name,
        dbh_from_m=dbh_class.from_m,
        dbh_to_m=dbh_class.to_m,
        area_m2=plot.area_m2,
        stems=len(own),
        stems_measured=int(stems.measured[own].sum()),
        stems_per_ha=len(own) / hectares,
        basal_area_m2_per_ha=_known(basal_area_m2 / hectares),
        volume_m3_per_ha=_known(stems.volume_m3[own].sum() / hectares),
        quadratic_mean_dbh_m=_known(_diameter_m(basal_area_m2 / len(own))) if len(own) else None,
        dominant_height_m=None,
    )


def _dominant_height_m(stems: _Stems, own: Ints, area_m2: float) -> float | None:
    """The mean height of the 100 thickest trees to the hectare; of the tallest, where most have no DBH.

    It is unknown unless half of them have a height.
    """
    count = max(round(DOMINANT_PER_HA * area_m2 / M2_PER_HA), 1)
    has_diameters = 2 * np.isfinite(stems.dbh_m[own]).sum() >= len(own)
    sizes = stems.dbh_m[own] if has_diameters else stems.height_m[own]
    heights_m = stems.height_m[own[np.argsort(-sizes, kind="stable")[:count]]]
    known = heights_m[np.isfinite(heights_m)]
    return float(known.mean()) if len(known) >= max(len(heights_m) / 2, 1) else None


def _over_plots(rows: Sequence[StandRow]) -> StandRow:
    """One class of all plots, each of which weighs by its area."""

    def column(name: str) -> Floats:
        return np.array([getattr(row, name) for row in rows], float)

    areas, figures = column("area_m2"), {}
    for name in ("stems_per_ha", "basal_area_m2_per_ha", "volume_m3_per_ha"):
        figures[name], figures[f"{name}_se"] = _ratio(column(name) * areas, areas)
    section_m2, section_se = _ratio(column("basal_area_m2_per_ha") * areas / M2_PER_HA, column("stems"))
    figures["quadratic_mean_dbh_m"] = _diameter_m(section_m2)
    figures["quadratic_mean_dbh_m_se"] = _diameter_m(section_m2) * section_se / (2 * section_m2)
    heights_m = column("dominant_height_m")
    known = np.isfinite(heights_m)
    figures["dominant_height_m"], figures["dominant_height_m_se"] = _ratio((heights_m * areas)[known], areas[known])
    return replace(
        rows[0],
        plot=ALL_PLOTS,
        area_m2=float(areas.sum()),
        stems=sum(row.stems for row in rows),
        stems_measured=sum(row.stems_measured for row in rows),
        **{name: _known(value) for name, value in figures.items()},  # type: ignore[arg-type]
    )


def _ratio(amounts: Floats, sizes: Floats) -> tuple[float, float]:
    """The ratio of the plots' sums, and its standard error. With equal sizes, these are a mean and s/√n."""
    count = len(sizes)
    if not sizes.any():
        return math.nan, math.nan
    ratio = float(amounts.sum() / sizes.sum())
    if np.count_nonzero(sizes) < 2:
        return ratio, math.nan
    return ratio, math.sqrt(np.sum((amounts - ratio * sizes) ** 2) / (count * (count - 1))) / float(sizes.mean())


def _diameter_m(section_m2: float) -> float:
    return math.sqrt(4 * section_m2 / math.pi)


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
