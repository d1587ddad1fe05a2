import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from tree_perception.core.errors import InputError
from tree_perception.mapping.store import read_map, read_trees
from tree_perception.onboard.results import map_result
from tree_perception.settings import Settings
from tree_perception.sim.motion import Gait


@pytest.fixture(scope="module")
def first(trial, pine, tmp_path_factory):
    path = tmp_path_factory.mktemp("maps") / "stand ä?#.sqlite"
    run = trial(f"map.file={path}")
    run.feed(pine[1])
    unclosed = len(read_trees(path))
    result = run.pipeline.result()
    run.pipeline.close()
    return run, result, path, unclosed


@pytest.fixture
def saved(first, tmp_path):
    return shutil.copy(first[2], tmp_path / "copy.sqlite")


def test_the_file_keeps_up_with_the_work_and_ends_whole(first, trial, saved):
    _, result, path, unclosed = first
    assert unclosed > 0.7 * len(result.trees)
    for stored, tree in zip(read_trees(path), result.trees, strict=True):
        assert (stored.id, stored.dbh_m, stored.curve) == (tree.id, tree.dbh_m, tree.curve)
        assert (stored.x, stored.y, stored.z) == pytest.approx((tree.x, tree.y, tree.z), abs=0.002)
    assert np.array_equal(trial(f"map.file={saved}").pipeline.grids().occupancy, result.grids.occupancy)


def test_a_restart_elsewhere_finds_its_place_keeps_the_ids_and_sees_what_has_gone(first, trial, pine, saved):
    before, result = first[:2]
    drive, run = pine[0].again(pine[0].trail[::-100], Gait(1.5)), trial(f"map.file={saved}")
    gone = int(np.linalg.norm(drive.world.sites() - (8, 4), axis=1).argmin())
    drive.motion.felled_at_s[gone] = 0
    updates = run.feed(drive.scans(40))
    assert not updates[0].in_map and "place in the map" in updates[0].reason
    assert all(update.state == "tracking" for update in updates[10:])
    assert run.errors_m(40, before.world_from_map).max() < 0.1
    assert len(run.pipeline.path()) == 40
    run.pipeline.close()
    after = {tree.id: tree for tree in read_trees(saved)}
    for tree in result.trees:  # one that is too far off for a DBH is listed once its place is known to 6 cm
        assert np.hypot(after[tree.id].x - tree.x, after[tree.id].y - tree.y) < (0.1 if tree.dbh_m else 0.2)
    assert len(after) < 1.1 * len(result.trees)
    [felled] = [tree for tree in after.values() if tree.state == "felled"]
    assert (before.world_from_map @ (felled.x, felled.y, felled.z, 1))[:2] == pytest.approx(
        drive.world.sites()[gone], abs=0.2
    )


def test_a_reset_and_a_save_erase_nothing(trial, pine, saved):
    before, run = read_trees(saved), trial(f"map.file={saved}")
    run.pipeline.reset()
    assert {update.in_map for update in run.feed(pine[1][:25])} == {True}
    assert read_trees(saved) == before
    run.pipeline.save_map(saved)
    assert read_trees(saved) == run.pipeline.trees() != before == read_trees(saved, 1)
    assert run.pipeline.result().pieces[1].trees == before


def test_a_map_is_not_saved_over_another_but_over_its_own_earlier_copy(trial, pine, saved, tmp_path):
    before, run = saved.read_bytes(), trial()
    run.feed(pine[1][:12])
    with pytest.raises(InputError, match="holds another map"):
        run.pipeline.save_map(saved)
    for name in ("a.sqlite", "b.sqlite", "a.sqlite"):
        run.pipeline.save_map(tmp_path / name)
    assert saved.read_bytes() == before and read_trees(tmp_path / "a.sqlite") == run.pipeline.trees()


def test_work_that_had_no_file_is_still_in_the_result_after_a_load(trial, pine, saved):
    (run := trial()).feed(pine[1][:12])
    unsaved = run.pipeline.result().trees
    run.pipeline.load_map(saved)
    assert [piece.trees for piece in run.pipeline.result().pieces.values()] == [unsaved]


def test_the_file_keeps_the_path_so_that_a_result_can_be_written_after_a_power_cut(first):
    _, result, path, _ = first
    again = map_result(read_map(path), Settings())
    assert again.trajectory == pytest.approx(result.trajectory, abs=0.002, rel=0) and again.area_m2 == result.area_m2


def test_a_map_that_cannot_be_loaded_changes_nothing(first, trial, saved, tmp_path):
    run, broken = trial(f"map.file={saved}"), shutil.copy(saved, tmp_path / "broken.sqlite")
    with closing(sqlite3.connect(broken, isolation_level=None)) as database:
        database.execute("UPDATE patches SET cells = x'00'")
    for path in (broken, tmp_path / "absent.sqlite"):
        with pytest.raises(InputError, match=path.name):
            run.pipeline.load_map(path)
    assert len(run.pipeline.trees()) == len(first[1].trees)


def test_a_disk_that_fails_stops_no_scan_and_is_caught_up_with(trial, pine, tmp_path):
    path = tmp_path / "disk" / "map.sqlite"
    run = trial(f"map.file={path}", "map.save_every_s=0.2")
    shutil.rmtree(path.parent)
    path.parent.write_text("in the way")
    assert {update.state for update in run.feed(pine[1][:20])} == {"tracking"}
    with pytest.raises(InputError, match="cannot save"):
        run.pipeline.save_map(path)
    with pytest.raises(InputError, match=r"cannot save.*map is kept"):
        run.pipeline.load_map(tmp_path / "other.sqlite")
    assert "cannot save" in run.pipeline.result().warnings[0]
    path.parent.unlink()
    run.pipeline.close()
    assert read_trees(path) == run.pipeline.trees() != []


def test_a_restart_keeps_how_sure_each_tree_is(first, trial, saved):
    confidences = [tree.confidence for tree in first[1].trees]
    restarted = trial(f"map.file={saved}").pipeline
    assert min(confidences) < 0.9 < max(confidences) and [tree.confidence for tree in restarted.trees()] == confidences


def test_a_merged_maps_coordinate_system_outlasts_a_shift(trial, pine, saved):
    with closing(sqlite3.connect(saved)) as database, database:
        database.execute("INSERT INTO properties VALUES (1, 'coordinates', '{\"origin\": [1, 2, 3]}')")
    (run := trial(f"map.file={saved}")).feed(pine[1][:10])
    run.pipeline.close()
    assert run.updates[-1].in_map and read_map(saved).pieces[1].properties["coordinates"] == {"origin": [1, 2, 3]}
