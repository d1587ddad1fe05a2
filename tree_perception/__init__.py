"""Lidar perception for forest harvesters and forest surveys.

The names here are the public API, which docs/api.md describes. Each is imported on first use, so that the command
line starts at once. Everything else in the package may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"  # setup.py reads it from here; package.xml can only repeat it

_MODULES = {
    "Cloud": "core.records",
    "DrivePipeline": "onboard.pipeline",
    "Fix": "core.readings",
    "ImuSample": "core.readings",
    "InputError": "core.errors",
    "Mount": "core.readings",
    "OutsidePose": "core.readings",
    "Result": "core.records",
    "Scan": "core.records",
    "Settings": "settings",
    "Tree": "core.records",
    "compare_surveys": "change.compare",
    "detect_trees": "survey.detect",
    "load_settings": "settings.loading",
    "merge_maps": "onboard.merge",
    "open_recording": "sensors.recordings",
    "read_survey": "io.surveys",
    "read_trees": "mapping.store",
    "write_result": "report.folder",
}
__all__ = list(_MODULES)

if TYPE_CHECKING:
    from tree_perception.change.compare import compare_surveys as compare_surveys
    from tree_perception.core.errors import InputError as InputError
    from tree_perception.core.readings import Fix as Fix
    from tree_perception.core.readings import ImuSample as ImuSample
    from tree_perception.core.readings import Mount as Mount
    from tree_perception.core.readings import OutsidePose as OutsidePose
    from tree_perception.core.records import Cloud as Cloud
    from tree_perception.core.records import Result as Result
    from tree_perception.core.records import Scan as Scan
    from tree_perception.core.records import Tree as Tree
    from tree_perception.io.surveys import read_survey as read_survey
    from tree_perception.mapping.store import read_trees as read_trees
    from tree_perception.onboard.merge import merge_maps as merge_maps
    from tree_perception.onboard.pipeline import DrivePipeline as DrivePipeline
    from tree_perception.report.folder import write_result as write_result
    from tree_perception.sensors.recordings import open_recording as open_recording
    from tree_perception.settings import Settings as Settings
    from tree_perception.settings.loading import load_settings as load_settings
    from tree_perception.survey.detect import detect_trees as detect_trees


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
