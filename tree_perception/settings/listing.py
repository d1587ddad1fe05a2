"""The tree of settings as a flat list, for ROS parameters, summaries and the reference page."""

from collections.abc import Iterator
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from tree_perception.settings import Settings
from tree_perception.settings.base import Section


@dataclass(frozen=True)
class SettingInfo:
    """One setting."""

    key: str  # dotted
    type: type  # bool, int, float, str, or tuple for a list of `item_type`
    default: Any
    unit: str
    description: str
    low: float | None = None  # inclusive
    high: float | None = None
    choices: tuple[Any, ...] = ()
    item_type: Any = None
    optional: bool = False  # None is allowed

    def range_text(self) -> str:
        """The range in words, or nothing if it has none."""
        if self.low is not None and self.high is not None:
            return f"{self.low:.12g} to {self.high:.12g}"
        if self.low is not None:
            return f"at least {self.low:.12g}"
        return "" if self.high is None else f"at most {self.high:.12g}"


def list_settings() -> list[SettingInfo]:
    """Every setting, in the order of the tree."""
    return [_describe(key, field, value) for key, field, value in _leaves(Settings())]


def flat_values(settings: Section) -> dict[str, Any]:
    """The value of every setting, by dotted key."""
    return {key: value for key, _, value in _leaves(settings)}


def _leaves(section: Section, prefix: str = "") -> Iterator[tuple[str, FieldInfo, Any]]:
    for name, field in type(section).model_fields.items():
        if isinstance(value := getattr(section, name), Section):
            yield from _leaves(value, f"{prefix}{name}.")
        else:
            yield prefix + name, field, value


def _describe(key: str, field: FieldInfo, default: Any) -> SettingInfo:
    kind: Any = field.annotation
    optional = get_origin(kind) in (Union, UnionType) and NoneType in get_args(kind)
    if optional:
        kind = next(option for option in get_args(kind) if option is not NoneType)
    choices, item_type = (), None
    if get_origin(kind) is Literal:
        kind, choices = type(get_args(kind)[0]), get_args(kind)
    elif get_origin(kind) in (tuple, list):
        kind, item_type = tuple, get_args(kind)[0]
    low, high = (next((getattr(m, end) for m in field.metadata if hasattr(m, end)), None) for end in ("ge", "le"))
    unit = str(field.json_schema_extra.get("unit", "")) if isinstance(field.json_schema_extra, dict) else ""
    return SettingInfo(key, kind, default, unit, field.description or "", low, high, choices, item_type, optional)
