import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore
from sensor_msgs.msg import Imu, NavSatFix, PointCloud2
from tf2_msgs.msg import TFMessage

from tree_perception.core.readings import Fix, ImuSample, Mount
from tree_perception.sim.bags import serialized, write_bag
from tree_perception.sim.score import score_folders
from tree_perception.topics import types
from tree_perception.topics.messages import link

SAMPLE = Path(__file__).parents[2] / "rosbags" / "sample"


def test_the_sample_bag_through_the_node_gives_its_stand(ros, tmp_path):
    node = ros.start("node", "/tree_perception", "--out", tmp_path, parameters={"use_sim_time": "true"})
    replay = ros.run("replay", SAMPLE / "bag", "--clock", "--rate", 0.5)
    node.wait(lambda: replay.process.poll() is not None, "the end of the bag")
    assert replay.process.returncode == 0

    # Simulated time has stopped with the bag, but the diagnostics have not.
    status = node.status(lambda status: status["message"].startswith("No scans"))
    assert (status["level"], status["scans_received"], status["scans_bad"]) == (2, "30", "0")
    assert node.command.interrupt() == 0

    summary, figures = json.loads((tmp_path / "summary.json").read_text()), score_folders(SAMPLE / "truth", tmp_path)
    assert {"trees.csv", "trajectory.tum", "map.yaml", "report.html", "picture.png"} <= set(summary["files"])
    assert round(30 * figures["scans_posed"]) == 30 - int(status["scans_dropped"])
    assert figures["ate_m"] < 0.05
    assert figures["completeness"] > 0.8 and figures["correctness"] > 0.9


def test_a_ros1_bag_is_replayed_with_its_point_times(ros, sweeps, records, tmp_path):
    write_bag(sweeps[:3], tmp_path / "drive.bag", "/points", "ros1")
    replay = ros.start("replay", "/old/bag_replay", tmp_path / "drive.bag", "--loop")
    clouds = replay.listen(PointCloud2, "/old/velodyne_points")
    replay.wait(lambda: len(clouds) > 3, "the second round")
    sent = {sweep.stamp_ns % 10**9: sweep.points for sweep in sweeps[:3]}[clouds[3].header.stamp.nanosec]
    for name in ("x", "y", "z", "time"):
        assert abs(records(clouds[3])[name] - sent[name]).max() < 1e-6
    assert replay.command.interrupt() == 0


def test_the_mount_is_replayed_on_request(ros, sweeps, tmp_path, as_ros):
    store, mount = get_typestore(Stores.ROS2_JAZZY), types.TFMessage(transforms=[link(0, "cab", "velodyne", np.eye(4))])
    with Writer(tmp_path / "bag", version=8) as bag:
        for topic, kind, data in [
            ("/tf_static", "tf2_msgs/msg/TFMessage", types.serialize(mount)),
            ("/points", "sensor_msgs/msg/PointCloud2", serialized(sweeps[0])),
        ]:
            bag.write(bag.add_connection(topic, kind, typestore=store), sweeps[0].stamp_ns, data)
        bag.write(bag.connections[1], sweeps[9].stamp_ns, serialized(sweeps[9]))
    replay = ros.start("replay", "/cab/bag_replay", tmp_path / "bag", "--tf", "--loop", "--no-wait")
    assert replay.latest(TFMessage, "/tf_static") == as_ros(mount)
    assert replay.command.interrupt() == 0


def test_the_other_sensors_are_replayed_on_request(ros, sweeps, tmp_path, as_ros):
    contents = [Mount("velodyne", "rear", np.eye(4))]
    for sweep in sweeps[:3]:
        contents += [ImuSample(sweep.stamp_ns, np.zeros(3), np.ones(3)), Fix(sweep.stamp_ns, 61.5, 24.0), sweep]
        contents += [replace(sweep, points=sweep.points[::2], frame_id="rear")]
    write_bag(contents, tmp_path / "bag", "/points")
    replay = ros.start("replay", "/all/bag_replay", tmp_path / "bag", "--sensors", "--loop", "--no-wait")
    topics = [(Imu, "/all/imu"), (NavSatFix, "/all/fix"), (PointCloud2, "/rear_points")]
    samples, fixes, clouds = (replay.listen(*topic) for topic in topics)
    replay.wait(lambda: samples and fixes and clouds, "each sensor")
    assert (samples[0].linear_acceleration.z, fixes[0].latitude, clouds[0].header.frame_id) == (1, 61.5, "rear")
    assert replay.command.interrupt() == 0


def test_mistakes_end_with_one_line(ros, tmp_path):
    mistakes = {
        "did you mean machine.reach_m": ("node", "--ros-args", "-p", "machine.raech_m:=9"),
        "no such file": ("replay", tmp_path / "absent"),
    }
    for text, command in [(text, ros.run(*words)) for text, words in mistakes.items()]:
        assert command.process.wait(400) == 1
        [line] = command.log.read_text().splitlines()
        assert text in line.lower()
