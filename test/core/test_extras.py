import runpy
import sys
from pathlib import Path
from unittest.mock import Mock

from packaging.requirements import Requirement

from tree_perception.core.extras import WITHOUT_ARM_WHEEL, install_advice


def test_on_arm_no_extra_asks_for_a_package_without_a_wheel_and_the_advice_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "setuptools", Mock())  # only the lists are wanted
    extras = runpy.run_path(str(Path(__file__).parents[2] / "setup.py"))["EXTRAS"]

    def lacking_wheels(machine):
        place = {"sys_platform": "linux", "platform_machine": machine}
        names = [r.name for r in map(Requirement, extras["all"]) if r.marker is None or r.marker.evaluate(place)]
        return {package for package in WITHOUT_ARM_WHEEL if any(package in name for name in names)}

    assert lacking_wheels("x86_64") == set(WITHOUT_ARM_WHEEL) and not lacking_wheels("aarch64")
    monkeypatch.setattr("platform.machine", lambda: "aarch64")
    assert "libxerces-c-dev" in install_advice("pye57", "reading E57")
