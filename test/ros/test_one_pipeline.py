"""The node and `run` are one pipeline."""

import csv

import numpy as np
import pytest
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy

from tree_perception.cli.main import main
from tree_perception.ros.outlet import ros_class
from tree_perception.sim.bags import write_bag
from tree_perception.topics import types
from tree_perception.topics.messages import nanoseconds

TARGET = {"thinning.target_per_ha": 400}


def tree_list(folder):
    with (folder / "trees.csv").open() as file:
        return {int(row["id"]): row for row in csv.DictReader(file)}


@pytest.mark.slow
def test_the_node_and_run_give_the_same_trees_and_advice(ros, sweeps, tmp_path):
    write_bag(sweeps, tmp_path / "bag")
    settings = [word for key, value in TARGET.items() for word in ("--set", f"{key}={value}")]
    assert main(["run", str(tmp_path / "bag"), "--out", str(tmp_path / "run"), *settings]) == 0
    node = ros.start("node", "/same/tree_perception", "--out", tmp_path / "node", parameters=TARGET)
    node.connect_lidar("/same/velodyne_points")
    node.feed(sweeps)
    assert node.command.interrupt() == 0

    # The node's two threads are not in step, so what is learnt of the beam comes back a scan or two later.
    # That can tip a doubtful stem into or out of the list.
    offline, live = (list(tree_list(tmp_path / name).values()) for name in ("run", "node"))
    places = [np.array([(row["x"], row["y"]) for row in rows], float) for rows in (offline, live)]
    apart_m = np.linalg.norm(places[0][:, None] - places[1], axis=2)
    advised = [(row, live[k]) for row, k in zip(offline, apart_m.argmin(axis=1), strict=True) if row["advice"]]
    sure = [np.array([row["confidence"] for row in rows], float) >= 0.9 for rows in (offline, live)]
    near = [(np.linalg.norm(xy - (4, 0), axis=1) < 15) & is_sure for xy, is_sure in zip(places, sure, strict=True)]
    assert apart_m.min(axis=1)[near[0]].max() < 0.03 and apart_m.min(axis=0)[near[1]].max() < 0.03
    assert len(advised) > 20 and {ours["advice"] for ours, _ in advised} == {"cut", "leave"}
    assert [theirs["advice"] for _, theirs in advised] == [ours["advice"] for ours, _ in advised]
    diameters = np.array([(ours["dbh_m"] or "nan", theirs["dbh_m"] or "nan") for ours, theirs in advised], float)
    assert np.nanmedian(np.abs(np.diff(diameters))) < 0.003


def frames_in(message):
    """The frames that a message names."""
    if hasattr(message, "transforms"):
        return {(link.header.frame_id, link.child_frame_id) for link in message.transforms}
    parts = [part for part in getattr(message, "markers", [message]) if hasattr(part, "header")]
    return {(part.header.frame_id, getattr(part, "child_frame_id", "")) for part in parts}


@pytest.mark.slow
def test_the_recording_holds_what_the_node_publishes(ros, sweeps, tmp_path, read_mcap, pose_of):
    write_bag(sweeps := sweeps[:80], tmp_path / "bag")
    chosen = TARGET | {"node.base_frame": "base", "node.mount": "'1 0 2.5 0 0 0'"}
    settings = [word for key, value in chosen.items() for word in ("--set", f"{key}={value}")]
    options = ["--out", str(tmp_path / "run"), "--record", str(tmp_path / "run.mcap"), *settings]
    assert main(["run", str(tmp_path / "bag"), *options]) == 0
    recorded = read_mcap(tmp_path / "run.mcap")

    node = ros.start("node", "/tree_perception", parameters=chosen)
    node.connect_lidar("/velodyne_points")

    def offered():
        return dict(ros.node.get_publisher_names_and_types_by_node("tree_perception", "/"))

    def offers(topic):
        infos = ros.node.get_publishers_info_by_topic(topic)
        return {(info.qos_profile.reliability, info.qos_profile.durability) for info in infos}

    heard = {}
    for topic, [kind] in (offered() | {"/tf_static": [types.TFMessage.TYPE]}).items():
        if ours := getattr(types, kind.rpartition("/")[2], None):
            latched = topic in recorded and recorded[topic].qos["durability"] == DurabilityPolicy.TRANSIENT_LOCAL
            heard[topic] = node.listen(ros_class(ours), topic.removeprefix("/tree_perception/"), latched)
    node.status()  # by now the node has found these subscriptions
    node.feed(sweeps)

    def frames(messages):
        return set().union(*map(frames_in, messages))

    assert set(recorded) <= set(heard) and len(recorded) > 25
    for topic, channel in recorded.items():
        node.wait(lambda topic=topic: heard[topic] and frames(heard[topic]) == frames(recorded[topic].messages), topic)
        assert offered()[topic] == [channel.type]
        assert offers(topic) == {(ReliabilityPolicy.RELIABLE, channel.qos["durability"])}
    assert {topic for topic, messages in heard.items() if messages} == set(recorded)
    for name in ("odometry", "obstacles", "nearest_obstacle", "reachable_trees", "moving_things"):
        live, kept = heard[f"/tree_perception/{name}"], recorded[f"/tree_perception/{name}"].messages
        assert [nanoseconds(m.header.stamp) for m in live] == [nanoseconds(m.header.stamp) for m in kept]
    last = pose_of(recorded["/tree_perception/odometry"].messages[-1])
    assert pose_of(node.odometry[-1]) == pytest.approx(last, abs=0.02)
    assert node.command.interrupt() == 0
