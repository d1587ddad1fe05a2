"""Programs written against a release keep working, and what it saved opens whole."""

import csv
import inspect
import json
import pkgutil
import re
import runpy
import shutil
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import yaml
from scipy.spatial import cKDTree

import tree_perception as tp
from tree_perception.cli.main import main
from tree_perception.cli.view import read_shown
from tree_perception.core.geometry import poses
from tree_perception.settings.listing import flat_values
from tree_perception.sim.plots import write_las
from tree_perception.sim.survey import SimulatedSurvey
from tree_perception.sim.variants import VARIANTS
from tree_perception.sim.world import Stand

ROOT, RELEASED = Path(__file__).parents[1], Path(__file__).parent / "released"
BAG = ROOT / "rosbags" / "sample" / "bag"
INTERFACE = yaml.safe_load((RELEASED / "interface.yaml").read_text())
BY_STEP = ("steps", "cpu_ms_per_scan")  # their keys name the steps of the day's method


@pytest.fixture(params=["map", "map_2"], ids=["format 1", "format 2"])
def saved_map(request, tmp_path):
    return Path(shutil.copy(RELEASED / f"{request.param}.sqlite", tmp_path))


def saved_trees(path):
    """As the release that wrote this map read them back."""
    return [json.loads(line) for line in (RELEASED / f"{path.stem}_trees.jsonl").read_text().splitlines()]


def missing_from(folder, kind):
    """The files, columns and summary keys of the first release that a result folder lacks."""
    promised, summary = INTERFACE["results"][kind], json.loads((folder / "summary.json").read_text())
    columns = (folder / "trees.csv").read_text().partition("\n")[0].split(",")

    def has(key):
        value, path = summary, key.split(".")
        for name in path[:1] if path[0] in BY_STEP else path:
            if not isinstance(value, dict) or name not in value:
                return False
            value = value[name]
        return True

    return [
        *(name for name in promised["files"] if not (folder / name).is_file()),
        *(name for place, name in enumerate(promised["columns"]) if columns[place : place + 1] != [name]),
        *(key for key in promised["summary"] if not has(key)),
    ]


