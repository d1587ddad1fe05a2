"""A cab that slews on a chassis that drives straight, so that all that the base frame does is known."""

import time
from unittest.mock import Mock

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from scipy.spatial.transform import Rotation
from tf2_msgs.msg import TFMessage

from tree_perception.core.errors import InputError
from tree_perception.core.geometry import poses
from tree_perception.onboard.updates import PoseUpdate
from tree_perception.ros.initial_pose import InitialPose
from tree_perception.ros.outlet import NodeOutlet
from tree_perception.ros.tf_listener import STATIC, TfListener
from tree_perception.settings.node import NodeSettings
from tree_perception.topics import messages, transforms, types
from tree_perception.topics.frame_tree import FrameTree
from tree_perception.topics.frames import PosePublisher

START_NS, SLEW_RAD_S, SPEED_M_S = 1_750_000_000 * 10**9, 0.5, 1.2
CAB_FROM_LIDAR = poses.transform(Rotation.from_euler("xyz", [2, 15, -4], degrees=True).as_matrix(), [1, 0, 2])
MAP_FROM_ODOM = poses.transform(np.eye(3), [0.3, 0, 0])
BOTH = [("map", "odom"), ("odom", "lidar")]
HOUSING_FROM_LIDAR = poses.transform(np.diag([-1.0, -1, 1]), [0, 0, 0.036])  # as Ouster's driver publishes it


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
    pose = odom_from_lidar(time_s)
    return PoseUpdate(stamp(time_s), "tracking", "", pose, MAP_FROM_ODOM, covariance, velocity, piece=1)


def on_cab(time_s):
    return base_from_cab(time_s) @ CAB_FROM_LIDAR


def in_map(update):
    return pytest.approx(MAP_FROM_ODOM @ update.odom_from_sensor, abs=1e-6)


def filtered(time_s):
    """The base as an EKF has it: from another origin, and with wheels that slip."""
    start = poses.transform(poses.rotation_from_vector([0, 0, 1.0]), [40, -7, 0])
    return time_s, "odom", "base_link", start @ poses.transform(np.eye(3), [1.1 * SPEED_M_S * time_s, 0, 0])


@pytest.fixture
def graph(ros):
    class Graph:
        def __init__(self):
            self.odometry, self.tf, self.static, self.faults = [], [], [], []
            self.opened = [others := NodeOutlet(ros.node)]
            self.advertise = others.advertise
            self.subscriptions = [
                ros.node.create_subscription(Odometry, "~/odometry", self.odometry.append, 10),
                ros.node.create_subscription(TFMessage, "/tf", self.tf.append, 100),
                ros.node.create_subscription(TFMessage, "/tf_static", self.static.append, STATIC),
            ]

        def publisher(self, listening=True, **settings):
            settings, outlet = NodeSettings(**settings), NodeOutlet(ros.node)
            self.transforms = TfListener(ros.node, settings)
            self.opened += [outlet, self.transforms]
            publisher = PosePublisher(outlet, settings, self.transforms, self.fault)
            if listening:
                ros.drain()
            return publisher

        def fault(self, kind, level, sentence):
            self.faults.append((level, sentence))

        def send(self, *links, static=False):
            """As another node does. Each link is a time, a parent, a child and their transform."""
            other = self.advertise("/tf_static" if static else "/tf", types.TFMessage, 100, latched=static)
            heard = self.static if static else self.tf
            count = len(heard)
            other.publish(types.TFMessage([messages.link(stamp(time_s), *rest) for time_s, *rest in links]))
            self.until(lambda: len(heard) > count)

        def sent_for(self, publisher, update):
            """The links that the publisher sends on /tf for one scan."""
            count, poses_before = len(self.tf), len(self.odometry)
            publisher.publish(update, "lidar")
            self.until(lambda: len(self.odometry) > poses_before)
            return [(t.header.frame_id, t.child_frame_id) for message in self.tf[count:] for t in message.transforms]

        def lookup(self, target, source, time_s):
            """What a client finds, who has heard all. No frame may have been given two parents."""
            tree, parents = FrameTree(), {}
            for heard in (self.static, self.tf):
                for link in (link for message in heard for link in message.transforms):
                    assert parents.setdefault(link.child_frame_id, link.header.frame_id) == link.header.frame_id
                    tree.add(link, static=heard is self.static)
            return tree.lookup(target, source, stamp(time_s)).matrix

        def until(self, condition):
            deadline = time.monotonic() + 60
            while not condition():
                assert time.monotonic() < deadline
                ros.executor.spin_once(0.05)
            ros.drain()

    yield (graph := Graph())
    for part in graph.opened:
        part.close()
    for subscription in graph.subscriptions:
        ros.node.destroy_subscription(subscription)


