import json

import pytest

from tree_perception.cli import simulate
from tree_perception.cli.main import main
from tree_perception.sensors.recordings import open_recording
from tree_perception.sim.drive import DRIVES
from tree_perception.sim.lidar import LIDARS
from tree_perception.sim.plots import PLOTS, street


def test_help_lists_every_scene():
    assert (tuple(DRIVES), tuple(PLOTS), tuple(LIDARS)) == (simulate.DRIVES, simulate.PLOTS, simulate.LIDARS)


def test_a_simulated_drive_can_be_read_and_evaluated(tmp_path, capsys):
    assert main(["simulate", "sample", "--out", str(tmp_path), "--scans", "3", "--variant", "upside-down"]) == 0
    scans = list(open_recording(tmp_path / "bag"))
    assert len(scans) == 3 and scans[0].points[:, 2].mean() > 0  # the ground is overhead
    capsys.readouterr()
    assert main(["evaluate", str(tmp_path / "truth"), str(tmp_path / "truth")]) == 0
    assert json.loads(capsys.readouterr().out)["ate_m"] == 0


@pytest.mark.parametrize(
    ("words", "cause"),
    [(["pine"], "is there already"), (["als", "--scans", "3"], "are for drives"), (["pine", "--seed", "-1"], "--seed")],
)
def test_a_refused_simulation_touches_nothing(words, cause, tmp_path, capsys):
    (tmp_path / "notes.txt").touch()
    assert main(["simulate", *words, "--out", str(tmp_path)]) == 1
    assert cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_a_short_street_has_trees_on_both_sides():
    survey = street(seed=1, half_m=25)
    survey.mobile(step_m=0.2, step_deg=1)
    truth = survey.truth(least_returns=10)
    assert {round(survey.world.trees[i].base[1] / 6) for i in truth.wanted} == {-1, 1}
