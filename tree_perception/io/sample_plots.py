"""A user's sample plots: polygons, or points with a radius, from a GIS file or a table."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.errors import InputError
from tree_perception.core.sample_plots import ALL_PLOTS
from tree_perception.io.crs import Frame
from tree_perception.io.headings import find_column, squashed
from tree_perception.io.paths import existing, named
from tree_perception.io.text import readings
from tree_perception.io.user_shapes import Feature, is_gis_file, read_shapes
from tree_perception.io.user_tables.table import Column
from tree_perception.io.user_tables.trees import read_places

# With the usual Finnish, Swedish, Norwegian and German headings.
NAME_HEADINGS = (
    *("plot", "plotid", "plotno", "plotnr", "plotnumber", "plotname"),
    *("koeala", "provyta", "yta", "flate", "probeflache"),
    *("name", "id", "no", "nr"),
)
RADIUS_HEADINGS = ("radius", "plotradius", "sade", "radie", "r")
RADII_M = (0.5, 100.0)  # outside these, it is in another unit
QUARTER_CIRCLE_SIDES = 32
# A tree on the line between two plots counts in one of them. Tops lie on a lattice, so this does happen.
NUDGE_M = np.array([1e-6, 0.618e-6])


@dataclass(frozen=True)
class DrawnPlot:
    """A plot as the user gave it, in the survey's metres."""

    name: str
    outline: Any  # a shapely polygon, or several; of a circle, it only comes close
    radius_m: float | None = None

    @property
    def area_m2(self) -> float:
        return math.pi * self.radius_m**2 if self.radius_m else float(self.outline.area)

    def holds(self, places: Floats) -> Mask:
        """Which of `places` (n, 2) lie in it."""
        if self.radius_m:
            centre = np.reshape(self.outline.bounds, (2, 2)).mean(axis=0)
            return np.hypot(*(places - centre).T) <= self.radius_m
        return shapely.contains_xy(self.outline, places + NUDGE_M)


def read_plots(source: str | Path, frame: Frame) -> tuple[list[DrawnPlot], list[str]]:
    """The plots of a survey in `frame`, and warnings. Raises InputError, which names the file."""
    path = existing(source)
    if is_gis_file(path):
        shapes = read_shapes(path, frame)
        features, warnings = shapes.features, shapes.warnings
    else:
        features, warnings = _rows_as_points(path, frame)
    with named(path):
        features = _plot_layer(features)
        names = _names(features)
        if repeated := [name for name, count in Counter([ALL_PLOTS, *names]).items() if count > 1]:
            warnings.append(f"{path.name}: Several plots are called {repeated[0]}. Each gets its row's number too.")
            names = [f"{name} ({row})" if name in repeated else name for row, name in enumerate(names, 1)]
        return [_plot(name, feature, frame) for name, feature in zip(names, features, strict=True)], warnings


def _rows_as_points(path: Path, frame: Frame) -> tuple[list[Feature], list[str]]:
    table, places = read_places(path, frame, [Column("plot", NAME_HEADINGS, text=True), Column("r", RADIUS_HEADINGS)])
    columns: dict[str, Sequence[Any]] = {"plot": table.texts.get("plot", [""] * len(places))}
    if "r" in table.numbers:
        columns["radius_m" if "r" in table.metres_per_unit else "radius"] = table.metres("r").tolist()
    points = [
        Feature(shapely.Point(place), {name: cells[row] for name, cells in columns.items()}, path.stem)
        for row, place in enumerate(places)
    ]
    return points, list(table.warnings)


def _plot_layer(features: list[Feature]) -> list[Feature]:
    """Of several layers, the one that has "plot" in its name."""
    layers = list(dict.fromkeys(feature.layer for feature in features))
    chosen = layers if len(layers) < 2 else [layer for layer in layers if "plot" in squashed(layer)]
    if not layers:
        raise InputError("it has no plots")
    if len(chosen) != 1:
        raise InputError(f"it has the layers {', '.join(layers)}: only that of the plots may have 'plot' in its name")
    return [feature for feature in features if feature.layer == chosen[0]]


def _names(features: list[Feature]) -> list[str]:
    """A plot without a name is called by its row's number."""
    fields = list(features[0].fields)
    found = find_column(fields, NAME_HEADINGS)
    cells = [feature.fields[fields[found.place]] if found else None for feature in features]
    return [str(row) if cell in (None, "") else str(cell).strip() for row, cell in enumerate(cells, 1)]


def _plot(name: str, feature: Feature, frame: Frame) -> DrawnPlot:
    parts = shapely.get_parts(shapely.get_parts(feature.shape))  # mending a polygon can leave lines beside it
    if polygons := [part for part in parts if part.geom_type == "Polygon"]:
        return DrawnPlot(name, shapely.union_all(polygons))
    if len(parts) != 1 or parts[0].geom_type != "Point":
        raise InputError(f"plot {name} is a {feature.shape.geom_type}: draw it as a polygon, or a point with radius_m")
    radius_m = _radius_m(name, feature.fields, frame)
    return DrawnPlot(name, parts[0].buffer(radius_m, quad_segs=QUARTER_CIRCLE_SIDES), radius_m)


def _radius_m(name: str, fields: dict[str, Any], frame: Frame) -> float:
    found = find_column(list(fields), RADIUS_HEADINGS)
    if found is None:
        raise InputError(f"plot {name} is a point, so it needs a field radius_m; it has {', '.join(fields) or 'none'}")
    heading, cell = list(fields.items())[found.place]
    if found.metres_per_unit is None and frame.metres_per_unit[0] != 1:
        raise InputError(f"the survey is not in metres, so {heading} needs a unit: call it radius_m or radius_ft")
    numbers = readings(cell).values() if isinstance(cell, str) else [cell or 0]
    for number in numbers:
        if RADII_M[0] <= (radius_m := number * (found.metres_per_unit or 1)) <= RADII_M[1]:
            return float(radius_m)
    typed = "empty" if cell is None or cell != cell else repr(cell)
    raise InputError(f"plot {name}: its {heading} is {typed}, where {RADII_M[0]:g} to {RADII_M[1]:g} m is expected")
