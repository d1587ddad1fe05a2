"""What the package says of itself to pip and to colcon."""

import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest
from packaging.requirements import Requirement

from tree_perception import __version__
from tree_perception.core.extras import unmet_advice, version_advice

ROOT = Path(__file__).parents[1]


@pytest.fixture
def declared(monkeypatch):
    """The arguments of `setup`."""
    arguments = {}
    monkeypatch.chdir(ROOT)
    monkeypatch.setitem(sys.modules, "setuptools", SimpleNamespace(setup=arguments.update, find_packages=dict))
    runpy.run_path("setup.py")
    return arguments


def test_pip_ros_and_the_changelog_have_the_programs_version(declared):
    assert declared["version"] == __version__
    assert ElementTree.parse("package.xml").findtext("version") == __version__
    assert re.findall(r"(?m)^## (\S+)", Path("CHANGELOG.md").read_text("utf-8"))[0] == __version__


@pytest.mark.parametrize(
    ("name", "version"),
    [("coverage", "6.2"), ("coverage", "7.4.4"), ("pydantic", "1.10.14"), ("numba", "0.55.1"), ("numba", "0.99.0")],
)
def test_pip_replaces_a_package_of_the_system_that_does_not_work_and_a_failed_command_names_it(
    declared, monkeypatch, name, version
):
    [required] = [text for text in declared["install_requires"] if Requirement(text).name == name]
    assert version not in Requirement(required).specifier
    monkeypatch.setattr("importlib.metadata.requires", lambda package: [required])
    assert unmet_advice() is None
    monkeypatch.setattr("importlib.metadata.version", lambda package: version)
    assert required in unmet_advice()


def test_a_system_package_that_was_built_for_another_numpy_is_told_with_its_remedy():
    error = ValueError("numpy.dtype size changed, may indicate binary incompatibility")
    assert "-m pip install 'numpy<2'" in version_advice(error)


def test_the_service_keeps_its_users_shared_memory_over_a_logout():
    lines = (ROOT / "config" / "tree-perception.service").read_text().splitlines()
    assert "ExecStartPre=-+/usr/bin/loginctl enable-linger ${USER}" in lines
