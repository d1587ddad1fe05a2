"""One node, in a namespace and with a remapped topic, that each test puts back to its start."""

import math
import pathlib
import re
import resource
import sqlite3
from contextlib import closing
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
import rclpy
import yaml
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped as Suggestion
from nav_msgs.msg import OccupancyGrid, Path
from rcl_interfaces.srv import DescribeParameters, GetParameters, ListParameters, SetParameters
from rclpy.parameter import Parameter, parameter_value_to_python
from rclpy.qos import qos_profile_sensor_data
from scipy.spatial import cKDTree
from sensor_msgs.msg import LaserScan, PointCloud2
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker, MarkerArray

from tree_perception.core.geometry import poses
from tree_perception.mapping.store import read_trees
from tree_perception.ros import messages
from tree_perception.sim.bags import serialized
from tree_perception.sim.variants import XYZ, laid_out

CLOUDS, INITIAL_POSE = "/harvester/points", "/harvester/initialpose"


@pytest.fixture(scope="module")
def started(ros):
    parameters = {"node.autostart": "false", "machine.reach_m": 9, "node.publish_period_s": 0.1}
    return ros.start("node", "/harvester/tree_perception", parameters=parameters, remap=["velodyne_points:=points"])


@pytest.fixture
def node(started):
    if started.state() == "unconfigured":
        assert started.change("configure", "activate")
    assert started.set("map.file", "").successful and started.call("reset").success
    started.latest(PointCloud2, "trees", lambda cloud: cloud.width == 0)
    started.connect_lidar(CLOUDS)
    yield started
    started.ros.node.destroy_publisher(started.driver)


def xyz(rows):
    return np.column_stack([rows[axis] for axis in "xyz"])


def test_it_listens_only_while_active_and_settings_change_only_while_unconfigured(started, ros):
    assert started.state() == "unconfigured"
    assert started.status()["message"] == "Unconfigured"
    assert "not configured" in started.call("reset").message
    assert started.set("machine.work_zone_m", 14).successful

    assert started.change("configure") and started.state() == "inactive"
    assert ros.node.count_subscribers(CLOUDS) == 0
    assert "clean it up first" in started.set("machine.work_zone_m", 12).reason
    assert started.change("activate")
    started.wait(lambda: ros.node.count_subscribers(CLOUDS) == 1, "its subscription")
    assert f"nothing publishes {CLOUDS}" in started.status()["message"]

    assert started.change("deactivate")
    started.wait(lambda: ros.node.count_subscribers(CLOUDS) == 0, "the end of its subscription")
    assert started.change("cleanup") and started.state() == "unconfigured"
    assert started.set("machine.work_zone_m", 15.0).successful


def test_parameters_are_described_and_checked(started):
    [reach] = started.call("describe_parameters", DescribeParameters, names=["machine.reach_m"]).descriptors
    assert "crane" in reach.description and "[m]" in reach.description
    assert reach.floating_point_range[0].to_value == 30
    assert started.call("get_parameters", GetParameters, names=["machine.reach_m"]).values[0].double_value == 9
    for key, value in [("machine.reach_m", 31.0), ("machine.reach_m", 31), ("survey.method", "guess"), ("preset", "x")]:
        assert not started.set(key, value).successful


