"""`run --record`. That it equals the node is tested with the node, in test/ros/test_one_pipeline.py."""

import csv
import errno
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from rosbags.rosbag2 import Writer

from tree_perception.cli.main import main
from tree_perception.core.geometry import poses
from tree_perception.io.bags.writing import BagWriter
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.sim.bags import CLOUD, serialized, write_bag
from tree_perception.sim.drive import DRIVES, SimulatedDrive
from tree_perception.sim.rig import Imu
from tree_perception.topics import messages, types
from tree_perception.topics.frame_tree import FrameTree

pytestmark = pytest.mark.slow

SCANS = 24
WITHOUT_ROS = """
import sys
for name in "rclpy builtin_interfaces std_msgs geometry_msgs sensor_msgs nav_msgs tf2_msgs tf2_ros".split():
    sys.modules[name] = None
from tree_perception.cli.main import main
status = main(sys.argv[1:])
print("topics" if "tree_perception.topics" in sys.modules else "plain")
sys.exit(status)
"""


@pytest.fixture(scope="module")
def sweeps():
    return list(SimulatedDrive(DRIVES["sample"]).sweeps(SCANS))


def record(folder, contents, *options, to="drive.mcap"):
    if not (folder / "bag").exists():
        write_bag(contents, folder / "bag")
    return main(["run", str(folder / "bag"), "--out", str(folder / "out"), "--record", str(folder / to), *options])


def frames_of(topics):
    tree, parents = FrameTree(), {}
    for name in {"/tf", "/tf_static"} & set(topics):
        for link in (link for message in topics[name].messages for link in message.transforms):
            assert parents.setdefault(link.child_frame_id, link.header.frame_id) == link.header.frame_id
            tree.add(link, static=name == "/tf_static")
    return tree, parents


def test_it_needs_no_ros_and_holds_the_result_which_it_leaves_as_it_was(tmp_path, sweeps, read_mcap, records):
    write_bag(sweeps, tmp_path / "bag")
    for name, options in (("plain", []), ("topics", ["--record", "new/drive.mcap"])):
        command = [sys.executable, "-c", WITHOUT_ROS, "run", "bag", "--out", name, *options]
        assert subprocess.check_output(command, cwd=tmp_path, text=True).split()[-1] == name
    for name in ("trees.csv", "stem_curves.csv", "trajectory.tum", "map.pgm"):
        assert (tmp_path / "plain" / name).read_bytes() == (tmp_path / "topics" / name).read_bytes()

    topics = read_mcap(tmp_path / "new" / "drive.mcap")
    with (tmp_path / "topics" / "trees.csv").open() as file:
        listed = np.array([(row["id"], row["x"], row["y"]) for row in csv.DictReader(file)], float)
    shown = records(topics["/tree_perception/trees"].messages[-1])
    assert np.c_[shown["id"], shown["x"], shown["y"]] == pytest.approx(listed, abs=0.002)
    assert len(topics["/tree_perception/odometry"].messages) == SCANS
    last = np.loadtxt(tmp_path / "topics" / "trajectory.tum")[-1]
    map_from_lidar = frames_of(topics)[0].lookup("map", "velodyne", sweeps[-1].stamp_ns).matrix
    assert map_from_lidar[:3, 3] == pytest.approx(last[1:4], abs=0.02)
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["drive.mcap"]


def test_the_diagnostics_go_on_through_a_blackout_and_a_clock_that_is_set(tmp_path, sweeps, read_mcap):
    pauses_s = [0] * 12 + [4] * 8 + [10**7] * 4
    late = [replace(sweep, stamp_ns=sweep.stamp_ns + s * 10**9) for sweep, s in zip(sweeps, pauses_s, strict=True)]
    assert record(tmp_path, late) == 0
    topics = read_mcap(tmp_path / "drive.mcap")
    said = [array.status[0].message for array in topics["/diagnostics"].messages]
    assert said[0] == "Tracking" and said[3].startswith("No scans") and len(said) == 7
    assert np.diff(topics["/diagnostics"].times_ns[:5]).tolist() == [10**9] * 4
    assert "Tracking" in [line.msg for line in topics["/rosout"].messages]


def test_the_pose_at_the_imus_rate_follows_each_scan(tmp_path, read_mcap):
    drive = SimulatedDrive(replace(DRIVES["sample"], imu=Imu(rate_hz=100)))
    assert record(tmp_path, drive.with_readings(drive.sweeps())) == 0
    topics = read_mcap(tmp_path / "drive.mcap")
    fast, slow = (
        np.array([(messages.nanoseconds(m.header.stamp) - drive.epoch_ns, m.pose.pose.position.x) for m in sent])
        for sent in (topics[f"/tree_perception/{name}"].messages for name in ("imu_odometry", "odometry"))
    )
    assert len(fast) > 50 and np.diff(fast[:, 0]) == pytest.approx(1e7, abs=5e6)
    assert fast[:, 1] == pytest.approx(np.interp(fast[:, 0], *slow.T), abs=0.03)