def test_a_moving_mount_comes_from_tf(graph, pose_of):
    publisher = graph.publisher(base_frame="base_link", publish_tf=False)
    graph.send((0, "cab", "lidar", CAB_FROM_LIDAR), static=True)
    graph.send(*[(time_s, "base_link", "cab", base_from_cab(time_s)) for time_s in np.arange(10) * 0.07])

    def publish(time_s):
        publisher.publish(update_at(time_s, on_cab), "lidar")

    for time_s in (0.3, 0.4, 0.7):  # the last is a little ahead of TF
        publish(time_s)
    graph.until(lambda: len(graph.odometry) == 3)
    odometry, twist = graph.odometry[1], graph.odometry[1].twist.twist
    assert odometry.child_frame_id == "base_link" and len(graph.tf) == 1
    assert pose_of(odometry) == pytest.approx(poses.transform(np.eye(3), [0.4 * SPEED_M_S, 0, 0]), abs=1e-6)
    assert (twist.linear.x, twist.linear.y, twist.angular.z) == pytest.approx((SPEED_M_S, 0, 0), abs=0.02)
    with pytest.raises(InputError, match=r"no transform from base_link to lidar.* 1\.4 s older"):
        publish(2.0)


def test_a_fixed_mount_comes_from_a_parameter_and_completes_the_tree(graph):
    publisher = graph.publisher(base_frame="chassis", mount=(1, 0, 2, 2, 15, -4))
    update = update_at(1.0, lambda time_s: CAB_FROM_LIDAR)
    publisher.publish(update, "lidar")
    graph.until(lambda: graph.odometry and graph.tf and graph.static)

    assert graph.lookup("map", "lidar", 1.0) == pytest.approx(MAP_FROM_ODOM @ update.odom_from_sensor)
    assert graph.odometry[0].pose.pose.position.x == pytest.approx(SPEED_M_S)
    # An uncertain pitch of the sensor moves a base that is 2 m below it and 1 m behind it.
    covariance = graph.odometry[0].pose.covariance.reshape(6, 6)
    assert covariance.diagonal()[:3] == pytest.approx([4e-4, 0, 1e-4]) and covariance[0, 4] < 0 < covariance[2, 4]


def test_it_does_not_take_its_own_links_for_another_nodes(graph):
    publisher = graph.publisher()
    assert [graph.sent_for(publisher, update_at(time_s, on_cab)) for time_s in (0.1, 0.2, 0.3)] == [BOTH] * 3
    assert not graph.faults


@pytest.mark.parametrize("base_frame", ["", "base_link"])
def test_the_pose_goes_to_the_root_of_the_robots_tree(graph, base_frame):
    publisher = graph.publisher(base_frame=base_frame)
    raised = poses.transform(np.eye(3), [0, 0, 0.7])
    graph.send((0, "footprint", "base_link", raised), (0, "cab", "lidar", CAB_FROM_LIDAR), static=True)
    graph.send(*[(time_s, "base_link", "cab", base_from_cab(time_s)) for time_s in (0, 0.5)])
    assert graph.sent_for(publisher, update := update_at(0.3, on_cab)) == [("map", "odom"), ("odom", "footprint")]
    assert graph.lookup("map", "lidar", 0.3) == in_map(update)
    assert graph.odometry[0].child_frame_id == (base_frame or "lidar") and not graph.faults


def test_no_link_is_sent_before_the_static_ones_have_been_heard(graph):
    graph.send((0, "housing", "lidar", HOUSING_FROM_LIDAR), static=True)
    publisher = graph.publisher(listening=False)
    assert graph.sent_for(publisher, update_at(0.1, on_cab)) == []
    graph.until(lambda: graph.transforms.static_messages)
    assert graph.sent_for(publisher, update := update_at(0.2, on_cab)) == [("map", "odom"), ("odom", "housing")]
    assert graph.lookup("map", "lidar", 0.2) == in_map(update)


