"""The node on a map that it does not recognise at first, and on the signals and disks that end a shift."""

import csv
import signal
from dataclasses import replace

import numpy as np
import pytest
from nav_msgs.msg import OccupancyGrid
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import UInt32
from tf2_msgs.msg import TFMessage

import tree_perception as tp
from tree_perception.sim.drive import Drive, SimulatedDrive
from tree_perception.sim.lidar import Lidar
from tree_perception.sim.motion import Gait

pytestmark = pytest.mark.slow


def rows(folder):
    with (folder / "trees.csv").open() as file:
        return list(csv.DictReader(file))


def test_it_works_in_a_piece_of_its_own_until_it_comes_to_the_saved_one(ros, records, tmp_path):
    drive = SimulatedDrive(Drive(length_m=60, gait=Gait(3.0), lidar=Lidar(16, 900, max_range_m=20), margin_m=22))
    sweeps, file = list(drive.sweeps()), tmp_path / "map.sqlite"
    yesterday = tp.DrivePipeline(tp.load_settings(overrides={"map.file": str(file)}))
    for sweep in sweeps[-25:]:
        yesterday.process(replace(sweep.scan(), stamp_ns=sweep.stamp_ns - 10**14))
    yesterday.close()
    saved = tp.read_trees(file)

    node = ros.start("node", "/pieces/tree_perception", "--map", file, "--out", tmp_path / "out")
    transforms = node.listen(TFMessage, "/tf")
    node.connect_lidar("/pieces/velodyne_points")

    def parents_of_odom():
        links = (link for message in transforms for link in message.transforms)
        return [link.header.frame_id for link in links if link.child_frame_id == "odom"]

    node.feed(sweeps[:40])
    early = node.latest(PointCloud2, "trees", lambda cloud: cloud.header.frame_id == "map_2" and cloud.width > 20)
    assert node.latest(OccupancyGrid, "map", lambda grid: grid.header.frame_id == "map_2")
    assert node.latest(UInt32, "piece", lambda piece: piece.data == 2) and set(parents_of_odom()) == {"map_2"}
    assert node.latest(PointCloud2, "saved_trees", lambda cloud: cloud.width == len(saved)).header.frame_id == "map"
    assert node.status()["piece"] == "2"

    # The scans come faster than a lidar's, so the back end lags. Only a scan after the join can carry the new frame.
    node.feed(sweeps[40:-2])
    assert node.latest(UInt32, "piece", lambda piece: piece.data == 1)
    node.feed(sweeps[-2:])
    assert parents_of_odom()[-1] == "map"
    late = records(node.latest(PointCloud2, "trees", lambda cloud: cloud.header.frame_id == "map"))
    sure = records(early)["id"][records(early)["confidence"] > 0.95]
    assert np.isin(sure, late["id"]).mean() > 0.95

    assert node.command.interrupt(signal.SIGHUP) == 0 and not (tmp_path / "out" / "pieces").exists()
    assert len(np.loadtxt(tmp_path / "out" / "trajectory.tum")) == len(sweeps)
    assert len(rows(tmp_path / "out")) == len(tp.read_trees(file)) > 2 * len(saved)


def test_it_starts_and_tracks_although_its_map_cannot_be_written(ros, sweeps, tmp_path):
    (disk := tmp_path / "disk").write_text("in the way")
    node = ros.start("node", "/unsaved/tree_perception", "--map", disk / "map.sqlite")
    node.connect_lidar("/unsaved/velodyne_points")
    assert len(node.feed(sweeps[:15])) == 15 and node.status(lambda status: "not being saved" in status["message"])
    disk.unlink()
    assert node.command.interrupt() == 0 and tp.read_trees(disk / "map.sqlite")
