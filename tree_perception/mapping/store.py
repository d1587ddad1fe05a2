"""The saved map: one SQLite file, changed in whole transactions. docs/onboard.md describes the format."""

import json
import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.records import Grids, Tree
from tree_perception.mapping.mosaic import Patch
from tree_perception.mapping.path import PathPart
from tree_perception.mapping.piece import Counters, Piece, SavedMap, SavedTree
from tree_perception.mapping.tree import BANDS, DECISIONS, Fate
from tree_perception.stems.records import Sighting
from tree_perception.stems.sweeps.existence import LISTED, SURE

Item = TypeVar("Item")

FORMAT_VERSION = 3
_APPLICATION_ID = int.from_bytes(b"tree", "big")
_MOST_PATCH_CELLS = 1_000_000
_MOST_ID = 5_000_000
_FURTHEST_M = 1e6
_OF_MAP, _SET_ASIDE = 0, "set_aside"  # in `properties`: the piece of what belongs to none, and a name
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
        *(f"ALTER TABLE trees ADD {column} TEXT NOT NULL DEFAULT '[]'" for column in ("rays", "former_ids")),
        "ALTER TABLE trees ADD gone_s REAL",
        "ALTER TABLE trees ADD decision TEXT NOT NULL DEFAULT ''",
        "UPDATE trees SET gone_s = felled_at_s + coalesce(felled_within_s, 0)",
        *(f"ALTER TABLE {table} ADD piece INTEGER NOT NULL DEFAULT 1" for table in ("trees", "placements")),
        "CREATE TABLE paths (id INTEGER PRIMARY KEY, shift INTEGER NOT NULL, poses BLOB NOT NULL)",
        "ALTER TABLE properties RENAME TO old_properties",
        "CREATE TABLE properties (piece INTEGER NOT NULL, name TEXT, value TEXT NOT NULL, PRIMARY KEY (piece, name))",
        "INSERT INTO properties SELECT name != 'lidars', name, value FROM old_properties",
        "DROP TABLE old_properties",
        "INSERT INTO counters SELECT 'next_part', coalesce(max(id), 0) + 1 FROM patches",
        "INSERT INTO counters VALUES ('next_piece', 2), ('next_shift', 2)",
    ),
}


def write_map(path: Path, saved: SavedMap, earlier: SavedMap | None = None) -> None:
    """Make the file hold `saved`, or leave it as it was. A file that is not a map is never written over.

    If it holds `earlier`, only the records that are not the same objects in both are written.
    """
    with _opened(path, "rwc", "save") as database:
        database.execute("BEGIN IMMEDIATE")
        if not (version := _format(database, path)):
            database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            for name, columns in _TABLES.items():
                database.execute(f"CREATE TABLE {name} ({columns})")
        _migrate(database, max(version, 1))
        if earlier is None or not version:
            earlier = SavedMap()
            for name in (*_TABLES, "paths", "properties"):
                database.execute(f"DELETE FROM {name}")
        database.executemany("REPLACE INTO counters VALUES (?, ?)", asdict(saved.counters).items())
        _write_properties(database, _properties(saved), _properties(earlier))
        _write_trees(database, _by_id(saved, "trees"), _by_id(earlier, "trees"))
        _write_parts(database, _by_id(saved, "patches", "path"), _by_id(earlier, "patches", "path"))
        database.execute("COMMIT")


