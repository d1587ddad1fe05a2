"""The node with a prior, and no GNSS."""

import numpy as np
import pytest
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


def test_it_tracks_although_its_prior_cannot_be_read(ros, sweeps, tmp_path):
    node = ros.start("node", "/unflown/tree_perception", "--prior", tmp_path / "none.laz")
    node.connect_lidar("/unflown/velodyne_points")
    assert len(node.feed(sweeps[:5])) == 5 and node.status(lambda status: "none.laz: no such" in status["message"])
    assert node.command.interrupt() == 0
