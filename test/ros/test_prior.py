"""The node with a prior, and no GNSS."""

from itertools import islice

import numpy as np
import pyproj
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import PointCloud2

from tree_perception.sim.rig import SITE, on_earth

pytestmark = pytest.mark.slow


def test_a_list_of_tops_places_the_node(ros, drive, sweeps, records, tmp_path):
    tall = [tree for tree in drive.world.trees if tree.dbh_m > 0.18]
    tops = on_earth(np.array([tree.centre(tree.height_m) for tree in tall]), drive.heading)
    tops[:, 2] = [tree.height_m for tree in tall]
    ahead = on_earth(np.c_[np.full(20, 55), np.linspace(-30, 30, 20), np.zeros(20)], drive.heading)  # out of range
    tops = np.vstack([tops, np.c_[ahead[:, :2], np.full(20, 33)]])
    np.savetxt(tmp_path / "tops.csv", tops, delimiter=",", header="latitude,longitude,height_m", comments="")

    node = ros.start("node", "/flown/tree_perception", "--prior", tmp_path / "tops.csv")
    node.connect_lidar("/flown/velodyne_points")
    assert len(node.feed(sweeps[:10])) == 10
    node.wait(lambda: "The prior is ready" in node.command.log.read_text(), "the prior")
    node.feed(sweeps[10:])
    assert node.status(lambda status: status["prior"] == "placed")
    trees = records(node.latest(PointCloud2, "trees", lambda cloud: np.isfinite(records(cloud)["latitude"]).any()))

    found = SITE.to_metres(np.c_[trees["latitude"], trees["longitude"], np.full(len(trees), SITE.altitude_m)])
    true = SITE.to_metres(on_earth(np.array([tree.centre(1.3) for tree in drive.world.trees]), drive.heading))
    assert np.median(np.linalg.norm(found[:, None, :2] - true[:, :2], axis=2).min(axis=1)) < 0.25
    unseen = records(node.latest(PointCloud2, "unseen_trees", lambda cloud: cloud.width > 10))
    assert not unseen["id"].any() and np.sum(unseen["height_m"] == 33) == 20 and 33 not in trees["height_m"]
    assert np.isfinite(trees["height_m"]).mean() > 0.4 and node.command.interrupt() == 0


@pytest.mark.parametrize("frame", ["prior", "map"])
def test_an_initial_pose_tells_two_like_places_of_a_prior_apart(ros, drive, sweeps, records, tmp_path, frame):
    tips = np.array([tree.centre(tree.height_m) for tree in drive.world.trees if tree.dbh_m > 0.18])
    to_grid, twin = pyproj.Transformer.from_crs(4326, 3067), np.array([500.0, 0, 0])
    x, y = to_grid.transform(*on_earth(np.vstack([tips, tips + twin]), drive.heading)[:, :2].T)
    rows = np.c_[x, y, np.tile(tips[:, 2], 2)]
    np.savetxt(tmp_path / "tops.csv", rows, delimiter=",", header="x,y,height_m", comments="")
    node = ros.start(
        "node", f"/twin_{frame}/tree_perception", "--prior", tmp_path / "tops.csv", "--set", "input.crs=EPSG:3067"
    )
    operator = ros.node.create_publisher(PoseWithCovarianceStamped, f"/twin_{frame}/initialpose", 1)
    node.connect_lidar(f"/twin_{frame}/velodyne_points")
    shown = node.latest(PointCloud2, "prior_trees", lambda cloud: cloud.width == len(rows))
    node.wait(operator.get_subscription_count, "a subscriber")

    def point_at(x, y):
        message = PoseWithCovarianceStamped()
        message.header.frame_id, message.pose.pose.position.x, message.pose.pose.position.y = frame, x, y
        operator.publish(message)

    point_at(9000.0, 0.0)
    early = iter(sweeps[: len(sweeps) // 2])
    assert node.status(lambda status: "outside the prior" in status["message"], lambda: node.feed(islice(early, 1)))
    node.feed(early)
    assert node.status(lambda status: "one place" in status["prior"])
    nearest = len(tips) + np.linalg.norm(tips[:, :2], axis=1).argmin()
    in_prior = np.sort(records(shown)[records(shown)["z"] == np.float32(rows[nearest, 2])], order="x")
    in_prior = in_prior[int(x[nearest] > x[nearest - len(tips)])]
    point_at(*map(float, (in_prior["x"], in_prior["y"]) if frame == shown.header.frame_id else rows[nearest, :2]))
    node.feed(sweeps[len(sweeps) // 2 :])
    trees = records(node.latest(PointCloud2, "trees", lambda cloud: np.isfinite(records(cloud)["latitude"]).any()))
    found = np.transpose(to_grid.transform(trees["latitude"], trees["longitude"]))
    assert np.median(np.linalg.norm(found - rows[nearest, :2], axis=1)) < 40 and node.command.interrupt() == 0
    ros.node.destroy_publisher(operator)


def test_it_tracks_although_its_prior_cannot_be_read(ros, sweeps, tmp_path):
    node = ros.start("node", "/unflown/tree_perception", "--prior", tmp_path / "none.laz")
    node.connect_lidar("/unflown/velodyne_points")
    assert len(node.feed(sweeps[:5])) == 5 and node.status(lambda status: "none.laz: no such" in status["message"])
    assert node.command.interrupt() == 0
