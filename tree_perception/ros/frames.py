"""The sensor's pose as odometry of the base frame, and as map -> odom -> base on TF (REP 105)."""

import time
from contextlib import suppress

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.time import Time

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.geometry import poses
from tree_perception.onboard.updates import PoseUpdate
from tree_perception.ros import messages
from tree_perception.ros.compat import HAS_TF, tf2_ros, tf_transformations
from tree_perception.settings.node import NodeSettings

POLL_S = 0.002
REWIND_NS = 10**9  # a stamp this much before the last one: the bag has started again
SWEEP_S = 0.1  # until two scans have shown the real interval


class Mount:
    """Where the sensor sits on the base frame: from a parameter, or from TF, where it may move."""

    def __init__(self, node: Node, settings: NodeSettings) -> None:
        self._settings, self._latest_ns = settings, 0
        self._buffer = tf2_ros.Buffer()
        from_tf = settings.base_frame and not settings.mount and HAS_TF
        self._listener = tf2_ros.TransformListener(self._buffer, node) if from_tf else None
        self.fixed: Floats | None = None
        if settings.mount:
            rotation = tf_transformations.euler_matrix(*np.radians(settings.mount[3:]))[:3, :3]
            self.fixed = poses.transform(rotation, np.array(settings.mount[:3]))

    def base_from_sensor(self, sensor_frame: str, stamp_ns: int) -> Floats:
        """The mount at a scan's stamp. Raises InputError if it is not known."""
        settings = self._settings
        if settings.base_frame in ("", sensor_frame):
            return np.eye(4)
        if self.fixed is not None:
            return self.fixed
        if stamp_ns < self._latest_ns - REWIND_NS:
            self._buffer.clear()
        self._latest_ns, deadline = stamp_ns, time.monotonic() + settings.mount_wait_s
        while True:
            with suppress(tf2_ros.TransformException):
                link = self._buffer.lookup_transform(settings.base_frame, sensor_frame, Time(nanoseconds=stamp_ns))
                return messages.matrix_of(link.transform)
            if time.monotonic() >= deadline:
                break
            time.sleep(POLL_S)
        with suppress(tf2_ros.TransformException):
            link = self._buffer.lookup_transform(settings.base_frame, sensor_frame, Time())
            if abs(stamp_ns - Time.from_msg(link.header.stamp).nanoseconds) <= settings.mount_max_age_s * 1e9:
                return messages.matrix_of(link.transform)
        raise InputError(
            f"TF has no transform from {settings.base_frame} to {sensor_frame} at the scan's stamp: "
            "publish one, or set node.mount"
        )

    def close(self) -> None:
        """Stop listening to TF."""
        if self._listener is not None:
            self._listener.unregister()


class PosePublisher:
    """Publishes `~/odometry` and TF."""

    def __init__(self, node: Node, settings: NodeSettings) -> None:
        self._node, self._settings, self._mount = node, settings, Mount(node, settings)
        self._odometry = node.create_publisher(Odometry, "~/odometry", 100)
        broadcast = settings.publish_tf and HAS_TF
        self._tf = tf2_ros.TransformBroadcaster(node) if broadcast else None
        self._static_tf = tf2_ros.StaticTransformBroadcaster(node) if broadcast and settings.mount else None
        self._mounted_frame = ""
        self._previous: tuple[int, Floats] | None = None  # stamp and mount
        if not HAS_TF and (settings.publish_tf or settings.base_frame):
            node.get_logger().warning(
                "tf2_msgs is not installed, so /tf is neither sent nor read. `make` generates it."
            )

    def publish(self, update: PoseUpdate, sensor_frame: str) -> messages.Place:
        """Publish a scan's pose, and return the base frame's place. Raises InputError if the mount is not known."""
        assert update.odom_from_sensor is not None
        settings, stamp_ns = self._settings, update.stamp_ns
        base_frame, mount = settings.base_frame or sensor_frame, self._mount.base_from_sensor(sensor_frame, stamp_ns)
        odom_from_base = update.odom_from_sensor @ poses.inverse(mount)
        odometry = Odometry(header=messages.header(stamp_ns, settings.odom_frame), child_frame_id=base_frame)
        odometry.pose.pose = messages.pose(odom_from_base)
        self._add_motion(odometry, update, odom_from_base, mount)
        self._odometry.publish(odometry)
        if self._static_tf is not None and sensor_frame not in (self._mounted_frame, base_frame):
            self._static_tf.sendTransform([messages.link(stamp_ns, base_frame, sensor_frame, mount)])
            self._mounted_frame = sensor_frame
        if self._tf is not None:
            correction = messages.link(stamp_ns, settings.map_frame, settings.odom_frame, update.map_from_odom)
            self._tf.sendTransform(
                [correction, messages.link(stamp_ns, settings.odom_frame, base_frame, odom_from_base)]
            )
        return messages.Place(stamp_ns, base_frame, update.map_from_odom @ odom_from_base)

    def close(self) -> None:
        """Withdraw from the graph."""
        self._mount.close()
        for publisher in (self._odometry, *(tf.pub_tf for tf in (self._tf, self._static_tf) if tf is not None)):
            self._node.destroy_publisher(publisher)

    def _add_motion(self, odometry: Odometry, update: PoseUpdate, odom_from_base: Floats, mount: Floats) -> None:
        """Carry the sensor's velocity and covariance over to the base frame, less the mount's own motion."""
        assert update.odom_from_sensor is not None
        interval_s, mount_velocity = SWEEP_S, np.zeros(6)
        if self._previous is not None and 0 < update.stamp_ns - self._previous[0] < REWIND_NS:
            interval_s, back = (update.stamp_ns - self._previous[0]) / 1e9, poses.inverse(mount) @ self._previous[1]
            mount_velocity = -np.append(back[:3, 3], poses.vector_from_rotation(back)) / interval_s
        self._previous = update.stamp_ns, mount
        if update.velocity is not None:
            linear, angular = (update.velocity - mount_velocity).reshape(2, 3) @ mount[:3, :3].T
            odometry.twist.twist.linear = messages.vector(linear + poses.cross_matrix(mount[:3, 3]) @ angular)
            odometry.twist.twist.angular = messages.vector(angular)
        if update.covariance is not None:
            lever = np.eye(6)
            lever[:3, 3:] = poses.cross_matrix(update.odom_from_sensor[:3, 3] - odom_from_base[:3, 3])
            covariance = lever @ update.covariance @ lever.T
            to_base = np.kron(np.eye(2), odom_from_base[:3, :3].T)
            odometry.pose.covariance = covariance.ravel()
            # A velocity is taken to be as uncertain as the difference of two poses.
            odometry.twist.covariance = (2 * to_base @ covariance @ to_base.T / interval_s**2).ravel()
