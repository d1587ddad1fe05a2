"""Lidar perception for forest harvesters and forest surveys.

The names here are the public API, which docs/api.md describes. Each is imported on first use, so that the command
line starts at once. Everything else in the package may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_MODULES = {
    "Cloud": "io.records",
    "DrivePipeline": "pipeline.drive",
    "InputError": "errors",
    "Result": "io.records",
    "Scan": "io.records",
    "Settings": "settings",
    "Tree": "io.records",
    "compare_surveys": "pipeline.change",
    "detect_trees": "pipeline.survey",
    "load_settings": "settings.loading",
    "open_recording": "io.recordings",
    "read_survey": "io.surveys",
    "read_trees": "mapping.store",
    "write_result": "report.folder",
}
__all__ = list(_MODULES)

if TYPE_CHECKING:
    from tree_perception.errors import InputError as InputError
    from tree_perception.io.recordings import open_recording as open_recording
    from tree_perception.io.records import Cloud as Cloud
    from tree_perception.io.records import Result as Result
    from tree_perception.io.records import Scan as Scan
    from tree_perception.io.records import Tree as Tree
    from tree_perception.io.surveys import read_survey as read_survey
    from tree_perception.mapping.store import read_trees as read_trees
    from tree_perception.pipeline.change import compare_surveys as compare_surveys
    from tree_perception.pipeline.drive import DrivePipeline as DrivePipeline
    from tree_perception.pipeline.survey import detect_trees as detect_trees
    from tree_perception.report.folder import write_result as write_result
    from tree_perception.settings import Settings as Settings
    from tree_perception.settings.loading import load_settings as load_settings


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
