"""A node as the outlet of `topics`. Their messages are serialised already, so rclpy converts nothing."""

import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import DurabilityPolicy, QoSProfile

from tree_perception.ros.subscription import steady_timer
from tree_perception.ros.tf_listener import HAS_TF
from tree_perception.topics import types
from tree_perception.topics.health import PERIOD_S, DiagnosticsTopic, Report
from tree_perception.topics.outlet import Severity


def ros_class(kind: Any) -> Any:
    """ROS's own class for one of `types`."""
    package, _, name = kind.TYPE.split("/")
    return getattr(import_module(f"{package}.msg"), name)


class _Publisher:
    """Without one of rclpy's, it sends nothing."""

    def __init__(self, publisher: Publisher | None) -> None:
        self._publisher = publisher

    @property
    def wanted(self) -> bool:
        return self._publisher is not None and self._publisher.get_subscription_count() > 0

    def publish(self, message: Any) -> None:
        if self._publisher is not None:
            self._publisher.publish(types.serialize(message))


class NodeOutlet:
    """See `Outlet`."""

    def __init__(self, node: Node) -> None:
        self._node, self.name = node, node.get_fully_qualified_name()
        self._publishers: list[Publisher] = []

    def advertise(self, topic: str, kind: Any, depth: int = 1, latched: bool = False) -> _Publisher:
        if kind is types.TFMessage and not HAS_TF:
            return _Publisher(None)
        types.serialize(kind())  # the first of a type takes milliseconds, for which no scan should wait
        durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
        qos = QoSProfile(depth=depth, durability=durability)
        self._publishers.append(self._node.create_publisher(ros_class(kind), topic, qos))
        return _Publisher(self._publishers[-1])

    def now_ns(self) -> int:
        return self._node.get_clock().now().nanoseconds

    def monotonic_s(self) -> float:
        return time.monotonic()

    def log(self, severity: Severity, text: str) -> None:
        logger = self._node.get_logger()
        if severity == "info":  # rclpy allows one severity for each line of code
            logger.info(text)
        elif severity == "warning":
            logger.warning(text)
        else:
            logger.error(text)

    def close(self) -> None:
        """Withdraw the topics from the graph."""
        while self._publishers:
            self._node.destroy_publisher(self._publishers.pop())


def publish_diagnostics(node: Node, task: str, report: Callable[[], Report]) -> None:
    """Publish `report()` on /diagnostics every second."""
    topic = DiagnosticsTopic(NodeOutlet(node), task)
    steady_timer(node, PERIOD_S, lambda: topic.publish(report()))
