"""Subscriptions to the machine's other sensors: IMU, GNSS, its own odometry, further lidars and their mounts."""

from collections.abc import Callable
from functools import partial
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import Imu, NavSatFix

from tree_perception.io.bags.messages import TRANSFORM_TYPES
from tree_perception.ros.live_drive import LiveDrive
from tree_perception.ros.subscription import CloudSubscription
from tree_perception.ros.tf_listener import HAS_TF, STATIC, TFMessage
from tree_perception.sensors.rig.messages import FIX_TYPE, IMU_TYPE, ODOMETRY_TYPE, readings_in
from tree_perception.settings import Settings
from tree_perception.settings.sensors import AUTO, NONE
from tree_perception.topics.health import WARN

SMALL = QoSProfile(depth=400, reliability=ReliabilityPolicy.BEST_EFFORT)  # which hears reliable publishers too


class SensorTopics:
    """Hands each message to the drive. A damaged one is skipped, with a diagnostic."""

    def __init__(self, node: Node, settings: Settings, drive: LiveDrive, cloud_depth: int) -> None:
        self._node, self._drive, sensors = node, drive, settings.sensors
        wanted = [
            ("imu" if sensors.imu == AUTO else sensors.imu, Imu, IMU_TYPE, SMALL),
            ("fix" if sensors.gnss == AUTO else sensors.gnss, NavSatFix, FIX_TYPE, SMALL),
            ("odom" if sensors.odometry == AUTO else sensors.odometry, Odometry, ODOMETRY_TYPE, SMALL),
            ("/tf_static" if HAS_TF else NONE, TFMessage, TRANSFORM_TYPES[0], STATIC),
        ]
        self._subscriptions = [
            node.create_subscription(kind, topic, self._receiver(topic, kind, name), qos, raw=True)
            for topic, kind, name, qos in wanted
            if topic not in ("", NONE)
        ]
        self._lidars = [
            CloudSubscription(node, topic, partial(drive.offer, lidar=number), settings.node.reliability, cloud_depth)
            for number, topic in enumerate(sensors.extra_lidars, 1)
        ]

    def absent(self) -> list[str]:
        """Why nothing comes, for each further lidar that has never been heard."""
        unheard = (lidar for number, lidar in enumerate(self._lidars, 1) if number not in self._drive.heard)
        return [f"No scans from a further lidar: {lidar.why_no_clouds()}" for lidar in unheard]

    def close(self) -> None:
        """Unsubscribe."""
        for subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)
        for lidar in self._lidars:
            lidar.close()

    def _receiver(self, topic: str, kind: Any, name: str) -> Callable[[bytes], None]:
        full_topic = self._node.resolve_topic_name(topic)

        def receive(data: bytes) -> None:
            try:
                now_ns = self._node.get_clock().now().nanoseconds
                self._drive.recent.add(full_topic, name, now_ns, data)
                for reading in readings_in(name, deserialize_message(data, kind), now_ns):
                    self._drive.add(reading)
            except Exception as error:  # rclpy raises several kinds for bytes that are no such message
                self._drive.health.fault(topic, WARN, f"Skipped a message on {topic}: {error}")

        return receive
