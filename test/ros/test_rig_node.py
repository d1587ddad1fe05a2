"""The node with an IMU, a rear lidar and GNSS, over DDS."""

from dataclasses import replace

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, NavSatFix, PointCloud2, Range
from tf2_msgs.msg import TFMessage

from tree_perception.core.geometry.poses import inverse
from tree_perception.core.readings import Fix, ImuSample, Mount
from tree_perception.ros.tf_listener import STATIC
from tree_perception.sim import rig
from tree_perception.sim.bags import serialized
from tree_perception.sim.drive import Drive, SimulatedDrive
from tree_perception.sim.lidar import Lidar, Sweep
from tree_perception.sim.motion import Gait
from tree_perception.topics import messages


def stamp_ns(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


@pytest.mark.slow
def test_it_uses_the_other_sensors_and_says_when_one_stops(ros, pose_of):
    gnss = rig.Gnss(rate_hz=2, error_m=0.03, claimed_m=0.05, jump_share=0, outage_s=0)
    lidar, sensors = Lidar(firings=600, fov_deg=180, max_range_m=25), (rig.Imu(rate_hz=100), gnss, rig.SecondLidar())
    scene = replace(
        Drive(length_m=14, gait=Gait(2.0), lidar=lidar, margin_m=20), imu=sensors[0], gnss=gnss, rear=sensors[2]
    )
    drive = SimulatedDrive(scene)
    node = ros.start("node", "/rig/tree_perception", parameters={"sensors.extra_lidars": "[rear_points]"})
    fast, fixes, links = (
        node.listen(*topic) for topic in [(Odometry, "imu_odometry"), (NavSatFix, "fix"), (TFMessage, "/tf")]
    )
    topics = {
        ImuSample: ros.node.create_publisher(Imu, "/rig/imu", 100),
        Fix: ros.node.create_publisher(NavSatFix, "/rig/fix", 10),
        Mount: ros.node.create_publisher(TFMessage, "/tf_static", STATIC),
        Sweep: ros.node.create_publisher(PointCloud2, "/rig/rear_points", 10),
    }
    node.connect_lidar("/rig/velodyne_points")
    node.wait(lambda: all(topic.get_subscription_count() for topic in topics.values()), "its subscriptions")
    assert "No scans from a further lidar" in node.status()["message"]
    topics[ImuSample].publish(b"\0\1\0\0 cut short")

    ranges, stop_ns = node.listen(Range, "nearest_obstacle"), drive.epoch_ns + 6 * 10**9
    for entry in drive.with_readings(drive.sweeps()):
        count = len(ranges)
        if isinstance(entry, Sweep):
            ros.drain()
            (topics[Sweep] if entry.frame_id == "rear" else node.driver).publish(serialized(entry))
            node.wait(lambda count=count: len(ranges) > count, "an answer to a scan")
        elif not (isinstance(entry, ImuSample) and entry.stamp_ns > stop_ns):
            topics[type(entry)].publish(serialized(entry))
    status = node.status(lambda status: "The IMU is not used" in status["message"])

    assert int(status["imu: scans_used"]) > 60 and status["lidar 1: mount_checked"] == "True"
    assert len(node.odometry) == drive.count and {message.header.frame_id for message in ranges} == {"velodyne", "rear"}
    world_from_odom = drive.pose_at(stamp_ns(node.odometry[5])) @ inverse(pose_of(node.odometry[5]))
    errors = [(world_from_odom @ pose_of(pose) - drive.pose_at(stamp_ns(pose)))[:3, 3] for pose in fast]
    assert len(fast) > 4 * drive.count and np.quantile(np.linalg.norm(errors, axis=1), 0.95) < 0.05

    fix, place = fixes[-1], drive.pose_at(stamp_ns(fixes[-1]))[:3, 3]
    true, found = rig.on_earth(place, drive.heading), [fix.latitude, fix.longitude, fix.altitude]
    assert np.linalg.norm(rig.SITE.to_metres(true) - rig.SITE.to_metres(found)) < 0.3
    latest = {link.child_frame_id: link for message in links for link in message.transforms}
    earth_from_map, map_from_odom = (messages.matrix_of(latest[frame].transform) for frame in ("map", "odom"))
    on_site = inverse(rig.SITE.earth_from_plane()) @ earth_from_map @ map_from_odom @ pose_of(node.odometry[-1])
    assert latest["map"].header.frame_id == "earth" and np.linalg.norm(on_site[:3, 3] - rig.SITE.to_metres(true)) < 0.3
