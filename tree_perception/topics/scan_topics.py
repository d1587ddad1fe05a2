"""What is published for every scan besides the pose: obstacles, and the trees within reach."""

import math

from tree_perception.onboard.updates import Situation
from tree_perception.settings.drive import MachineSettings
from tree_perception.topics import messages
from tree_perception.topics.outlet import Outlet
from tree_perception.topics.types import PointCloud2, Range

DEPTH = 5


class ScanTopics:
    """Each is worked out only while someone listens."""

    def __init__(self, outlet: Outlet, machine: MachineSettings) -> None:
        self._machine = machine
        self._obstacles = outlet.advertise("~/obstacles", PointCloud2, DEPTH)
        self._nearest = outlet.advertise("~/nearest_obstacle", Range, DEPTH)
        self._reachable = outlet.advertise("~/reachable_trees", PointCloud2, DEPTH)

    @property
    def wants_obstacles(self) -> bool:
        """Whether someone listens to them."""
        return self._obstacles.wanted or self._nearest.wanted

    @property
    def wants_reachable(self) -> bool:
        """Whether someone listens to the trees within reach."""
        return self._reachable.wanted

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
