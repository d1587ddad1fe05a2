"""Dependencies, and what to install when one is missing."""

import platform
import re
import shlex
import sys
from importlib import import_module
from typing import Any

from tree_perception.core.errors import InputError

EXTRA_OF_MODULE = {
    **dict.fromkeys(("velodyne_decoder", "dpkt"), "velodyne"),
    **dict.fromkeys(("laspy", "lazrs", "pye57", "openpyxl", "dask", "distributed"), "surveys"),
    "open3d": "view",
    "rclpy": "ros",
}
# The SDK pins an old rosbags, which cannot write the simulator's bags, and much else that decoding does not need.
WITHOUT_PINS = "pip install --no-deps ouster-sdk more-itertools"
WITHOUT_ARM_WHEEL = {
    "pye57": "install g++ and libxerces-c-dev, then run pip install pye57",
    "open3d": "try pip install open3d, which has wheels for some Pythons",
    "rclpy": "source a ROS 2 installation",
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
    if package == "ouster":
        return f"{purpose} needs Ouster's SDK: run {WITHOUT_PINS}"
    if (extra := EXTRA_OF_MODULE.get(package)) is None:
        return None
    if package in WITHOUT_ARM_WHEEL and platform.machine() == "aarch64":
        return f"{purpose} needs {package}, which no extra brings on ARM: {WITHOUT_ARM_WHEEL[package]}"
    how = f'run pip install ".[{extra}]" in the project\'s folder'
    if extra == "ros":
        how = f"source a ROS 2 installation, or {how}"
    return f"{purpose} needs {package}: {how}"


def import_advice(error: BaseException, purpose: str) -> str | None:
    """What to install, if that would mend `error`."""
    if isinstance(error, ModuleNotFoundError) and (advice := install_advice(error.name or "", purpose)):
        return advice
    return version_advice(error) if isinstance(error, ImportError) else None


def version_advice(error: BaseException) -> str | None:
    """What to install, if `error` may come of a package's version. One that does not fit can fail in any way."""
    if re.search(r"numpy\.dtype size changed|numpy\.core\.multiarray failed to import", str(error)):
        command = shlex.join([sys.executable, "-m", "pip", "install", "numpy<2", *_requirements()])
        return f"a package of the system was built for NumPy 1: run {command}"
    return unmet_advice()


def unmet_advice() -> str | None:
    """One line on the requirements that are not met, since colcon installs none; None if all are."""
    from importlib import metadata

    def met(requirement: str) -> bool:
        try:
            installed = _numbers(metadata.version(re.split(r"[^\w.-]", requirement)[0]))
        except metadata.PackageNotFoundError:
            return False
        too_old = any(installed < _numbers(least) for least in re.findall(r">=([\w.]+)", requirement))
        too_new = any(installed >= _numbers(beyond) for beyond in re.findall(r"<([\w.]+)", requirement))
        return not (too_old or too_new)

    if unmet := [requirement for requirement in _requirements() if not met(requirement)]:
        command = shlex.join([sys.executable, "-m", "pip", "install", *unmet])
        return f"Python packages are missing, too old or too new: run {command}"
    return None


def _requirements() -> list[str]:
    """Those that no extra brings."""
    from importlib import metadata

    try:
        return [requirement for requirement in metadata.requires("tree_perception") or [] if ";" not in requirement]
    except metadata.PackageNotFoundError:
        return []


def _numbers(version: str) -> list[int]:
    """Of the release: 4, 3 and 0 for 4.3a1."""
    release = re.split(r"[^\d.]", version)[0]
    return [*map(int, filter(None, release.split("."))), 0, 0, 0][:3]
