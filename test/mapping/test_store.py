import sqlite3
import struct
import zlib
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np
import pytest

from tree_perception.core.errors import InputError
from tree_perception.mapping.mosaic import mosaic
from tree_perception.mapping.path import PathPart
from tree_perception.mapping.piece import Piece, SavedMap, SavedTree
from tree_perception.mapping.store import read_map, read_trees, write_map
from tree_perception.mapping.tree import Fate
from tree_perception.onboard.pipeline import DrivePipeline

# Maps of this format are in use: this text must never change, and must open in every release.
FORMAT_1 = f"""
PRAGMA application_id = 1953654117; PRAGMA user_version = 1;
CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL);
CREATE TABLE trees (id INTEGER PRIMARY KEY, state TEXT NOT NULL, x REAL NOT NULL, y REAL NOT NULL, z REAL NOT NULL,
  lean_x REAL NOT NULL, lean_y REAL NOT NULL, radius_m REAL NOT NULL, sigma_m REAL NOT NULL, dbh_sigma_m REAL,
  curve TEXT NOT NULL);
CREATE TABLE patches (id INTEGER PRIMARY KEY, x REAL NOT NULL, y REAL NOT NULL, cell_m REAL NOT NULL,
  height_m REAL NOT NULL, rows INTEGER NOT NULL, columns INTEGER NOT NULL, cells BLOB NOT NULL);
CREATE TABLE placements (patch INTEGER PRIMARY KEY, map_from_patch TEXT NOT NULL);
INSERT INTO counters VALUES ('next_tree_id', 9);
INSERT INTO trees VALUES (3, 'felled', 1, 2, 3, 0, 0.1, 0.15, 0.004, 0.006, '[[1.25, 0.3, 0.01], [1.75, 0.29, 0.01]]');
INSERT INTO trees VALUES (7, 'standing', 4, 5, 6, 0, 0, 0.1, 0.02, NULL, '[]');
INSERT INTO patches VALUES (1, 1, 0, 0.25, 0, 1, 3,
  x'{zlib.compress(struct.pack("<3b6f", 0, 100, 50, 1, 2, 3, 10, 20, 30)).hex()}');
INSERT INTO placements VALUES (1, '[[0, -1, 0, 10], [1, 0, 0, 0], [0, 0, 1, 5], [0, 0, 0, 1]]');
"""


def database(path, script):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.executescript(script)
    return path


@pytest.fixture
def path(tmp_path):
    return database(tmp_path / "map.sqlite", FORMAT_1)


def test_format_1_opens_whole(path):
    (felled, standing), contents = read_trees(path), read_map(path)
    assert (felled.id, felled.state, felled.x, felled.dbh_m, len(felled.curve)) == (3, "felled", 1, 0.3, 2)
    assert (felled.lean_deg, felled.lean_azimuth_deg) == pytest.approx((5.71, 90), abs=0.01)
    assert (standing.id, standing.dbh_m, standing.volume_m3, contents.counters.next_tree_id) == (7, None, None, 9)
    grids = mosaic(list(contents.pieces[1].patches.values()), np.zeros((0, 3)))
    assert grids.origin == (9.75, 1)
    assert grids.occupancy.tolist() == [[0], [100], [-1]]
    assert grids.elevation_m.tolist() == [[6], [7], [8]]


def test_what_is_read_is_written_back_alike_and_changes_touch_only_their_rows(path, tmp_path):
    write_map(copy := tmp_path / "copy.sqlite", saved := read_map(path))
    assert read_trees(copy) == read_trees(path)
    database(copy, "UPDATE trees SET x = 40 WHERE id = 7")
    piece = saved.pieces[1]
    write_map(copy, replace(saved, pieces={1: replace(piece, trees={7: piece.trees[7]})}), saved)
    assert [(tree.id, tree.x) for tree in read_trees(copy)] == [(7, 40)] and len(read_map(copy).pieces[1].patches) == 1


