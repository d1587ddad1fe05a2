"""Plays a recording at its recorded rate, for machines without `ros2 bag play`."""

import heapq
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.time import Time
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu, NavSatFix, PointCloud2

from tree_perception.core.errors import InputError
from tree_perception.io.bags import Bag, Topic
from tree_perception.io.bags.bag import CLOUD_TYPE
from tree_perception.ros.tf_listener import HAS_TF, STATIC, TFMessage
from tree_perception.sensors.recordings import open_recording
from tree_perception.sensors.rig.messages import FIX_TYPE, IMU_TYPE, ODOMETRY_TYPE
from tree_perception.sensors.rig.recording import RigRecording
from tree_perception.settings import Settings
from tree_perception.topics import messages
from tree_perception.topics.types import serialize

Entry = tuple[int, Publisher, Any]  # when it was recorded, and what to publish where
LOOK_EVERY_S = 0.1
SETTLE_S = 0.5  # a subscriber is seen a moment before it can hear
LONGEST_PAUSE_S = 10.0  # a clock that was set while recording is not waited for
LAST_ACKNOWLEDGEMENT = Duration(seconds=5)
# For each type: its class, the queue's depth, and the topic that the perception node listens to unless it is told one.
SENSORS = {
    CLOUD_TYPE: (PointCloud2, 10, ""),
    IMU_TYPE: (Imu, 400, "imu"),
    FIX_TYPE: (NavSatFix, 10, "fix"),
    ODOMETRY_TYPE: (Odometry, 100, ""),
}


@dataclass(frozen=True)
class Playback:
    """How to play."""

    rate: float = 1.0
    loop: bool = False
    clock: bool = False  # publish /clock
    tf: bool = False  # also play the bag's /tf and /tf_static
    wait: bool = True  # for a subscriber other than RViz
    sensors: bool = False  # also play the other sensors that `run` would use, and their mounts


class ReplayNode(Node):
    """Publishes on `velodyne_points`. A ROS 2 bag's clouds go out as recorded; all else as x, y, z and `time`."""

    def __init__(self, source: Path, settings: Settings, playback: Playback) -> None:
        self._recording, self._playback = open_recording(source, settings.input), playback
        self._bag = Bag(self._recording.path) if self._recording.topic else None
        sensors = RigRecording(self._recording, settings).topics if playback.sensors else []
        super().__init__("bag_replay")
        self._clouds = self.create_publisher(PointCloud2, "velodyne_points", 10)
        self._time = self.create_publisher(Clock, "/clock", 10) if playback.clock else None
        self._others: dict[str, Publisher] = {}  # by the bag's topic
        if playback.tf:
            if not HAS_TF:
                raise InputError("--tf needs tf2_msgs, which `make` generates")
            self._others["/tf"] = self.create_publisher(TFMessage, "/tf", 100)
        if playback.tf or (sensors and HAS_TF):
            self._others["/tf_static"] = self.create_publisher(TFMessage, "/tf_static", STATIC)
        for topic in sensors:
            if topic.type in SENSORS:
                kind, depth, name = SENSORS[topic.type]
                self._others[topic.name] = self.create_publisher(kind, name or topic.name, depth)
                self.get_logger().info(f"Playing {topic.name} on {self._others[topic.name].topic_name}")
            else:
                self.get_logger().warning(f"{topic.name} is left out: a further lidar is played only from clouds")
        self._stop, self._thread = threading.Event(), ThreadPoolExecutor(1)

    @property
    def finished(self) -> bool:
        """Whether all has been played."""
        return self._playing.done()

    def start(self) -> None:
        """Play on a thread of its own."""
        self._playing = self._thread.submit(self._play)

    def close(self) -> None:
        """Stop. Raises what went wrong while playing."""
        self._stop.set()
        self._thread.shutdown()
        if hasattr(self, "_playing"):
            self._playing.result()

    def _play(self) -> None:
        if self._playback.wait:
            self._wait_for_listener()
        while not self._stop.is_set():
            self.get_logger().info(f"Played {self._play_once()} clouds")
            if not self._playback.loop:
                break
        for warning in {*self._recording.warnings, *(self._bag.warnings if self._bag else ())}:
            self.get_logger().warning(warning)
        self._clouds.wait_for_all_acked(LAST_ACKNOWLEDGEMENT)

    def _wait_for_listener(self) -> None:
        topic = self._clouds.topic_name
        self.get_logger().info(f"Waiting for a subscriber to {topic}")
        while not self._stop.wait(LOOK_EVERY_S):
            if any(not info.node_name.startswith("rviz") for info in self.get_subscriptions_info_by_topic(topic)):
                self._stop.wait(SETTLE_S)
                return

    def _play_once(self) -> int:
        count, due, previous_ns = 0, time.monotonic(), None
        for recorded_ns, publisher, message in self._entries():
            pause_s = 0.0 if previous_ns is None else min(max(recorded_ns - previous_ns, 0) / 1e9, LONGEST_PAUSE_S)
            # After a stall it goes on at the recorded rate, rather than catching up in a burst.
            due, previous_ns = max(due + pause_s / self._playback.rate, time.monotonic()), recorded_ns
            if self._stop.wait(due - time.monotonic()):
                break
            if self._time is not None:
                self._time.publish(Clock(clock=Time(nanoseconds=recorded_ns).to_msg()))
            publisher.publish(message)
            count += publisher is self._clouds
        return count

    def _entries(self) -> Iterator[Entry]:
        if self._bag is None:
            return self._decoded()
        topic = self._bag.choose_topic(self._recording.topic)
        first = next(self._bag.messages(topic), None)
        ros2 = first is not None and first.encoding == "cdr"
        if self._playback.tf and not ros2:
            raise InputError(f"{self._bag.path}: --tf needs a ROS 2 bag")
        if self._others and not ros2:
            self.get_logger().warning("Only the main lidar is played: the other sensors need a ROS 2 bag")
        others = [other for other in self._bag.topics if other.name in self._others and ros2]
        if ros2 and topic.type == CLOUD_TYPE:
            return self._raw([topic, *others], self._others | {topic.name: self._clouds})
        return heapq.merge(self._raw(others, self._others), self._decoded(), key=itemgetter(0))

    def _raw(self, topics: list[Topic], publishers: dict[str, Publisher]) -> Iterator[Entry]:
        assert self._bag is not None
        for message in self._bag.messages(*topics) if topics else ():
            yield message.received_ns, publishers[message.topic], bytes(message.data)

    def _decoded(self) -> Iterator[Entry]:
        for scan in self._recording:
            columns = {} if scan.offsets_s is None else {"time": scan.offsets_s}
            cloud = messages.cloud(messages.header(scan.stamp_ns, scan.frame_id), scan.points, **columns)
            yield scan.stamp_ns, self._clouds, serialize(cloud)
