"""The perception node saves, loads and finds itself in maps, and writes its results."""

import resource
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped as Suggestion
from nav_msgs.msg import OccupancyGrid
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from tree_perception.core.geometry import poses
from tree_perception.mapping.store import read_trees
from tree_perception.topics import messages

INITIAL_POSE = "/harvester/initialpose"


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


def test_an_initial_pose_tells_two_like_places_apart(node, sweeps, pose_of, as_ros, tmp_path):
    mapped = node.feed(sweeps[:25])
    node.set("map.file", str(tmp_path / "map.sqlite"))
    assert node.call("save_map").success and node.call("reset").success
    assert node.call("load_map").success  # so that the node has nothing more to write
    with closing(sqlite3.connect(tmp_path / "map.sqlite")) as database, database:
        database.executescript(
            "CREATE TEMP TABLE twins AS SELECT * FROM trees;"
            "UPDATE twins SET id = id + 100000, x = -100 - x, y = -y, lean_x = -lean_x, lean_y = -lean_y;"
            "INSERT INTO trees SELECT * FROM twins"
        )
    assert node.call("load_map").success
    transforms, operator = node.listen(TFMessage, "/tf"), node.ros.node.create_publisher(Suggestion, INITIAL_POSE, 1)
    node.wait(operator.get_subscription_count, "a subscriber")

    def corrections():
        return [link for message in transforms for link in message.transforms if link.header.frame_id == "map"]

    transforms.clear()
    assert len(node.feed(sweeps[:12])) == 12 and not corrections()
    suggestion = Suggestion(header=as_ros(messages.header(0, "odom")))
    operator.publish(suggestion)
    node.status(lambda status: "must be in the frame 'map'" in status["message"])

    twin_from_map = poses.transform(np.diag([-1.0, -1, 1]), [-100, 0, 0])
    click = poses.transform(poses.rotation_from_vector([0, 0, 0.3]), [-0.7, 0.8, 0])
    suggestion.header.frame_id = "map"
    suggestion.pose.pose = as_ros(messages.pose(twin_from_map @ pose_of(mapped[12]) @ click))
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
