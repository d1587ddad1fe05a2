"""The perception node with drivers and clouds that are not as they should be."""

import math
from dataclasses import replace
from itertools import cycle

import numpy as np
from rclpy.qos import qos_profile_sensor_data
from scipy.spatial import cKDTree
from sensor_msgs.msg import LaserScan, PointCloud2

from tree_perception.core.geometry import poses
from tree_perception.mapping.store import read_trees
from tree_perception.sim.bags import serialized
from tree_perception.sim.lidar import FRAME
from tree_perception.sim.rig import Seat
from tree_perception.sim.variants import CAB, XYZ, in_frame, laid_out

CLOUDS = "/harvester/points"


def test_a_best_effort_driver_is_heard(node, sweeps):
    node.ros.node.destroy_publisher(node.driver)
    node.connect_lidar(CLOUDS, qos_profile_sensor_data)
    assert node.status()["reliability"] == "best_effort"
    assert len(node.feed(sweeps[:5])) == 5


def test_a_second_publisher_is_named(node, sweeps):
    node.feed(sweeps[:3])
    second = node.ros.node.create_publisher(PointCloud2, CLOUDS, 10)
    status = node.status(lambda status: "publishers" in status["message"])
    node.ros.node.destroy_publisher(second)
    assert status["level"] > 0 and status["message"].startswith(
        f"{CLOUDS} has 2 publishers (/test_client, /test_client)"
    )
    assert node.status(lambda status: "publishers" not in status["message"])


def test_a_wrong_type_on_the_topic_is_named(node):
    node.ros.node.destroy_publisher(node.driver)
    node.driver = node.ros.node.create_publisher(LaserScan, CLOUDS, qos_profile_sensor_data)
    status = node.status(lambda status: "carries" in status["message"])
    assert f"{CLOUDS} carries sensor_msgs/msg/LaserScan, not sensor_msgs/msg/PointCloud2" in status["message"]
    assert status["level"] == 2


def test_a_lidar_on_its_own_clock_is_tracked_and_reported(node, sweeps):
    node.status(lambda status: not status["stamp_lag_s"])  # the clouds of other tests are forgotten
    since_boot = (replace(sweep, stamp_ns=sweep.stamp_ns - sweeps[0].stamp_ns + 600 * 10**9) for sweep in sweeps)
    status = node.status(lambda status: status["stamp_lag_s"], lambda: node.feed([next(since_boot)]))
    assert status["level"] > 0 and status["message"].startswith("The lidar is on a clock of its own")
    assert node.odometry[-1].header.stamp.sec < 700 and "clock of its own" in node.command.log.read_text()


def test_quarters_of_sweeps_are_joined_and_tracked(node, sweeps):
    before = node.status()
    for sweep in sweeps[:10]:
        count = len(node.ranges)
        for points in np.array_split(sweep.points, 4):
            node.driver.publish(serialized(replace(sweep, points=points)))
        node.wait(lambda count=count: len(node.ranges) > count, "an answer to a sweep")
    after = node.status()
    assert 6 <= int(after["scans_answered"]) - int(before["scans_answered"]) <= 14 and after["state"] != "lost"
    assert "parts of a sweep" in node.command.log.read_text()


def test_bad_clouds_are_counted_and_get_no_pose(node, sweeps):
    node.feed(sweeps[:10])
    good, before = sweeps[10], node.status()
    no_return = good.points.copy()
    no_return["x"] = np.nan
    flat = laid_out(good.points, 8, {axis: XYZ[axis] for axis in "xy"})
    bad = [replace(good, points=points) for points in (good.points[:0], no_return, flat)] + [
        replace(good, cut_bytes=999)
    ]
    for count, data in enumerate([*map(serialized, bad), serialized(good)[:60], b"\0\1\0\0" + b"\xff" * 99], 1):
        node.driver.publish(data)
        status = node.status(lambda status, count=count: int(status["scans_bad"]) == int(before["scans_bad"]) + count)
    assert status["level"] > 0 and status["scans_answered"] == before["scans_answered"]

    repeated, late = sweeps[9], sweeps[5]
    assert node.feed([repeated, late]) == []
    assert math.isnan(node.ranges[-1].range)  # unknown, rather than all clear
    assert len(node.feed(sweeps[10:14])) == 4


def test_a_covered_window_and_a_gap_give_no_pose_and_pass(node, drive, sweeps, pose_of):
    start = node.feed(sweeps[:20])[-1]
    covered = [replace(sweep, points=sweep.points[:300].copy()) for sweep in sweeps[20:28]]
    for sweep in covered:
        sweep.points["x"], sweep.points["y"], sweep.points["z"] = np.random.default_rng(0).normal(0, 0.3, (3, 300))
    assert node.feed(covered) == []
    assert node.status()["state"] == "lost"
    end = node.feed(sweeps[38:55])[-1]
    way = poses.inverse(drive.pose_at(sweeps[19].stamp_ns)) @ drive.pose_at(sweeps[54].stamp_ns)
    assert np.linalg.norm((poses.inverse(pose_of(start)) @ pose_of(end) - way)[:3, 3]) < 0.1
    assert node.status()["state"] == "tracking"


def test_a_burst_is_not_queued(node, sweeps):
    node.feed(sweeps[:3])
    before, burst = node.status(), [serialized(sweep) for sweep in sweeps[3:8]]
    for data in burst:
        node.driver.publish(data)

    def grown(status, key):
        return int(status[f"scans_{key}"]) - int(before[f"scans_{key}"])

    assert node.status(lambda status: grown(status, "answered") + grown(status, "dropped") == len(burst))
    node.wait(lambda: node.odometry[-1].header.stamp.nanosec == sweeps[7].stamp_ns % 10**9, "the newest scan's pose")


def test_a_bag_that_loops_doubles_no_tree(node, sweeps, tmp_path):
    node.feed(sweeps[:35])
    assert len(node.feed(sweeps[:35])) > 15
    node.set("map.file", str(tmp_path / "map.sqlite"))
    assert node.call("save_map").success
    trees = read_trees(tmp_path / "map.sqlite")
    assert len(trees) > 20 and all(tree.state == "standing" for tree in trees)
    assert not cKDTree([(tree.x, tree.y) for tree in trees]).query_pairs(0.4)


def test_clouds_in_the_cabs_frame_give_the_pose_of_that_frame(node, drive, sweeps, pose_of):
    answers = node.feed(list(in_frame(sweeps[:20], CAB, "cab")))
    assert {answer.child_frame_id for answer in answers} == {"cab"}
    first, last = (drive.pose_at(sweeps[n].stamp_ns) @ CAB.mount("cab").parent_from_child for n in (3, 19))
    moved = poses.inverse(pose_of(answers[3])) @ pose_of(answers[19])
    assert abs(moved - poses.inverse(first) @ last).max() < 0.03


def test_merged_clouds_get_no_pose_and_the_cause_is_named(node, sweeps):
    answered, shifted = len(node.odometry), in_frame(sweeps[1:], Seat((3, 0, 0)), FRAME)
    clouds = cycle(
        replace(a, points=np.concatenate([a.points, b.points])) for a, b in zip(sweeps, shifted, strict=False)
    )
    status = node.status(
        lambda status: "more than one lidar" in status["message"], lambda: node.driver.publish(serialized(next(clouds)))
    )
    assert status["level"] == 2 and len(node.odometry) == answered
