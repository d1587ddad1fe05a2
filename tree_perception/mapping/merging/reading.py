"""Saved maps, result folders and tree lists, read as the parts of a merge."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.dates import as_date
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.core.records import Tree, tree_values
from tree_perception.io import headings
from tree_perception.io.crs import Frame, parse_crs, to_degrees
from tree_perception.io.earlier import SUMMARY, result_files
from tree_perception.io.paths import existing, leading_bytes, named
from tree_perception.io.projection import utm_zone
from tree_perception.io.user_shapes import is_gis_file
from tree_perception.io.user_tables.frames import declared_frame
from tree_perception.io.user_tables.table import Column, MissingColumnsError, Table, read_table
from tree_perception.io.user_tables.trees import DATE, ID, read_path, read_tree_list, result_frame, year_s
from tree_perception.mapping.earth import ANCHOR
from tree_perception.mapping.merging.part import Coordinates, Part
from tree_perception.mapping.piece import COORDINATES, NO_HEIGHTS, Piece, SavedMap, SavedTree, latest_stamp_s
from tree_perception.mapping.prior.heights import TOPS
from tree_perception.mapping.store import read_map
from tree_perception.mapping.tree import Fate
from tree_perception.settings import Settings
from tree_perception.stems.records import Sighting
from tree_perception.stems.taper import DEFAULT_SIGMA_M

_SQLITE = b"SQLite format 3\0"
_TREES, _CURVES, _PATH = "trees.csv", "stem_curves.csv", "trajectory.tum"
_MORE_COLUMNS = (
    ID,
    Column("x", headings.X_NAMES),
    Column("y", headings.Y_NAMES),
    Column("longitude", headings.LONGITUDE_NAMES),
    Column("latitude", headings.LATITUDE_NAMES),
    Column("sigma", ("sigma", "xysigma", "positionsigma")),
    DATE,
    Column("height_source", ("heightsource",), text=True),
    Column("confidence", ("confidence",)),
    Column("felled_at_s", ("felledats",)),
    Column("felled_within_s", ("felledwithins",)),
)
# Where a list gives no sigma. A list with leans comes from a lidar.
_LIDAR_SIGMA_M, _FIELD_SIGMA_M, _DBH_SIGMA_M = 0.03, 0.2, 0.015
_UNKNOWN_RADIUS_M = 0.05
_GNSS_SIGMA_M, _GRID_SIGMA_M, _HEADING_SIGMA_RAD = 2.0, 0.1, 0.002  # of the frame of a list in degrees, or in a grid
_LOCAL_M, _ORIGIN_STEP_M, _MOST_SPREAD_M = 10_000.0, 100.0, 100_000.0
_MOST_LEAN_DEG, _MOST_DBH_M = 80.0, 15.0


@dataclass(frozen=True)
class Source:
    """What one input holds."""

    parts: list[Part]  # the one with its frame first
    files: list[Path]  # that were read
    saved: SavedMap = field(default_factory=SavedMap)  # without its pieces
    warnings: list[str] = field(default_factory=list)


def read_source(path: str | Path, settings: Settings) -> Source:
    """A saved map, a tree list, or a result folder with its `pieces`."""
    path = existing(path)
    if path.is_dir():
        lists = [existing(path / _TREES), *sorted(path.glob(f"pieces/*/{_TREES}"))]
        read = [_read_list(file, settings) for file in lists]
        return Source(
            [part for source in read for part in source.parts],
            [file for source in read for file in source.files],
            warnings=[warning for source in read for warning in source.warnings],
        )
    with named(path):
        is_saved_map = leading_bytes(path) == _SQLITE and not is_gis_file(path)  # a GeoPackage is SQLite too
        return _read_saved(path) if is_saved_map else _read_list(path, settings)


def files_of_source(path: Path) -> list[Path]:
    """Those that a result must not replace, known before anything is read."""
    path = existing(path)
    return [path / name for name in (_TREES, *result_files(path))] if path.is_dir() else [path]


def _read_saved(path: Path) -> Source:
    saved, parts = read_map(path), []
    for number in sorted(saved.pieces, key=lambda number: (number != saved.frame, number)):
        piece = saved.pieces[number]
        flat = piece.properties.get(NO_HEIGHTS)
        for stem, _ in piece.trees.values():  # a map's file has no NaN, and these arrays were read just now
            if not stem.lean.any():
                stem.lean[:] = np.nan
            if flat:
                stem.centre[2] = np.nan
        kept = piece.properties.get(COORDINATES)
        coordinates = None if kept is None else Coordinates.from_json(kept)
        time_s = as_date(latest_stamp_s([piece]))
        parts.append(Part(path, piece, coordinates, time_s, set_aside=number in saved.set_aside))
    return Source(parts, [path], replace(saved, pieces={}))


def _read_list(path: Path, settings: Settings) -> Source:
    of_result = path.name == _TREES and (path.parent / SUMMARY).is_file()
    curves, poses = (path.with_name(name) for name in (_CURVES, _PATH))
    frame = result_frame(path.parent) if of_result else declared_frame(path, settings.input)
    try:
        columns = [replace(column, required=column.name in "xy") for column in _MORE_COLUMNS]
        table = read_table(path, columns, frame=frame)
    except MissingColumnsError as missing:
        table, frame = _in_degrees(path, missing)
    listed = read_tree_list(path, curves if of_result and curves.is_file() else None, frame)
    if not listed.trees:
        return Source([], [path], warnings=[*listed.warnings, f"{path}: it has no trees."])
    trees = [_with_more(tree, table, row) for row, tree in enumerate(listed.trees)]
    places = tree_values(trees, "x", "y", "z")
    if len(trees) > 1 and np.ptp(places[:, 2]) == 0:  # a column of zeros
        places[:, 2] = np.nan
    coordinates = Coordinates(_origin(places, table), frame.crs_wkt, frame.metres_per_unit)
    places -= coordinates.origin
    leans, stated_m = _leans(trees), table.metres("sigma")
    by_lidar = bool(np.isfinite(leans).any())
    sigmas_m = np.where(stated_m > 0, stated_m, _LIDAR_SIGMA_M if by_lidar else _FIELD_SIGMA_M).tolist()
    measures, bias_m = zip(trees, places, leans, sigmas_m, strict=True), settings.map.dbh_bias_m
    tops = {str(tree.id): [tree.height_m, tree.crown_area_m2] for tree in trees if tree.height_source == "flight"}
    kept = {tree.id: _saved_tree(tree, at, lean, sigma_m, bias_m) for tree, at, lean, sigma_m in measures}
    anchor = _anchor(places, coordinates, table)
    time_s = year_s(table, listed.warnings)
    if of_result and poses.is_file() and poses.stat().st_size:
        time_s = as_date(read_path(poses)[-1, 0])
    properties = {ANCHOR: anchor and anchor.as_json(), TOPS: tops}
    part = Part(
        path,
        Piece(1, kept, properties={name: value for name, value in properties.items() if value}),
        coordinates,
        time_s,
        is_list=True,
        may_be_coarse=not by_lidar or bool(np.median(sigmas_m) > _LIDAR_SIGMA_M),
        rows={tree.id: tree for tree in trees},
        labels=dict(zip(kept, table.texts.get("id", ()), strict=False)),
    )
    return Source([part], [path], warnings=listed.warnings)


def _in_degrees(path: Path, missing: MissingColumnsError) -> tuple[Table, Frame]:
    """A list that has only longitudes and latitudes is projected into its UTM zone."""
    columns = [replace(column, required=column.name in ("longitude", "latitude")) for column in _MORE_COLUMNS]
    try:
        table = read_table(path, columns)
    except MissingColumnsError:
        raise missing from None
    if not table.lines:
        return table, Frame()
    latitude, longitude = (float(np.median(table.numbers[name])) for name in ("latitude", "longitude"))
    return table, Frame(crs_wkt=parse_crs(utm_zone(latitude, longitude)).to_wkt())


def _with_more(tree: Tree, table: Table, row: int) -> Tree:
    if (tree.dbh_m or 0) > _MOST_DBH_M:
        raise InputError(f"line {table.lines[row]} has a DBH of {tree.dbh_m:.0f} m: correct it, or leave it empty")
    names = table.numbers.keys() & {"confidence", "felled_at_s", "felled_within_s"}
    more: dict[str, Any] = {name: float(table.numbers[name][row]) for name in names if table.numbers[name][row] >= 0}
    if more.get("confidence", 0) > 1:
        del more["confidence"]
    if "height_source" in table.texts and (source := table.texts["height_source"][row]) in ("ground", "flight"):
        more["height_source"] = source
    return replace(tree, **more) if more else tree


def _origin(places: Floats, table: Table) -> Floats:
    """Zero for a list in local coordinates, and otherwise a round place among its trees."""
    middle = np.median(places[:, :2], axis=0)
    if (far := abs(np.nan_to_num(places - [*middle, 0])).max(axis=1) > _MOST_SPREAD_M).any():
        raise InputError(
            f"line {table.lines[far.argmax()]} lies over {_MOST_SPREAD_M / 1000:.0f} km from the other trees: "
            "correct its place, or remove it"
        )
    return np.append((middle / _ORIGIN_STEP_M).round() * _ORIGIN_STEP_M * (abs(middle).max() > _LOCAL_M), 0.0)


def _leans(trees: list[Tree]) -> Floats:
    degrees = tree_values(trees, "lean_deg", "lean_azimuth_deg")
    degrees[abs(degrees[:, 0]) > _MOST_LEAN_DEG] = np.nan
    lean, azimuth = np.radians(degrees).T
    return np.tan(lean)[:, None] * np.column_stack([np.cos(azimuth), np.sin(azimuth)])


def _saved_tree(tree: Tree, centre: Floats, lean: Floats, sigma_m: float, bias_m: float) -> SavedTree:
    """A map keeps diameters with its lidar's `bias_m` in them, and its result has that taken off again."""
    sections = [(s.height_m, s.diameter_m + bias_m, s.sigma_m or DEFAULT_SIGMA_M) for s in tree.curve if s.height_m > 0]
    curve, confidence = np.array(sections).reshape(-1, 3), tree.confidence or 1.0
    radius_m, dbh_sigma_m = _UNKNOWN_RADIUS_M, None
    if tree.dbh_m is not None:
        radius_m, dbh_sigma_m = (tree.dbh_m + bias_m) / 2, abs(tree.dbh_sigma_m or _DBH_SIGMA_M)
    stem = Sighting(0, centre, lean, radius_m, sigma_m, dbh_sigma_m, curve, confidence)
    height_m = None if tree.height_source == "flight" else tree.height_m
    return SavedTree(stem, Fate(tree.state == "felled", tree.felled_at_s, tree.felled_within_s, height_m=height_m))


