import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
import yaml

import tree_perception
from tree_perception.cli.detect import METHODS
from tree_perception.cli.main import COMMANDS, THREAD_LIMITS, main
from tree_perception.settings.survey import Method


@pytest.fixture(autouse=True)
def restored_thread_limits(monkeypatch):
    for name in THREAD_LIMITS:
        monkeypatch.setenv(name, "1")


def test_help_for_every_command_needs_nothing_heavy():
    script = """if True:
        import contextlib, sys
        from tree_perception.cli.main import COMMANDS, main
        for words in [[], *([name] for name in COMMANDS)]:
            with contextlib.suppress(SystemExit):
                main([*words, "--help"])
        print(sorted({"numpy", "numba", "scipy", "rclpy", "pydantic"} & set(sys.modules)))
    """
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert all(f"usage: tree-perception {name}" in output for name in COMMANDS)
    assert output.splitlines()[-1] == "[]"


def test_the_help_of_detect_names_every_method():
    assert re.split(", | or ", METHODS.replace(" (the default)", "")) == list(get_args(Method))


def test_settings_are_printed_with_the_options_applied(tmp_path, capsys):
    (tmp_path / "site.yaml").write_text("machine.reach_m: 9\ninput.topic: /a")
    assert main(["settings", "--config", str(tmp_path / "site.yaml"), "--set", "machine.reach_m=11"]) == 0
    printed = yaml.safe_load(capsys.readouterr().out)["/**"]["ros__parameters"]
    assert (printed["machine"]["reach_m"], printed["input"]["topic"]) == (11, "/a")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["run", "no\nsuch.bag", "--out", "out"], "no such.bag: no such file"),
        (["run", "a.xyz", "--out", "a.xyz/out"], "a.xyz: is a file"),
        (["run", "a.xyz", "--out", "out", "--config", "gone.yaml"], "gone.yaml: no such settings file"),
        (["run", "a.xyz", "--out", "out", "--set", "input.topik=/a"], "did you mean input.topic?"),
        (["run", "x" * 300, "--out", "out"], "name too long"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing_behind(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.xyz").write_text("1 2 3\n")
    assert main(words) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("tree-perception: ") and cause in line
    assert [file.name for file in tmp_path.iterdir()] == ["a.xyz"]


def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "velodyne_decoder", None)
    monkeypatch.delitem(sys.modules, "tree_perception.sensors.lidar.velodyne", raising=False)
    monkeypatch.delattr("tree_perception.sensors.lidar.velodyne", raising=False)  # if another test has imported it
    (tmp_path / "a.pcap").write_bytes(b"\xd4\xc3\xb2\xa1")
    assert main(["run", str(tmp_path / "a.pcap"), "--out", str(tmp_path / "out")]) == 1
    assert 'pip install ".[velodyne]"' in capsys.readouterr().err


def test_an_unexpected_error_is_not_cut_to_one_line_and_any_traceback_can_be_had(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TREE_PERCEPTION_TRACEBACK", "1")
    assert main(["settings", "--config", str(tmp_path / "gone.yaml")]) == 1
    assert "in read_settings_file" in capsys.readouterr().err
    monkeypatch.setattr("tree_perception.cli.settings.run", lambda args, settings: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        main(["settings"])


def test_after_a_bare_colcon_build_one_line_says_what_to_install(tmp_path):
    """A Python that has nothing but this package, its record of requirements, and two packages of the system."""
    records = {
        "tree_perception": "0.1.0\nRequires-Dist: numpy>=1.26rc5\nRequires-Dist: numba>=0.59"
        "\nRequires-Dist: pydantic>=2.6"
        '\nRequires-Dist: dask[distributed]>=2024.1; extra == "surveys"',
        "numpy": "1.26.4",
        "pydantic": "1.10.14",
    }
    for name, record in records.items():
        (tmp_path / f"{name}-0.dist-info").mkdir()
        (tmp_path / f"{name}-0.dist-info" / "METADATA").write_text(f"Name: {name}\nVersion: {record}\n")
    (tmp_path / "pydantic.py").touch()
    (tmp_path / "tree_perception").symlink_to(Path(tree_perception.__file__).parent)
    command = [sys.executable, "-S", "-E", "-m", "tree_perception.cli.main", "node"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and line.endswith("-m pip install 'numba>=0.59' 'pydantic>=2.6'")
