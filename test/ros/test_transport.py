import os
import subprocess
import sys
from pathlib import Path

import pytest

from tree_perception.ros import transport
from tree_perception.ros.transport import CURRENT, UNTIL_JAZZY, loopback_environment, profile_environment

PROFILE = Path(__file__).parents[2] / "config" / "fastdds_large_clouds.xml"
SOURCED = os.environ.get("ROS_DISTRO", "")


@pytest.fixture(autouse=True)
def bare_environment(monkeypatch):
    for name in (CURRENT, UNTIL_JAZZY, "ROS_DISTRO", "ROS_LOCALHOST_ONLY", *transport.CHOICES):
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


def test_the_roomy_socket_is_used_only_where_it_is_allowed_and_nothing_else_was_chosen(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(transport, "SOCKET_LIMIT", limit := tmp_path / "rmem_max")
    assert transport.socket_environment() == {}
    limit.write_text("212992\n")
    assert transport.socket_environment() == {}
    limit.write_text("4194304\n")
    assert transport.socket_environment() == {CURRENT: str(transport.SOCKET_PROFILE)}
    for name in (CURRENT, UNTIL_JAZZY, "ROS_LOCALHOST_ONLY", *transport.CHOICES):
        with monkeypatch.context() as chosen:
            chosen.setenv(name, "1")
            assert transport.socket_environment() == {}
    Path("DEFAULT_FASTDDS_PROFILES.xml").touch()
    assert transport.socket_environment() == {}


BARE_DRIVER = """
import time, rclpy, numpy as np
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import PointCloud2
from tree_perception.topics import messages, types
rclpy.init()
driver = rclpy.create_node("driver").create_publisher(PointCloud2, "/bare/velodyne_points", qos_profile_sensor_data)
while not driver.get_subscription_count():
    time.sleep(0.1)
time.sleep(2)
for n in range(20):
    cloud = messages.cloud(messages.header((n + 1) * 10**9, "lidar"), np.zeros((125_000, 3)))
    driver.publish(types.serialize(cloud))
    time.sleep(0.1)
time.sleep(1)
"""


@pytest.mark.slow
def test_the_large_clouds_of_a_best_effort_driver_arrive_without_any_profile(ros, monkeypatch):
    monkeypatch.setenv("ROS_DISTRO", SOURCED)  # it tells the node which variable its middleware reads
    if not transport.socket_environment():
        pytest.skip("net.core.rmem_max allows no socket so large")
    node = ros.start("node", "/bare/tree_perception")
    node.status()
    subprocess.run([sys.executable, "-c", BARE_DRIVER], check=True, timeout=400)
    assert node.status(lambda status: int(status["scans_received"]) == 20)
