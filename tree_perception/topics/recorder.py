"""A drive as the node would have published it, with the recording's own time in place of the clock."""

import math
import re
from collections import deque
from typing import NamedTuple

from tree_perception.core.readings import ImuSample, Reading
from tree_perception.core.records import Scan
from tree_perception.io.bags import BagMessage, deserialize
from tree_perception.io.paths import without_home
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.onboard.updates import PoseUpdate
from tree_perception.topics.drive_topics import DriveTopics
from tree_perception.topics.frame_tree import FrameTree
from tree_perception.topics.health import PERIOD_S, DiagnosticsTopic, with_causes
from tree_perception.topics.messages import nanoseconds
from tree_perception.topics.prior_topic import PriorTopic
from tree_perception.topics.silent_outlet import SilentOutlet
from tree_perception.topics.transforms import DEPTH, REWIND_NS, Transforms
from tree_perception.topics.types import TFMessage, TransformStamped

LONGEST_PAUSE_NS = 600 * 10**9  # between two scans; a longer one is taken for a clock that was set
MOST_WAITING = 10_000  # samples of the IMU that were read ahead of the scans
TF_AHEAD_NS = 2 * 10**8
TF_AHEAD_SCANS = 16  # more than are read ahead: a link that waits so long is stamped by another clock


class _Links(NamedTuple):
    message: TFMessage
    static: bool
    scans_before: int


class Recorder:
    """Feed it in place of the pipeline. It is a node that never falls behind.

    With an outlet that nobody hears, it still places the chassis by the input's TF.
    """

    def __init__(self, outlet: SilentOutlet, pipeline: DrivePipeline) -> None:
        self._outlet, self._pipeline, self._settings = outlet, pipeline, pipeline.settings.node
        self._transforms = Transforms(self._settings, FrameTree(), outlet.monotonic_s, wait_s=0.0)
        self._topics = DriveTopics(outlet, self._transforms, pipeline)
        self._diagnostics, self._report_due_ns = DiagnosticsTopic(outlet, "tracking"), round(PERIOD_S * 1e9)
        self._tf = outlet.advertise("/tf", TFMessage, DEPTH)
        self._tf_static = outlet.advertise("/tf_static", TFMessage, DEPTH, latched=True)
        self._samples = deque[ImuSample](maxlen=MOST_WAITING)
        self._links = deque[_Links]()
        self._scans = 0

    def add(self, reading: Reading) -> None:
        """As `DrivePipeline.add`."""
        self._pipeline.add(reading)
        if isinstance(reading, ImuSample):
            self._samples.append(reading)

    def add_transforms(self, message: BagMessage) -> None:
        """Take a message of the input's /tf or /tf_static. It is recorded too, since our links end at its root."""
        if links := [link for link in deserialize(message).transforms if not self._is_ours(link)]:
            self._links.append(_Links(TFMessage(transforms=links), message.topic.endswith("tf_static"), self._scans))

    def process(self, scan: Scan) -> PoseUpdate:
        """As `DrivePipeline.process`. A scan arrives when its sweep has ended."""
        arrival_ns = scan.stamp_ns + round(1e9 * max(scan.extent_s[1], 0))
        self._follow_imu(arrival_ns)
        self._wait_until(arrival_ns)
        if not self._scans and (flight := self._pipeline.back.prior.flight) is not None:
            PriorTopic(self._outlet).publish(flight)
        self._scans += 1
        self._follow_tf(arrival_ns)
        self._topics.health.count("received")
        update, place = self._topics.track(scan, arrived_s=math.nan)  # so that no latency is made up
        if self._outlet.is_heard:
            self._topics.publish_situation(place)
        if self._pipeline.update_map():
            self._topics.map.note_change()
        self._publish_map()
        return update

    def finish(self) -> None:
        """Publish the map as it is at the end, as the node does once the scans have stopped."""
        if self._scans:
            self._pipeline.flush()
            self._report()
            self._topics.map.note_change()
            self._topics.map.hurry()
            self._publish_map()

    @property
    def warnings(self) -> list[str]:
        """For the result."""
        return self._topics.warnings

    def _is_ours(self, link: TransformStamped) -> bool:
        """The input may have been recorded beside a running node or another localiser, whose links give way."""
        node = self._settings
        parent, child = link.header.frame_id.lstrip("/"), link.child_frame_id.lstrip("/")
        if not node.publish_tf:
            return False
        if parent == node.odom_frame:
            return node.publish_odom_tf
        of_map = re.fullmatch(rf"{re.escape(node.map_frame)}(_\d+)?", parent) is not None
        return of_map or child in (node.odom_frame, node.map_frame)

    def _follow_imu(self, until_ns: int) -> None:
        state = self._pipeline.front.imu_state
        offset_ns = round(state.clock_offset_s * 1e9) if state else 0
        while self._samples and (time_ns := self._samples[0].stamp_ns - offset_ns) <= until_ns:
            if self._scans and time_ns > self._outlet.now_ns():
                self._wait_until(time_ns)
            self._topics.rig.follow(self._samples.popleft())

    def _follow_tf(self, until_ns: int) -> None:
        """Up to a little after the scan, so that a moving mount can be interpolated at its stamp."""
        while self._links:
            message, static, scans_before = self._links[0]
            is_later = nanoseconds(message.transforms[0].header.stamp) > until_ns + TF_AHEAD_NS
            if is_later and not static and self._scans < scans_before + TF_AHEAD_SCANS:
                return
            self._links.popleft()
            self._transforms.receive(message, static)
            (self._tf_static if static else self._tf).publish(message)

    def _wait_until(self, time_ns: int) -> None:
        """Move the clock on, and send the diagnostics that are due on the way."""
        outlet = self._outlet
        step_ns = time_ns - outlet.now_ns()
        if not (self._scans and -REWIND_NS < step_ns < LONGEST_PAUSE_NS):
            outlet.start_ns, step_ns = time_ns - outlet.elapsed_ns, 0
        end_ns = outlet.elapsed_ns + max(step_ns, 0)
        while self._report_due_ns <= end_ns:
            outlet.elapsed_ns = self._report_due_ns
            self._report_due_ns += round(PERIOD_S * 1e9)
            self._report()
        outlet.elapsed_ns = end_ns

    def _report(self) -> None:
        findings, more_figures = self._topics.findings()
        if self._pipeline.settings.map.prior:
            more_figures["prior"] = self._pipeline.back.prior.state
        report = self._topics.health.report(lambda: "the recording has none here")
        level, sentence, figures = with_causes(report, findings)
        self._diagnostics.publish((level, without_home(sentence), figures | more_figures))

    def _publish_map(self) -> None:
        while self._outlet.is_heard and self._topics.map.publish_next(busy=False):
            pass