def read_map(path: Path, whole: bool = True) -> SavedMap:
    """All that a saved map holds, or all but its grids and paths. An empty file is an empty map."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such saved map.")
    with _opened(path, "rw", "read") as database:  # writable if it can be, to undo a save that was cut off
        database.execute("BEGIN")
        if not (version := _format(database, path)):
            return SavedMap()
        if version < FORMAT_VERSION:  # in a copy, so that reading changes nothing
            database = _migrated_copy(database, version)
        try:
            return _read(database, whole)
        except (ValueError, TypeError, KeyError, OverflowError, zlib.error) as error:
            raise InputError(
                f"{path}: the saved map is damaged ({error}). Restore a copy, or name a new file."
            ) from error


def read_trees(path: Path | str, piece: int | None = None) -> list[Tree]:
    """The trees of a saved map that lie in its map frame, or else those of another `piece`, in the frame of that."""
    saved = read_map(Path(path), whole=False)
    if piece is None:
        return [] if saved.frame is None else saved.pieces[saved.frame].rows
    if piece not in saved.pieces:
        raise InputError(f"{path}: has no trees in a piece {piece}, but in {', '.join(map(str, saved.pieces))}.")
    return saved.pieces[piece].rows


def _read(database: sqlite3.Connection, whole: bool) -> SavedMap:
    counted = dict(database.execute("SELECT name, value FROM counters"))
    counters = Counters(**{name: int(counted[name]) for name in asdict(Counters())})
    if not all(0 < number <= _MOST_ID for number in asdict(counters).values()):
        raise ValueError("a counter is impossible")
    trees, patches, paths, properties = (defaultdict[int, dict[Any, Any]](dict) for _ in range(4))
    for *row, piece in database.execute("SELECT * FROM trees ORDER BY id"):
        trees[piece][row[0]] = _tree(*row)
    for piece, name, value in database.execute("SELECT * FROM properties"):
        properties[piece][name] = json.loads(value)
    placed = "SELECT {0}.*, map_from_patch, piece FROM {0} JOIN placements ON id = patch ORDER BY id"
    for part_id, *row, placement, piece in database.execute(placed.format("patches")) if whole else ():
        patches[piece][part_id] = _patch(_placement(placement), *row)
    for part_id, *row, placement, piece in database.execute(placed.format("paths")) if whole else ():
        paths[piece][part_id] = _path_part(_placement(placement), *row)
    numbers = sorted(trees.keys() | {piece for (piece,) in database.execute("SELECT DISTINCT piece FROM placements")})
    if not all(isinstance(number, int) and number > 0 for number in numbers):
        raise ValueError("a piece has no number")
    pieces = {k: Piece(k, trees[k], patches[k], paths[k], properties[k]) for k in numbers}
    _count_on(counters, pieces)
    set_aside = frozenset(map(int, properties[_OF_MAP].pop(_SET_ASIDE, ())))
    return SavedMap(pieces, counters, set_aside, properties[_OF_MAP])


def _count_on(counters: Counters, pieces: Mapping[int, Piece]) -> None:
    """Whatever a file says, no number that it holds is given again."""
    for number, piece in pieces.items():
        counters.next_piece = max(counters.next_piece, number + 1)
        counters.next_tree_id = max(counters.next_tree_id, max(piece.trees, default=0) + 1)
        counters.next_part = max(counters.next_part, max([0, *piece.patches, *piece.path]) + 1)


def _by_id(saved: SavedMap, *kinds: str) -> dict[int, tuple[int, Any]]:
    """The records of these kinds in all pieces, each with its piece's number."""
    tables = ((number, getattr(piece, kind)) for number, piece in saved.pieces.items() for kind in kinds)
    return {key: (number, item) for number, table in tables for key, item in table.items()}


def _changed(now: Mapping[int, tuple[int, Item]], before: Mapping[int, tuple[int, Item]]) -> list[int]:
    return [
        k for k, (piece, item) in now.items() if k not in before or before[k][1] is not item or before[k][0] != piece
    ]


def _properties(saved: SavedMap) -> dict[tuple[int, str], Any]:
    of_pieces = {(k, name): value for k, piece in saved.pieces.items() for name, value in piece.properties.items()}
    of_map = {**saved.properties, _SET_ASIDE: sorted(saved.set_aside)}
    return of_pieces | {(_OF_MAP, name): value for name, value in of_map.items()}


def _write_properties(
    database: sqlite3.Connection, now: Mapping[tuple[int, str], Any], before: Mapping[tuple[int, str], Any]
) -> None:
    database.executemany("DELETE FROM properties WHERE piece = ? AND name = ?", before.keys() - now.keys())
    changed = [(*key, json.dumps(value)) for key, value in now.items() if key not in before or before[key] is not value]
    database.executemany("REPLACE INTO properties VALUES (?, ?, ?)", changed)


def _write_trees(
    database: sqlite3.Connection, now: Mapping[int, tuple[int, SavedTree]], before: Mapping[int, tuple[int, SavedTree]]
) -> None:
    database.executemany("DELETE FROM trees WHERE id = ?", [(k,) for k in before.keys() - now.keys()])
    if rows := [(k, *_tree_columns(now[k][1]), now[k][0]) for k in _changed(now, before)]:
        database.executemany(f"REPLACE INTO trees VALUES ({', '.join('?' * len(rows[0]))})", rows)


