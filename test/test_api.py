"""The public API is what docs/api.md says, and its examples run."""

import re
from pathlib import Path

import numpy as np
import pytest

import tree_perception as tp
from tree_perception.sim.plots import write_las
from tree_perception.sim.survey import ORIGIN, SimulatedSurvey
from tree_perception.sim.world import Stand

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "api.md").read_text()
DRIVE, SURVEYS = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


def test_every_public_name_is_documented_and_exists():
    assert all(re.search(rf"\b{name}\b", PAGE) and getattr(tp, name).__name__ == name for name in tp.__all__)
    assert not hasattr(tp, "anything_else")


@pytest.mark.slow
def test_the_drive_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my_bag").symlink_to(ROOT / "rosbags" / "sample" / "bag")
    exec(DRIVE, names := {})
    assert len(names["trees"]) == len(Path("results/drive/trees.csv").read_text().splitlines()) - 1 > 10
    assert names["map_from_sensor"][0, 3] > 2


@pytest.mark.slow
def test_the_survey_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey = SimulatedSurvey(Stand(), 8, 4, margin_m=2)
    cut = min(
        (k for k, tree in enumerate(survey.world.trees) if tree.dbh_m > 0.2),
        key=lambda k: abs(survey.world.sites()[k]).max(),
    )
    for name, survey.felled in (("before.laz", set()), ("after.laz", {cut})):
        survey.rng = np.random.default_rng(0)  # the same station
        write_las(survey.tripod([(0, 0)], reach_m=10, step_deg=0.25), Path(name))
    exec(SURVEYS, names := {})
    assert len(names["diameters"]) > 5
    (removed,) = names["removed"]
    assert (removed.x, removed.y) == pytest.approx(survey.world.sites()[cut] + ORIGIN[:2], abs=0.3)
