"""The result folder."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from tree_perception.core.records import Result
from tree_perception.io import rasters, tables
from tree_perception.io.atomic import replacing_files
from tree_perception.io.geopackage import write_geopackage
from tree_perception.report.page import report_html
from tree_perception.report.summary import summarise
from tree_perception.settings import Settings

SUMMARY = "summary.json"


def write_result(
    result: Result,
    folder: str | Path,
    extras: Mapping[str, Callable[[Path], None]] | None = None,
    settings: Settings | None = None,
) -> None:
    """Replace the result in `folder`, all or nothing. Files that no result wrote are left alone.

    `extras` maps the name of a further file to a function that writes it at the path given.
    `settings` are recorded in the summary. Raises InputError if the folder cannot be written.
    """
    folder, summary = Path(folder).expanduser(), summarise(result, settings)
    with replacing_files(folder, _earlier_files(folder)) as staging:
        tables.write_trees(staging / "trees.csv", result)
        tables.write_stem_curves(staging / "stem_curves.csv", result.trees)
        if result.trajectory is not None:
            tables.write_trajectory(staging / "trajectory.tum", result.trajectory)
        if result.kind != "drive":
            write_geopackage(staging / "trees.gpkg", result)
        _write_rasters(staging, result)
        for name, write in (extras or {}).items():
            write(staging / name)
        _write_picture(staging / "picture.png", result)
        (staging / "report.html").write_text(report_html(result, summary), encoding="utf-8")
        summary["files"] = sorted([SUMMARY, *(file.name for file in staging.iterdir())])
        (staging / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")


def _write_picture(path: Path, result: Result) -> None:
    from tree_perception.report.picture import draw_picture  # with matplotlib, which is slow to import

    draw_picture(result).save(path, compress_level=3)


def _write_rasters(folder: Path, result: Result) -> None:
    level, vertical = result.metres_per_unit
    if (grids := result.grids) is not None and grids.occupancy.size:
        if result.kind == "drive":
            rasters.write_nav2_map(folder / "map.yaml", grids)
        rasters.write_geotiff(folder / "elevation.tif", grids.elevation_m / vertical, grids, level)
        rasters.write_geotiff(folder / "slope.tif", grids.slope_deg, grids, level)
    for name, canopy in zip(("before", "after"), result.canopies or (), strict=False):
        if canopy.elevation_m.size:
            rasters.write_geotiff(folder / f"canopy_{name}.tif", canopy.elevation_m, canopy, level)


def _earlier_files(folder: Path) -> list[str]:
    """The files that the folder's last result wrote, which must not outlive it beside a newer one."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        listed = json.loads((folder / SUMMARY).read_bytes())["files"]
        return [file.name for file in folder.iterdir() if file.name in listed and file.is_file()]
    return []
