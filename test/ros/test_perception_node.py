"""The perception node's lifecycle, parameters and topics."""

import pathlib
import re
from functools import reduce

import numpy as np
import pytest
import rclpy
import yaml
from diagnostic_msgs.msg import DiagnosticStatus
from nav_msgs.msg import OccupancyGrid, Path
from rcl_interfaces.srv import DescribeParameters, GetParameters, ListParameters, SetParameters
from rclpy.parameter import Parameter, parameter_value_to_python
from rclpy.qos import qos_profile_sensor_data
from rclpy.time import Time
from scipy.spatial import cKDTree
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from visualization_msgs.msg import Marker, MarkerArray

from tree_perception.core.geometry import poses

CLOUDS = "/harvester/points"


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
    # Each topic is sent at its own time, so the latest grid may still be older than these trees.
    sent_ns = Time.from_msg(cloud.header.stamp).nanoseconds
    grid = node.latest(
        OccupancyGrid,
        "map",
        lambda grid: grid.data.count(100) > 20 and Time.from_msg(grid.header.stamp).nanoseconds >= sent_ns,
    )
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


def test_detection_runs_beside_the_scans(node, drive, sweeps, records, pose_of):
    assert "no scan" in node.call("detect").message
    odometry = node.feed(sweeps[:50])
    node.set("survey.method", "slices")
    answer = node.request(Trigger, "detect")
    node.status(lambda status: status["detecting"] or answer.done())
    assert len(node.feed(sweeps[50:60])) == 10
    node.wait(answer.done, "the detection")
    assert answer.result().success, answer.result().message
    stamp = odometry[20].header.stamp  # the first few may be sent before this client has been discovered
    world_from_map = drive.pose_at(stamp.sec * 10**9 + stamp.nanosec) @ poses.inverse(pose_of(odometry[20]))
    found = poses.apply(world_from_map, xyz(records(node.latest(PointCloud2, "detected_trees"))))
    assert len(found) > 10 and np.median(cKDTree(drive.world.sites()).query(found[:, :2])[0]) < 0.15
