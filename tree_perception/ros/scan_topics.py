"""What is published for every scan besides the pose: obstacles, and the trees within reach."""

import math
from collections.abc import Sequence

from rclpy.node import Node
from sensor_msgs.msg import PointCloud2, Range
from std_msgs.msg import Header

from tree_perception.core.records import Tree
from tree_perception.onboard.front_end import FrontEnd
from tree_perception.ros import messages
from tree_perception.settings.drive import MachineSettings

DEPTH = 5


class ScanTopics:
    """A message is built only while someone listens."""

    def __init__(self, node: Node, machine: MachineSettings) -> None:
        self._node, self._machine = node, machine
        self._obstacles = node.create_publisher(PointCloud2, "~/obstacles", DEPTH)
        self._nearest = node.create_publisher(Range, "~/nearest_obstacle", DEPTH)
        self._reachable = node.create_publisher(PointCloud2, "~/reachable_trees", DEPTH)

    def publish_obstacles(self, front: FrontEnd, stamp: Header, judged: bool) -> None:
        """Those of the scan that was just tracked. Unless it could be `judged`, seeing none does not mean all clear."""
        if self._obstacles.get_subscription_count() or self._nearest.get_subscription_count():
            obstacles, when_none_m = front.obstacles(), math.inf if judged else math.nan  # REP 117
            nearest_m = when_none_m if obstacles.nearest_m is None else obstacles.nearest_m
            self._nearest.publish(messages.nearest_obstacle(stamp, nearest_m, self._machine.work_zone_m))
            if not math.isnan(nearest_m):
                self._obstacles.publish(messages.cloud(stamp, obstacles.points))

    def publish_reachable(self, place: messages.Place, trees: Sequence[Tree]) -> None:
        """Those of `trees` that the crane can reach from `place`."""
        if self._reachable.get_subscription_count():
            self._reachable.publish(messages.reachable_cloud(place, trees, self._machine.reach_m))

    def close(self) -> None:
        """Withdraw from the graph."""
        for publisher in (self._obstacles, self._nearest, self._reachable):
            self._node.destroy_publisher(publisher)
