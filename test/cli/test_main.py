import subprocess
import sys

import pytest
import yaml

from tree_perception.cli.main import COMMANDS, THREAD_LIMITS, main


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
    (tmp_path / "a.pcap").write_bytes(b"\xd4\xc3\xb2\xa1")
    assert main(["run", str(tmp_path / "a.pcap"), "--out", str(tmp_path / "out")]) == 1
    assert 'pip install ".[velodyne]"' in capsys.readouterr().err