def _write_parts(
    database: sqlite3.Connection,
    now: Mapping[int, tuple[int, Patch | PathPart]],
    before: Mapping[int, tuple[int, Patch | PathPart]],
) -> None:
    """A patch or a part of a path that has only moved keeps its cells or poses."""
    for table, column in (("patches", "id"), ("paths", "id"), ("placements", "patch")):
        database.executemany(f"DELETE FROM {table} WHERE {column} = ?", [(k,) for k in before.keys() - now.keys()])
    for part_id in _changed(now, before):
        (piece, part), old = now[part_id], before[part_id][1] if part_id in before else None
        if isinstance(part, Patch):
            placement = part.map_from_patch
            if not (isinstance(old, Patch) and old.grids is part.grids):
                database.execute(
                    "REPLACE INTO patches VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (part_id, *_patch_columns(part))
                )
        else:
            placement = part.map_from_part
            if not (isinstance(old, PathPart) and old.poses is part.poses):
                poses = part.poses.astype("<f8").tobytes()
                database.execute("REPLACE INTO paths VALUES (?, ?, ?)", (part_id, part.shift, poses))
        database.execute("REPLACE INTO placements VALUES (?, ?, ?)", (part_id, json.dumps(placement.tolist()), piece))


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
        json.dumps(fate.rays.astype(int).tolist()), json.dumps(fate.former_ids), fate.gone_s, fate.decision,
    )  # fmt: skip


def _tree(tree_id: int, state: str, *columns: Any) -> SavedTree:
    *figures, dbh_sigma_m, curve, felled_at_s, within_s, height_m, extrapolated, pole = columns[:-5]
    confidence, rays, former_ids, gone_s, decision = columns[-5:]
    numbers = np.array([*figures, felled_at_s or 0, within_s or 0, height_m or 0, gone_s or 0], float)
    sections = np.array(json.loads(curve), float).reshape(-1, 3)
    rays = np.array(json.loads(rays) or np.zeros((BANDS, 2)), float).reshape(BANDS, 2)
    sizes = np.array([*numbers[5:7], 1 if dbh_sigma_m is None else dbh_sigma_m, *sections.ravel()], float)
    placed = np.isfinite(numbers).all() and abs(numbers[:3]).max() < _FURTHEST_M and abs(numbers[3:5]).max() < 100
    likely = 0 <= confidence <= 1 and (rays >= 0).all() and decision in DECISIONS
    if not (placed and likely and ((sizes > 0) & (sizes < 100)).all() and 0 < tree_id < _MOST_ID):
        raise ValueError(f"tree {tree_id} has impossible figures")
    stem = Sighting(0, numbers[:3], numbers[3:5], figures[5], figures[6], dbh_sigma_m, sections, confidence)
    stem = replace(stem, dbh_extrapolated=bool(extrapolated))
    fate = Fate(state == "felled", felled_at_s, within_s, None, gone_s, rays, height_m, pole=bool(pole))
    return SavedTree(stem, replace(fate, former_ids=tuple(map(int, json.loads(former_ids))), decision=decision))


def _placement(text: str) -> Floats:
    placement = np.array(json.loads(text), float).reshape(4, 4)
    if not ((abs(placement) < _FURTHEST_M).all() and abs(np.linalg.det(placement[:2, :2]) - 1) < 0.5):
        raise ValueError("a placement is impossible")
    return placement


def _path_part(placement: Floats, shift: int, poses: bytes) -> PathPart:
    rows = np.frombuffer(poses, "<f8").reshape(-1, 8)
    if not (len(rows) and np.isfinite(rows).all() and abs(rows[:, 1:]).max() < _FURTHEST_M):
        raise ValueError("a path has impossible figures")
    return PathPart(int(shift), rows, placement)


def _patch_columns(patch: Patch) -> tuple[Any, ...]:
    grids = patch.grids
    layers = (grids.occupancy, grids.elevation_m.astype("<f4"), grids.slope_deg.astype("<f4"))
    cells = zlib.compress(b"".join(layer.tobytes() for layer in layers), 1)
    return (*grids.origin, grids.cell_m, patch.height_m, *grids.occupancy.shape, cells)


def _patch(
    placement: Floats, x: float, y: float, cell_m: float, height_m: float, rows: int, columns: int, cells: bytes
) -> Patch:
    count, near = rows * columns, (abs(np.array([x, y, height_m], float)) < _FURTHEST_M).all()
    if not (0 < count <= _MOST_PATCH_CELLS and 0.01 < cell_m < 10 and near):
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
