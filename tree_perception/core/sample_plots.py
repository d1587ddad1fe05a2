"""The records of an inventory by sample plots."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats

ALL_PLOTS, TOTAL, NO_DBH = "all plots", "total", "no DBH"


@dataclass(frozen=True)
class SamplePlot:
    """A piece of ground whose trees are counted together."""

    name: str
    area_m2: float  # of the part that the survey saw
    tree_ids: frozenset[int]
    outline: Any = None  # a shapely polygon in metres; None for the whole of a survey

    def rings(self) -> list[Floats]:
        """Each closed line (n, 2) of its outline, with those of its holes."""
        polygons = getattr(self.outline, "geoms", [self.outline])
        return [np.array(ring.coords) for polygon in polygons for ring in (polygon.exterior, *polygon.interiors)]


def plot_names(plots: Iterable[SamplePlot]) -> dict[int, list[str]]:
    """By a tree's id, the plots that it counts in."""
    names: dict[int, list[str]] = {}
    for plot in plots:
        for tree_id in plot.tree_ids:
            names.setdefault(tree_id, []).append(plot.name)
    return names


@dataclass(frozen=True)
class StandRow:
    """One row of `stand_table.csv`. What cannot be known is None, and `_se` is the standard error over the plots."""

    plot: str  # its name, or ALL_PLOTS
    dbh_class: str  # such as "20 to 25 cm", or NO_DBH, or TOTAL
    dbh_from_m: float | None
    dbh_to_m: float | None
    area_m2: float
    stems: int
    stems_measured: int  # whose DBH is neither missing nor modelled
    stems_per_ha: float | None
    basal_area_m2_per_ha: float | None
    volume_m3_per_ha: float | None
    quadratic_mean_dbh_m: float | None
    dominant_height_m: float | None
    stems_per_ha_se: float | None = None
    basal_area_m2_per_ha_se: float | None = None
    volume_m3_per_ha_se: float | None = None
    quadratic_mean_dbh_m_se: float | None = None
    dominant_height_m_se: float | None = None