def test_an_initial_pose_is_the_machines_whatever_the_mount(ros, graph, as_ros):
    upside_down = poses.transform(np.diag([-1.0, 1, -1]), [1, 0, 2])
    graph.opened.append(initial := InitialPose(ros.node, "map", graph.fault))
    publisher, back = graph.publisher(), Mock()
    graph.send((0, "base_link", "lidar", upside_down), static=True)
    graph.send(filtered(0))
    message, update = (
        PoseWithCovarianceStamped(header=as_ros(messages.header(0, "map"))),
        update_at(1, lambda _: upside_down),
    )
    map_from_base = poses.transform(poses.rotation_from_vector([0, 0, 2.0]), [30, -5, 0])
    operator = ros.node.create_publisher(PoseWithCovarianceStamped, "initialpose", 1)
    message.pose.pose.position.x = np.nan
    operator.publish(message)
    graph.until(lambda: graph.faults)
    assert "not valid" in graph.faults[0][1] and initial.take(update, publisher, "lidar") is None

    message.pose.pose = as_ros(messages.pose(map_from_base))
    message.pose.covariance = np.diag([4.0, 9, 0, 0, 0, 0.04]).ravel()
    operator.publish(message)
    graph.until(lambda: (suggest := initial.take(update, publisher, "lidar")) and not suggest(back))
    assert back.suggest_pose.call_args.args == (pytest.approx(map_from_base @ upside_down), 3, pytest.approx(0.2))
    ros.node.destroy_publisher(operator)


def test_a_fixed_mount_carries_the_drivers_own_tree(graph):
    publisher = graph.publisher(base_frame="chassis", mount=(1, 0, 2, 2, 15, -4))
    graph.send((0, "housing", "lidar", HOUSING_FROM_LIDAR), static=True)
    graph.sent_for(publisher, update := update_at(1.0, lambda time_s: CAB_FROM_LIDAR))
    graph.until(lambda: len(graph.static) == 2)
    assert graph.lookup("chassis", "lidar", 1.0) == pytest.approx(CAB_FROM_LIDAR)
    assert graph.lookup("map", "lidar", 1.0) == in_map(update)


@pytest.mark.parametrize("told", [True, False])
def test_beside_an_ekf_it_sends_the_correction_alone(graph, told):
    publisher = graph.publisher(publish_odom_tf=not told)
    graph.send((0, "base_link", "lidar", CAB_FROM_LIDAR), static=True)
    updates = [update_at(time_s, lambda time_s: CAB_FROM_LIDAR) for time_s in (0.1, 0.2, 0.3, 2.0, 3.1)]
    if not told:
        graph.send(filtered(0))
    assert graph.sent_for(publisher, updates[0]) == []  # the EKF waits for this odometry
    graph.send(filtered(0), filtered(0.15))
    assert graph.sent_for(publisher, updates[1]) == [("map", "odom")]
    graph.send(filtered(0.3), filtered(0.55))
    assert graph.sent_for(publisher, updates[2]) == [("map", "odom")]
    # A lookup at the EKF's newest stamp need not wait for a scan, and is off by no more than the slip since.
    true = MAP_FROM_ODOM @ update_at(0.55, lambda time_s: CAB_FROM_LIDAR).odom_from_sensor
    assert graph.lookup("map", "lidar", 0.55) == pytest.approx(true, abs=0.1 * SPEED_M_S * 0.4)
    correction = messages.matrix_of(graph.tf[-1].transforms[0].transform)
    assert correction @ graph.lookup("odom", "lidar", 0.3) == in_map(updates[2])
    assert not graph.faults

    assert graph.sent_for(publisher, updates[3]) == graph.sent_for(publisher, updates[4]) == []
    assert graph.faults[-1][0] == 2 and "Has its publisher stopped" in graph.faults[-1][1]


def test_another_localiser_keeps_its_link_until_it_falls_silent(graph, monkeypatch):
    publisher = graph.publisher()
    graph.send((0, "map", "odom", np.eye(4)))
    assert graph.sent_for(publisher, update_at(0.1, on_cab)) == [("odom", "lidar")]
    assert graph.faults[0][0] == 1 and "Another node publishes map -> odom" in graph.faults[0][1]
    monkeypatch.setattr(transforms, "EXPIRY_S", 0)
    graph.send((0.1, "map", "odom", np.eye(4)))
    assert graph.sent_for(publisher, update_at(0.2, on_cab)) == BOTH


def test_an_ekf_whose_tree_lacks_the_lidar_is_reported(graph):
    publisher = graph.publisher()
    graph.send(filtered(0))
    graph.sent_for(publisher, update_at(0.1, on_cab))
    assert "odom -> base_link, and TF does not join lidar" in graph.faults[0][1]


def test_a_lidar_that_is_fixed_to_the_map_gets_no_second_parent(graph):
    publisher = graph.publisher()
    graph.send((0, "map", "lidar", np.eye(4)), static=True)
    assert graph.sent_for(publisher, update_at(0.1, on_cab)) == []
    assert "Another node publishes map -> lidar" in graph.faults[0][1]
