"""All that the perception node publishes about a drive."""

from tree_perception.core.errors import InputError
from tree_perception.core.records import Scan
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.onboard.updates import PoseUpdate
from tree_perception.topics.event_topic import EventTopic
from tree_perception.topics.frames import PosePublisher
from tree_perception.topics.harvest_topics import HarvestTopics
from tree_perception.topics.health import ERROR, OK, WARN, Finding, Health
from tree_perception.topics.map_topics import MapTopics
from tree_perception.topics.messages import Place
from tree_perception.topics.outlet import Outlet
from tree_perception.topics.rig_topics import RigTopics
from tree_perception.topics.scan_topics import ScanTopics
from tree_perception.topics.transforms import Transforms

UNNAMED_FRAME = "lidar"


class DriveTopics:
    """For each scan, call `track` and then `publish_situation`. The owner gives `map` its turns, and `rig` the IMU."""

    def __init__(self, outlet: Outlet, transforms: Transforms, pipeline: DrivePipeline) -> None:
        self._pipeline, settings = pipeline, pipeline.settings
        self.health = Health(outlet, settings.node.scan_timeout_s)
        self.poses = PosePublisher(outlet, settings.node, transforms, self.health.fault)
        self._scan = ScanTopics(outlet, settings.machine)
        self._harvest = HarvestTopics(outlet, settings)
        self.rig = RigTopics(outlet, settings.node, transforms)
        self.map = MapTopics(outlet, settings, pipeline.back)
        pipeline.back.on_event = EventTopic(outlet).publish
        self._outlet = outlet
        self.main_frame = self._scan_frame = UNNAMED_FRAME
        self._unplaced, self._why_unplaced = 0, ""  # scans without a mount, and the first one's cause

    def track(self, scan: Scan, arrived_s: float) -> tuple[PoseUpdate, Place | None]:
        """Track a scan and publish its pose. The place is that of the base frame, if its pose was published."""
        update = self._pipeline.track(scan)
        self._scan_frame = scan.frame_id.lstrip("/") or UNNAMED_FRAME
        if not scan.lidar:
            self.main_frame = self._scan_frame
        if update.leading:
            self.health.tracked(update)
            for status in self._pipeline.front.log.sensors:
                if status.problem:
                    self.health.fault(status.name, WARN, status.problem)
        place = None if update.odom_from_sensor is None else self._publish_pose(update, arrived_s)
        if place is not None and place.frame != self.main_frame:
            self._pipeline.place_chassis(self.poses.mount)
        return update, place

    def publish_situation(self, place: Place | None, obstacles: bool = True) -> None:
        """All else that is known at the scan just tracked."""
        situation = self._pipeline.situation(
            obstacles=obstacles and self._scan.wants_obstacles,
            reachable_trees=place is not None and self._scan.wants_reachable,
            map_from_base=place.map_from_base if place else None,
        )
        if situation.pose.leading:
            self._harvest.publish(situation)
            self.map.note(situation.pose)
        self._scan.publish(situation, self._scan_frame, place)

    def findings(self) -> tuple[list[Finding], dict[str, object]]:
        """What the diagnostics say of the sensors and the map's file, and the figures behind that."""
        findings: list[Finding] = []
        figures: dict[str, object] = {}
        for lidar, report in enumerate(self._pipeline.back.lidars):
            figures |= {f"lidar_{lidar}_{name}": value for name, value in report.items()}
        if unsaved := self._pipeline.save_error:
            findings.append((ERROR, f"The map is not being saved: {unsaved}"))
        for status in self._pipeline.front.log.sensors:
            figures |= {f"{status.name}: {key}": value for key, value in status.figures.items()}
            if status.advice:
                findings.append((OK, status.advice))
        return findings, figures

    @property
    def warnings(self) -> list[str]:
        """For the result."""
        if not self._unplaced:
            return []
        return [f"The chassis was not placed at {self._unplaced:,} scans. {self._why_unplaced}"]

    def _publish_pose(self, update: PoseUpdate, arrived_s: float) -> Place | None:
        try:
            place = self.poses.publish(update, self.main_frame) if update.leading else None
        except InputError as error:
            self.health.fault("mount", ERROR, str(error))
            self._unplaced, self._why_unplaced = self._unplaced + 1, self._why_unplaced or str(error)
            return None
        self.health.count("answered", self._outlet.monotonic_s() - arrived_s)
        if place:
            self.rig.publish(update, place, self._pipeline.front.imu_state, self._pipeline.back.correction.anchor)
        return place
