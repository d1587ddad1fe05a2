"""Text made from the tree of settings: parameter files, and the tables of the reference page."""

import textwrap
from collections.abc import Collection
from itertools import groupby
from pathlib import Path
from typing import Any

import yaml

from tree_perception.settings import Settings
from tree_perception.settings.files import PARAMETERS
from tree_perception.settings.listing import SettingInfo, flat_values, list_settings
from tree_perception.settings.loading import load_settings
from tree_perception.settings.presets import PRESETS, PURPOSES

REGENERATE = "tree-perception settings --write-reference ."
MARKER = f"<!-- The rest of this page is written by `{REGENERATE}` -->"
LINE_WIDTH = 120


def settings_yaml(settings: Settings, keys: Collection[str] | None = None) -> str:
    """A commented ROS parameter file with all settings, or with just `keys`."""
    values, lines = flat_values(settings), ["/**:", f"  {PARAMETERS}:"]
    open_groups: list[str] = []
    for info in list_settings():
        if keys is not None and info.key not in keys:
            continue
        *groups, name = info.key.split(".")
        for depth, group in enumerate(groups):
            if groups[: depth + 1] != open_groups[: depth + 1]:
                lines.append(f"{'  ' * (depth + 2)}{group}:")
        open_groups, indent = groups, "  " * (len(groups) + 2)
        notes = ", ".join(filter(None, [info.unit, _allowed(info)]))
        comment = f"{info.description} ({notes})" if notes else info.description
        lines += textwrap.wrap(comment, LINE_WIDTH, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")
        unset = values[info.key] in (None, (), [])  # ROS has no way to write these
        lines.append(f"{indent}{'# ' * unset}{name}: {_spelled(values[info.key], info)}")
    return "\n".join(lines) + "\n"


def reference_files(project: Path) -> dict[Path, str]:
    """The text that each generated file of the project should have."""
    page = project / "docs" / "settings.md"
    files = {page: f"{page.read_text(encoding='utf-8').partition(MARKER)[0]}{MARKER}\n{_tables()}"}
    for name, values in PRESETS.items():
        body = settings_yaml(load_settings(name), None if name == "default" else values)
        if name != "default" and not values:
            body += f"    preset: {name}\n"
        files[project / "config" / f"{name}.yaml"] = f"# {PURPOSES[name]}\n# Written by `{REGENERATE}`\n{body}"
    return files


def _tables() -> str:
    infos = {info.key: info for info in list_settings()}
    lines = ["", "## Presets", "", "| preset | for | sets |", "|---|---|---|"]
    for name, values in PRESETS.items():
        changes = ", ".join(f"`{key}={_spelled(value, infos[key])}`" for key, value in values.items())
        lines.append(f"| `{name}` | {PURPOSES[name]} | {changes} |")
    for group, members in groupby(infos.values(), lambda info: info.key.partition(".")[0]):
        purpose = (type(getattr(Settings(), group)).__doc__ or "").strip().partition("\n")[0]
        lines += [
            "",
            f"## `{group}`",
            "",
            purpose,
            "",
            "| key | default | unit | allowed | meaning |",
            "|---" * 5 + "|",
        ]
        for info in members:
            cells = [f"`{info.key}`", f"`{_spelled(info.default, info)}`", info.unit, _allowed(info), info.description]
            lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    return "\n".join(lines) + "\n"


def _allowed(info: SettingInfo) -> str:
    return ", ".join(map(str, info.choices)) or info.range_text()


def _spelled(value: Any, info: SettingInfo) -> str:
    """As YAML, with a point in every float: ROS types a parameter by its spelling."""
    if isinstance(value, tuple | list):
        value = [float(item) if info.item_type is float else item for item in value]
    elif info.type is float and value is not None:
        value = float(value)
    return yaml.safe_dump([value], default_flow_style=True, allow_unicode=True, width=10**6).strip()[1:-1]