def test_the_machines_frames_are_kept_and_another_localisers_give_way(tmp_path, sweeps, read_mcap):
    def base_from_cab(number):
        return poses.transform(poses.rotation_from_vector([0, 0, 0.02 * number]), [0.5, 0, 1])

    def tf(stamp_ns, *links):
        return types.serialize(types.TFMessage([messages.link(stamp_ns, *link) for link in links]))

    far = poses.transform(np.eye(3), [100, 0, 0])
    with Writer(tmp_path / "bag", version=8) as bag:
        kinds = {"/tf_static": types.TFMessage.TYPE, "/tf": types.TFMessage.TYPE, "/points": CLOUD}
        static, moving, points = (bag.add_connection(*topic, typestore=types.STORE) for topic in kinds.items())
        bag.write(static, sweeps[0].stamp_ns, tf(0, ("cab", "velodyne", np.eye(4))))
        bag.write(moving, sweeps[0].stamp_ns, b"\0\1\0\0 cut short")
        for number, sweep in enumerate(sweeps):
            links = ("base", "cab", base_from_cab(number)), ("odom", "base", far), ("map", "odom", far)
            bag.write(points, sweep.stamp_ns, serialized(sweep))
            bag.write(moving, sweep.stamp_ns + 1, tf(sweep.stamp_ns, *links))
    assert record(tmp_path, None, "--set", "node.base_frame=base") == 0
    assert main(["run", str(tmp_path / "bag"), "--out", str(tmp_path / "plain"), "--set", "node.base_frame=base"]) == 0
    assert (tmp_path / "plain" / "trees.csv").read_bytes() == (tmp_path / "out" / "trees.csv").read_bytes()

    topics = read_mcap(tmp_path / "drive.mcap")
    tree, parents = frames_of(topics)
    assert parents == {"odom": "map", "base": "odom", "cab": "base", "velodyne": "cab"}
    assert topics["/tf_static"].qos["durability"] == 1 and len(topics["/tree_perception/odometry"].messages) == SCANS
    last = np.loadtxt(tmp_path / "out" / "trajectory.tum")[-1]
    assert tree.lookup("map", "velodyne", sweeps[-1].stamp_ns).matrix[:3, 3] == pytest.approx(last[1:4], abs=0.02)


def test_a_base_frame_that_tf_lacks_is_a_warning(tmp_path, sweeps, capsys):
    write_bag(sweeps[:5], tmp_path / "bag")
    assert main(["run", str(tmp_path / "bag"), "--out", str(tmp_path / "out"), "--set", "node.base_frame=base"]) == 0
    assert "not placed at 5 scans. TF has no transform from base to velodyne" in capsys.readouterr().err


def test_a_priors_tops_are_recorded_once(tmp_path, sweeps, read_mcap):
    rows = [f"{357000 + x:.1f},{6860000 + y:.1f},20" for x, y in np.random.default_rng(0).uniform(0, 50, (60, 2))]
    (tmp_path / "tops.csv").write_text("\n".join(["x,y,height_m", *rows]))
    assert record(tmp_path, sweeps[:5], "--prior", str(tmp_path / "tops.csv"), "--set", "input.crs=EPSG:3067") == 0
    [tops] = read_mcap(tmp_path / "drive.mcap")["/tree_perception/prior_trees"].messages
    assert (tops.header.frame_id, tops.width) == ("prior", 60)


def test_a_failed_run_keeps_the_earlier_recording_and_its_own(tmp_path, sweeps, read_mcap, monkeypatch, capsys):
    assert record(tmp_path, sweeps) == 0
    earlier, track = (tmp_path / "drive.mcap").read_bytes(), DrivePipeline.track

    def failing(pipeline, scan):
        if scan.stamp_ns == sweeps[10].stamp_ns:
            raise MemoryError
        return track(pipeline, scan)

    with monkeypatch.context() as patch:
        patch.setattr(DrivePipeline, "track", failing)
        assert record(tmp_path, sweeps) == 1
    assert (tmp_path / "drive.mcap").read_bytes() == earlier and "drive.partial.mcap" in capsys.readouterr().err
    assert len(read_mcap(tmp_path / "drive.partial.mcap")["/tree_perception/odometry"].messages) == 10
    assert record(tmp_path, sweeps) == 0 and not (tmp_path / "drive.partial.mcap").exists()


def test_a_disk_that_fills_under_the_recording_does_not_cost_the_result(tmp_path, sweeps, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(BagWriter, "write", full)
    assert record(tmp_path, sweeps) == 1
    assert "No space left on device. The result has been written" in capsys.readouterr().err
    assert len(np.loadtxt(tmp_path / "out" / "trajectory.tum")) == SCANS and not list(tmp_path.glob("*.mcap"))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("drive.bag", "must end in .mcap"),
        ("bag/drive.mcap", "a part of the input"),
        ("theirs.mcap", "is not replaced"),
        ("theirs.mcap/drive.mcap", "cannot write the recording"),
    ],
)
def test_a_bad_name_is_refused_before_the_drive(tmp_path, sweeps, capsys, name, cause):
    (tmp_path / "theirs.mcap").write_text("a day's work")
    assert record(tmp_path, sweeps[:2], to=name) == 1
    assert cause in capsys.readouterr().err and not (tmp_path / "out").exists()
    assert (tmp_path / "theirs.mcap").read_text() == "a day's work"
