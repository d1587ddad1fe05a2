"""The pipeline on the node's two threads: the front end answers the scans, and the back end publishes the map."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from rclpy.node import Node

from tree_perception.core.errors import InputError
from tree_perception.core.explaining import explain
from tree_perception.core.memory import return_free_memory
from tree_perception.core.readings import ImuSample, Mount, Reading
from tree_perception.core.records import Result, Scan
from tree_perception.io.bags import CLOUD_TYPE
from tree_perception.mapping.keyframe import Keyframe
from tree_perception.onboard.back_end import BackEnd
from tree_perception.onboard.back_end_queue import BackEndThread
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.ros.cloud_queue import QUIET_S, Arrival, CloudQueue
from tree_perception.ros.initial_pose import InitialPose
from tree_perception.ros.jobs import STOPPING
from tree_perception.ros.operator_topics import OperatorTopics
from tree_perception.ros.outlet import NodeOutlet
from tree_perception.ros.recent_input import RecentInput
from tree_perception.ros.subscription import read_cloud
from tree_perception.ros.tf_listener import TfListener
from tree_perception.sensors.lidar.messages import decode_as_sent
from tree_perception.sensors.lidar.stream import SweepStream
from tree_perception.topics.drive_topics import DriveTopics
from tree_perception.topics.health import ERROR, WARN

Value = TypeVar("Value")
MOST_POSE_ONLY = 3  # scans in a row that get only a pose, to catch up
TRIM_EVERY_S = 90.0
MOST_READINGS = 2000  # that wait for the next scan


class LiveDrive:
    """Messages in, messages out. All that they say is the pipeline's."""

    def __init__(self, node: Node, pipeline: DrivePipeline) -> None:
        self._node, self.pipeline, settings = node, pipeline, pipeline.settings
        self._lidar_topics = list(map(node.resolve_topic_name, ("velodyne_points", *settings.sensors.extra_lidars)))
        self._streams = self._new_streams()
        self._clouds = CloudQueue(lambda lidar: self._streams[lidar].in_pieces)
        self._readings: deque[Reading] = deque(maxlen=MOST_READINGS)
        self._mounts: dict[str, Mount] = {}  # by child
        self.recent = RecentInput(settings.node)
        self.heard: set[int] = set()  # the lidars
        self._outlet, self._transforms = NodeOutlet(node), TfListener(node, settings.node)
        self.topics = DriveTopics(self._outlet, self._transforms, pipeline)
        self.health = self.topics.health
        self._initial_pose = InitialPose(node, settings.node.map_frame, self.health.fault)
        self.active, self._front_in_use = False, threading.Lock()
        self._trimmed_s, self._views_lost, self._pose_only = time.monotonic(), 0, 0
        self._back_end = pipeline.queue = BackEndThread(self._map, self._publish_map, self._failed)
        self.operator = OperatorTopics(node, settings.node, self._transforms, self._change_map)
        self._thread = threading.Thread(target=self._work, name="front end", daemon=True)
        self._thread.start()

    @property
    def stream(self) -> SweepStream:
        """That of the main lidar."""
        return self._streams[0]

    def offer(self, data: bytes, lidar: int = 0) -> None:
        """Take a cloud from a lidar's subscription."""
        self.heard.add(lidar)
        self.health.count("received")
        arrival = Arrival(data, time.monotonic(), self._node.get_clock().now().nanoseconds, lidar)
        for _ in range(self._clouds.put(arrival)):
            self.health.count("dropped")
        self.recent.add(self._lidar_topics[lidar], CLOUD_TYPE, arrival.ros_ns, data)

    def add(self, reading: Reading) -> None:
        """Take what another sensor has reported. The pipeline gets it with the next cloud."""
        if isinstance(reading, Mount):
            self._mounts[reading.child] = reading
            return
        self._readings.append(reading)
        if isinstance(reading, ImuSample):
            self.topics.rig.follow(reading)

    def request(self, work: Callable[[BackEnd], Value]) -> Future[Value]:
        """`DrivePipeline.request`, from any thread. Scans go on meanwhile."""
        return self._between_scans(partial(self.pipeline.request, work))

    def result(self) -> Future[Result]:
        """All that a result folder holds."""
        return self._between_scans(self.pipeline.request_result)

    def start_afresh(self) -> None:
        """The back end has another map now."""
        self._streams = self._new_streams()
        self.topics.map.note_change()

    def close(self) -> None:
        """Finish what is waiting, withdraw the topics, and save the map. Raises InputError if that fails."""
        with self._front_in_use:
            self._clouds.close()
        self._thread.join()
        self.recent.close()
        try:
            self.pipeline.close()
        finally:
            for part in (self._transforms, self._initial_pose, self.operator, self._outlet):
                part.close()

    def _change_map(self, change: Callable[[BackEnd], None]) -> None:
        def work(back: BackEnd) -> None:
            try:
                change(back)
            except Exception as error:  # nobody waits for the answer
                self._failed(error)
            self.topics.map.note_change()

        with suppress(InputError):  # the node is stopping
            self.request(work)

    def _between_scans(self, call: Callable[[], Value]) -> Value:
        with self._front_in_use:
            if self._clouds.closed:
                raise InputError(STOPPING)
            return call()

    def _new_streams(self) -> list[SweepStream]:
        settings, (main, *further) = self.pipeline.settings, self._lidar_topics
        any_frame = settings.input.model_copy(update={"frame": ""})
        return [SweepStream(settings.input, main), *(SweepStream(any_frame, topic) for topic in further)]

    def _work(self) -> None:
        arrival = None
        while not self._clouds.finished:
            arrival = self._clouds.take(QUIET_S if arrival else None)
            try:
                with self._front_in_use, self._back_end.held():
                    if arrival:
                        self._answer(arrival)
                    else:  # the scans have stopped
                        self.pipeline.flush()
            except Exception as error:
                self._failed(error)

    def _answer(self, arrival: Arrival) -> None:
        cloud, stream = self._decode(arrival), self._streams[arrival.lidar]
        while self._mounts:
            self.pipeline.add(self._mounts.popitem()[1])
        while self._readings:
            self.pipeline.add(self._readings.popleft())
        if cloud is not None:
            for scan in stream.add(cloud):
                self._track(replace(scan, lidar=arrival.lidar), arrival)
            for warning in stream.new_warnings(self.pipeline.front.log.clouds.get(arrival.lidar, ())):
                self._node.get_logger().warning(warning)

    def _track(self, scan: Scan, arrival: Arrival) -> None:
        topics = self.topics
        update, place = topics.track(scan, arrival.monotonic_s)
        if update.leading:
            self.operator.note(update, topics.main_frame)
            if bag := self.recent.note(update.state == "lost"):
                bag.add_done_callback(self._tell_of_bag)
        # To catch up, the work that the next cloud will do anew is left out. Never for long.
        behind = self._pose_only < MOST_POSE_ONLY and self._clouds.is_overtaken(arrival)
        self._pose_only = self._pose_only + 1 if behind else 0
        topics.publish_situation(place, obstacles=not behind)
        if place is not None and (suggest := self._initial_pose.take(update, topics.poses, topics.main_frame)):
            self.pipeline.request(suggest)
        if not behind:
            self.pipeline.update_map()

    def _map(self, keyframe: Keyframe) -> None:
        if self.pipeline.back.add(keyframe):
            self.topics.map.note_change()
        if self._views_lost < self._back_end.views_lost:
            self._views_lost = self._back_end.views_lost
            self.health.fault("behind", WARN, "Mapping has fallen behind: the grid and the fellings get fewer views")

    def _publish_map(self, busy: bool) -> None:
        if self.active:
            self.topics.map.publish_next(busy)
        if time.monotonic() > self._trimmed_s + TRIM_EVERY_S and not busy:
            self._trimmed_s = time.monotonic()
            return_free_memory()

    def _tell_of_bag(self, bag: Future[str]) -> None:
        try:
            self._node.get_logger().warning(f"Tracking is lost. {bag.result()}")
        except Exception as error:
            self.health.fault("recent input", WARN, explain(error))

    def _failed(self, error: Exception) -> None:
        self.health.fault("internal", ERROR, f"A step failed: {explain(error)}")

    def _decode(self, arrival: Arrival) -> Scan | None:
        settings = self.pipeline.settings
        try:
            scan = decode_as_sent(read_cloud(arrival.data), arrival.ros_ns, settings.input.unit)
            if not (len(scan.points) or settings.sensors.odometry):  # which can carry a blind lidar's pose on
                raise InputError("it has no valid point")
        except InputError as error:
            self.health.count("bad")
            self.health.fault("cloud", WARN, f"Skipped a bad cloud: {error}")
            return None
        return scan
