"""A subscription to clouds whose reliability is that of the driver.

A best-effort subscriber loses most large clouds, and a reliable one hears nothing from a best-effort driver.
"""

from collections.abc import Callable
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2

from tree_perception.io.bags import CLOUD_TYPE, BagMessage, deserialize

LOOK_EVERY_S = 0.25


def steady_timer(node: Node, period_s: float, callback: Callable[[], None]) -> Any:
    """A timer that keeps running when simulated time stops."""
    return node.create_timer(period_s, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))


def read_cloud(data: bytes) -> Any:
    """The message that a CloudSubscription received. Raises InputError if it is damaged."""
    return deserialize(BagMessage("", CLOUD_TYPE, 0, data))


class CloudSubscription:
    """Subscribes at once, and again whenever the publishers need another reliability.

    It hands on the serialised bytes: that spares a copy, and a damaged message cannot fail inside the executor.
    """

    def __init__(self, node: Node, topic: str, receive: Callable[[bytes], None], reliability: str, depth: int) -> None:
        self._node, self._receive, self._depth = node, receive, depth
        self._name, self.topic = topic, node.resolve_topic_name(topic)
        self.reliability = self._offered() if reliability == "auto" else reliability
        self._subscription = self._subscribe()
        self._timer = steady_timer(node, LOOK_EVERY_S, self._follow) if reliability == "auto" else None

    def silence(self) -> str:
        """Why nothing may be arriving."""
        if self._node.count_publishers(self.topic):
            if self.reliability != self._offered() == "best_effort":
                return f"{self.topic} is published best effort: set node.reliability to auto"
            return f"{self.topic} has a publisher, but nothing arrives"
        others = [
            name
            for name, types in self._node.get_topic_names_and_types()
            if "sensor_msgs/msg/PointCloud2" in types
            and any(p.node_name != self._node.get_name() for p in self._node.get_publishers_info_by_topic(name))
        ]
        return f"nothing publishes {self.topic}" + f"; there are clouds on {', '.join(others)}" * bool(others)

    def close(self) -> None:
        """Unsubscribe."""
        if self._timer is not None:
            self._node.destroy_timer(self._timer)
        self._node.destroy_subscription(self._subscription)

    def _offered(self) -> str:
        offers = {info.qos_profile.reliability for info in self._node.get_publishers_info_by_topic(self.topic)}
        return "best_effort" if ReliabilityPolicy.BEST_EFFORT in offers else "reliable"

    def _subscribe(self) -> Any:
        self._node.get_logger().info(f"Listening to {self.topic}, {self.reliability.replace('_', ' ')}")
        qos = QoSProfile(depth=self._depth, reliability=ReliabilityPolicy[self.reliability.upper()])
        return self._node.create_subscription(PointCloud2, self._name, self._receive, qos, raw=True)

    def _follow(self) -> None:
        if (offered := self._offered()) != self.reliability:
            self._node.destroy_subscription(self._subscription)
            self.reliability = offered
            self._subscription = self._subscribe()
