"""Optional dependencies, and what to install when one is missing."""

from importlib import import_module
from typing import Any

from tree_perception.core.errors import InputError

EXTRA_OF_MODULE = {
    **dict.fromkeys(("velodyne_decoder", "dpkt"), "velodyne"),
    **dict.fromkeys(("laspy", "lazrs", "pyproj", "pye57", "openpyxl", "dask", "distributed"), "surveys"),
    "open3d": "view",
    "rclpy": "ros",
}


def require(module: str, purpose: str) -> Any:
    """Import an optional module, or raise an InputError that says what `purpose` needs."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(install_advice(module, purpose) or str(error)) from error


def install_advice(module: str, purpose: str) -> str | None:
    """One line on how to get a module; None if no extra brings it."""
    package = module.partition(".")[0]
    if (extra := EXTRA_OF_MODULE.get(package)) is None:
        return None
    how = f'run pip install ".[{extra}]" in the project\'s folder'
    return f"{purpose} needs {package}: {'source a ROS 2 installation, or ' * (extra == 'ros')}{how}"