def test_a_drive_fills_every_topic(node, drive, sweeps, records, pose_of):
    obstacles, reachable = node.listen(PointCloud2, "obstacles"), node.listen(PointCloud2, "reachable_trees")
    odometry = node.feed(sweeps[:40])
    assert [o.header.stamp.sec * 10**9 + o.header.stamp.nanosec for o in odometry] == [s.stamp_ns for s in sweeps[:40]]
    last, world_from_sensor = odometry[-1], drive.pose_at(sweeps[39].stamp_ns)
    world_from_map = drive.pose_at(sweeps[20].stamp_ns) @ poses.inverse(pose_of(odometry[20]))
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "velodyne")
    assert np.linalg.norm((world_from_map @ pose_of(last) - world_from_sensor)[:3, 3]) < 0.05
    assert np.mean([o.twist.twist.linear.x for o in odometry[20:]]) == pytest.approx(1, abs=0.1)
    assert 0 < last.pose.covariance[0] < 0.05**2

    cloud = node.latest(PointCloud2, "trees", lambda cloud: cloud.width > 20)
    trees, true = records(cloud), drive.world.trees
    distances, partners = cKDTree([t.centre(1.3) for t in true]).query(poses.apply(world_from_map, xyz(trees)))
    assert cloud.header.frame_id == "map" and np.median(distances) < 0.1
    promised = "x y z id felled dbh_m dbh_sigma_m height_m crown_area_m2 lean_deg lean_azimuth_deg volume_m3"
    assert trees.dtype.names[:13] == (*promised.split(), "volume_extrapolated_m3")
    assert np.nanmedian(abs(trees["dbh_m"] - [true[i].dbh_m for i in partners])) < 0.02

    def drawn(array):
        return sum(len(marker.points) // 2 for marker in array.markers if marker.type == Marker.LINE_LIST)

    assert node.latest(MarkerArray, "tree_markers", lambda array: drawn(array) >= len(trees))
    grid = node.latest(OccupancyGrid, "map", lambda grid: grid.data.count(100) > 20)
    cells = np.reshape(grid.data, (grid.info.height, grid.info.width))
    corner = grid.info.origin.position
    near = trees[np.hypot(trees["x"] - 2, trees["y"]) < 8]
    column, row = ((xyz(near)[:, :2] - [corner.x, corner.y]) // grid.info.resolution).astype(int).T
    assert set(cells.ravel()) == {-1, 0, 100} and np.mean(cells[row, column] == 100) > 0.8

    ground = poses.apply(world_from_map, xyz(records(node.latest(PointCloud2, "terrain", lambda cloud: cloud.width))))
    assert np.median(abs(ground[:, 2] - drive.world.ground(ground[:, :2]))) < 0.15
    assert len(node.latest(Marker, "ground", lambda marker: marker.points).points) % 3 == 0
    assert node.latest(Path, "path", lambda path: len(path.poses) == 40)
    stand = node.latest(DiagnosticStatus, "stand", lambda stand: not stand.message.startswith("0 "))
    assert 400 < float({v.key: v.value for v in stand.values}["after.stems_per_ha"]) < 1000

    node.wait(lambda: obstacles and obstacles[-1].header.stamp == last.header.stamp, "the last obstacles")
    returns = poses.apply(world_from_sensor, xyz(records(obstacles[-1])))
    assert np.percentile(returns[:, 2] - drive.world.ground(returns[:, :2]), 2) > 0.15
    nearest_m = np.linalg.norm(returns[:, :2] - world_from_sensor[:2, 3], axis=1).min()
    assert node.ranges[-1].range == pytest.approx(nearest_m, abs=0.15)

    node.feed(sweeps[40:41])
    node.wait(lambda: reachable and reachable[-1].width, "trees within reach")
    within = records(reachable[-1])
    assert within["range_m"].max() <= 9 and set(within["id"]) & set(trees["id"])
    assert within["bearing_deg"] == pytest.approx(np.degrees(np.arctan2(within["y"], within["x"])), abs=3)


def test_it_has_all_that_the_first_release_had(node):
    assert node.lacks_of_first_release(velodyne_points="points") == []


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


def test_the_output_of_ros2_param_dump_loads_and_starts_a_node(node, ros, tmp_path):
    def dump(node):
        names = node.call("list_parameters", ListParameters).result.names
        values = map(parameter_value_to_python, node.call("get_parameters", GetParameters, names=names).values)
        return dict(zip(names, values, strict=True))

    values, tree = dump(node), {}
    for key, value in values.items():
        *groups, name = key.split(".")
        reduce(lambda branch, group: branch.setdefault(group, {}), groups, tree)[name] = value
    assert tree["node"]["mount"] == [] and tree["machine"]["reach_m"] == 9
    (tmp_path / "dump.yaml").write_text(yaml.dump({"/again/tree_perception": {"ros__parameters": tree}}))
    again = ros.start("node", "/again/tree_perception", "--ros-args", "--params-file", tmp_path / "dump.yaml")
    assert dump(again) == values and again.command.interrupt() == 0
    assert "WARN" not in again.command.log.read_text()

    values.pop("start_type_description_service", None)  # ROS's own, and read-only
    loaded = [Parameter(key, value=value).to_parameter_msg() for key, value in values.items()]
    assert {result.reason for result in node.call("set_parameters", SetParameters, parameters=loaded).results} == {""}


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


def test_the_example_configurations_name_its_topics(node):
    config = pathlib.Path(__file__).parents[2] / "config"
    text = "".join((config / name).read_text() for name in ("tree_perception.rviz", "nav2_costmaps.yaml"))
    named = {f"{node.name}/{topic}" for topic in re.findall(r"tree_perception/(\w+)", text)}
    assert len(named) > 8 and all(node.ros.node.count_publishers(topic) == 1 for topic in named)


def test_nav2_hears_of_obstacles_and_can_manage_the_node(node, ros, sweeps):
    example = ["--ros-args", "--params-file", str(pathlib.Path(__file__).parents[2] / "config" / "nav2_costmaps.yaml")]

    def parameters_of(name, namespace):
        options = {"context": ros.context, "cli_args": example, "automatically_declare_parameters_from_overrides": True}
        values = (other := rclpy.create_node(name, namespace=namespace, **options)).get_parameters_by_prefix("")
        other.destroy_node()
        return {key: parameter.value for key, parameter in values.items()}

    local, manager = parameters_of("local_costmap", "local_costmap"), parameters_of("lifecycle_manager_perception", "")
    assert local["work_zone.combination_method"] == 1 and not local["stand.footprint_clearing_enabled"]
    assert 0.2 < local["work_zone.obstacles.expected_update_rate"] < 1
    heard, topic = [], "/harvester" + local["work_zone.obstacles.topic"]
    layer = ros.node.create_subscription(PointCloud2, topic, heard.append, qos_profile_sensor_data)
    later = iter(sweeps)
    node.wait(lambda: len(heard) > 2, "obstacles", lambda: node.feed([next(later)]))
    ros.node.destroy_subscription(layer)
    assert [(field.name, field.datatype) for field in heard[-1].fields] == [("x", 7), ("y", 7), ("z", 7)]

    managed = ros.start("node", "/" + manager["node_names"][0], *example)
    assert manager["bond_timeout"] == 0.0 and managed.state() == "unconfigured"
    assert managed.command.interrupt() == 0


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


def test_a_map_is_saved_forgotten_and_loaded(node, sweeps, records, tmp_path):
    assert "map.file" in node.call("save_map").message
    node.feed(sweeps[:25])
    node.set("map.file", str(tmp_path / "stand å.sqlite"))
    assert not node.call("load_map").success
    assert node.call("save_map").success and node.call("reset").success
    assert node.latest(PointCloud2, "trees", lambda cloud: cloud.width == 0)
    assert node.latest(OccupancyGrid, "map", lambda grid: set(grid.data) == {-1})
    assert node.call("load_map").success
    loaded = records(node.latest(PointCloud2, "trees", lambda cloud: cloud.width))
    assert loaded["id"].tolist() == [tree.id for tree in read_trees(tmp_path / "stand å.sqlite")]


def test_an_initial_pose_tells_two_like_places_apart(node, sweeps, pose_of, tmp_path):
    mapped = node.feed(sweeps[:25])
    node.set("map.file", str(tmp_path / "map.sqlite"))
    assert node.call("save_map").success and node.call("reset").success
    with closing(sqlite3.connect(tmp_path / "map.sqlite")) as database, database:
        database.executescript(
            "CREATE TEMP TABLE twins AS SELECT * FROM trees;"
            "UPDATE twins SET id = id + 1000, x = -100 - x, y = -y, lean_x = -lean_x, lean_y = -lean_y;"
            "INSERT INTO trees SELECT * FROM twins; UPDATE counters SET value = 2000"
        )
    assert node.call("load_map").success
    transforms, operator = node.listen(TFMessage, "/tf"), node.ros.node.create_publisher(Suggestion, INITIAL_POSE, 1)
    node.wait(operator.get_subscription_count, "a subscriber")

    def corrections():
        return [link for message in transforms for link in message.transforms if link.header.frame_id == "map"]

    transforms.clear()
    assert len(node.feed(sweeps[:12])) == 12 and not corrections()
    suggestion = Suggestion(header=messages.header(0, "odom"))
    operator.publish(suggestion)
    node.status(lambda status: "must be in the frame 'map'" in status["message"])

    twin_from_map = poses.transform(np.diag([-1.0, -1, 1]), [-100, 0, 0])
    click = poses.transform(poses.rotation_from_vector([0, 0, 0.3]), [-0.7, 0.8, 0])
    suggestion.header.frame_id, suggestion.pose.pose = "map", messages.pose(twin_from_map @ pose_of(mapped[12]) @ click)
    operator.publish(suggestion)
    node.feed(sweeps[12:24])
    assert node.call("save_map").success  # by now the back end has had every keyframe
    last = node.feed(sweeps[24:25])[-1]
    assert node.status()["state"] == "tracking"
    node.wait(lambda: corrections() and corrections()[-1].header.stamp == last.header.stamp, "map -> odom")
    found = messages.matrix_of(corrections()[-1].transform) @ pose_of(last)
    assert found == pytest.approx(twin_from_map @ pose_of(mapped[24]), abs=0.1)
    node.ros.node.destroy_publisher(operator)


def test_a_full_disk_is_reported_and_outlived(node, sweeps, tmp_path):
    pid, limit = node.command.process.pid, resource.getrlimit(resource.RLIMIT_FSIZE)
    node.set("map.file", str(tmp_path / "map.sqlite"))
    assert node.call("save_map").success
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (1, limit[1]))  # every write fails
    try:
        assert len(node.feed(sweeps[:40])) == 40
        assert not node.call("save_map").success
        later = iter(sweeps[40:])
        status = node.status(lambda status: "not being saved" in status["message"], lambda: node.feed([next(later)]))
        assert status["level"] == 2
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, limit)
    assert node.call("save_map").success and len(read_trees(tmp_path / "map.sqlite")) > 20


