"""The node's two threads: the front end answers the scans, and the back end keeps and publishes the map."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from rclpy.node import Node

from tree_perception.core.errors import InputError
from tree_perception.core.memory import return_free_memory
from tree_perception.core.readings import ImuSample, Mount, Reading, SensorStatus
from tree_perception.core.records import Result, Scan
from tree_perception.mapping.keyframe import Keyframe
from tree_perception.onboard.back_end import BackEnd
from tree_perception.onboard.mapper import Mapper
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.onboard.updates import PoseUpdate
from tree_perception.ros import messages
from tree_perception.ros.errors import explain
from tree_perception.ros.frames import PosePublisher
from tree_perception.ros.harvest_topics import HarvestTopics
from tree_perception.ros.health import ERROR, WARN, Health
from tree_perception.ros.initial_pose import InitialPose
from tree_perception.ros.jobs import STOPPING
from tree_perception.ros.map_topics import MapTopics
from tree_perception.ros.rig_topics import RigTopics
from tree_perception.ros.scan_topics import ScanTopics
from tree_perception.ros.subscription import read_cloud, read_stamp_s
from tree_perception.sensors.lidar.messages import decode_as_sent
from tree_perception.sensors.lidar.stream import SweepStream
from tree_perception.settings import Settings

Value = TypeVar("Value")
QUIET_S = 0.3  # longer than the time between scans
SAME_SWEEP_S = 0.04  # between two stamps: no lidar turns so fast
PATIENCE_S, MOST_WAITING = 0.125, 3  # so that a fast lidar loses no scan to one long step
MOST_HURRIED = 3  # scans in a row
TRIM_EVERY_S = 90.0
UNNAMED_FRAME = "lidar"
MOST_READINGS = 2000  # that wait for the next scan


@dataclass(frozen=True, eq=False)
class _Arrival:
    data: bytes
    monotonic_s: float
    ros_ns: int
    lidar: int


class Tracker:
    """Clouds in, topics out. A cloud that has waited long gives way to its lidar's next."""

    def __init__(self, node: Node, settings: Settings, pipeline: DrivePipeline) -> None:
        self._node, self._input, self._front, self._back = node, settings.input, pipeline.front, pipeline.back
        self._topics, self._blind_is_usable = settings.sensors.extra_lidars, bool(settings.sensors.odometry)
        self._streams, self._main_frame = self._new_streams(), UNNAMED_FRAME
        self._readings: deque[Reading] = deque(maxlen=MOST_READINGS)
        self._mounts: dict[str, Mount] = {}  # by child
        self.heard: set[int] = set()  # the lidars
        self.health = Health(node, settings.node.scan_timeout_s)
        self._poses = PosePublisher(node, settings.node, self.health.fault)
        self._initial_pose = InitialPose(node, settings.node.map_frame, self.health.fault)
        self._scan_topics = ScanTopics(node, settings.machine)
        self._harvest_topics = HarvestTopics(node, settings)
        self._rig_topics = RigTopics(node, settings.node, self._poses.transforms)
        self._map_topics = MapTopics(node, settings, pipeline.back)
        self._wake, self._front_in_use = threading.Condition(), threading.Lock()
        self._arrivals: deque[_Arrival] = deque()
        self.active = self._stopping = self._ground_known = False
        self._trimmed_s, self._merged, self._hurried = time.monotonic(), 0, 0
        self._mapper = Mapper(self._map, self._publish_map, self._failed)
        self._thread = threading.Thread(target=self._work, name="front end", daemon=True)
        self._thread.start()

    @property
    def stream(self) -> SweepStream:
        """That of the main lidar."""
        return self._streams[0]

    @property
    def sensors(self) -> list[SensorStatus]:
        """How the other sensors were doing at the last scan."""
        return self._front.log.sensors

    def offer(self, data: bytes, lidar: int = 0) -> None:
        """Take a cloud from a lidar's subscription."""
        arrival = _Arrival(data, time.monotonic(), self._node.get_clock().now().nanoseconds, lidar)
        self.heard.add(lidar)
        self.health.count("received")
        with self._wake:
            waiting = [old for old in self._arrivals if old.lidar == lidar]
            for behind, old in enumerate(reversed(waiting), 1):
                if self._outdates(arrival, old, behind):
                    self._arrivals.remove(old)
                    self.health.count("dropped")
            self._arrivals.append(arrival)
            self._wake.notify()

    def add(self, reading: Reading) -> None:
        """Take what another sensor has reported. The front end gets it with the next cloud."""
        if isinstance(reading, Mount):
            self._mounts[reading.child] = reading
            return
        self._readings.append(reading)
        if isinstance(reading, ImuSample):
            self._rig_topics.follow(reading)

    def submit(self, request: Callable[[BackEnd], Value]) -> Future[Value]:
        """Run `request` on the back end, once that has all that the front end knows now. Scans go on meanwhile."""
        with self._front_in_use:
            if self._stopping:
                raise InputError(STOPPING)
            self._hand_over(self._front.keyframe())
            return self._mapper.submit(partial(request, self._back))

    def result(self) -> Future[Result]:
        """All that a result folder holds."""
        with self._front_in_use:
            self._front.correct(self._back.correction)
            log = self._front.log.copy()
        return self.submit(lambda back: back.result(log))

    def lidar_figures(self) -> dict[str, float]:
        """What the stems have shown of each lidar, for the diagnostics."""
        reports = enumerate(self._front.log.lidars)
        return {f"lidar_{lidar}_{name}": value for lidar, report in reports for name, value in report.items()}

    def save_map(self, path: str) -> Future[str]:
        """Save the map, and keep that file up to date."""

        def save(back: BackEnd) -> str:
            back.save_map(path)
            return f"Saved {len(back.trees())} trees to {path}"

        return self.submit(save)

    def load_map(self, path: str) -> Future[str]:
        """Go on from a saved map."""

        def load(back: BackEnd) -> str:
            back.load_map(path)
            self._start_afresh()
            return f"Loaded {len(back.trees())} trees from {path}"

        return self.submit(load)

    def reset(self) -> Future[str]:
        """Forget the map."""

        def forget(back: BackEnd) -> str:
            back.reset()
            self._start_afresh()
            return "Started afresh. A map file keeps the old map until ~/save_map is called."

        return self.submit(forget)

    def close(self) -> None:
        """Finish what is waiting, withdraw the topics, and save the map. Raises InputError if that fails."""
        with self._front_in_use, self._wake:
            self._stopping = True
            self._wake.notify()
        self._thread.join()
        self._hand_over(self._front.keyframe())
        self._mapper.close()
        published = self._scan_topics, self._harvest_topics, self._rig_topics, self._map_topics
        for topics in (self._poses, self._initial_pose, *published):
            topics.close()
        self._back.close()

    def _outdates(self, newer: _Arrival, older: _Arrival, behind: int) -> bool:
        waited_s = newer.monotonic_s - older.monotonic_s
        return waited_s > QUIET_S if self._together(newer, older) else waited_s > PATIENCE_S or behind >= MOST_WAITING

    def _is_overtaken(self, arrival: _Arrival) -> bool:
        """Whether another sweep of its lidar is waiting."""
        with self._wake:
            return any(other.lidar == arrival.lidar and not self._together(other, arrival) for other in self._arrivals)

    def _together(self, newer: _Arrival, older: _Arrival) -> bool:
        """A part of a sweep, or its second returns, must not push out the rest of it."""
        apart_s = abs(read_stamp_s(newer.data) - read_stamp_s(older.data))
        return self._streams[newer.lidar].in_pieces or apart_s < SAME_SWEEP_S

    def _new_streams(self) -> list[SweepStream]:
        any_frame, resolve = self._input.model_copy(update={"frame": ""}), self._node.resolve_topic_name
        main = SweepStream(self._input, resolve("velodyne_points"))
        return [main, *(SweepStream(any_frame, resolve(topic)) for topic in self._topics)]

    def _start_afresh(self) -> None:
        self._streams = self._new_streams()
        self._map_topics.start_afresh()

    def _work(self) -> None:
        arrival = None
        while not self._stopping or self._arrivals:
            with self._wake:
                self._wake.wait_for(lambda: self._arrivals or self._stopping, QUIET_S if arrival else None)
                arrival = self._arrivals.popleft() if self._arrivals else None
            try:
                with self._front_in_use, self._mapper.held():
                    # When the scans stop, the map gets the last of them.
                    self._answer(arrival) if arrival else self._hand_over(self._front.keyframe())
            except Exception as error:
                self._failed(error)

    def _answer(self, arrival: _Arrival) -> None:
        cloud, stream = self._decode(arrival), self._streams[arrival.lidar]
        while self._mounts:
            self._front.add(self._mounts.popitem()[1])
        while self._readings:
            self._front.add(self._readings.popleft())
        if cloud is not None:
            for scan in stream.add(cloud):
                self._track(replace(scan, lidar=arrival.lidar), arrival)
            for warning in stream.new_warnings():
                self._node.get_logger().warning(warning)

    def _track(self, scan: Scan, arrival: _Arrival) -> None:
        self._front.correct(self._back.correction)
        update = self._front.track(scan)
        sensor_frame = scan.frame_id.lstrip("/") or UNNAMED_FRAME
        self._main_frame = self._main_frame if scan.lidar else sensor_frame
        place = self._publish_pose(update, arrival) if update.leading else None
        if not update.leading and update.odom_from_sensor is not None:
            self.health.count("answered", time.monotonic() - arrival.monotonic_s)
        things = self._front.moving_things()
        if update.leading:
            self._harvest_topics.publish(update, things, self._back.adviser)
        # To catch up, the work that the next cloud will do anew is left out. Never for long.
        behind = self._hurried < MOST_HURRIED and self._is_overtaken(arrival)
        self._hurried = self._hurried + 1 if behind else 0
        if not behind:
            judged = self._ground_known and self._front.registered
            self._scan_topics.publish_obstacles(self._front, messages.header(update.stamp_ns, sensor_frame), judged)
        if place is not None and update.in_map:
            self._scan_topics.publish_reachable(place, self._map_topics.nearby_trees)
        if place is not None and (suggest := self._initial_pose.take(update, self._poses, self._main_frame)):
            self._mapper.submit(partial(suggest, self._back))
        if update.leading:
            self._map_topics.note(update)
        if not behind:
            self._hand_over(self._front.learn())

    def _publish_pose(self, update: PoseUpdate, arrival: _Arrival) -> messages.Place | None:
        self.health.tracked(update)
        for status in self.sensors:
            if status.problem:
                self.health.fault(status.name, WARN, status.problem)
        if update.odom_from_sensor is None:
            return None
        try:
            place = self._poses.publish(update, self._main_frame)
        except InputError as error:
            self.health.fault("mount", ERROR, str(error))
            return None
        self.health.count("answered", time.monotonic() - arrival.monotonic_s)
        self._rig_topics.publish(update, place, self._front.imu_state, self._back.correction.anchor)
        return place

    def _hand_over(self, keyframe: Keyframe | None) -> None:
        if keyframe:
            self._ground_known = True
            self._mapper.put(keyframe)

    def _map(self, keyframe: Keyframe) -> None:
        self._map_topics.note_keyframe(self._back.add(keyframe))
        if self._back.save_error:
            self.health.fault("saving", ERROR, f"The map is not being saved: {self._back.save_error}")
        if self._merged < self._mapper.merged:
            self._merged = self._mapper.merged
            self.health.fault("behind", WARN, "Mapping has fallen behind: the grid leaves out some keyframes")

    def _publish_map(self, busy: bool) -> None:
        if self.active:
            self._map_topics.publish_next(busy)
        if time.monotonic() > self._trimmed_s + TRIM_EVERY_S and not busy:
            self._trimmed_s = time.monotonic()
            return_free_memory()

    def _failed(self, error: Exception) -> None:
        self.health.fault("internal", ERROR, f"A step failed: {explain(error)}")

    def _decode(self, arrival: _Arrival) -> Scan | None:
        try:
            scan = decode_as_sent(read_cloud(arrival.data), arrival.ros_ns, self._input.unit)
            if not (len(scan.points) or self._blind_is_usable):
                raise InputError("it has no valid point")
        except InputError as error:
            self.health.count("bad")
            self.health.fault("cloud", WARN, f"Skipped a bad cloud: {error}")
            return None
        return scan
