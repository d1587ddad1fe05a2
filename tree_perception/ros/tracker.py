"""The thread that owns the pipeline: the newest scan first, then requests, then the map's topics."""

import ctypes
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from rclpy.node import Node

from tree_perception.core.errors import InputError
from tree_perception.core.records import Scan
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.ros import messages
from tree_perception.ros.frames import PosePublisher
from tree_perception.ros.health import ERROR, WARN, Health
from tree_perception.ros.jobs import STOPPING, explain
from tree_perception.ros.map_topics import MapTopics
from tree_perception.ros.scan_topics import ScanTopics
from tree_perception.ros.subscription import read_cloud
from tree_perception.sensors.lidar.messages import decode_as_sent
from tree_perception.sensors.lidar.stream import SweepStream
from tree_perception.settings import Settings

Value = TypeVar("Value")
IDLE_S = 0.15  # longer than the time between scans, so that the map is published just after one, or in silence
MOST_KEPT = 3
TRIM_EVERY_S = 90.0
UNNAMED_FRAME = "lidar"


@dataclass(frozen=True)
class _Arrival:
    data: bytes
    monotonic_s: float
    ros_ns: int
    kept: bool  # it came while a request was being served


class Tracker:
    """Clouds in, topics out. A waiting cloud gives way to a newer one, unless a request made it wait."""

    def __init__(self, node: Node, settings: Settings, pipeline: DrivePipeline) -> None:
        self._node, self._input, self.pipeline = node, settings.input, pipeline
        self.stream = self._new_stream()
        self.health = Health(node, settings.node.scan_timeout_s)
        self._poses = PosePublisher(node, settings.node, self.health.fault)
        self._scan_topics = ScanTopics(node, settings.machine)
        self._map_topics = MapTopics(node, settings, pipeline)
        self._wake = threading.Condition()
        self._arrivals: deque[_Arrival] = deque()
        self._requests: deque[tuple[Callable[[], Any], Future[Any]]] = deque()
        self.active = self._stopping = self._serving = self._ground_known = False
        self._thread = threading.Thread(target=self._work, name="tracker", daemon=True)
        self._thread.start()

    def offer(self, data: bytes) -> None:
        """Take a cloud from the subscription."""
        arrival = _Arrival(data, time.monotonic(), self._node.get_clock().now().nanoseconds, self._serving)
        self.health.count("received")
        with self._wake:
            if self.stream.in_pieces:
                while self._arrivals and self._arrivals[0].monotonic_s < arrival.monotonic_s - IDLE_S:
                    self._arrivals.popleft()
                    self.health.count("dropped")
            elif self._arrivals and not (arrival.kept or self._arrivals[-1].kept):
                self._arrivals.pop()
                self.health.count("dropped")
            elif len(self._arrivals) > MOST_KEPT:
                self._arrivals.popleft()
                self.health.count("dropped")
            self._arrivals.append(arrival)
            self._wake.notify()

    def submit(self, request: Callable[[], Value]) -> Future[Value]:
        """Run `request` between two scans. That is the only way to touch `pipeline` before `close`."""
        future: Future[Value] = Future()
        with self._wake:
            if self._stopping:
                raise InputError(STOPPING)
            self._requests.append((request, future))
            self._wake.notify()
        return future

    def save_map(self, path: str) -> Future[str]:
        """Save the map, and keep that file up to date."""

        def save() -> str:
            self.pipeline.save_map(path)
            return f"Saved {len(self.pipeline.trees())} trees to {path}"

        return self.submit(save)

    def load_map(self, path: str) -> Future[str]:
        """Go on from a saved map."""

        def load() -> str:
            self.pipeline.load_map(path)
            self._start_afresh()
            return f"Loaded {len(self.pipeline.trees())} trees from {path}"

        return self.submit(load)

    def reset(self) -> Future[str]:
        """Forget the map."""

        def forget() -> str:
            self.pipeline.reset()
            self._start_afresh()
            return "Started afresh. A map file keeps the old map until ~/save_map is called."

        return self.submit(forget)

    def close(self) -> None:
        """Finish what is waiting, and withdraw the topics."""
        with self._wake:
            self._stopping = True
            self._wake.notify()
        self._thread.join()
        for topics in (self._poses, self._scan_topics, self._map_topics):
            topics.close()

    def _new_stream(self) -> SweepStream:
        return SweepStream(self._input, self._node.resolve_topic_name("velodyne_points"))

    def _start_afresh(self) -> None:
        self.stream = self._new_stream()
        self._map_topics.start_afresh()
        self._ground_known = False

    def _work(self) -> None:
        trimmed_s = time.monotonic()
        while not self._stopping or self._arrivals or self._requests:
            with self._wake:
                self._wake.wait_for(lambda: self._arrivals or self._requests or self._stopping, IDLE_S)
                arrival = self._arrivals.popleft() if self._arrivals else None
            if arrival is not None:
                self._outlive(self._answer, arrival)
            if self._requests:
                self._serve(*self._requests.popleft())
            elif self.active:
                self._outlive(self._map_topics.publish_next, bool(self._arrivals))
            if time.monotonic() > trimmed_s + TRIM_EVERY_S and not self._arrivals:
                trimmed_s = time.monotonic()
                _return_free_memory()

    def _serve(self, request: Callable[[], Any], future: Future[Any]) -> None:
        self._serving = True
        try:
            future.set_result(request())
        except Exception as error:
            future.set_exception(error)
        self._serving = False

    def _outlive(self, step: Callable[[Any], None], argument: object) -> None:
        try:
            step(argument)
        except Exception as error:
            self.health.fault("internal", ERROR, f"A step failed: {explain(error)}")

    def _answer(self, arrival: _Arrival) -> None:
        if (cloud := self._decode(arrival)) is not None:
            for scan in self.stream.add(cloud):
                self._track(scan, arrival)
            for warning in self.stream.new_warnings():
                self._node.get_logger().warning(warning)

    def _track(self, scan: Scan, arrival: _Arrival) -> None:
        update = self.pipeline.track(scan)
        self.health.tracked(update)
        sensor_frame, place = scan.frame_id.lstrip("/") or UNNAMED_FRAME, None
        if update.odom_from_sensor is not None:
            try:
                place = self._poses.publish(update, sensor_frame)
                self.health.count("answered", time.monotonic() - arrival.monotonic_s)
            except InputError as error:
                self.health.fault("mount", ERROR, str(error))
        judged = self._ground_known and update.odom_from_sensor is not None
        self._scan_topics.publish_obstacles(self.pipeline, messages.header(update.stamp_ns, sensor_frame), judged)
        if place is not None:
            self._scan_topics.publish_reachable(place, self._map_topics.nearby_trees)
        map_changed = self.pipeline.update_map()
        self._ground_known |= map_changed
        self._map_topics.note(update, map_changed)
        if self.pipeline.save_error:
            self.health.fault("saving", ERROR, f"The map is not being saved: {self.pipeline.save_error}")

    def _decode(self, arrival: _Arrival) -> Scan | None:
        try:
            scan = decode_as_sent(read_cloud(arrival.data), arrival.ros_ns, self._input.unit)
            if not len(scan.points):
                raise InputError("it has no valid point")
        except InputError as error:
            self.health.count("bad")
            self.health.fault("cloud", WARN, f"Skipped a bad cloud: {error}")
            return None
        return scan


def _return_free_memory() -> None:
    """glibc keeps the holes that a scan's arrays leave between the map's small records, and they add up."""
    with suppress(AttributeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)
