"""The node's last minute of input."""

from dataclasses import replace

import numpy as np
import pytest

import tree_perception as tp
from tree_perception.ros import recent_input
from tree_perception.ros.recent_input import RecentInput
from tree_perception.settings.node import NodeSettings
from tree_perception.sim.bags import serialized

CLOUD = "sensor_msgs/PointCloud2"


def stamps(bag):
    return [scan.stamp_ns for scan in tp.open_recording(bag)]


def test_memory_and_the_folder_are_bounded_and_other_files_stay(sweeps, tmp_path):
    size_mb = max(len(serialized(sweep)) for sweep in sweeps[:24]) / 1e6
    recent = RecentInput(NodeSettings(output=str(tmp_path), recent_mb=4.2 * size_mb, recent_disk_mb=9 * size_mb))
    (folder := tmp_path / "recent").mkdir()
    (folder / "mine.mcap").write_bytes(bytes(round(2e7)))
    for first in (0, 8, 16):
        for sweep in sweeps[first : first + 8]:
            recent.add("/points", CLOUD, sweep.stamp_ns, serialized(sweep))
        recent.write().result()
    *bags, mine = sorted(folder.iterdir())
    assert [stamps(bag) for bag in bags] == [[sweep.stamp_ns for sweep in sweeps[k : k + 4]] for k in (12, 20)]
    assert mine.name == "mine.mcap"
    with pytest.raises(tp.InputError, match="no input has come"):
        recent.write().result()


def test_it_keeps_a_minute_and_writes_a_long_loss_once(sweeps, tmp_path, monkeypatch):
    recent, written = RecentInput(NodeSettings(output=str(tmp_path))), []
    for number, sweep in enumerate(sweeps[:24]):
        monkeypatch.setattr(recent_input, "monotonic", lambda number=number: 11.0 * number)
        recent.add("/points", CLOUD, sweep.stamp_ns, serialized(sweep))
        written.append(recent.note(is_lost=number == 2 or number >= 10))
    recent.close()
    assert [number for number, bag in enumerate(written) if bag] == [11]
    assert stamps(*(tmp_path / "recent").iterdir()) == [sweep.stamp_ns for sweep in sweeps[6:12]]


def test_without_a_folder_the_refusal_names_the_setting():
    with pytest.raises(tp.InputError, match=r"node\.output"):
        RecentInput(NodeSettings()).write()


@pytest.mark.slow
def test_the_node_writes_it_when_asked_and_when_lost_and_run_replays_it(ros, sweeps, tmp_path):
    node = ros.start("node", "/recent/tree_perception", "--out", tmp_path / "out")
    node.connect_lidar("/recent/velodyne_points")
    node.feed(sweeps[:15])
    assert node.call("save_recent").success
    [asked] = (folder := tmp_path / "out" / "recent").iterdir()
    assert ros.run("run", asked, "--out", tmp_path / "again").process.wait() == 0
    assert len(np.loadtxt(tmp_path / "again" / "trajectory.tum")) == 15

    def cover():
        sweep = next(later)
        points = sweep.points.copy()
        for axis in "xyz":
            points[axis] /= 100
        node.driver.publish(serialized(replace(sweep, points=points)))

    later = (replace(sweeps[15], stamp_ns=sweeps[15].stamp_ns + k * 10**8) for k in range(10**6))
    node.wait(lambda: len(list(folder.iterdir())) == 2, "a bag of the loss", cover)
    assert node.command.interrupt() == 0 and stamps(max(folder.iterdir()))
