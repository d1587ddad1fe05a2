"""The result folder."""

import json
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from tree_perception.core.events import Event
from tree_perception.core.records import Result
from tree_perception.core.sample_plots import StandRow
from tree_perception.io import rasters, tables
from tree_perception.io.atomic import explained, require_writable
from tree_perception.io.earlier import (
    SUMMARY,
    EarlierResult,
    InTheWayError,
    earlier_result,
    new_dated_folder,
)
from tree_perception.io.geopackage import write_geopackage
from tree_perception.io.paths import printable
from tree_perception.io.projection import Projection, projection
from tree_perception.report.page import report_html
from tree_perception.report.picture import draw_picture
from tree_perception.report.summary import summarise
from tree_perception.settings import Settings

ALWAYS = ("trees.csv", "stem_curves.csv", "picture.png", "report.html", SUMMARY)
OF_SURVEYS = ("trees.gpkg", "stand_table.csv", "elevation.tif", "slope.tif")
ON_THE_EARTH = ("elevation.tif", "slope.tif", "trees.gpkg", "site.gpkg", "unseen_trees.gpkg", "unseen_elevation.tif")
FILES_OF_KIND = {
    "drive": ("trajectory.tum", "events.csv", "map.yaml", "map.pgm", *ON_THE_EARTH),
    "survey": (*OF_SURVEYS, "canopy.tif"),
    "change": (*OF_SURVEYS, "changed.laz", "canopy_before.tif", "canopy_after.tif"),
}

PIECES = "pieces"  # the folder of those that could not be placed in the main one
STAND_COLUMNS = list(tables.column_types(StandRow))

Extras = Mapping[str, Callable[[Path], None]]


def require_room(folder: Path, kind: str, inputs: Collection[Path] = (), extras: Iterable[str] = ()) -> None:
    """Fail now, before the work, if `write_result` would refuse the folder after it."""
    require_writable(folder := folder.expanduser())
    earlier_result(folder).require_free([*ALWAYS, *FILES_OF_KIND[kind], *extras], inputs)


def write_result(
    result: Result, folder: str | Path, extras: Extras | None = None, settings: Settings | None = None
) -> None:
    """Replace the result in `folder`, all or nothing.

    `extras` maps the name of a further file to a function that writes it at the path given. `settings` are recorded
    in the summary. The result's inputs, and files that no result wrote or that were changed since, are never touched.
    Raises InputError if one of them is in the way, or the folder cannot be written.
    """
    _write(result, earlier_result(Path(folder).expanduser()), extras, settings)


def write_run(
    result: Result, folder: str | Path, run_id: str, extras: Extras | None = None, settings: Settings | None = None
) -> Path:
    """`write_result` for a node, whose work cannot be done again. Returns the folder that was written.

    The result of another run is kept under `earlier`. If a user's file is in the way, a new subfolder is written.
    """
    earlier = earlier_result(folder := Path(folder).expanduser())
    try:
        _write(result, earlier, extras, settings, run_id)
    except InTheWayError:
        runs = (earlier_result(inside) for inside in sorted(folder.iterdir()) if inside.is_dir())
        if (own := next((run for run in runs if run.run_id == run_id), None)) is not None:
            return write_run(result, own.folder, run_id, extras, settings)
        with explained(folder):
            folder = new_dated_folder(folder, time.time())
        _write(result, EarlierResult(folder), extras, settings, run_id)
    return folder


def _write(
    result: Result, earlier: EarlierResult, extras: Extras | None, settings: Settings | None, run_id: str | None = None
) -> None:
    summary = summarise(result, settings) | ({"run_id": run_id} if run_id else {})
    with earlier.replaced(summary, result.input_files) as staging:
        _write_files(staging, result, summary, settings)
        for name, write in (extras or {}).items():
            write(staging / name)
        for number, piece in result.pieces.items():
            (folder := staging / PIECES / str(number)).mkdir(parents=True)
            _write_files(folder, piece, of_piece := summarise(piece, settings), settings)
            (folder / SUMMARY).write_text(json.dumps(of_piece, indent=2) + "\n", encoding="utf-8")


def _write_files(folder: Path, result: Result, summary: dict[str, Any], settings: Settings | None) -> None:
    tables.write_trees(folder / "trees.csv", result)
    tables.write_stem_curves(folder / "stem_curves.csv", result.trees)
    if result.stand_table:
        tables.write_rows(folder / "stand_table.csv", STAND_COLUMNS, map(asdict, result.stand_table))
    if result.events:
        tables.write_rows(folder / "events.csv", Event._fields, (event._asdict() for event in result.events))
    if result.trajectory is not None:
        tables.write_trajectory(folder / "trajectory.tum", result.trajectory)
    placed = projection(result.anchor, settings.sensors.crs if settings else "") if result.anchor else None
    if result.kind != "drive" or placed:
        write_geopackage(folder / "trees.gpkg", result, placed)
    if placed and result.unseen_trees:
        write_geopackage(folder / "unseen_trees.gpkg", Result("drive", list(result.unseen_trees)), placed)
    if placed and (unseen := result.unseen_terrain):
        rasters.write_projected_geotiff(folder / "unseen_elevation.tif", unseen.elevation_m, unseen, placed)
    if result.kind == "drive" and placed:
        from tree_perception.report.site_layers import write_site  # other drives are spared the GIS libraries

        write_site(folder / "site.gpkg", result, placed, (settings or Settings()).machine.reach_m)
    _write_rasters(folder, result, placed)
    draw_picture(result).save(folder / "picture.png", compress_level=1)
    (folder / "report.html").write_text(printable(report_html(result, summary)), encoding="utf-8")


def _write_rasters(folder: Path, result: Result, placed: Projection | None) -> None:
    level, vertical = result.metres_per_unit
    if (grids := result.grids) is not None and grids.occupancy.size:
        if result.kind == "drive":
            rasters.write_nav2_map(folder / "map.yaml", grids)
        for name, values in (("elevation.tif", grids.elevation_m / vertical), ("slope.tif", grids.slope_deg)):
            if placed:
                rasters.write_projected_geotiff(folder / name, values, grids, placed)
            else:
                rasters.write_geotiff(folder / name, values, grids, level, result.crs_wkt)
    before, after = result.canopies or (None, None)
    for name, canopy in (("canopy.tif", result.canopy), ("canopy_before.tif", before), ("canopy_after.tif", after)):
        if canopy is not None and canopy.elevation_m.size:
            rasters.write_geotiff(folder / name, canopy.elevation_m, canopy, level, result.crs_wkt)