@pytest.mark.parametrize("name", INTERFACE["calls"])
def test_a_call_takes_its_arguments_by_place_and_by_name_and_needs_no_more(name):
    owner, _, method = name.partition(".")
    signature = inspect.signature(getattr(tp.DrivePipeline(), method) if method else getattr(tp, owner))
    every = [argument.rstrip("=") for argument in INTERFACE["calls"][name]]
    required = [argument for argument in INTERFACE["calls"][name] if not argument.endswith("=")]
    for names in (every, required):
        by_name = dict(zip(names, names, strict=True))
        assert signature.bind(*names).arguments == signature.bind(**by_name).arguments == by_name


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_a_command_has_its_flags(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    words = {word.strip("[](),") for word in capsys.readouterr().out.split()}
    assert words >= {*INTERFACE["flags"][command], *(INTERFACE["scenes"] if command == "simulate" else ())}


def test_the_simulators_variants_and_the_shipped_files_are_there():
    assert set(VARIANTS) >= set(INTERFACE["variants"])
    files = [f"launch/{name}.launch.py" for name in ("onboard", "replay", "survey", "rviz")]
    files += [f"config/{name}" for name in ("fastdds_large_clouds.xml", "nav2_costmaps.yaml", "tree_perception.rviz")]
    assert [name for name in files if not (ROOT / name).is_file()] == []


def test_every_name_is_exported():
    names = {name.partition(".")[0] for name in INTERFACE["calls"]} | {"InputError", "Settings"}
    assert names <= set(tp.__all__) and all(callable(getattr(tp, name)) for name in names)


def test_the_extras_and_the_executables_are_there(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "setuptools", setuptools := Mock())
    runpy.run_path(str(ROOT / "setup.py"))
    package = setuptools.setup.call_args.kwargs
    assert package["extras_require"].keys() >= {"velodyne", "surveys", "view", "sim", "ros", "all", "dev"}
    scripts = dict(line.split(" = ") for line in package["entry_points"]["console_scripts"])
    commands = {"tree-perception": "", "perception_node": "node", "survey_node": "survey-node", "replay_node": "replay"}
    for name, command in commands.items():
        monkeypatch.setattr(sys, "argv", [name, "--help"])
        with pytest.raises(SystemExit, match="0"):
            pkgutil.resolve_name(scripts[name])()
        assert capsys.readouterr().out.startswith(f"usage: tree-perception {command}")


@pytest.mark.parametrize(
    ("file", "arguments"),
    [
        ("tree_perception/ros/launching.py", "cloud_topic namespace use_sim_time preset config output rviz"),
        ("launch/onboard.launch.py", "map_file base_frame"),
        ("launch/replay.launch.py", "bag bag_topic rate loop tf"),
        ("launch/survey.launch.py", "method"),
    ],
)
def test_the_launch_files_declare_their_arguments(file, arguments):
    """By their text, since the wheels have no `launch` to run them."""
    declared = re.findall(r'argument\("(\w+)"|"(\w+)": \("', (ROOT / file).read_text())
    assert set(map("".join, declared)) >= set(arguments.split())


@pytest.mark.parametrize("preset", INTERFACE["presets"])
def test_a_preset_means_what_it_did(preset):
    for settings in (tp.load_settings(preset), tp.load_settings(config=ROOT / "config" / f"{preset}.yaml")):
        assert flat_values(settings).items() >= INTERFACE["presets"][preset].items()


def test_every_setting_takes_its_choices_and_both_ends_of_its_range():
    allowed = [(key, value) for key, setting in INTERFACE["settings"].items() for value in setting.get("allowed", ())]
    assert len(allowed) > 150
    assert [(key, flat_values(tp.load_settings(overrides={key: value}))[key]) for key, value in allowed] == allowed


def test_a_settings_file_opens_whole():
    values = json.loads(json.dumps(flat_values(tp.load_settings(config=RELEASED / "settings.yaml"))))
    saved = {key: setting["saved"] for key, setting in INTERFACE["settings"].items()}
    assert {key: values[key] for key in saved} == saved


def test_a_settings_file_of_the_second_release_opens_whole():
    stored = yaml.safe_load((RELEASED / "settings_2.yaml").read_text())["/**"]["ros__parameters"]
    loaded = json.loads(tp.load_settings(config=RELEASED / "settings_2.yaml").model_dump_json())
    assert stored["thinning"]["target_per_ha"] == 900
    assert all(loaded[group].items() >= stored[group].items() for group in stored)


def test_the_settings_in_a_summary_load_again(tmp_path):
    recorded = json.loads((RELEASED / "drive" / "summary.json").read_text())["settings"]
    (tmp_path / "settings.yaml").write_text(json.dumps(recorded))
    loaded = json.loads(tp.load_settings(config=tmp_path / "settings.yaml").model_dump_json())
    assert len(recorded) == 10 and loaded["map"]["file"] == "map.sqlite"
    assert all(loaded[group].items() >= recorded[group].items() for group in recorded.keys() - {"survey"})


def assert_saved_trees(trees, expected):
    assert [tree.id for tree in trees] == [saved["id"] for saved in expected]
    for tree, saved in zip(trees, expected, strict=True):
        figures = {name: value for name, value in saved.items() if name != "curve"}
        # A map stores no volume. That is worked out from the stored sections, by today's taper of real stems.
        volumes = {name: figures.pop(name) for name in ("volume_m3", "volume_extrapolated_m3") if name in figures}
        assert {name: getattr(tree, name) for name in volumes} == pytest.approx(volumes, rel=0.3, abs=0.02)
        assert {name: getattr(tree, name) for name in figures} == pytest.approx(figures, abs=1e-5)
        sections = [(section.height_m, section.diameter_m, section.sigma_m) for section in tree.curve]
        assert np.ravel(sections) == pytest.approx(np.ravel(saved["curve"]), abs=1e-5)


def test_a_saved_map_opens_whole_and_is_whole_when_saved_again(saved_map, tmp_path):
    expected = saved_trees(saved_map)
    assert len(expected) > 40 and {saved["state"] for saved in expected} == {"standing", "felled"}
    unadvised = [{name: value for name, value in tree.items() if "advice" not in name} for tree in expected]
    assert_saved_trees(tp.read_trees(saved_map), unadvised)
    saved = np.load(RELEASED / f"{saved_map.stem}_grids.npz")
    for path in (saved_map, tmp_path / "again.sqlite"):
        pipeline = tp.DrivePipeline(tp.load_settings(overrides={"map.file": str(path), "thinning.target_per_ha": 400}))
        assert_saved_trees(pipeline.trees(), expected)
        grids = pipeline.grids()
        assert (*grids.origin, grids.cell_m) == pytest.approx((*saved["origin"], float(saved["cell_m"])))
        assert np.array_equal(grids.occupancy, saved["occupancy"])
        for layer in ("elevation_m", "slope_deg"):  # kept here as 16-bit floats
            assert np.allclose(getattr(grids, layer), saved[layer], rtol=2e-3, atol=1e-3, equal_nan=True)
        pipeline.save_map(tmp_path / "again.sqlite")
        pipeline.close()


@pytest.mark.slow
def test_a_program_goes_on_in_a_saved_map(saved_map):
    """It uses all that docs/api.md promised of a pipeline."""
    settings = tp.load_settings(None, None, {"map.file": str(saved_map)})
    pipeline = tp.DrivePipeline(settings)
    for scan in tp.open_recording(BAG, settings.input):
        update = pipeline.track(tp.Scan(scan.stamp_ns, scan.points, scan.offsets_s))
        obstacles = pipeline.obstacles()
        assert pipeline.update_map() in (True, False)
    assert (update.stamp_ns, update.state, update.reason) == (scan.stamp_ns, "tracking", "")
    assert (update.covariance.shape, update.velocity.shape) == ((6, 6), (6,)) and update.stems_in_use > 5
    assert obstacles.points.shape[1] == 3 and 1 < obstacles.nearest_m < 5
    last = np.loadtxt(RELEASED / "drive" / "trajectory.tum")[-1]
    then = poses.transform(poses.rotation_from_quaternion(last[4:]), last[1:4])
    assert update.map_from_odom @ update.odom_from_sensor == pytest.approx(then, abs=0.06)
    assert pipeline.path()[-1, :4] == pytest.approx(last[:4], abs=0.06)
    result = pipeline.result()
    assert result.area_m2 > 100 and len(result.trajectory) and result.grids.occupancy.size
    pipeline.close()
    trees = {tree.id: tree for tree in tp.read_trees(saved_map)}
    assert not cKDTree([(tree.x, tree.y) for tree in trees.values()]).query_pairs(0.5)  # none was doubled
    assert (
        max(np.hypot(trees[old["id"]].x - old["x"], trees[old["id"]].y - old["y"]) for old in saved_trees(saved_map))
        < 0.3
    )


def test_a_result_folder_is_shown_and_scored(capsys):
    with (RELEASED / "drive" / "trees.csv").open() as file:
        rows = list(csv.DictReader(file))
    trees, _ = read_shown(RELEASED / "drive")
    written = [(int(row["id"]), float(row["x"]), float(row["dbh_m"]) if row["dbh_m"] else None) for row in rows]
    assert [(tree.id, tree.x, tree.dbh_m) for tree in trees] == written
    sections = len((RELEASED / "drive" / "stem_curves.csv").read_text().splitlines()) - 1
    assert sum(len(tree.curve) for tree in trees) == sections > 100

    assert main(["evaluate", str(BAG.parent / "truth"), str(RELEASED / "drive")]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert figures["ate_m"] < 0.02 and figures["correctness"] > 0.9 and figures["dbh_rmse_m"] < 0.03


@pytest.mark.slow
def test_a_drives_result_replaces_an_old_one_and_has_all_that_it_had(tmp_path):
    folder = shutil.copytree(RELEASED / "drive", tmp_path / "drive")
    assert main(["run", str(BAG), "--out", str(folder)]) == 0
    assert missing_from(folder, "drive") == []


@pytest.mark.slow
def test_a_survey_and_a_change_have_all_that_they_had(tmp_path):
    cloud = SimulatedSurvey(Stand(), 8, 1, margin_m=2).tripod([(0, 0)], reach_m=7, step_deg=0.3)
    write_las(cloud, tmp_path / "plot.laz")
    clouds, settings = tp.read_survey([tmp_path / "plot.laz"]), tp.Settings()
    results = {"survey": tp.detect_trees(clouds), "change": tp.compare_surveys(clouds, clouds, settings)}
    for kind, result in results.items():
        tp.write_result(result, tmp_path / kind, settings=settings)
        assert missing_from(tmp_path / kind, kind) == []
