"""The map's topics. They are published one at a time between keyframes, and only when they are out of date."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from nav_msgs.msg import OccupancyGrid, Path
from rclpy.node import Node
from rclpy.publisher import Publisher
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import Marker, MarkerArray

from tree_perception.core.arrays import Floats
from tree_perception.core.records import UNKNOWN, Grids, Tree
from tree_perception.onboard.back_end import BackEnd
from tree_perception.onboard.updates import PoseUpdate
from tree_perception.ros import markers, messages
from tree_perception.settings import Settings

MOST_TIME_SHARE = 0.03  # for any one topic: as the map grows, it is published less often
OVERDUE_S = 5.0  # then a topic is published even though a keyframe is waiting
NO_GRIDS = Grids((0, 0), 1, np.zeros((0, 0), np.int8), np.zeros((0, 0), np.float32), np.zeros((0, 0), np.float32))


@dataclass
class _Topic:
    publisher: Publisher
    build: Callable[[Header], Any]  # None: nothing to publish
    always: bool  # else only while someone listens
    stale: bool = True
    due_s: float = 0.0


class MapTopics:
    """For the back end's thread, but for `note`. Each message is complete, and is kept for late clients."""

    def __init__(self, node: Node, settings: Settings, back: BackEnd) -> None:
        self._node, self._settings, self._back = node, settings, back
        self._stamp_ns = 0
        self._position: Floats = np.zeros(3)
        self._trees: list[Tree] = []
        self._grids = NO_GRIDS
        # `~/trees` and `~/map` fetch what the topics after them show too.
        self._topics = {
            name: _Topic(node.create_publisher(kind, f"~/{name}", messages.LATCHED), build, always)
            for name, kind, build, always in (
                ("trees", PointCloud2, self._tree_cloud, True),
                ("map", OccupancyGrid, self._occupancy, True),
                ("tree_markers", MarkerArray, self._markers, True),
                ("stand", DiagnosticStatus, self._stand, False),
                ("terrain", PointCloud2, lambda stamp: messages.terrain_cloud(stamp, self._grids), False),
                ("ground", Marker, self._ground, False),
                ("path", Path, lambda stamp: messages.path(stamp, back.path()), False),
            )
        }

    def note(self, update: PoseUpdate) -> None:
        """Take note of a scan."""
        if update.odom_from_sensor is not None and update.in_map:
            self._stamp_ns, self._position = update.stamp_ns, (update.map_from_odom @ update.odom_from_sensor)[:3, 3]

    def note_change(self) -> None:
        """The map has changed, or is another one."""
        self._outdate("trees", "map", "ground", "path")

    def publish_next(self, busy: bool) -> None:
        """Publish the topic that has waited longest, if any is due."""
        now = time.monotonic()
        due = [t for t in self._topics.values() if t.stale and t.due_s + OVERDUE_S * busy <= now]
        if wanted := [topic for topic in due if topic.always or topic.publisher.get_subscription_count()]:
            topic, period_s = min(wanted, key=lambda topic: topic.due_s), self._settings.node.publish_period_s
            topic.stale, topic.due_s, started_s = False, now + period_s, time.thread_time()
            if (message := topic.build(messages.header(self._stamp_ns, self._settings.node.map_frame))) is not None:
                topic.publisher.publish(message)
            topic.due_s = now + max(period_s, (time.thread_time() - started_s) / MOST_TIME_SHARE)

    def close(self) -> None:
        """Withdraw from the graph."""
        for topic in self._topics.values():
            self._node.destroy_publisher(topic.publisher)

    def _outdate(self, *names: str) -> None:
        for name in names:
            self._topics[name].stale = True

    def _tree_cloud(self, stamp: Header) -> PointCloud2:
        self._trees = self._back.trees()
        self._outdate("tree_markers", "stand")
        return messages.tree_cloud(stamp, self._trees)

    def _occupancy(self, stamp: Header) -> OccupancyGrid | None:
        before, self._grids = self._grids, self._back.grids() or NO_GRIDS
        self._outdate("terrain", "stand")
        if self._grids.occupancy.size:
            return messages.occupancy_grid(stamp, self._grids)
        if before.occupancy.size:  # Nav2 and RViz refuse a grid without cells: the old one turns unknown instead
            unknown = replace(before, occupancy=np.full_like(before.occupancy, UNKNOWN))
            return messages.occupancy_grid(stamp, unknown)
        return None

    def _markers(self, stamp: Header) -> MarkerArray:
        return markers.tree_markers(stamp, self._trees, self._position)

    def _ground(self, stamp: Header) -> Marker:
        return markers.ground_marker(stamp, self._back.ground_mesh(), self._position)

    def _stand(self, stamp: Header) -> DiagnosticStatus:
        stand = self._back.stand_figures()
        tallies = {"before": stand.before, "after": stand.after, "felled": stand.felled}
        figures = {f"{when}.{key}": value for when, tally in tallies.items() for key, value in asdict(tally).items()}
        sentence = f"{stand.after.stems} standing in the area seen, {stand.felled.stems} felled"
        return messages.status("stand", DiagnosticStatus.OK, sentence, {"area_m2": stand.area_m2, **figures})
