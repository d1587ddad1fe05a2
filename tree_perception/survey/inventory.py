"""From the trees of a survey or a change to a forester's inventory: modelled diameters, plots and the stand table."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import shapely

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud, Result, tree_values
from tree_perception.core.sample_plots import SamplePlot, plot_names
from tree_perception.ground.cells import plan_bounds
from tree_perception.harvest.stand_table import stand_table
from tree_perception.io.crs import Frame
from tree_perception.io.paths import existing, named
from tree_perception.io.sample_plots import DrawnPlot, read_plots
from tree_perception.io.user_tables.field_list import FieldList, read_field_list
from tree_perception.settings.inventory import InventorySettings
from tree_perception.survey.coverage import CELL_M
from tree_perception.survey.dbh_model import LEAST_TREES, TALLEST_SHARE, fit_curve, require_enough, with_modelled_dbh

WHOLE_AREA = "area seen"
EDGE_M = 0.25  # a survey's edge is known no better: a plot that lacks less along its outline was seen whole
LEAST_SEEN_SHARE = 0.1  # of a small plot: a sliver says nothing about a hectare
LARGE_PLOT_M2 = 1000.0  # so much is worth counting, however large the rest
MOST_NAMED = 5
NOTABLE_OVERLAP = 0.01


@dataclass(frozen=True)
class Inventory:
    """What the user's files ask of a survey. They are read before the long work, so that a fault shows at once."""

    settings: InventorySettings
    plots: list[DrawnPlot] = field(default_factory=list)
    measured: FieldList | None = None
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, settings: InventorySettings, cloud: Cloud) -> "Inventory":
        """For the survey `cloud`. Raises InputError if a file is of no use to it."""
        frame, inventory = Frame(cloud.metres_per_unit, cloud.crs_wkt), cls(settings)
        if settings.plots:
            plots, warnings = read_plots(settings.plots, frame)
            with named(settings.plots):
                _require_overlap(plots, cloud)
            inventory = replace(inventory, plots=plots, warnings=warnings)
        if settings.dbh_from:
            measured = read_field_list(settings.dbh_from, frame)
            with named(settings.dbh_from):
                require_enough(measured)
            inventory = replace(inventory, measured=measured, warnings=inventory.warnings + measured.warnings)
        return inventory

    def applied(self, result: Result, seen_m2: Floats) -> Result:
        """`result` with its stand table. `seen_m2` is from `seen_areas_m2`, summed over the tiles."""
        inputs = (*result.input_files, *inventory_files(self.settings))
        result = replace(result, warnings=result.warnings + self.warnings, input_files=inputs)
        if self.measured:
            result = _with_modelled_diameters(result, self.measured, Path(self.settings.dbh_from).name)
        if self.plots:
            with named(self.settings.plots):
                result = _in_plots(result, self.plots, seen_m2)
        if not result.area_m2:
            return result
        plots = result.plots or [SamplePlot(WHOLE_AREA, result.area_m2, _ids_in_area(result))]
        return replace(result, stand_table=tuple(stand_table(result.trees, plots, self.settings.class_m)))


def inventory_files(settings: InventorySettings) -> list[Path]:
    """The files that are read for an inventory, which its result must not replace."""
    paths = [existing(name) for name in (settings.plots, settings.dbh_from) if name]
    return [path / "trees.csv" if path.is_dir() else path for path in paths]


def seen_areas_m2(plots: list[DrawnPlot], centres: Floats, areas_m2: Floats) -> Floats:
    """How much of each plot lies in the cells at `centres` (n, 2), of which `areas_m2` were seen."""
    seen_m2 = np.zeros(len(plots))
    if not plots:
        return seen_m2
    order = np.argsort(centres[:, 0])
    xs = centres[order, 0]
    for number, plot in enumerate(plots):
        west, south, east, north = np.add(plot.outline.bounds, (-CELL_M, -CELL_M, CELL_M, CELL_M))
        near = order[slice(*xs.searchsorted([west, east]))]
        near = near[(centres[near, 1] > south) & (centres[near, 1] < north)]
        if not len(near):
            continue
        inner, outer = (shapely.contains_xy(plot.outline.buffer(m), centres[near]) for m in (-CELL_M, CELL_M))
        edge = near[outer & ~inner]
        squares = shapely.box(*(centres[edge] - CELL_M / 2).T, *(centres[edge] + CELL_M / 2).T)
        shared_m2 = shapely.area(shapely.intersection(squares, plot.outline))
        seen_m2[number] = areas_m2[near[inner]].sum() + np.minimum(shared_m2, areas_m2[edge]).sum()
    return seen_m2


