"""`site.gpkg`: the roads of a drive that is placed on the Earth, the area that they reach, and what was not seen."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely

from tree_perception.core.arrays import Floats
from tree_perception.core.records import Result
from tree_perception.harvest.machine import STEP_M, cells_near
from tree_perception.io.geopackage import Layer, write_layers
from tree_perception.io.projection import Projection
from tree_perception.mapping.mosaic import seen_area
from tree_perception.report.stretches import stretches


def write_site(path: Path, result: Result, placed: Projection, reach_m: float) -> None:
    """Without a thinning, the lidar's path stands for the roads. Nothing is written if there is neither."""
    lines = result.strip_roads or [part.xy for part in stretches(result) if part.kind != "gap" and len(part.xy) > 1]
    if not lines or result.grids is None:
        return
    roads = shapely.simplify([shapely.LineString(line) for line in lines], STEP_M / 10)
    reached = shapely.union_all(shapely.buffer(roads, reach_m))
    if boundary := result.site_lines.get("boundary"):
        reached = reached.intersection(_enclosed(boundary))
    reached = reached.difference(_enclosed(result.site_lines.get("no_go", [])))
    cells = cells_near(shapely.get_coordinates(shapely.segmentize(roads, 1.0)), reach_m)
    cells = cells[~seen_area(result.grids, cells)[1]]
    cells = cells[shapely.contains_xy(reached.buffer(1.0), cells)]
    unseen = shapely.union_all(shapely.box(*(cells - 0.5).T, *(cells + 0.5).T)).intersection(reached)

    def on_earth(shapes: Any) -> Any:
        return shapely.transform(shapes, lambda xy: placed.of(np.pad(xy, ((0, 0), (0, 1)))).reshape(-1, 2))

    layers = [
        Layer("roads", "LineString", on_earth(roads), {"length_m": float}, [{"length_m": r.length} for r in roads])
    ]
    for name, area in (("worked_area", reached.difference(unseen)), ("not_seen", unseen)):
        parts = np.array([part for part in shapely.get_parts(area) if part.area > 0], object)
        layers.append(Layer(name, "Polygon", on_earth(parts), {"area_m2": float}, [{"area_m2": p.area} for p in parts]))
    write_layers(path, layers, placed.crs.to_wkt())


def _enclosed(rings: list[Floats]) -> Any:
    """The area inside outlines, without their holes."""
    return shapely.build_area(shapely.MultiLineString(rings))
