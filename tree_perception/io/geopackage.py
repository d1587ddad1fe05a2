"""The tree list as an OGC GeoPackage (version 1.2): one layer of 3D points in the input's coordinate system."""

import sqlite3
import struct
from contextlib import closing
from pathlib import Path
from typing import Any

from tree_perception.core.records import Result, tree_values
from tree_perception.io.crs import parse_crs
from tree_perception.io.projection import Projection
from tree_perception.io.tables import TREE_COLUMNS, tree_rows

LAYER = "trees"
APPLICATION_ID, VERSION = int.from_bytes(b"GPKG", "big"), 10200
UNDEFINED_CARTESIAN, CUSTOM_SYSTEM = -1, 100_000
WKB_POINT_Z = 1001
# The other columns are REAL.
COLUMN_TYPES = {"id": "INTEGER", "state": "TEXT", "fate": "TEXT", "dbh_extrapolated": "BOOLEAN", "found_by": "TEXT"}
COLUMN_TYPES["advice"] = "TEXT"
WGS_84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
    'UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)
REQUIRED_SYSTEMS = [
    ("Undefined Cartesian SRS", UNDEFINED_CARTESIAN, "NONE", UNDEFINED_CARTESIAN, "undefined"),
    ("Undefined geographic SRS", 0, "NONE", 0, "undefined"),
    ("WGS 84", 4326, "EPSG", 4326, WGS_84),
]
TABLES = f"""
    PRAGMA journal_mode = OFF;
    PRAGMA application_id = {APPLICATION_ID};
    PRAGMA user_version = {VERSION};
    BEGIN;
    CREATE TABLE gpkg_spatial_ref_sys (
        srs_name TEXT NOT NULL, srs_id INTEGER NOT NULL PRIMARY KEY, organization TEXT NOT NULL,
        organization_coordsys_id INTEGER NOT NULL, definition TEXT NOT NULL, description TEXT);
    CREATE TABLE gpkg_contents (
        table_name TEXT NOT NULL PRIMARY KEY, data_type TEXT NOT NULL, identifier TEXT UNIQUE,
        description TEXT DEFAULT '', last_change DATETIME NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ','now')),
        min_x DOUBLE, min_y DOUBLE, max_x DOUBLE, max_y DOUBLE,
        srs_id INTEGER REFERENCES gpkg_spatial_ref_sys (srs_id));
    CREATE TABLE gpkg_geometry_columns (
        table_name TEXT NOT NULL UNIQUE REFERENCES gpkg_contents (table_name), column_name TEXT NOT NULL,
        geometry_type_name TEXT NOT NULL, srs_id INTEGER NOT NULL REFERENCES gpkg_spatial_ref_sys (srs_id),
        z TINYINT NOT NULL, m TINYINT NOT NULL, PRIMARY KEY (table_name, column_name));
    CREATE TABLE {LAYER} (
        fid INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, geom POINT,
        {", ".join(f"{name} {COLUMN_TYPES.get(name, 'REAL')}" for name in TREE_COLUMNS)});
"""


def write_geopackage(path: Path, result: Result, projection: Projection | None = None) -> None:
    """The columns of `trees.csv`, with each stem's centre as its point. `path` must not exist.

    A `projection` moves the points, and leaves the columns in the map frame.
    """
    crs_wkt = projection.crs.to_wkt() if projection else result.crs_wkt
    system = _system(crs_wkt) if crs_wkt else REQUIRED_SYSTEMS[0]
    system_id, rows = system[1], tree_rows(result)
    points = [{axis: row[axis] for axis in "xyz"} for row in rows]
    if projection:
        places = projection.of(tree_values(result.trees, "x", "y", "z")).tolist()
        points = [point | {"x": x, "y": y} for point, (x, y) in zip(points, places, strict=True)]
    bounds = [extreme((point[axis] for point in points), default=None) for extreme in (min, max) for axis in "xy"]
    try:
        with closing(sqlite3.connect(path)) as database, database:
            database.executescript(TABLES)
            database.executemany(
                "INSERT OR IGNORE INTO gpkg_spatial_ref_sys VALUES (?, ?, ?, ?, ?, NULL)", [*REQUIRED_SYSTEMS, system]
            )
            database.execute(
                "INSERT INTO gpkg_contents (table_name, identifier, min_x, min_y, max_x, max_y, srs_id, data_type) "
                "VALUES (?, ?, ?, ?, ?, ?, ?, 'features')",
                (LAYER, LAYER, *bounds, system_id),
            )
            database.execute(
                "INSERT INTO gpkg_geometry_columns VALUES (?, 'geom', 'POINT', ?, 1, 0)", (LAYER, system_id)
            )
            database.executemany(
                f"INSERT INTO {LAYER} VALUES (NULL, ?{', ?' * len(TREE_COLUMNS)})",
                ((_point(point, system_id), *row.values()) for point, row in zip(points, rows, strict=True)),
            )
    except sqlite3.OperationalError as error:  # a full disk, among others
        raise OSError(str(error)) from error


def _system(crs_wkt: str) -> tuple[str, int, str, int, str]:
    """A row of `gpkg_spatial_ref_sys`."""
    crs = parse_crs(crs_wkt)
    try:
        definition = crs.to_wkt("WKT1_GDAL") or crs_wkt
    except RuntimeError:  # a few systems have no such spelling
        definition = crs_wkt
    code = crs.to_epsg(min_confidence=90)
    return crs.name, code or CUSTOM_SYSTEM, "EPSG" if code else "NONE", code or CUSTOM_SYSTEM, definition


def _point(row: dict[str, Any], system_id: int) -> bytes:
    """GeoPackage's little-endian header without an envelope, then well-known binary."""
    return struct.pack("<2sBBiBIddd", b"GP", 0, 1, system_id, 1, WKB_POINT_Z, row["x"], row["y"], row["z"])