def test_cleaning_up_writes_the_results_or_keeps_the_map(node, sweeps, tmp_path):
    node.feed(sweeps[:10])
    (tmp_path / "taken").touch()
    node.set("node.output", str(tmp_path / "taken"))
    assert node.change("deactivate") and not node.change("cleanup")
    node.set("node.output", str(tmp_path / "results"))
    assert node.change("cleanup") and node.change("configure") and node.change("activate")
    node.feed(sweeps[10:16])
    assert node.change("deactivate") and node.change("cleanup") and node.set("node.output", "").successful
    (first_run,) = (tmp_path / "results" / "earlier").iterdir()
    assert [len(np.loadtxt(run / "trajectory.tum")) for run in (first_run, tmp_path / "results")] == [10, 6]


def test_detection_runs_beside_the_scans(node, drive, sweeps, records, pose_of):
    assert "no scan" in node.call("detect").message
    odometry = node.feed(sweeps[:50])
    node.set("survey.method", "slices")
    answer = node.request(Trigger, "detect")
    node.status(lambda status: status["detecting"] or answer.done())
    assert len(node.feed(sweeps[50:60])) == 10
    node.wait(answer.done, "the detection")
    assert answer.result().success, answer.result().message
    world_from_map = drive.pose_at(sweeps[20].stamp_ns) @ poses.inverse(pose_of(odometry[20]))
    found = poses.apply(world_from_map, xyz(records(node.latest(PointCloud2, "detected_trees"))))
    assert len(found) > 10 and np.median(cKDTree(drive.world.sites()).query(found[:, :2])[0]) < 0.15
