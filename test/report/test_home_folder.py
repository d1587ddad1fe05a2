import json

import pytest

from tree_perception.cli.view import read_shown
from tree_perception.core.records import Result, Tree
from tree_perception.io.paths import without_home
from tree_perception.report.folder import write_result
from tree_perception.settings.loading import load_settings


def test_no_file_of_a_result_names_the_home_folder_and_its_cloud_is_still_found(tmp_path, monkeypatch):
    (real := tmp_path / "disk" / "anna.lind").mkdir(parents=True)
    (home := tmp_path / "anna.lind").symlink_to(real)
    (cloud := home / "plot.laz").touch()
    monkeypatch.setenv("HOME", str(home))
    about = {"source": f"{cloud}, {cloud}", "source_files": [cloud.resolve()]}
    result = Result("survey", [Tree(1, 0.0, 0.0, 1.3)], summary=about, warnings=[f"Passed over {home}/old.laz."])
    write_result(result, home / "out", settings=load_settings(overrides={"map.file": f"{home}/map.sqlite"}))
    assert [file.name for file in (home / "out").iterdir() if b"anna.lind" in file.read_bytes()] == []
    assert json.loads((home / "out" / "summary.json").read_text())["settings"]["map"]["file"] == "~/map.sqlite"
    assert read_shown(home / "out")[1] == [cloud]


@pytest.mark.parametrize(("home", "path"), [("/", "/data/a.laz"), ("/data", "/data2/a.laz"), ("/data", "/mnt/data/a")])
def test_other_folders_keep_their_names(monkeypatch, home, path):
    monkeypatch.setenv("HOME", home)
    assert without_home(path) == path
