"""A cab that slews on a chassis that drives straight, so that all that the base frame does is known."""

import time

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from rclpy.time import Time
from scipy.spatial.transform import Rotation
from tf2_msgs.msg import TFMessage

from tree_perception.core.errors import InputError
from tree_perception.core.geometry import poses
from tree_perception.onboard.updates import PoseUpdate
from tree_perception.ros import messages
from tree_perception.ros.compat import tf2_ros
from tree_perception.ros.frames import PosePublisher
from tree_perception.settings.node import NodeSettings

START_NS, SLEW_RAD_S, SPEED_M_S = 1_750_000_000 * 10**9, 0.5, 1.2
CAB_FROM_LIDAR = poses.transform(Rotation.from_euler("xyz", [2, 15, -4], degrees=True).as_matrix(), [1, 0, 2])
MAP_FROM_ODOM = poses.transform(np.eye(3), [0.3, 0, 0])


def stamp(time_s):
    return START_NS + round(time_s * 1e9)


def base_from_cab(time_s):
    return poses.transform(poses.rotation_from_vector([0, 0, SLEW_RAD_S * time_s]), [0.5, 0, 1])


def update_at(time_s, base_from_lidar):
    def odom_from_lidar(time_s):
        return poses.transform(np.eye(3), [SPEED_M_S * time_s, 0, 0]) @ base_from_lidar(time_s)

    step = poses.inverse(odom_from_lidar(time_s)) @ odom_from_lidar(time_s + 1e-5)
    velocity = np.append(step[:3, 3], poses.vector_from_rotation(step)) / 1e-5
    covariance = np.diag([0, 0, 0, 0, 1e-4, 0.0])
    return PoseUpdate(stamp(time_s), "tracking", "", odom_from_lidar(time_s), MAP_FROM_ODOM, covariance, velocity)


@pytest.fixture
def graph(ros):
    class Graph:
        def __init__(self):
            self.odometry, self.tf, self.publishers = [], [], []
            self.subscriptions = [
                ros.node.create_subscription(Odometry, "~/odometry", self.odometry.append, 10),
                ros.node.create_subscription(TFMessage, "/tf", self.tf.append, 100),
            ]

        def publisher(self, **settings):
            self.publishers.append(PosePublisher(ros.node, NodeSettings(**settings)))
            ros.drain()
            return self.publishers[-1]

        def until(self, condition):
            deadline = time.monotonic() + 60
            while not condition():
                assert time.monotonic() < deadline
                ros.executor.spin_once(0.05)
            ros.drain()

    yield (graph := Graph())
    for publisher in graph.publishers:
        publisher.close()
    for subscription in graph.subscriptions:
        ros.node.destroy_subscription(subscription)


def test_a_moving_mount_comes_from_tf(ros, graph, pose_of):
    publisher = graph.publisher(base_frame="base_link", publish_tf=False)
    fixed, moving = tf2_ros.StaticTransformBroadcaster(ros.node), tf2_ros.TransformBroadcaster(ros.node)
    fixed.sendTransform([messages.link(0, "cab", "lidar", CAB_FROM_LIDAR)])
    for time_s in np.arange(10) * 0.07:
        moving.sendTransform([messages.link(stamp(time_s), "base_link", "cab", base_from_cab(time_s))])
    graph.until(lambda: len(graph.tf) == 10)

    def publish(time_s):
        publisher.publish(update_at(time_s, lambda time_s: base_from_cab(time_s) @ CAB_FROM_LIDAR), "lidar")

    for time_s in (0.3, 0.4, 0.7):  # the last is a little ahead of TF
        publish(time_s)
    graph.until(lambda: len(graph.odometry) == 3)
    odometry, twist = graph.odometry[1], graph.odometry[1].twist.twist
    assert odometry.child_frame_id == "base_link" and len(graph.tf) == 10
    assert pose_of(odometry) == pytest.approx(poses.transform(np.eye(3), [0.4 * SPEED_M_S, 0, 0]), abs=1e-6)
    assert (twist.linear.x, twist.linear.y, twist.angular.z) == pytest.approx((SPEED_M_S, 0, 0), abs=0.02)
    with pytest.raises(InputError, match="no transform from base_link to lidar"):
        publish(2.0)
    for broadcaster in (fixed, moving):
        ros.node.destroy_publisher(broadcaster.pub_tf)


def test_a_fixed_mount_comes_from_a_parameter_and_completes_the_tree(ros, graph):
    publisher = graph.publisher(base_frame="chassis", mount=(1, 0, 2, 2, 15, -4))
    buffer = tf2_ros.Buffer()
    listener = tf2_ros.TransformListener(buffer, ros.node)
    ros.drain()
    update = update_at(1.0, lambda time_s: CAB_FROM_LIDAR)
    publisher.publish(update, "lidar")
    graph.until(lambda: graph.odometry and graph.tf)

    found = buffer.lookup_transform("map", "lidar", Time(nanoseconds=update.stamp_ns))
    assert messages.matrix_of(found.transform) == pytest.approx(MAP_FROM_ODOM @ update.odom_from_sensor)
    assert graph.odometry[0].pose.pose.position.x == pytest.approx(SPEED_M_S)
    # An uncertain pitch of the sensor moves a base that is 2 m below it and 1 m behind it.
    covariance = graph.odometry[0].pose.covariance.reshape(6, 6)
    assert covariance.diagonal()[:3] == pytest.approx([4e-4, 0, 1e-4]) and covariance[0, 4] < 0 < covariance[2, 4]
    listener.unregister()
