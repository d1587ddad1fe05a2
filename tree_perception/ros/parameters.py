"""The tree of settings as described, range-checked ROS parameters."""

import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from tree_perception.core.errors import InputError
from tree_perception.settings import Settings
from tree_perception.settings.files import ROS_OWN_KEYS
from tree_perception.settings.listing import SettingInfo, flat_values, list_settings
from tree_perception.settings.loading import load_settings
from tree_perception.settings.presets import PRESETS

SOURCES = {
    "preset": f"Named values that replace the defaults: {', '.join(PRESETS)}.",
    "config": "YAML file of settings. It overrules the preset, and parameters overrule it.",
}
LARGEST = {int: 2**63 - 1, float: sys.float_info.max}


class Parameters:
    """Declares the settings whose keys start with one of `shown`, and refuses values that the tree refuses.

    While `changeable` is set, only keys that start with one of those may change.
    """

    def __init__(self, node: Node, given: Settings, shown: tuple[str, ...]) -> None:
        self._node = node
        self.on_change: Callable[[Settings, Collection[str]], None] | None = None  # may refuse, with InputError
        self.changeable: tuple[str, ...] | None = None
        self._sources = {name: _declare_source(node, name, description) for name, description in SOURCES.items()}
        preset, config = self._sources.values()
        infos = list_settings()
        defaults = {info.key: info.default for info in infos}
        changes = {key: value for key, value in flat_values(given).items() if value != defaults[key]}
        self._values = flat_values(load_settings(preset, config, changes | self._overrides(), node.get_name()))
        self._keys = [info.key for info in infos if info.key.startswith(shown)]
        declared = [(info.key, _plain(self._values[info.key]), _describe(info)) for info in infos]
        node.declare_parameters("", [entry for entry in declared if entry[0] in self._keys], ignore_override=True)
        node.add_on_set_parameters_callback(self._check)

    def current(self, changes: Mapping[str, Any] | None = None) -> Settings:
        """The settings as the parameters now stand."""
        current = {key: _value(self._node.get_parameter_or(key)) for key in self._keys}
        return load_settings(overrides=self._values | current | dict(changes or {}))

    def _overrides(self) -> dict[str, Any]:
        """What the ROS arguments set. A key in none of our groups may be meant for another node, by `/**`."""
        overrides = {}
        for key, parameter in self._node._parameter_overrides.items():  # rclpy has no public way to list them
            group = key.partition(".")[0]
            if group in Settings.model_fields:
                # A parameter file's `[]`, which `ros2 param dump` writes for an empty list, arrives as no value.
                overrides[key] = [] if parameter.value is None else _value(parameter)
            elif group not in (*ROS_OWN_KEYS, *SOURCES) and not self._node.has_parameter(key):
                try:
                    load_settings(overrides={key: _value(parameter)})
                except InputError as error:
                    self._node.get_logger().warning(f"Ignored a parameter: {error}")
        return overrides

    def _check(self, parameters: Sequence[Parameter]) -> SetParametersResult:
        for parameter in parameters:  # not declared read-only, or `ros2 param load` would fail on their own values
            if parameter.name in SOURCES and parameter.value != self._sources[parameter.name]:
                return SetParametersResult(successful=False, reason=f"{parameter.name} is read only at the start")
        changes = {parameter.name: _value(parameter) for parameter in parameters if parameter.name in self._keys}
        try:
            before, after = flat_values(self.current()), flat_values(self.current(changes))
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        for key in changes:
            if self.changeable is not None and not key.startswith(self.changeable) and before[key] != after[key]:
                reason = f"{key} is read when the node is configured: deactivate it and clean it up first"
                return SetParametersResult(successful=False, reason=reason)
        try:
            if self.on_change:
                self.on_change(self.current(changes), changes)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)


def _declare_source(node: Node, name: str, description: str) -> str:
    descriptor = ParameterDescriptor(description=description, dynamic_typing=True)
    return str(node.declare_parameter(name, "", descriptor).value)


def _describe(info: SettingInfo) -> ParameterDescriptor:
    # Typed by the tree rather than by ROS, which would refuse 1 for 1.0.
    descriptor = ParameterDescriptor(description=info.description + f" [{info.unit}]" * bool(info.unit))
    descriptor.dynamic_typing = True
    if info.choices:
        descriptor.additional_constraints = f"One of {', '.join(map(str, info.choices))}"
    if info.type in LARGEST and (info.low, info.high) != (None, None):
        low = info.type(-LARGEST[info.type] if info.low is None else info.low)
        high = info.type(LARGEST[info.type] if info.high is None else info.high)
        if info.type is int:
            descriptor.integer_range = [IntegerRange(from_value=low, to_value=high)]
        else:
            descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
    return descriptor


def _plain(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


def _value(parameter: Parameter) -> Any:
    value = parameter.value
    return value if value is None or isinstance(value, str | int | float) else list(value)
