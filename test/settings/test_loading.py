import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from tree_perception.core.errors import InputError
from tree_perception.settings import Settings
from tree_perception.settings.listing import flat_values
from tree_perception.settings.loading import load_settings
from tree_perception.settings.presets import PRESETS

ROS_FILE = "/**:\n  ros__parameters:\n    use_sim_time: true\n    machine:\n      reach_m: 11.5  # kran på 11,5 m\n"


def load(folder, text, encoding="utf-8", **options):
    (folder / "site.yaml").write_bytes(text.encode(encoding))
    return load_settings(config=folder / "site.yaml", **options)


def test_nothing_given_is_the_defaults(tmp_path):
    assert load_settings() == load(tmp_path, "") == load(tmp_path, "# none\n---\n") == Settings()
    assert load(tmp_path, "/**:\n  ros__parameters:\n    machine:\n") == Settings()


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_sets_its_values_whether_named_in_the_call_or_in_the_file(tmp_path, name):
    assert PRESETS[name].items() <= flat_values(load_settings(name)).items()
    assert load(tmp_path, f"preset: {name}") == load_settings(name)


def test_each_source_overrules_those_before_it(tmp_path, monkeypatch):
    monkeypatch.setitem(PRESETS, "trial", {"machine.reach_m": 5, "input.topic": "a", "map.file": "a"})
    loaded = load(tmp_path, "input.topic: b\nmap.file: b", preset="trial", overrides=["map.file=c=d"])
    assert (loaded.machine.reach_m, loaded.input.topic, loaded.map.file) == (5, "b", "c=d")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (ROS_FILE, "utf-8"),
        (ROS_FILE.replace("\n", "\r\n"), "utf-8-sig"),
        (ROS_FILE.replace("  ", "\t"), "utf-16"),
        (ROS_FILE.replace("/**", "/harvester/renamed"), "cp1252"),
        ("machine.reach_m:\t11,5", "utf-8"),
        ('{"machine": {"reach_m": "1.15e1"}}', "utf-8"),
    ],
)
def test_a_file_as_people_save_it(tmp_path, text, encoding):
    assert load(tmp_path, text, encoding) == load_settings(overrides={"machine.reach_m": 11.5})


def test_values_take_the_type_of_their_setting(tmp_path):
    loaded = load(tmp_path, "machine.reach_m: 1\ninput: {max_points: 1e6, topic: no, unit: FT}\nmap.file: 0012")
    assert repr((loaded.machine.reach_m, loaded.input.max_points)) == "(1.0, 1000000)"
    assert (loaded.input.topic, loaded.input.unit, loaded.map.file) == ("no", "ft", "0012")


def test_a_file_for_many_nodes_gives_each_its_own_section(tmp_path):
    sections = {"/ns/tree_perception": "map.file: a", "tree_survey": "map.file: b", "velodyne": "rpm: 600"}
    sections["/**"] = "map.file: c, input.topic: d"
    text = "".join(f"{node}:\n  ros__parameters: {{{values}}}\n" for node, values in sections.items())
    for node, file in {"tree_perception": "a", "tree_survey": "b"}.items():
        loaded = load(tmp_path, text, node=node)
        assert (loaded.map.file, loaded.input.topic) == (file, "d")


@pytest.mark.parametrize("key", ["machine.raech_m", "machine.reach", "Machine.Reach-M", "map.machine.reach_m"])
def test_an_unknown_key_gets_the_nearest_valid_one(key):
    with pytest.raises(InputError, match=r"did you mean machine\.reach_m\?"):
        load_settings(overrides=[f"{key}=3"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\nmachine:\n  reach_m: 99", r"site\.yaml, line 3: machine\.reach_m must be a number, 1 to 30 m, not '99'"),
        ("machine.reach_m: .nan", "must be a number"),
        ("machine.reach_m: 1,000", "must be a number"),
        ("input.max_points: 1.5", "must be a whole number, at least 1"),
        ("input.unit: yards", "must be one of auto, m,"),
        ("machine.reach_m=11", "expected `key: value`"),
        ("machine: [1,\n", "line 2: not valid YAML"),
        ("machine:\n\treach_m: 3\n work_zone_m: 9", "line 3: .* has tabs"),
        ("preset: pepper", "choose from default, paper"),
        ("map.file: skogsväg.sqlite", "save the file as UTF-8"),
        ("a: &a {b: *a}", "not valid YAML"),
        ("a0: &a0 {}\n" + "".join(f"a{n + 1}: &a{n + 1} {{x: *a{n}, y: *a{n}}}\n" for n in range(40)), "too many"),
    ],
    ids=lambda value: value[:24],
)
def test_a_mistake_gets_one_line_with_its_place_and_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        load(tmp_path, text, "cp1252")
    assert "\n" not in str(refusal.value)


WORDS = ["machine", "reach_m", "input.topic", "preset", "ros__parameters", "/**", "<<", "5", "inf", "&a ", "*a", "!x "]


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from([*WORDS, ": ", ":\n  ", *"\n\t .,-?[]{}'\"#\0\x85é"]), max_size=12).map("".join))
def test_any_text_is_loaded_or_refused(tmp_path_factory, text):
    try:
        outcome = load(tmp_path_factory.getbasetemp(), text)
    except InputError as error:
        outcome = error
    assert isinstance(outcome, Settings | InputError)


@pytest.mark.parametrize("config", ["", "/on/the/machine/site.yaml", "dump.yaml"])
def test_the_output_of_ros2_param_dump_is_a_settings_file(tmp_path, config):
    settings = load_settings("paper", overrides=["machine.reach_m=9", "input.topic=1", "map.file=null"])
    own = {"use_sim_time": False, "start_type_description_service": True, "qos_overrides": {"/tf": {"depth": 100}}}
    tree = settings.model_dump(mode="json") | own | {"preset": "", "config": config}
    (tmp_path / "dump.yaml").write_text(yaml.dump({"/harvester/tree_perception": {"ros__parameters": tree}}))
    assert load_settings(config=tmp_path / "dump.yaml") == settings


def test_a_file_overrules_the_one_that_it_names(tmp_path):
    (tmp_path / "shift.yaml").write_text("config: site.yaml\nmachine.reach_m: 9\n")
    with pytest.raises(InputError, match=r"config names site\.yaml"):
        load_settings(config=tmp_path / "shift.yaml")
    (tmp_path / "site.yaml").write_text("machine: {reach_m: 11, height_m: 5}\n")
    machine = load_settings(config=tmp_path / "shift.yaml").machine
    assert (machine.reach_m, machine.height_m) == (9, 5)


def test_a_file_as_it_is_pasted_from_a_manual(tmp_path):
    text = "```yaml\n/**:\n  ros__parameters:\n    input:\n\tunit: \uff46\uff54.\n      topic: /a\n```\n"
    (tmp_path / "site.yaml").write_text(text, encoding="utf-8")
    assert load_settings(config=tmp_path / "site.yaml") == load_settings(overrides=["input.unit=ft", "input.topic=/a"])


def test_damaged_settings_files_are_read_or_refused(tmp_path, fuzz):
    text = "# site\n/**:\n  ros__parameters:\n    config: ''\n    map: {file: a.sqlite}  # kept\n    node.mount: []\n"
    (tmp_path / "site.yaml").write_text(text)
    fuzz(tmp_path / "site.yaml", lambda path: load_settings(config=path))
