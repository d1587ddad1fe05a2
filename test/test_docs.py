"""The manual names only pages, headings, settings and options that exist."""

import re
import shlex
from importlib import import_module
from pathlib import Path

import pytest

from tree_perception.cli.main import _parser
from tree_perception.settings import Settings
from tree_perception.settings.listing import list_settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere(page):
    def leads_somewhere(link):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        return target.exists() and (not anchor or anchor in anchors(target))

    links = re.findall(r'(?:\]\(|src=")([^)"]+)', page.read_text("utf-8"))
    assert [link for link in links if not link.startswith("http") and not leads_somewhere(link)] == []


def test_settings_exist(page):
    named = re.findall(rf"[` ]((?:{'|'.join(Settings.model_fields)})\.[a-z0-9_]+)[`=:]", page.read_text("utf-8"))
    not_settings = r"\.(yaml|pgm|py|csv|gpkg|tif|laz|json)$|^thinning\.(outcome|targets)$"
    assert {key for key in named if not re.search(not_settings, key)} <= {info.key for info in list_settings()}


def test_commands_take_their_options(page):
    for line in re.findall(r"(?m)^ *tree-perception (.*)", page.read_text("utf-8")):
        words = shlex.split(re.split(" --ros-args| >", line)[0], comments=True)
        command = import_module(f"tree_perception.cli.{words[0].replace('-', '_')}")
        assert _parser(words[0], command).parse_args(words).command == words[0]
