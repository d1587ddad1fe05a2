"""Replacing a result: subfolders, edits, and real kills."""

import json
import os
import signal
import subprocess
import sys
from itertools import count

import pytest

from tree_perception.io.atomic import names_under
from tree_perception.io.earlier import InTheWayError, earlier_result, result_files

OLD = dict.fromkeys(["trees.csv", "map.yaml", "pieces/1/trees.csv", "pieces/2/trees.csv"], "old")
NEW = dict.fromkeys(["trees.csv", "zone.txt", "pieces/2/trees.csv", "pieces/3/trees.csv"], "new")

# Replaces the result in a folder, or only recovers it, and is killed just before its nth change to the disk.
KILLED_WRITER = """
import json, os, signal, sys
from pathlib import Path
import filelock
from tree_perception.io.earlier import earlier_result

def die_in_time(event, _):
    global left
    if event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.link") and (left := left - 1) < 0:
        os.kill(os.getpid(), signal.SIGKILL)

for line in sys.stdin:
    folder, files, left = json.loads(line)
    if not os.fork():
        sys.addaudithook(die_in_time)
        earlier = earlier_result(Path(folder))
        if files:
            with earlier.replaced({"said": "new"}) as staging:
                for name, text in files.items():
                    os.makedirs((staging / name).parent, exist_ok=True)
                    (staging / name).write_text(text)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


@pytest.fixture(scope="module")
def is_killed():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", KILLED_WRITER], **pipes) as writer:

        def attempt(folder, files, moment):
            print(json.dumps([str(folder), files, moment]), file=writer.stdin, flush=True)
            status = int(writer.stdout.readline())
            assert status in (0, -signal.SIGKILL)
            return status != 0

        yield attempt


def write(folder, files, **summary):
    with earlier_result(folder).replaced(summary) as staging:
        for name, text in files.items():
            (staging / name).parent.mkdir(parents=True, exist_ok=True)
            (staging / name).write_text(text)


def visible(folder):
    names = [name for name in names_under(folder) if not name.startswith((".", "summary.json"))]
    return {name: (folder / name).read_text() for name in names}


def test_files_in_subfolders_are_listed_replaced_and_removed_with_their_empty_folders(tmp_path):
    write(tmp_path, OLD)
    write(tmp_path, NEW)
    assert visible(tmp_path) == NEW and not (tmp_path / "pieces/1").exists()
    assert json.loads((tmp_path / "summary.json").read_text())["files"] == sorted([*NEW, "summary.json"])
    write(tmp_path, {"trees.csv": "alone"})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["summary.json", "trees.csv"]


def test_a_users_files_in_a_subfolder_stay(tmp_path):
    write(tmp_path, OLD)
    for name in ("pieces/1/notes.txt", "pieces/2/trees.csv"):
        (tmp_path / name).write_text("mine")
    with pytest.raises(InTheWayError, match=r"2/trees\.csv: was changed"):
        write(tmp_path, NEW)
    write(tmp_path, {})
    assert visible(tmp_path) == {"pieces/1/notes.txt": "mine", "pieces/2/trees.csv": "mine"}


def test_a_file_where_a_subfolder_belongs_is_in_the_way(tmp_path):
    (tmp_path / "pieces").write_text("mine")
    with pytest.raises(InTheWayError, match="pieces: is a file"):
        write(tmp_path, NEW)
    assert names_under(tmp_path) == ["pieces"]


def test_another_runs_subfolders_are_kept(tmp_path):
    write(tmp_path, OLD, run_id="first")
    write(tmp_path, NEW, run_id="second")
    (kept,) = (tmp_path / "earlier").iterdir()
    assert visible(kept) == OLD and earlier_result(kept).run_id == "first"


def test_a_listed_file_outside_the_folder_is_not_the_results(tmp_path):
    (out := tmp_path / "out").mkdir()
    (mine := tmp_path / "mine.csv").write_text("mine")
    (out / "up").symlink_to(tmp_path)
    (out / "summary.json").write_text(json.dumps({"crc32": {}, "files": ["../mine.csv", str(mine), "up/mine.csv"]}))
    write(out, NEW)
    assert mine.read_text() == "mine"


def test_an_edited_summary_is_not_overwritten(tmp_path):
    write(tmp_path, OLD, trees=3)
    summary = tmp_path / "summary.json"
    summary.write_text(edited := summary.read_text().replace('"trees": 3', '"trees": 4'))
    with pytest.raises(InTheWayError, match=r"summary\.json: was changed"):
        write(tmp_path, NEW)
    assert summary.read_text() == edited and visible(tmp_path) == OLD


def test_a_summary_with_other_line_ends_is_not_edited(tmp_path):
    write(tmp_path, OLD, figures={1: 0.1, "name": "h\u00e4ll", "none": None})
    summary = tmp_path / "summary.json"
    summary.write_bytes(summary.read_bytes().replace(b"\n", b"\r\n"))
    write(tmp_path, NEW)
    assert visible(tmp_path) == NEW


def test_an_earlier_releases_summary_is_edited_if_it_is_newer_than_its_files(tmp_path):
    (tmp_path / "trees.csv").write_text("old")
    (tmp_path / "summary.json").write_text('{"format_version": 1, "kind": "drive", "files": ["trees.csv"]}')
    os.utime(tmp_path / "trees.csv", (0, (tmp_path / "summary.json").stat().st_mtime - 60))
    with pytest.raises(InTheWayError, match=r"summary\.json: was changed"):
        write(tmp_path, NEW)


def test_a_kill_at_any_moment_mixes_nothing_and_the_next_run_finds_a_whole_result(tmp_path, is_killed):
    survivors = []
    for moment in count():
        write(folder := tmp_path / str(moment), OLD, said="old")
        if not is_killed(folder, NEW, moment):
            break
        left = visible(folder)
        assert left.items() <= OLD.items() or left.items() <= NEW.items()
        assert left in (OLD, NEW) or not (folder / "summary.json").exists()
        is_killed(folder, {}, moment % 5)  # and again while it recovers
        earlier_result(folder).require_free([*OLD, *NEW, "summary.json"])
        survivors.append(json.loads((folder / "summary.json").read_text())["said"])
        assert visible(folder) == {"old": OLD, "new": NEW}[survivors[-1]]
        write(folder, {"trees.csv": "next"})
        assert names_under(folder) == ["summary.json", "trees.csv"] and not (folder / "pieces").exists()
    assert survivors == sorted(survivors, reverse=True) and min(map(survivors.count, ("old", "new"))) > 5


def test_recovery_spares_what_a_user_wrote_after_the_kill_and_reading_recovers_nothing(tmp_path, is_killed):
    for moment in count():
        write(folder := tmp_path / str(moment), OLD)
        assert is_killed(folder, NEW, moment)
        if not (folder / "trees.csv").exists():
            break
    assert result_files(folder) == [] and not (folder / "trees.csv").exists()
    (folder / "trees.csv").write_text("mine")
    with pytest.raises(InTheWayError, match=r"trees\.csv: was changed"):
        write(folder, NEW)
    assert visible(folder) == OLD | {"trees.csv": "mine"}


def test_a_writer_that_is_alive_is_left_alone(tmp_path, is_killed):
    with earlier_result(tmp_path).replaced({}) as staging:
        (staging / "trees.csv").write_text("slow")
        assert not is_killed(tmp_path, {}, 1000)
    assert visible(tmp_path) == {"trees.csv": "slow"}
