"""Settings files: nested or dotted keys, plain or in the `ros__parameters` layout of a ROS parameter file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from tree_perception.core.errors import InputError
from tree_perception.io.text import open_text

PARAMETERS = "ros__parameters"
NODE_NAMES = ("tree_perception", "tree_survey")
WILDCARDS = ("**", "*")
ROS_OWN_KEYS = ("use_sim_time", "start_type_description_service", "qos_overrides")
MAX_FILE_BYTES, MAX_ENTRIES = 2**20, 20_000


@dataclass(frozen=True)
class Entry:
    """One value as it was written. Text is converted only once the setting's type is known."""

    key: str
    value: Any
    source: str  # where it was written, for an error


def read_settings_file(path: Path, node: str | None = None, tab_width: int = 4) -> list[Entry]:
    """The entries that are meant for `node`, or for either of ours, with the most specific last."""
    if not path.is_file():
        raise InputError(f"{path}: no such settings file")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path}: over {MAX_FILE_BYTES // 2**20} MB is too large for a settings file")
    text = _text(path)
    try:
        root = yaml.compose(text.expandtabs(tab_width), yaml.BaseLoader)
        entries = list(_entries(root, "", path, count())) if root and root.value else []
    except (yaml.YAMLError, RecursionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or "unreadable text"
        if "\t" in text:
            problem += "; the file has tabs: indent it with spaces only"
        raise InputError(f"{path}{f', line {mark.line + 1}' if mark else ''}: not valid YAML: {problem}") from error
    return _for_node(entries, node, path)


def _text(path: Path) -> str:
    with open_text(path) as file:
        text = file.read().rstrip("\x1a\0").replace("\u00a0", " ")
    if not file.encoding.startswith("utf"):
        # A code page will do for comments. A file's name must be exact, so such a value is refused when it is met.
        text = re.sub(r"[^\0-\x7f]", "\ufffd", text)
    return re.sub(r"(?m)^```\w*$", "", text)  # as copied from a manual


def _entries(node: yaml.Node, prefix: str, path: Path, visits: Iterator[int]) -> Iterator[Entry]:
    if next(visits) > MAX_ENTRIES:  # a few lines of aliases can stand for billions
        raise InputError(f"{path}: over {MAX_ENTRIES:,} entries are too many for a settings file")
    source = f"{path}, line {node.start_mark.line + 1}"
    if not isinstance(node, yaml.MappingNode):
        if not prefix:
            raise InputError(f"{source}: expected `key: value`, with a space after the colon")
        items = node.value if isinstance(node, yaml.SequenceNode) else [node]
        if not all(isinstance(item, yaml.ScalarNode) for item in items):
            raise InputError(f"{source}: {prefix} cannot hold nested lists or groups")
        if any("\ufffd" in item.value for item in items):
            raise InputError(f"{source}: the value is not UTF-8: save the file as UTF-8")
        yield Entry(prefix, [item.value for item in items] if items is node.value else node.value, source)
        return
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(f"{source}: a key must be a plain name")
        yield from _entries(value, prefix if key.value == "<<" else f"{prefix}.{key.value}".lstrip("."), path, visits)


def _for_node(entries: list[Entry], node: str | None, path: Path) -> list[Entry]:
    """A parameter file may serve many nodes. One with a single section is taken whatever the node is called."""
    sections: dict[str, list[Entry]] = {}
    for entry in entries:
        name, marker, key = f".{entry.key}".partition(f".{PARAMETERS}")
        if key or not marker:
            owner = re.split(r"[./]", name)[-1] if marker else WILDCARDS[0]
            sections.setdefault(owner, []).append(Entry(key[1:] or entry.key, entry.value, entry.source))
    ours = [node] if node in sections else NODE_NAMES
    chosen = [name for name in (*WILDCARDS, *ours) if name in sections] if len(sections) > 1 else list(sections)
    if sections and not chosen:
        raise InputError(f"{path}: it has parameters for {', '.join(sections)}, but none for {NODE_NAMES[0]} or /**")
    return [entry for name in chosen for entry in sections[name]]
