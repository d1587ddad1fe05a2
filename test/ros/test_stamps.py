import struct
import time

import pytest
import rclpy
from rclpy.parameter import Parameter

from tree_perception.ros.stamps import StampCheck


def findings(node, *stamps_s):
    check = StampCheck(node)
    for stamp_s in stamps_s:
        check.note(b"\0\1\0\0" + struct.pack("<iI", int(stamp_s), int(stamp_s % 1 * 1e9)))
    return check.findings()


@pytest.mark.parametrize(
    ("lag_s", "level", "words"),
    [
        (-37, 1, "s ahead of the node's clock"),  # PTP's time, taken for UTC
        (3600, 1, "s behind the node's clock"),
        (400 * 86_400, 1, "400 days behind the node's clock: synchronise the lidar"),  # as a Hesai's own clock may be
    ],
)
def test_an_offset_is_reported(ros, lag_s, level, words):
    [finding] = findings(ros.node, time.time() - lag_s)
    assert finding[0] == level and words in finding[1]


def test_a_late_cloud_and_an_unset_stamp_say_nothing_of_the_clocks(ros):
    assert findings(ros.node, time.time(), time.time() - 3) == findings(ros.node, 0) == []


def test_simulated_time_without_a_clock_is_reported(ros):
    node = rclpy.create_node(
        "simulated", context=ros.context, parameter_overrides=[Parameter("use_sim_time", value=True)]
    )
    assert findings(node, 1234) == [(1, "use_sim_time is set, but nothing publishes /clock")]
    node.destroy_node()
