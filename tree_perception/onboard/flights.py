"""Reads what users give as a prior: an airborne cloud, a result folder of `detect`, or a tree list.

Finding the tops in a cloud takes long, so they are kept in the user's cache folder for the next start.
"""

import hashlib
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from tree_perception import __version__
from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.core.records import BREAST_HEIGHT_M, Tree, tree_values
from tree_perception.io.atomic import replacing_files
from tree_perception.io.crs import Frame, parse_crs, require_level_lengths, units_of
from tree_perception.io.paths import existing, named
from tree_perception.io.text import open_text
from tree_perception.io.user_tables.table import MissingColumnsError, read_table
from tree_perception.io.user_tables.trees import (
    ABOUT_A_TREE,
    DEGREES,
    heights_m,
    read_tree_list,
    result_frame,
    result_kind,
)
from tree_perception.mapping.prior.flight import Flight
from tree_perception.mapping.prior.search import LEAST_STEMS
from tree_perception.settings import Settings

Progress = Callable[[str, float], None]
_TABLES = (".csv", ".tsv", ".txt", ".xlsx")
_WGS_84 = 4326
_WIDEST_M = 100_000.0  # from the middle of a flight, within which a plane can stand for the Earth
_NO_SYSTEM = "it names no coordinate system: set input.crs, such as EPSG:3067"


def read_flight(source: str | Path, settings: Settings, progress: Progress | None = None) -> Flight:
    """The tops in `source`, on the Earth. Raises InputError, which names it, if it cannot serve as a prior."""
    path = existing(source)
    if (path / "trees.csv").is_file():
        path = path / "trees.csv"
    is_list = path.suffix.lower() in _TABLES
    tops = _listed_tops(path, settings) if is_list else _detected_tops(path, settings, progress)
    with named(path):
        return _on_the_earth(tops)


def _listed_tops(path: Path, settings: Settings) -> Floats:
    """Rows of latitude, longitude, ground, height and crown area. Only in a result is z known to be the ground's."""
    is_result = path.name == "trees.csv" and (path.parent / "summary.json").is_file()
    frame = result_frame(path.parent) if is_result else Frame()
    if not frame.crs_wkt and (tops := _tops_in_degrees(path)) is not None:
        return tops
    if not frame.crs_wkt:
        with named(path):
            frame = _named_frame(path, settings)
    trees = read_tree_list(path, frame=frame).trees
    if is_result and result_kind(path.parent, trees) != "survey":
        raise InputError(f"{path.parent}: it is not a result of `detect`")
    tops = _in_degrees(trees, frame)
    if not is_result:
        tops[:, 2] = np.nan
    return tops


def _tops_in_degrees(path: Path) -> Floats | None:
    """None if the list has no latitudes and longitudes."""
    try:
        table = read_table(path, (*DEGREES, *ABOUT_A_TREE))
    except MissingColumnsError:
        return None
    heights, areas = heights_m(path, table, Frame(), []), table.metres("crown_area_m2")
    return np.column_stack([table.numbers["y"], table.numbers["x"], np.full(len(areas), np.nan), heights, areas])


def _named_frame(path: Path, settings: Settings) -> Frame:
    """That of `input.crs`, or of a .prj file beside a list."""
    name = settings.input.crs
    if not name and (beside := path.with_suffix(".prj")).is_file():
        with open_text(beside) as text:
            name = text.read().strip()
    if not name:
        raise InputError(_NO_SYSTEM)
    require_level_lengths(crs := parse_crs(name))
    level_m, vertical_m = units_of(crs)
    return Frame((level_m or 1.0, vertical_m or level_m or 1.0), crs.to_wkt())


def _detected_tops(path: Path, settings: Settings, progress: Progress | None) -> Floats:
    from tree_perception.io.surveys import read_survey, survey_files

    kept = _kept_file(survey_files([path]), settings)
    with suppress(OSError, ValueError, EOFError):
        return np.load(kept).reshape(-1, 5)

    from tree_perception.survey.detect import detect_trees

    clouds = read_survey([path], settings.input, on_disk=True)
    with named(path):
        if not clouds[0].crs_wkt:
            raise InputError(_NO_SYSTEM)
        result = detect_trees(clouds, settings, progress)
    tops = _in_degrees(result.trees, Frame(result.metres_per_unit, result.crs_wkt))
    with suppress(OSError, InputError), replacing_files(kept.parent) as staging:  # or else it is found again next time
        np.save(staging / kept.name, tops)
    return tops


def _kept_file(files: Sequence[Path], settings: Settings) -> Path:
    """Its name changes with the clouds, the settings that bear on them, and the release."""
    stamps = [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    stamps += [(beside.read_bytes().hex(), 0, 0) for file in files if (beside := file.with_suffix(".prj")).is_file()]
    given = settings.input
    key = repr((__version__, stamps, given.crs, given.unit, given.z_unit, settings.survey, settings.ground))
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111 - it never raises
    return cache / "tree_perception" / "priors" / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npy"


def _in_degrees(trees: list[Tree], frame: Frame) -> Floats:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    tops = tree_values(trees, "x", "y", "z", "height_m", "crown_area_m2")
    try:
        to_degrees = Transformer.from_crs(parse_crs(str(frame.crs_wkt)).to_2d(), _WGS_84, always_xy=True)
    except ProjError as error:
        raise InputError(f"the prior's coordinate system has no place on the Earth: {_NO_SYSTEM}") from error
    tops[:, 1], tops[:, 0] = to_degrees.transform(*(tops[:, :2] / frame.metres_per_unit[0]).T.tolist())
    tops[:, 2] -= BREAST_HEIGHT_M
    return tops


def _on_the_earth(tops: Floats) -> Flight:
    tops = tops[np.sort(np.unique(tops[:, :2], axis=0, return_index=True)[1])]
    if len(tops) < LEAST_STEMS:
        raise InputError(f"it has {len(tops)} trees, and a prior needs {LEAST_STEMS}")
    if not (abs(tops[:, :2]) <= (90, 360)).all():
        raise InputError("some of its trees have no place on the Earth: check its coordinate system")
    latitude, longitude, ground_m = np.nan_to_num(tops[np.argsort(tops[:, 0])[len(tops) // 2], :3]).tolist()
    plane = TangentPlane(latitude, longitude, ground_m)
    metres = plane.to_metres(np.column_stack([tops[:, :2], np.full(len(tops), ground_m)]))
    if np.linalg.norm(metres, axis=1).max() > _WIDEST_M:
        raise InputError(f"its trees lie over {_WIDEST_M / 1000:.0f} km apart: cut it to the site")
    return Flight(metres[:, 0] + 1j * metres[:, 1], tops[:, 2], tops[:, 3], tops[:, 4], plane)
