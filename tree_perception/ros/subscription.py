"""A subscription to clouds whose reliability is that of the driver.

A best-effort subscriber loses most large clouds, and a reliable one hears nothing from a best-effort driver.
"""

import math
import struct
from collections.abc import Callable
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import serialize_message
from sensor_msgs.msg import PointCloud2

from tree_perception.io.bags import CLOUD_TYPE, BagMessage, deserialize
from tree_perception.io.bags.messages import CDR_BIG_ENDIAN

LOOK_EVERY_S = 0.25
GRAPH_TYPE = "sensor_msgs/msg/PointCloud2"
REMEDY_FOR_TYPE = {
    "CustomMsg": "set the Livox driver's xfer_format to 0",
    "VelodyneScan": "start velodyne_transform_node, and use its clouds",
}


def steady_timer(node: Node, period_s: float, callback: Callable[[], None]) -> Any:
    """A timer that keeps running when simulated time stops."""
    return node.create_timer(period_s, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))


def read_cloud(data: bytes) -> Any:
    """The message that a CloudSubscription received. Raises InputError if it is damaged."""
    return deserialize(BagMessage("", CLOUD_TYPE, 0, data))


def read_stamp_s(data: bytes) -> float:
    """The header's stamp of such a message, without reading the rest. NaN if it is unset."""
    order = ">" if data[:2] == CDR_BIG_ENDIAN else "<"
    seconds, nanoseconds = struct.unpack(f"{order}4xiI", data[:12].ljust(12, b"\0"))
    return float(seconds + nanoseconds / 1e9) or math.nan


class CloudSubscription:
    """Subscribes at once, and again whenever the publishers need another reliability.

    It hands on the serialised bytes: that spares a copy, and a damaged message cannot fail inside the executor.
    """

    def __init__(self, node: Node, topic: str, receive: Callable[[bytes], None], reliability: str, depth: int) -> None:
        self._node, self._receive, self._depth = node, receive, depth
        self._name, self.topic = topic, node.resolve_topic_name(topic)
        read_cloud(serialize_message(PointCloud2()))  # builds the decoder, which would delay the first scan
        self.reliability = self._offered() if reliability == "auto" else reliability
        self._subscription = self._subscribe()
        self._timer = steady_timer(node, LOOK_EVERY_S, self._follow) if reliability == "auto" else None

    def why_no_clouds(self) -> str:
        """Why nothing may be arriving."""
        if publishers := self._publishers():
            if self.reliability != self._offered() == "best_effort":
                return f"{self.topic} is published best effort: set node.reliability to auto"
            return f"{self.topic} is published by {_names(publishers)}, but nothing arrives"
        others = [
            name
            for name, types in self._node.get_topic_names_and_types()
            if GRAPH_TYPE in types
            and name != self.topic
            and any(p.node_name != self._node.get_name() for p in self._node.get_publishers_info_by_topic(name))
        ]
        cause = self.wrong_type() or f"nothing publishes {self.topic}"
        return cause + f"; there are clouds on {', '.join(others)}" * bool(others)

    def wrong_type(self) -> str:
        """What is published on the topic in place of clouds, if anything. DDS drops such messages without a word."""
        kinds = {info.topic_type for info in self._node.get_publishers_info_by_topic(self.topic)}
        if not kinds or GRAPH_TYPE in kinds:
            return ""
        kind = min(kinds)
        remedy = REMEDY_FOR_TYPE.get(kind.rpartition("/")[2], f"remap {self._name} to the driver's clouds")
        return f"{self.topic} carries {kind}, not {GRAPH_TYPE}: {remedy}"

    def several_publishers(self) -> str:
        """A sentence if several publishers share the topic: their scans would be taken for those of one lidar."""
        if len(publishers := self._publishers()) < 2:
            return ""
        return f"{self.topic} has {len(publishers)} publishers ({_names(publishers)}): give each a topic of its own"

    def close(self) -> None:
        """Unsubscribe."""
        if self._timer is not None:
            self._node.destroy_timer(self._timer)
        self._node.destroy_subscription(self._subscription)

    def _publishers(self) -> list[Any]:
        return [info for info in self._node.get_publishers_info_by_topic(self.topic) if info.topic_type == GRAPH_TYPE]

    def _offered(self) -> str:
        offers = {info.qos_profile.reliability for info in self._publishers()}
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


def _names(publishers: list[Any]) -> str:
    return ", ".join(sorted(f"{info.node_namespace.rstrip('/')}/{info.node_name}" for info in publishers))
