"""The saved map: one SQLite file, changed in whole transactions. docs/onboard.md describes the format."""

import json
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tree_perception.core.errors import InputError
from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.records import Grids, Tree
from tree_perception.mapping.earth import ANCHOR, on_earth
from tree_perception.mapping.mosaic import Patch
from tree_perception.mapping.tree import BANDS, Fate, tree_row
from tree_perception.stems.records import Sighting
from tree_perception.stems.sweeps.existence import LISTED, SURE

FORMAT_VERSION = 3
_APPLICATION_ID = int.from_bytes(b"tree", "big")
_MOST_PATCH_CELLS = 1_000_000
_MOST_ID = 5_000_000
_FURTHEST_M = 1e6
_TABLES = {
    "counters": "name TEXT PRIMARY KEY, value INTEGER NOT NULL",
    "trees": "id INTEGER PRIMARY KEY, state TEXT NOT NULL, x REAL NOT NULL, y REAL NOT NULL, z REAL NOT NULL, "
    "lean_x REAL NOT NULL, lean_y REAL NOT NULL, radius_m REAL NOT NULL, sigma_m REAL NOT NULL, dbh_sigma_m REAL, "
    "curve TEXT NOT NULL",
    "patches": "id INTEGER PRIMARY KEY, x REAL NOT NULL, y REAL NOT NULL, cell_m REAL NOT NULL, "
    "height_m REAL NOT NULL, rows INTEGER NOT NULL, columns INTEGER NOT NULL, cells BLOB NOT NULL",
    "placements": "patch INTEGER PRIMARY KEY, map_from_patch TEXT NOT NULL",
}
# From each format to the next. The tables above are format 1, and a new file is made the same way.
_MIGRATIONS = {
    1: (
        "CREATE TABLE properties (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
        *(f"ALTER TABLE trees ADD {column} REAL" for column in ("felled_at_s", "felled_within_s", "height_m")),
        *(f"ALTER TABLE trees ADD {column} INTEGER NOT NULL DEFAULT 0" for column in ("dbh_extrapolated", "pole")),
    ),
    2: (
        f"ALTER TABLE trees ADD confidence REAL NOT NULL DEFAULT {LISTED}",
        f"UPDATE trees SET confidence = {SURE} WHERE dbh_sigma_m IS NOT NULL OR state = 'felled'",
        "ALTER TABLE trees ADD rays TEXT NOT NULL DEFAULT '[]'",
    ),
}


class SavedTree(NamedTuple):
    """A tree in the map frame."""

    stem: Sighting
    fate: Fate


@dataclass
class Contents:
    """A whole map, or the part of one that has changed. Everything is keyed by its id."""

    next_id: int = 1
    trees: dict[int, SavedTree | None] = field(default_factory=dict)  # None if removed
    patches: dict[int, Patch] = field(default_factory=dict)
    moved_patches: dict[int, Patch] = field(default_factory=dict)  # whose cells are in the file already
    removed_patches: set[int] = field(default_factory=set)
    whole: bool = False
    properties: dict[str, Any] = field(default_factory=dict)  # by name, fit for JSON


def write_map(path: Path, contents: Contents) -> None:
    """Bring the file up to date, or leave it as it was. A file that is not a map is never written over."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot save the map: {error.strerror}.") from error
    with _opened(path, "rwc", "save") as database:
        database.execute("BEGIN IMMEDIATE")
        if not (version := _format(database, path)):
            if not contents.whole:
                raise InputError(f"{path}: the saved map has been removed or emptied.")
            database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            for name, columns in _TABLES.items():
                database.execute(f"CREATE TABLE {name} ({columns})")
        _migrate(database, max(version, 1))
        for name in (*_TABLES, "properties") if contents.whole else ():
            database.execute(f"DELETE FROM {name}")
        for name, value in contents.properties.items():
            database.execute("REPLACE INTO properties VALUES (?, ?)", (name, json.dumps(value)))
        database.execute("REPLACE INTO counters VALUES ('next_tree_id', ?)", (contents.next_id,))
        for tree_id, entry in contents.trees.items():
            if entry is None:
                database.execute("DELETE FROM trees WHERE id = ?", (tree_id,))
            else:
                row = (tree_id, *_tree_columns(entry))
                database.execute(f"REPLACE INTO trees VALUES ({', '.join('?' * len(row))})", row)
        for patch_id, patch in contents.patches.items():
            grids = patch.grids
            layers = (grids.occupancy, grids.elevation_m.astype("<f4"), grids.slope_deg.astype("<f4"))
            cells = zlib.compress(b"".join(layer.tobytes() for layer in layers), 1)
            header = (patch_id, *grids.origin, grids.cell_m, patch.height_m, *grids.occupancy.shape)
            database.execute("REPLACE INTO patches VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (*header, cells))
        for patch_id, patch in (contents.patches | contents.moved_patches).items():
            placement = json.dumps(patch.map_from_patch.tolist())
            database.execute("REPLACE INTO placements VALUES (?, ?)", (patch_id, placement))
        for patch_id in contents.removed_patches:
            database.execute("DELETE FROM patches WHERE id = ?", (patch_id,))
            database.execute("DELETE FROM placements WHERE patch = ?", (patch_id,))
        database.execute("COMMIT")


def read_map(path: Path, patches: bool = True) -> Contents:
    """All that a saved map holds. An empty file, as a kill during the first save leaves, is an empty map."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such saved map.")
    contents = Contents(whole=True)
    with _opened(path, "rw", "read") as database:  # writable if it can be, to undo a save that was cut off
        database.execute("BEGIN")
        if not (version := _format(database, path)):
            return contents
        if version < FORMAT_VERSION:  # in a copy, so that reading changes nothing
            database = _migrated_copy(database, version)
        try:
            contents.next_id = int(
                database.execute("SELECT value FROM counters WHERE name = 'next_tree_id'").fetchone()[0]
            )
            if not 0 < contents.next_id <= _MOST_ID:
                raise ValueError("its count of trees is impossible")
            for tree_id, *row in database.execute("SELECT * FROM trees ORDER BY id"):
                contents.trees[tree_id] = _tree(tree_id, *row)
            for name, value in database.execute("SELECT * FROM properties"):
                contents.properties[name] = json.loads(value)
            query = "SELECT patches.*, map_from_patch FROM patches JOIN placements ON id = patch ORDER BY id"
            for patch_id, *row in database.execute(query) if patches else ():
                contents.patches[patch_id] = _patch(*row)
        except (ValueError, TypeError, OverflowError, zlib.error) as error:
            raise InputError(
                f"{path}: the saved map is damaged ({error}). Restore a copy, or name a new file."
            ) from error
    return contents