def test_format_1_is_migrated_by_the_first_change_and_loses_nothing(path):
    before, saved = read_trees(path), read_map(path)
    stem = replace(saved.pieces[1].trees[7].stem, dbh_sigma_m=0.01, dbh_extrapolated=True, confidence=0.93)
    fate = Fate(True, 1_750_000_000.25, rays=np.arange(20.0).reshape(10, 2), height_m=18.5, former_ids=(10, 12))
    part = PathPart(2, np.array([[1_750_000_000.125, 1, 2, 3, 0, 0, 0, 1]]), np.eye(4))
    added = Piece(2, {9: SavedTree(stem, fate)}, path={5: part}, properties={"level": True})
    write_map(path, replace(saved, pieces={**saved.pieces, 2: added}, properties={"beam": [0.5]}), saved)
    again, [new] = read_map(path), read_trees(path, 2)
    assert read_trees(path) == before and len(again.pieces[1].patches) == 1
    assert (again.properties, again.pieces[2].properties) == ({"beam": [0.5]}, {"level": True})
    assert (new.height_m, new.dbh_extrapolated, new.felled_at_s) == (18.5, True, 1_750_000_000.25)
    assert (new.confidence, new.former_ids) == (0.93, "10 12")
    assert np.array_equal(again.pieces[2].trees[9].fate.rays, fate.rays)
    assert np.array_equal(again.pieces[2].path[5].in_map(), part.poses)


def test_a_tree_of_an_earlier_format_is_sure_only_if_it_was_measured(path):
    before = path.read_bytes()
    assert [tree.confidence for tree in read_trees(path)] == [0.9, 0.5] and path.read_bytes() == before


@pytest.mark.parametrize(
    ("script", "cause"),
    [("PRAGMA user_version = 4", "format 4"), ("PRAGMA application_id = 0", "not a tree_perception")],
)
def test_a_newer_map_or_another_database_is_neither_read_nor_written_over(path, script, cause):
    before = database(path, script).read_bytes()
    with pytest.raises(InputError, match=cause):
        read_map(path)
    with pytest.raises(InputError, match=cause):
        write_map(path, SavedMap())
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "script",
    [
        "UPDATE patches SET rows = 100000, columns = 100000",
        "UPDATE patches SET rows = 2",
        "UPDATE placements SET map_from_patch = '[1]'",
        "UPDATE trees SET x = 'north'",
        "UPDATE trees SET dbh_sigma_m = 'small'",
        "UPDATE trees SET id = 1e15 WHERE id = 3",
        "DELETE FROM counters",
        "DROP TABLE trees",
    ],
)
def test_damage_is_named(path, script):
    with pytest.raises(InputError, match=r"map\.sqlite"):
        read_map(database(path, script))


def test_any_corruption_gives_a_map_or_a_clear_error(path):
    whole, random, refused = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(0), 0
    for _ in range(150):
        data = whole.copy()
        data[random.choice(np.flatnonzero(whole), 3)] = random.integers(256, size=3)
        path.write_bytes(data.tobytes())
        try:
            read_map(path), read_trees(path)
        except InputError:
            refused += 1
    assert refused > 30


def test_an_empty_file_is_an_empty_map(tmp_path):
    (path := tmp_path / "empty.sqlite").touch()
    assert read_trees(path) == []


def load_and_use(path):
    with closing(DrivePipeline()) as pipeline:
        pipeline.load_map(path)
        assert len(pipeline.result().trees) == len(read_trees(path))


def test_damaged_maps_are_read_or_refused(path, tmp_path, fuzz):
    write_map(newest := tmp_path / "newest.sqlite", read_map(path))
    fuzz(database(newest, "PRAGMA page_size = 512; VACUUM"), load_and_use)


def test_maps_with_impossible_values_are_read_or_refused(path, tmp_path, fuzz):
    values = ["-1", "0", "1e300", "9e999", "3e7", "9223372036854775807", "'x'", "x'00'", "'[[1]]'", "'{}'", "'[1e999]'"]
    values += ["'[[1, 0, 0, 1e9], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]'", "'[[1.3, 0.3, 0.01], [1.3, 0.3, 0.01]]'"]
    write_map(newest := tmp_path / "newest.sqlite", read_map(path))
    with closing(sqlite3.connect(newest)) as connection:
        query = "SELECT t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c WHERE t.type = 'table'"
        columns = connection.execute(query).fetchall()

    def with_a_value_changed(original, rng):
        (table, column), value = columns[rng.integers(len(columns))], rng.choice(values)
        newest.write_bytes(original)
        with suppress(sqlite3.IntegrityError):
            database(newest, f"PRAGMA synchronous = OFF; UPDATE {table} SET {column} = {value} WHERE rowid < 4")
        return newest.read_bytes()

    fuzz(newest, load_and_use, with_a_value_changed)
