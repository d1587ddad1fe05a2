"""A finished list of trees, as a cloud and as markers."""

from collections.abc import Sequence

from tree_perception.core.records import Tree
from tree_perception.topics import markers, messages
from tree_perception.topics.outlet import Outlet
from tree_perception.topics.types import MarkerArray, PointCloud2

MOST_LABELS = 500


class TreeTopics:
    """Two topics that keep their last message for late clients."""

    def __init__(self, outlet: Outlet, cloud_topic: str, marker_topic: str) -> None:
        self._outlet = outlet
        self._cloud = outlet.advertise(cloud_topic, PointCloud2, latched=True)
        self._markers = outlet.advertise(marker_topic, MarkerArray, latched=True)

    def publish(self, trees: Sequence[Tree], frame: str) -> None:
        """Replace what was published before."""
        stamp = messages.header(self._outlet.now_ns(), frame)
        self._cloud.publish(messages.tree_cloud(stamp, trees))
        self._markers.publish(markers.tree_markers(stamp, trees, most_labels=MOST_LABELS))
