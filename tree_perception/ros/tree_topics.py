"""A finished list of trees, as a cloud and as markers."""

from collections.abc import Sequence

from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from tree_perception.core.records import Tree
from tree_perception.ros import markers, messages

MOST_LABELS = 500


class TreeTopics:
    """Two topics that keep their last message for late clients."""

    def __init__(self, node: Node, cloud_topic: str, marker_topic: str) -> None:
        self._node = node
        self._cloud = node.create_publisher(PointCloud2, cloud_topic, messages.LATCHED)
        self._markers = node.create_publisher(MarkerArray, marker_topic, messages.LATCHED)

    def publish(self, trees: Sequence[Tree], frame: str) -> None:
        """Replace what was published before."""
        stamp = messages.header(self._node.get_clock().now().nanoseconds, frame)
        self._cloud.publish(messages.tree_cloud(stamp, trees))
        self._markers.publish(markers.tree_markers(stamp, trees, most_labels=MOST_LABELS))