def _require_overlap(plots: list[DrawnPlot], cloud: Cloud) -> None:
    low, high = (bound + cloud.origin[:2] for bound in plan_bounds(cloud.points))
    if not shapely.intersects([plot.outline for plot in plots], shapely.box(*low, *high)).any():
        middles = np.array([plots[0].outline.centroid.coords[0], (low + high) / 2]) / cloud.metres_per_unit[0]
        plot, survey = (f"({x:.0f}, {y:.0f})" for x, y in middles)
        raise InputError(
            f"no plot lies in the survey: plot {plots[0].name} is at {plot}, and the survey around {survey}. "
            "Does each name its coordinate system? If the survey does not, set input.crs"
        )


def _ids_in_area(result: Result) -> frozenset[int]:
    return frozenset(tree.id for tree in result.trees) if result.in_area is None else result.in_area


def _with_modelled_diameters(result: Result, measured: FieldList, source: str) -> Result:
    curve = fit_curve(measured, result.trees)
    if curve is None:
        warning = (
            f"No DBH is modelled: {source} has fewer than {LEAST_TREES} trees with a height or under a top of this "
            "survey, or their DBH does not rise with their height."
        )
        return replace(result, warnings=[*result.warnings, warning])
    trees, warnings = [with_modelled_dbh(tree, curve) for tree in result.trees], list(result.warnings)
    tallest_m = TALLEST_SHARE * curve.heights_m[1]
    if too_tall := sum(tree.dbh_m is None and (tree.height_m or 0) > tallest_m for tree in trees):
        warnings.append(
            f"{too_tall} trees over {tallest_m:.0f} m get no DBH: {source} has none that is nearly as tall."
        )
    about = {
        "trees_modelled": sum(tree.dbh_modelled for tree in trees),
        "trees_fitted": curve.trees,
        "heights_m": curve.heights_m,
        "dbh_m": f"{curve.at(2.3)[0]:.5g} * (height_m - 1.3) ^ {curve.b:.4f}",
        "rmse_m": curve.rmse_m,
    }
    return replace(result, trees=trees, warnings=warnings, summary=result.summary | {"dbh_model": about})


def _in_plots(result: Result, drawn: list[DrawnPlot], seen_m2: Floats) -> Result:
    """`result` with the plots as its area, and each tree's plot."""
    places, ids = tree_values(result.trees, "x", "y"), np.array([tree.id for tree in result.trees], int)
    plots, partly_seen, left_out, in_area = [], [], [], _ids_in_area(result)
    for plot, area_m2 in zip(drawn, seen_m2.tolist(), strict=True):
        inside = frozenset(ids[plot.holds(places)].tolist())
        if area_m2 < min(LEAST_SEEN_SHARE * plot.area_m2, LARGE_PLOT_M2):
            left_out.append(plot.name)
        elif plot.area_m2 - area_m2 <= EDGE_M * plot.outline.length:
            plots.append(SamplePlot(plot.name, plot.area_m2, inside, plot.outline))
        else:
            plots.append(SamplePlot(plot.name, area_m2, inside & in_area, plot.outline))
            partly_seen.append(f"{plot.name} ({area_m2 / plot.area_m2:.0%})")
    if not plots:
        raise InputError("no plot lies where the survey is dense enough to show trees")
    outlines = [plot.outline for plot in plots]
    distinct = float(shapely.union_all(outlines).area / shapely.area(outlines).sum())

    warnings = list(result.warnings)
    if left_out:
        warnings.append(f"These plots lie outside the area seen, and are left out: {_listed(left_out)}.")
    if partly_seen:
        warnings.append(f"These plots were seen in part, and only that part counts: {_listed(partly_seen)}.")
    if distinct < 1 - NOTABLE_OVERLAP:
        warnings.append("Plots overlap. The stand table counts a tree in each of its plots, and the summary once.")
    names = plot_names(plots)
    return replace(
        result,
        trees=[replace(tree, plot=" and ".join(names[tree.id])) if tree.id in names else tree for tree in result.trees],
        area_m2=distinct * sum(plot.area_m2 for plot in plots),
        in_area=frozenset(names),
        plots=tuple(plots),
        warnings=warnings,
    )


def _listed(names: list[str]) -> str:
    listed = ", ".join(names[:MOST_NAMED])
    return listed if len(names) <= MOST_NAMED else f"{listed} and {len(names) - MOST_NAMED} more"
