from pathlib import Path

import pytest

from tree_perception.ros.transport import CURRENT, UNTIL_JAZZY, loopback_environment, profile_environment

PROFILE = Path(__file__).parents[2] / "config" / "fastdds_large_clouds.xml"


@pytest.fixture(autouse=True)
def bare_environment(monkeypatch):
    for name in (CURRENT, UNTIL_JAZZY, "ROS_DISTRO", "ROS_LOCALHOST_ONLY"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(("distribution", "library"), [("humble", "RTPS"), ("jazzy", "RTPS"), ("kilted", "DDS")])
def test_the_profile_is_named_as_the_distribution_reads_it_unless_the_user_has_one(monkeypatch, distribution, library):
    monkeypatch.setenv("ROS_DISTRO", distribution)
    assert profile_environment(PROFILE) == {f"FAST{library}_DEFAULT_PROFILES_FILE": str(PROFILE)}
    monkeypatch.setenv(UNTIL_JAZZY, "mine.xml")
    assert profile_environment(PROFILE) == {}


def test_on_humble_the_profile_does_not_open_loopback_to_the_network(monkeypatch):
    monkeypatch.setenv("ROS_DISTRO", "humble")
    monkeypatch.setenv("ROS_LOCALHOST_ONLY", loopback_environment()["ROS_LOCALHOST_ONLY"])
    profile = Path(profile_environment(PROFILE)[UNTIL_JAZZY]).read_text()
    assert "<type>SHM</type>" in profile and "<type>UDPv4</type>" not in profile
