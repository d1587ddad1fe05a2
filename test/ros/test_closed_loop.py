"""The node, the example planner and a simulated harvester work a stand together, over DDS."""

import math
import sys
from pathlib import Path as File

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from geometry_msgs.msg import Point, PointStamped, PoseArray
from nav_msgs.msg import Path
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import NavSatFix, PointCloud2
from std_msgs.msg import Header, String, UInt32

from tree_perception.core.geometry import poses
from tree_perception.core.readings import Fix
from tree_perception.sim.bags import serialized
from tree_perception.sim.contract import Contract
from tree_perception.sim.harvester import ANTENNA, LIDAR_M

TFMessage = pytest.importorskip("tf2_msgs.msg").TFMessage
PLANNER = File(__file__).parents[2] / "examples" / "planner.py"


def xyz(point):
    return np.array([point.x, point.y, point.z])


def azimuth_deg(pose):
    return math.degrees(2 * math.atan2(pose.orientation.z, pose.orientation.w))


def map_from_odom(messages):
    link = next(link for message in messages[::-1] for link in message.transforms if link.child_frame_id == "odom")
    turn = link.transform.rotation
    rotation = poses.rotation_from_quaternion([turn.x, turn.y, turn.z, turn.w])
    return poses.transform(rotation, xyz(link.transform.translation))


@pytest.mark.slow
def test_the_example_planner_thins_a_stand(ros, tmp_path, pose_of, records):
    contract = Contract(seed=1, length_m=20)
    contract.write_site(site := tmp_path / "site.geojson")
    parameters = {"site.file": site, "thinning.target_per_ha": contract.target_per_ha, "node.publish_period_s": 0.1}
    parameters["machine.slewing_axis"] = (-LIDAR_M).tolist()
    node = ros.start("node", "/loop/tree_perception", parameters=parameters)
    planner = ros.run_program("planner", [sys.executable, PLANNER, "--ros-args", "-r", "__ns:=/loop"])
    roads, orders = node.listen(Path, "/loop/follow_road"), node.listen(PoseArray, "/loop/fell")
    links, events = node.listen(TFMessage, "/tf"), node.listen(DiagnosticStatus, "events")
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    mounts = ros.node.create_publisher(TFMessage, "/tf_static", latched)
    kinds = {"fix": NavSatFix, "machine_state": String, "saw_cut": PointStamped}
    fixes, states, cuts = (ros.node.create_publisher(kind, f"/loop/{name}", 10) for name, kind in kinds.items())
    node.connect_lidar("/loop/velodyne_points")
    node.wait(lambda: all(sender.get_subscription_count() for sender in (fixes, states, cuts)), "the subscribers")

    harvester, has_entered = contract.harvester(), False
    for _ in range(1200):
        readings, sweep = harvester.step()
        for reading in readings:
            (fixes if isinstance(reading, Fix) else mounts).publish(serialized(reading))
        states.publish(String(data=harvester.state))
        for odometry in node.feed([sweep]):
            harvester.locate(map_from_odom(links) @ pose_of(odometry))
        if harvester.saw_cut is not None:
            x, y, z = poses.apply(poses.inverse(ANTENNA.mount("gnss").parent_from_child), harvester.saw_cut).tolist()
            cuts.publish(PointStamped(header=Header(frame_id="gnss"), point=Point(x=x, y=y, z=z)))
        has_entered |= harvester.state == "standing"
        if orders:
            way_in, grip = orders.pop().poses
            lift_m = way_in.position.z - grip.position.z
            harvester.fell(xyz(grip.position), azimuth_deg(way_in), lift_m, azimuth_deg(grip))
        elif roads and has_entered:
            harvester.follow([xyz(stamped.pose.position) for stamped in roads[-1].poses])
        if len(harvester.log.felled) >= 2 and harvester.state == "driving" and harvester.log.trail[-1][0] > -5.6:
            break

    outcome = contract.outcome(harvester.log)
    assert outcome.felled >= 2 and outcome.good_grips == 1 and outcome.driven_m > -5.6, planner.log.read_text()
    assert not (outcome.cut_outside or outcome.cut_kept or outcome.touched_by_chassis or outcome.touched_by_head)
    names = [event.name for event in events]
    assert (
        names.count("chosen") == names.count("felled_as_advised") == outcome.felled and "command_refused" not in names
    )
    # A felling has an exact time only by the saw's word, which came in a frame that TF ties to the lidar's.
    node.latest(PointCloud2, "trees", lambda cloud: (records(cloud)["felled_within_s"] == 0).sum() == outcome.felled)
    assert planner.interrupt() == 0 and node.command.interrupt() == 0


@pytest.mark.slow
def test_the_example_planner_chooses_the_tree_that_has_halted_the_machine(ros):
    planner = ros.run_program("planner", [sys.executable, PLANNER, "--ros-args", "-r", "__ns:=/halt"])
    client = ros.client("/halt/tree_perception", planner)
    status = DiagnosticStatus(values=[KeyValue(key="next_tree", value=""), KeyValue(key="tree_on_road", value="68")])
    sent = {"machine_state": String(data="standing"), "tree_perception/moving_things": PointCloud2()}
    sent["tree_perception/thinning"] = status
    senders = [(ros.node.create_publisher(type(each), f"/halt/{name}", 10), each) for name, each in sent.items()]
    chosen = client.listen(UInt32, "cut_tree")
    client.wait(lambda: chosen, "the choice", lambda: [sender.publish(message) for sender, message in senders])
    assert chosen[0].data == 68