def _anchor(places: Floats, coordinates: Coordinates, table: Table) -> Anchor | None:
    """Where a list lies on the Earth: by its coordinate system, or by the degrees that it gives beside x and y."""
    if coordinates.crs_wkt and parse_crs(coordinates.crs_wkt).is_projected:
        xy = places[:, :2].mean(axis=0) + _ORIGIN_STEP_M * np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
        in_grid = (xy + coordinates.origin[:2]) / coordinates.metres_per_unit[0]
        latitude, longitude = to_degrees(in_grid, coordinates.crs_wkt).T
        sigma_m = _GRID_SIGMA_M if "x" in table.numbers else _GNSS_SIGMA_M
    else:
        xy, sigma_m = places[:, :2], _GNSS_SIGMA_M
        longitude, latitude = table.metres("longitude"), table.metres("latitude")
    known = np.isfinite(longitude) & (abs(latitude) <= 90)
    if known.sum() < 3:
        return None
    degrees = np.column_stack([latitude, longitude, np.zeros(len(xy))])[known]
    plane = TangentPlane(*degrees[0].tolist())
    here, there = xy[known] @ (1, 1j), plane.to_metres(degrees)[:, :2] @ (1, 1j)
    heading_rad = float(np.angle(np.vdot(here - here.mean(), there - there.mean())))
    origins = there - np.exp(1j * heading_rad) * here
    if not np.std(origins) <= _GNSS_SIGMA_M or np.std(there) == 0:  # they are a plot's, and not each tree's
        return None
    covariance = np.diag([sigma_m, sigma_m, _HEADING_SIGMA_RAD * sigma_m]) ** 2
    return Anchor(plane, np.array([origins.mean().real, origins.mean().imag, 0.0]), heading_rad, covariance)
