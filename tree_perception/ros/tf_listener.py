"""The node's subscriptions to TF. tf2 keeps the frames where it is installed: it has no wheel."""

import time
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time

from tree_perception.settings.node import NodeSettings
from tree_perception.topics import messages
from tree_perception.topics.frame_tree import FrameTree, Stamped
from tree_perception.topics.transforms import DEPTH, Transforms

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None
try:
    import tf2_ros
except ImportError:
    tf2_ros = None

HAS_TF = TFMessage is not None
STATIC = QoSProfile(depth=DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class _Tf2Tree(FrameTree):
    def __init__(self) -> None:
        self._buffer = tf2_ros.Buffer()

    def add(self, link: Any, static: bool) -> None:
        (self._buffer.set_transform_static if static else self._buffer.set_transform)(link, "")

    def clear(self) -> None:
        self._buffer.clear()

    def lookup(self, target: str, source: str, stamp_ns: int) -> Stamped | None:
        try:
            link = self._buffer.lookup_transform(target, source, Time(nanoseconds=stamp_ns))
        except tf2_ros.TransformException:
            return None
        return Stamped(messages.nanoseconds(link.header.stamp), messages.matrix_of(link.transform))


class TfListener(Transforms):
    """Listens to /tf and /tf_static."""

    def __init__(self, node: Node, settings: NodeSettings) -> None:
        super().__init__(settings, _Tf2Tree() if tf2_ros else FrameTree(), time.monotonic, settings.mount_wait_s)
        self._node, self._subscriptions = node, []
        if HAS_TF:
            self._subscriptions = [
                node.create_subscription(TFMessage, "/tf", partial(self.receive, static=False), DEPTH),
                node.create_subscription(TFMessage, "/tf_static", partial(self.receive, static=True), STATIC),
            ]
        elif settings.publish_tf or settings.base_frame:
            node.get_logger().warning(
                "tf2_msgs is not installed, so /tf is neither sent nor read. `make` generates it."
            )

    def has_all_static(self) -> bool:
        return self.static_messages >= self._node.count_publishers("/tf_static")

    def close(self) -> None:
        """Stop listening."""
        for subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)
