"""Defaults, then a preset, then a file, then single overrides: one validated tree of settings."""

import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from tree_perception.core.errors import InputError
from tree_perception.settings import Settings
from tree_perception.settings.files import ROS_OWN_KEYS, Entry, read_settings_file
from tree_perception.settings.listing import SettingInfo, list_settings
from tree_perception.settings.presets import PRESETS

DECIMAL_COMMA = re.compile(r"[-+]?(0,\d+|\d+,(\d{1,2}|\d{4,}))")  # 1,000 could be either, and is refused
TAB_WIDTHS = (4, 2, 8, 6)
KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text", tuple: "a list"}


def load_settings(
    preset: str | None = None,
    config: str | Path | None = None,
    overrides: Iterable[str] | Mapping[str, Any] = (),
    node: str | None = None,
) -> Settings:
    """Each source overrules those before it. Anything wrong raises InputError.

    `overrides` are `key=value` strings, or values by dotted key. The file may name a preset under the key `preset`.
    `node` picks among the sections of a ROS parameter file that has one for each of our nodes.
    """
    entries = _file_entries(Path(config).expanduser(), node) if config else []
    if isinstance(overrides, Mapping):
        entries += [Entry(key, value, "") for key, value in overrides.items()]
    else:
        entries += map(_assignment, overrides)
    preset = preset or next((str(entry.value) for entry in reversed(entries) if entry.key == "preset"), None)
    return _build([*_preset_entries(preset or "default"), *(entry for entry in entries if entry.key != "preset")])


def _file_entries(path: Path, node: str | None, within: tuple[Path, ...] = ()) -> list[Entry]:
    """A file may name another under `config`, which it overrules, as the output of `ros2 param dump` does."""
    entries = _whatever_its_tabs(path, node)
    named = next((str(entry.value) for entry in reversed(entries) if entry.key == "config"), "")
    # Such a dump is whole, and is often taken to a machine that lacks the other file.
    others = [Path(named).expanduser(), path.parent / named] if named else []
    other = next((file.resolve() for file in others if os.path.isfile(file)), None)  # noqa: PTH113 - it never raises
    if named and other is None and not any(entry.key == "use_sim_time" for entry in entries):
        raise InputError(f"{path}: config names {named[:200]}, but there is no such settings file")
    within = (*within, path.resolve())
    beneath = _file_entries(other, node, within) if other and other not in within else []
    return beneath + [entry for entry in entries if entry.key.split(".")[0] not in ("config", *ROS_OWN_KEYS)]


def _whatever_its_tabs(path: Path, node: str | None) -> list[Entry]:
    """YAML forbids tabs, but editors insert them. The width is one at which every key is known."""
    known = {*(info.key for info in list_settings()), "preset", "config", "use_sim_time"}
    for width in TAB_WIDTHS:
        with suppress(InputError):
            entries = read_settings_file(path, node, width)
            if b"\t" not in path.read_bytes() or all(entry.key in known for entry in entries):
                return entries
    return read_settings_file(path, node)


def _assignment(text: str) -> Entry:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text}: expected key=value, such as machine.reach_m=11")
    return Entry(key.strip().removesuffix(":"), value.strip(), "--set")


def _preset_entries(name: str) -> list[Entry]:
    if name not in PRESETS:
        raise InputError(f"there is no preset {name!r}: choose from {', '.join(PRESETS)}")
    return [Entry(key, value, f"preset {name}") for key, value in PRESETS[name].items()]


def _build(entries: list[Entry]) -> Settings:
    infos = {info.key: info for info in list_settings()}
    latest: dict[str, Entry] = {}
    for entry in entries:
        if entry.key in infos:
            latest[entry.key] = entry
        elif not (entry.value == "" and any(key.startswith(f"{entry.key}.") for key in infos)):  # an empty group
            raise _error(entry, f"there is no setting {entry.key}: did you mean {_nearest(entry.key, list(infos))}?")
    # Start from the defaults as the tree holds them: a group's may differ from those of its class.
    tree: dict[str, Any] = {}
    for key, info in infos.items():
        *groups, name = key.split(".")
        branch = tree
        for group in groups:
            branch = branch.setdefault(group, {})
        branch[name] = _converted(latest[key], info) if key in latest else info.default
    try:
        return Settings.model_validate(tree)
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(part for part in fault["loc"] if isinstance(part, str))
        if key in latest and fault["type"] != "value_error":
            raise _refusal(latest[key], infos[key]) from error
        raise InputError(f"{key or 'settings'}: {fault['msg'].removeprefix('Value error, ')}") from error


def _converted(entry: Entry, info: SettingInfo) -> Any:
    """Tidy a value as people write it. The tree itself turns text into numbers and switches."""
    value = entry.value
    if isinstance(value, bool) and info.type is not bool:
        raise _refusal(entry, info)
    if not isinstance(value, str):
        return str(value) if info.type is str and isinstance(value, int | float) else value
    if info.optional and value.lower() in ("", "~", "null", "none"):
        return None
    if info.type is tuple:
        return [item.strip("'\"") for item in re.split(r"[\s,;]+", value.strip("[]() ")) if item]
    if info.choices:
        typed = unicodedata.normalize("NFKC", value).lower().removesuffix(".")
        return next((choice for choice in info.choices if str(choice).lower() == typed), value)
    if info.type in (int, float):
        value = value.replace("\u2212", "-")
        try:
            return float(value.replace(",", ".") if DECIMAL_COMMA.fullmatch(value) else value)
        except ValueError:
            raise _refusal(entry, info) from None
    return value


def _nearest(key: str, keys: list[str]) -> str:
    """The key that is spelled most alike, or that has the same last part in another group."""
    key = key.lower().replace("-", "_")[:100]
    name = key.rpartition(".")[2]
    alike = [other for other in keys if other.rpartition(".")[2] in (name, f"{name}_m", f"{name}_s", f"{name}_deg")]
    return (get_close_matches(key, keys, 1, 0.9) or get_close_matches(key, alike or keys, 1, 0))[0]


def _refusal(entry: Entry, info: SettingInfo) -> InputError:
    wanted = f"one of {', '.join(map(str, info.choices))}" if info.choices else KINDS.get(info.type, "valid")
    if info.type is tuple and info.default:
        wanted += f" like {list(info.default)}"
    if limits := info.range_text():
        wanted += f", {limits} {info.unit}".rstrip()
    return _error(entry, f"{entry.key} must be {wanted}, not {str(entry.value)[:60]!r}")


def _error(entry: Entry, text: str) -> InputError:
    return InputError(f"{entry.source}: {text}" if entry.source else text)
