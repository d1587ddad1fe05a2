import csv
import json

import numpy as np
import pytest

from tree_perception.cli.main import main
from tree_perception.sim.production import RecordedStem, write_production

START_S = 1.75e9


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture
def shift(tmp_path):
    """Twenty stems, which the lidar makes 12 mm too thick. It missed stem 104, and the machine did not record 109."""
    rng = np.random.default_rng(0)
    dbh_m, times_s = rng.uniform(0.1, 0.3, 20).round(3), START_S + np.cumsum(rng.uniform(30, 60, 20))
    stems = [RecordedStem(100 + k, dbh_m[k], "Spruce", times_s[k] + 3600) for k in range(20) if k != 9]
    write_production(stems, tmp_path / "shift.hpr")
    (drive := tmp_path / "drive").mkdir()
    trees = [f"{50 - k},{k},3,{dbh_m[k] + 0.012},felled,{times_s[k]},0.5" for k in range(20) if k != 4]
    header = "id,x,y,dbh_m,state,felled_at_s,felled_within_s"
    (drive / "trees.csv").write_text("\n".join([header, *trees, "99,0,9,0.2,standing,,"]))
    (drive / "trajectory.tum").write_text(f"{START_S} 0 0 0 0 0 0 1\n{times_s[-1]} 20 0 0 0 0 0 1\n")
    (drive / "summary.json").write_text('{"settings": {"map": {"dbh_bias_m": 0.003}}}')
    return ["tally", str(tmp_path / "shift.hpr"), "--out", str(tmp_path / "out"), "--drive", str(drive)]


def test_stems_get_their_trees_and_the_bias_is_offered_as_a_setting(shift, tmp_path, capsys):
    assert main(shift) == 0
    stems, felled = rows(tmp_path / "out/stems.csv"), rows(tmp_path / "out/felled.csv")
    expected = {str(100 + k): "" if k == 4 else str(50 - k) for k in range(20) if k != 9}
    assert {row["stem_key"]: row["tree_id"] for row in stems} == expected
    assert [row["stem_key"] for row in stems if row["pairing"] == "missed"] == ["104"]
    assert [(row["tree_id"], row["pairing"]) for row in felled if row["species"] != "Spruce"] == [("41", "missed")]
    figures = json.loads((tmp_path / "out/tally.json").read_text())
    assert figures["dbh"]["bias_m"] == pytest.approx(0.012) and figures["pairing"]["clock_offset_s"] == pytest.approx(
        3600
    )
    assert "--set map.dbh_bias_m=0.0150" in capsys.readouterr().out


def test_a_file_without_times_gives_the_bias_but_no_error_that_its_pairing_would_flatter(shift, tmp_path, capsys):
    dbh_m = np.random.default_rng(0).uniform(0.1, 0.3, 20).round(3)
    write_production([RecordedStem(100 + k, dbh_m[k]) for k in range(20) if k != 9], tmp_path / "shift.hpr")
    assert main(shift) == 0 and "no RMS error without times" in capsys.readouterr().out
    dbh = json.loads((tmp_path / "out/tally.json").read_text())["dbh"]
    assert dbh["bias_m"] == pytest.approx(0.012) and dbh["rmse_m"] is dbh["bias_sigma_m"] is None


def test_without_a_drive_only_the_stems_are_listed(shift, tmp_path, capsys):
    assert main(shift) == main(shift[:-2]) == 0
    assert sorted(file.name for file in (tmp_path / "out").iterdir()) == ["stems.csv", "tally.json"]
    stems = rows(tmp_path / "out/stems.csv")
    assert list(stems[0])[:4] == ["stem_key", "dbh_m", "species", "time"] and stems[0]["time"].endswith("+02:00")
    assert (
        f"19 stems, mean DBH {np.mean([1000 * float(row['dbh_m']) for row in stems]):.1f} mm" in capsys.readouterr().out
    )


@pytest.mark.parametrize(
    ("trees", "warning"),
    [("id,x,y,state\n1,0,0,felled\n", "have no time"), ("id,x,y,state\n", "no felled tree")],
)
def test_a_drive_that_cannot_be_paired_says_why(shift, tmp_path, capsys, trees, warning):
    (tmp_path / "drive/trees.csv").write_text(trees)
    assert main(shift) == 0 and warning in capsys.readouterr().err
    assert not any(row["tree_id"] for row in rows(tmp_path / "out/stems.csv"))


def test_a_folder_that_is_no_drive_is_refused(shift, tmp_path, capsys):
    assert main([*shift[:-1], str(tmp_path)]) == 1 and "not a drive's result" in capsys.readouterr().err


def test_a_species_does_not_become_a_formula(shift, tmp_path):
    (tmp_path / "shift.hpr").write_text((tmp_path / "shift.hpr").read_text().replace("Spruce", "=1+1"))
    assert main(shift) == 0
    for table in ("stems.csv", "felled.csv"):
        assert {row["species"] for row in rows(tmp_path / "out" / table)} - {""} == {"'=1+1"}
