"""What is published for every scan besides the pose: obstacles, and the trees within reach."""

import math

from rclpy.node import Node
from sensor_msgs.msg import PointCloud2, Range

from tree_perception.onboard.updates import Situation
from tree_perception.ros import messages
from tree_perception.settings.drive import MachineSettings

DEPTH = 5


class ScanTopics:
    """Each is worked out only while someone listens."""

    def __init__(self, node: Node, machine: MachineSettings) -> None:
        self._node, self._machine = node, machine
        self._obstacles = node.create_publisher(PointCloud2, "~/obstacles", DEPTH)
        self._nearest = node.create_publisher(Range, "~/nearest_obstacle", DEPTH)
        self._reachable = node.create_publisher(PointCloud2, "~/reachable_trees", DEPTH)

    @property
    def wants_obstacles(self) -> bool:
        """Whether someone listens to them."""
        return bool(self._obstacles.get_subscription_count() or self._nearest.get_subscription_count())

    @property
    def wants_reachable(self) -> bool:
        """Whether someone listens to the trees within reach."""
        return bool(self._reachable.get_subscription_count())

    def publish(self, situation: Situation, sensor_frame: str, place: messages.Place | None) -> None:
        """The parts that the situation has. The base frame is at `place`."""
        if (obstacles := situation.obstacles) is not None:
            stamp, nearest_m = messages.header(situation.pose.stamp_ns, sensor_frame), obstacles.nearest_m
            if nearest_m is None:
                nearest_m = math.inf if obstacles.clear else math.nan  # REP 117
            self._nearest.publish(messages.nearest_obstacle(stamp, nearest_m, self._machine.work_zone_m))
            if not math.isnan(nearest_m):
                self._obstacles.publish(messages.cloud(stamp, obstacles.points))
        if situation.reachable_trees is not None and place is not None:
            stamp = messages.header(place.stamp_ns, place.frame)
            self._reachable.publish(messages.reachable_cloud(stamp, situation.reachable_trees))

    def close(self) -> None:
        """Withdraw from the graph."""
        for publisher in (self._obstacles, self._nearest, self._reachable):
            self._node.destroy_publisher(publisher)
