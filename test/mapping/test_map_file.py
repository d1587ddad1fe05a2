"""The map's file has one writer, and outlives a kill at any moment."""

import multiprocessing
import os
import signal
import time

import numpy as np
import pytest

from tree_perception.core.errors import InputError
from tree_perception.core.records import FREE, Grids
from tree_perception.mapping.map_file import MapFile
from tree_perception.mapping.mosaic import Patch
from tree_perception.mapping.path import PathPart
from tree_perception.mapping.piece import Counters, Piece, SavedMap, SavedTree
from tree_perception.mapping.store import read_map
from tree_perception.mapping.tree import Fate
from tree_perception.stems.records import Sighting

FORK = multiprocessing.get_context("fork")


def map_number(number):
    """Every record of it shows its number, and it has other ids and pieces than the one before."""
    stem = Sighting(0, np.array([number, 0.0, 0.0]), np.zeros(2), 0.1, 0.01)
    level = np.random.default_rng(number).random((60, 60), np.float32)
    patch = Patch(Grids((number, 0), 0.25, np.full((60, 60), FREE, np.int8), level, level), np.eye(4), 0.0)
    trees = {k: SavedTree(stem, Fate()) for k in range(1 + number % 7, 101 + number % 7)}
    path = {3 + number % 2: PathPart(1, np.full((50, 8), float(number)), np.eye(4))}
    piece = Piece(1 + number % 3, trees, {1 + number % 2: patch}, path, {"number": number})
    return SavedMap({piece.number: piece}, Counters(1000, 4, 5, number))


def save_for_ever(path, started):
    file = MapFile(path)
    for number in range(file.saved.counters.next_shift + 1, 10**6):
        file.write(map_number(number))
        started.set()


@pytest.mark.slow
def test_a_kill_at_any_moment_of_saving_leaves_a_whole_map_and_no_lock(tmp_path):
    path, random, cut_off = tmp_path / "map.sqlite", np.random.default_rng(0), 0
    for _ in range(100):
        (writer := FORK.Process(target=save_for_ever, args=(path, started := FORK.Event()))).start()
        assert started.wait(60)
        time.sleep(random.uniform(0, 0.02))
        os.kill(writer.pid, signal.SIGKILL)
        writer.join()
        cut_off += path.with_name("map.sqlite-journal").exists()
        saved = read_map(path)
        [piece], number = saved.pieces.values(), saved.counters.next_shift
        [patch], [part] = piece.patches.values(), piece.path.values()
        assert len(piece.trees) == 100 and {stem.centre[0] for stem, _ in piece.trees.values()} == {number}
        assert patch.grids.origin[0] == part.poses[0, 0] == piece.properties["number"] == number
    assert cut_off > 10


def test_a_second_writer_is_refused_by_any_name_until_the_first_has_gone(tmp_path):
    (
        writer := FORK.Process(target=save_for_ever, args=(path := tmp_path / "map.sqlite", started := FORK.Event()))
    ).start()
    try:
        assert started.wait(60)
        (link := tmp_path / "link.sqlite").symlink_to(path)
        for name in (path, link):
            with pytest.raises(InputError, match="another process is writing"):
                MapFile(name)
    finally:
        writer.kill()
        writer.join()
    assert MapFile(path).saved.pieces


def test_a_file_that_was_removed_is_written_whole_and_one_that_was_replaced_is_spared(tmp_path):
    file, other = MapFile(tmp_path / "map.sqlite"), MapFile(tmp_path / "other.sqlite")
    file.write(ours := map_number(1))
    file.path.unlink()
    file.write(ours)
    assert not file.error and len(read_map(file.path).pieces[2].trees) == 100
    other.write(map_number(5))
    other.release()
    other.path.replace(file.path)
    for _ in range(2):
        file.write(ours)
        assert "another map" in file.error and read_map(file.path).counters.next_shift == 5