def read_trees(path: Path | str) -> list[Tree]:
    """The trees of a saved map, in its map frame."""
    saved = read_map(Path(path), patches=False)
    trees = [tree_row(tree_id, *entry) for tree_id, entry in saved.trees.items() if entry and not entry.fate.pole]
    return on_earth(trees, anchor) if (anchor := Anchor.from_json(saved.properties.get(ANCHOR))) else trees


def _migrate(database: sqlite3.Connection, version: int) -> None:
    for earlier in range(version, FORMAT_VERSION):
        for statement in _MIGRATIONS[earlier]:
            database.execute(statement)
        database.execute(f"PRAGMA user_version = {earlier + 1}")


def _migrated_copy(database: sqlite3.Connection, version: int) -> sqlite3.Connection:
    copy = sqlite3.connect(":memory:", isolation_level=None)
    database.backup(copy)
    _migrate(copy, version)
    return copy


def _tree_columns(tree: SavedTree) -> tuple[Any, ...]:
    stem, fate = tree
    return (
        "felled" if fate.felled else "standing", *stem.centre.tolist(), *stem.lean.tolist(), stem.radius_m,
        stem.sigma_m, stem.dbh_sigma_m, json.dumps(stem.curve.tolist()), fate.felled_at_s, fate.felled_within_s,
        fate.height_m, bool(stem.dbh_extrapolated), bool(fate.pole), stem.confidence,
        json.dumps(fate.rays.astype(int).tolist()),
    )  # fmt: skip


def _tree(tree_id: int, state: str, *columns: Any) -> SavedTree:
    *figures, dbh_sigma_m, curve, felled_at_s, within_s, height_m, extrapolated, pole, confidence, rays = columns
    numbers = np.array([*figures, felled_at_s or 0, within_s or 0, height_m or 0], float)
    sections = np.array(json.loads(curve), float).reshape(-1, 3)
    rays = np.array(json.loads(rays) or np.zeros((BANDS, 2)), float).reshape(BANDS, 2)
    sizes = np.array([*numbers[5:7], 1 if dbh_sigma_m is None else dbh_sigma_m, *sections.ravel()], float)
    placed = np.isfinite(numbers).all() and abs(numbers[:3]).max() < _FURTHEST_M and abs(numbers[3:5]).max() < 100
    likely = 0 <= confidence <= 1 and (rays >= 0).all()
    if not (placed and likely and ((sizes > 0) & (sizes < 100)).all() and 0 < tree_id < _MOST_ID):
        raise ValueError(f"tree {tree_id} has impossible figures")
    stem = Sighting(0, numbers[:3], numbers[3:5], figures[5], figures[6], dbh_sigma_m, sections, confidence)
    stem = replace(stem, dbh_extrapolated=bool(extrapolated))
    return SavedTree(stem, Fate(state == "felled", felled_at_s, within_s, None, rays, height_m, pole=bool(pole)))


def _patch(
    x: float, y: float, cell_m: float, height_m: float, rows: int, columns: int, cells: bytes, place: str
) -> Patch:
    count, placement = rows * columns, np.array(json.loads(place), float).reshape(4, 4)
    near = (abs(np.array([x, y, height_m, *placement.ravel()], float)) < _FURTHEST_M).all()
    level = near and abs(np.linalg.det(placement[:2, :2]) - 1) < 0.5
    if not (0 < count <= _MOST_PATCH_CELLS and 0.01 < cell_m < 10 and level):
        raise ValueError("a patch has impossible figures")
    data = bytearray(zlib.decompressobj().decompress(cells, 9 * count))
    occupancy = np.frombuffer(data, np.int8, count).reshape(rows, columns).copy()
    elevation, slope = np.frombuffer(data, "<f4", 2 * count, count).reshape(2, rows, columns).astype(np.float32)
    return Patch(Grids((x, y), cell_m, occupancy, elevation, slope), placement, height_m)


@contextmanager
def _opened(path: Path, mode: str, verb: str) -> Iterator[sqlite3.Connection]:
    try:
        with closing(
            sqlite3.connect(f"{path.absolute().as_uri()}?mode={mode}", uri=True, isolation_level=None)
        ) as database:
            yield database
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise InputError(f"{path}: cannot {verb} the map: {error}.") from error


def _format(database: sqlite3.Connection, path: Path) -> int:
    """The map's format version; zero for an empty file."""
    if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
        return 0
    if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise InputError(f"{path}: this database is not a tree_perception map. Name another file.")
    if (version := database.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
        raise InputError(
            f"{path}: the map has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade."
        )
    return max(version, 1)
