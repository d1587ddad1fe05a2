"""What users give as a prior, read in its own coordinates: an airborne cloud, a result of `detect`, or a tree list.

Finding the tops in a cloud takes long, so they are kept in the user's cache folder for the next start.
"""

import hashlib
import json
import math
import os
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from tree_perception import __version__
from tree_perception.core.arrays import Floats
from tree_perception.core.dates import as_date
from tree_perception.core.errors import InputError
from tree_perception.core.records import BREAST_HEIGHT_M, Grids, Tree, tree_values
from tree_perception.io.atomic import replacing_files
from tree_perception.io.crs import Frame
from tree_perception.io.paths import named
from tree_perception.io.rasters import read_geotiff
from tree_perception.io.user_shapes import is_gis_file
from tree_perception.io.user_tables.frames import declared_frame
from tree_perception.io.user_tables.table import MissingColumnsError, Table, read_table
from tree_perception.io.user_tables.trees import (
    ABOUT_A_TREE,
    DATE,
    DEGREES,
    heights_m,
    read_places,
    result_date_s,
    result_frame,
    result_kind,
    year_s,
)
from tree_perception.settings import Settings

Progress = Callable[[str, float], None]
NO_SYSTEM = "it names no coordinate system: set input.crs, such as EPSG:3067"
_TABLES = (".csv", ".tsv", ".txt", ".xlsx")
_OF_A_TOP = (*ABOUT_A_TREE, DATE)
_CELL_M, _MOST_CELLS = 1.0, 4_000_000  # of the terrain that is kept


@dataclass(frozen=True)
class Source:
    """Places are in the units of `crs`, with x east. All heights are in metres."""

    crs: str
    tops: Floats  # rows of x, y, the ground's z, height and crown area
    flown_s: float | None = None  # since 1970
    terrain_m: Floats = field(default_factory=lambda: np.zeros((0, 0), np.float32))  # y rises by row, x by column
    lattice: tuple[float, float, float] = (0.0, 0.0, 1.0)  # x and y of the middle of its first cell, and a cell's side
    warnings: Sequence[str] = ()


def read_source(path: Path, settings: Settings, progress: Progress | None) -> Source:
    """Raises InputError, which names it, if it cannot be read or has no coordinate system."""
    if (path / "trees.csv").is_file():
        path = path / "trees.csv"
    with named(path):
        if path.name == "trees.csv" and (path.parent / "summary.json").is_file():
            return _result(path, settings)
        if path.suffix.lower() in _TABLES or is_gis_file(path):
            return _list(path, settings)
    return _cloud(path, settings, progress)


def _list(path: Path, settings: Settings) -> Source:
    """A table's degrees come first, since its x and y may be a drive's own. Its z may be anything, and is not used."""
    if not is_gis_file(path):
        with suppress(MissingColumnsError):
            table = read_table(path, (*DEGREES, *_OF_A_TOP))
            degrees, warnings = np.column_stack([table.numbers["x"], table.numbers["y"]]), list(table.warnings)
            sizes = heights_m(path, table, Frame(), warnings), table.metres("crown_area_m2")
            tops = np.column_stack([degrees, np.full(len(degrees), np.nan), *sizes])
            return Source("EPSG:4326", tops, _flown_s(table, warnings), warnings=warnings)
    source = _in_frame(path, declared_frame(path, settings.input))
    source.tops[:, 2] = np.nan
    return source


def _in_frame(path: Path, frame: Frame) -> Source:
    table, xy = read_places(path, frame, _OF_A_TOP)
    if not frame.crs_wkt:
        raise InputError(NO_SYSTEM)
    (level_m, vertical_m), warnings = frame.metres_per_unit, list(table.warnings)
    sizes = heights_m(path, table, frame, warnings), table.metres("crown_area_m2")
    tops = np.column_stack([xy / level_m, table.metres("z", vertical_m) - BREAST_HEIGHT_M, *sizes])
    return Source(frame.crs_wkt, tops, _flown_s(table, warnings), warnings=warnings)


def _flown_s(table: Table, warnings: list[str]) -> float | None:
    """A year from before there were such flights is that of something else, such as the planting."""
    return as_date(year_s(table, warnings) or 0.0)


def _result(path: Path, settings: Settings) -> Source:
    if not (frame := result_frame(path.parent)).crs_wkt:
        return _list(path, settings)
    if result_kind(path.parent, []) != "survey":
        raise InputError("it is not from a result of `detect`")
    source = replace(_in_frame(path, frame), flown_s=result_date_s(path.parent))
    if not (raster := path.with_name("elevation.tif")).is_file():
        return source
    with named(raster):
        return _with_terrain(source, read_geotiff(raster, frame.metres_per_unit), frame)


def _cloud(path: Path, settings: Settings, progress: Progress | None) -> Source:
    from tree_perception.io.surveys import read_survey, survey_files

    kept = _kept_file(survey_files([path]), settings)
    with suppress(OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile), np.load(kept) as arrays:
        return Source(tops=arrays["tops"], terrain_m=arrays["terrain_m"], **json.loads(arrays["rest"].item()))

    from tree_perception.survey.detect import detect_trees

    clouds = read_survey([path], settings.input, on_disk=True)
    with named(path):
        if not clouds[0].crs_wkt:
            raise InputError(NO_SYSTEM)
        result = detect_trees(clouds, settings, progress)
    frame = Frame(result.metres_per_unit, result.crs_wkt)
    source = Source(str(frame.crs_wkt), _tops(result.trees, frame), result.summary.get("flown_at_s"))
    source = _with_terrain(source, result.grids, frame) if result.grids else source
    rest = json.dumps({"crs": source.crs, "flown_s": source.flown_s, "lattice": source.lattice})
    with suppress(OSError, InputError), replacing_files(kept.parent) as staging:  # or else it is found again next time
        np.savez(staging / kept.name, tops=source.tops, terrain_m=source.terrain_m, rest=rest)
    return source


def _tops(trees: list[Tree], frame: Frame) -> Floats:
    tops = tree_values(trees, "x", "y", "z", "height_m", "crown_area_m2")
    tops[:, :2] /= frame.metres_per_unit[0]
    tops[:, 2] -= BREAST_HEIGHT_M
    return tops


def _with_terrain(source: Source, grids: Grids, frame: Frame) -> Source:
    step = max(round(_CELL_M / grids.cell_m), math.ceil(math.sqrt(grids.elevation_m.size / _MOST_CELLS)), 1)
    x, y = np.add(grids.origin, grids.cell_m / 2).tolist()
    unit_m = frame.metres_per_unit[0]
    lattice = x / unit_m, y / unit_m, step * grids.cell_m / unit_m
    return replace(source, terrain_m=grids.elevation_m[::step, ::step].astype(np.float32), lattice=lattice)


def _kept_file(files: Sequence[Path], settings: Settings) -> Path:
    """Its name changes with the clouds, the settings that bear on them, and the release."""
    stamps = [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    stamps += [(beside.read_bytes().hex(), 0, 0) for file in files if (beside := file.with_suffix(".prj")).is_file()]
    given = settings.input
    key = repr((__version__, stamps, given.crs, given.unit, given.z_unit, settings.survey, settings.ground))
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111 - it never raises
    return cache / "tree_perception" / "priors" / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npz"
