from pathlib import Path

import pytest
import yaml

from tree_perception.settings.listing import list_settings
from tree_perception.settings.loading import load_settings
from tree_perception.settings.presets import PRESETS
from tree_perception.settings.reference import REGENERATE, reference_files, settings_yaml

PROJECT = Path(__file__).parents[2]


def test_the_generated_files_are_current():
    stale = [path.name for path, text in reference_files(PROJECT).items() if path.read_text("utf-8") != text]
    assert not stale, f"run `{REGENERATE}`"


@pytest.mark.parametrize("name", PRESETS)
def test_printed_settings_load_as_what_was_printed(tmp_path, name):
    loaded = load_settings(name, overrides=["map.file=# it's: [odd]", "machine.reach_m=11"])
    (tmp_path / "printed.yaml").write_text(text := settings_yaml(loaded), "utf-8")
    assert load_settings(config=tmp_path / "printed.yaml") == loaded
    assert repr(yaml.safe_load(text)["/**"]["ros__parameters"]["machine"]["reach_m"]) == "11.0"


def test_the_listing_describes_every_setting():
    infos = {info.key: info for info in list_settings()}
    assert [key for key, info in infos.items() if not info.description] == []
    assert {info.type for info in infos.values()} <= {bool, int, float, str, tuple}
    reach = infos["machine.reach_m"]
    assert (reach.type, reach.unit, reach.low, reach.high) == (float, "m", 1, 30)
    assert infos["input.stamp_at"].choices == ("auto", "start", "middle", "end")
