"""ROS's own helper packages where they are installed, and their stand-ins elsewhere."""

from importlib import import_module
from typing import Any

from tree_perception.ros import standins


def _real_or_standin(name: str) -> Any:
    try:
        return import_module(name)
    except (ImportError, AttributeError):  # the second: an old transforms3d on NumPy 2
        return standins


point_cloud2 = _real_or_standin("sensor_msgs_py.point_cloud2")
tf_transformations = _real_or_standin("tf_transformations")
tf2_ros = _real_or_standin("tf2_ros")
HAS_TF = standins.TFMessage is not None
