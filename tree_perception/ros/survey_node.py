"""The node `tree_survey`: static scans in, one tree list out."""

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

import numpy as np
from geometry_msgs.msg import PoseStamped
from rclpy.node import Node

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.explaining import explain, traceback_of
from tree_perception.core.records import Result, Tree
from tree_perception.harvest.stand_figures import headline
from tree_perception.io.riegl import POSE_TOPIC, ScanPositions
from tree_perception.report.folder import write_run
from tree_perception.ros import services, survey_work
from tree_perception.ros.jobs import Jobs
from tree_perception.ros.outlet import NodeOutlet, publish_diagnostics
from tree_perception.ros.parameters import Parameters
from tree_perception.ros.subscription import CloudSubscription, read_cloud
from tree_perception.settings import Settings
from tree_perception.topics import markers, messages
from tree_perception.topics.health import ERROR, OK, WARN, Report
from tree_perception.topics.tree_topics import TreeTopics
from tree_perception.topics.types import MarkerArray

CHANGEABLE = ("input.", "ground.", "survey.", "change.", "tiles.", "node.output")
DEPTH = 10
MOST_SCANS = 200  # of one survey: more is a stream from a moving sensor
SAME_ORIGIN_M = 10_000.0  # float32 is good to a millimetre this far out


@dataclass
class _Survey:
    number: int
    run_id: str = field(default_factory=lambda: uuid4().hex)
    received: int = 0
    handled: int = 0
    scans: list[survey_work.Kept] = field(default_factory=list)
    origin: Floats | None = None  # of the first scan
    result: Result | None = None
    in_result: int = 0  # scans
    fault: tuple[bytes, str] | None = None


class SurveyNode(Node):
    """One thread works through the scans and the requests in the order in which they came."""

    finished = False

    def __init__(self, settings: Settings) -> None:
        super().__init__("tree_survey")
        self._settings = Parameters(self, settings, (*CHANGEABLE, "node.map_frame", "node.reliability"))
        self._settings.changeable = CHANGEABLE
        self._surveys = [_Survey(1)]
        self._positions = ScanPositions()
        self._change_origin: Floats | None = None
        self._folder, self._worker, self._jobs = (
            TemporaryDirectory(prefix="tree_survey-"),
            ThreadPoolExecutor(1),
            Jobs(),
        )
        outlet = NodeOutlet(self)
        self._trees = TreeTopics(outlet, "~/trees", "~/tree_markers")
        self._removed = outlet.advertise("~/removed_markers", MarkerArray, latched=True)
        publish_diagnostics(self, "survey", self._report)
        services.offer(self, "~/save", lambda: self._worker.submit(self._save, self._surveys[-1]))
        services.offer(self, "~/reset", self._reset)
        services.offer(self, "~/change", lambda: self._worker.submit(self._change, list(self._surveys)))

    def start(self) -> None:
        """Subscribe."""
        reliability = self._settings.current().node.reliability
        self.create_subscription(PoseStamped, POSE_TOPIC, self._positions.add, DEPTH)
        self._scans = CloudSubscription(self, "pointcloud", self._receive, reliability, DEPTH)

    def close(self) -> None:
        """Drop the work in hand, and write the latest tree list if there is a folder for it."""
        self._jobs.close()
        self._worker.shutdown(cancel_futures=True)
        self._folder.cleanup()
        if self._settings.current().node.output and self._surveys[-1].result is not None:
            self.get_logger().info(self._save(self._surveys[-1]))

    def _receive(self, data: bytes) -> None:
        survey = self._surveys[-1]
        if survey.received >= MOST_SCANS:
            survey.fault = WARN, f"A survey takes {MOST_SCANS} scans: call ~/reset, or use the perception node"
            return
        survey.received += 1
        # In a list, so that the worker can let go of hundreds of megabytes before the detection.
        self._worker.submit(self._add, survey, [data])

    def _add(self, survey: _Survey, message: list[bytes]) -> None:
        """Keep the scan, and find the trees again unless more scans are waiting."""
        survey.fault = None
        try:
            self._keep(survey, message.pop())
        except Exception as error:
            self._fail(survey, WARN, f"Skipped a bad cloud: {explain(error)}", error)
        try:
            if survey.handled + 1 == survey.received and len(survey.scans) > survey.in_result:
                self._detect(survey)
        except Exception as error:
            self._fail(survey, ERROR, f"Found no trees: {explain(error)}", error)
        survey.handled += 1

    def _keep(self, survey: _Survey, data: bytes) -> None:
        cloud = self._positions.cloud(read_cloud(data))
        survey.origin = cloud.origin if survey.origin is None else survey.origin
        survey.scans.append(survey_work.keep(cloud, Path(self._folder.name, f"{survey.number}-{len(survey.scans)}")))
        self.get_logger().info(f"Survey {survey.number}, scan {len(survey.scans)}: {len(cloud.points):,} points")

    def _detect(self, survey: _Survey) -> None:
        settings = self._settings.current()
        survey.result = result = self._jobs.run(survey_work.detect, survey.scans, settings, None)
        survey.in_result = len(survey.scans)
        self._trees.publish(_about(result.trees, survey.origin), settings.node.map_frame)
        self.get_logger().info(f"Survey {survey.number}: {headline(result)}")
        if result.warnings:
            self._fail(survey, WARN, " ".join(result.warnings))

    def _fail(self, survey: _Survey, level: bytes, sentence: str, error: Exception | None = None) -> None:
        survey.fault = level, sentence
        self.get_logger().warning(sentence + traceback_of(error))

    def _save(self, survey: _Survey) -> str:
        settings = self._settings.current()
        if not settings.node.output:
            raise InputError("set the parameter node.output first")
        if survey.result is None:
            raise InputError(f"survey {survey.number} has no tree list yet")
        folder = write_run(survey.result, settings.node.output, survey.run_id, settings=settings)
        return f"Wrote {folder} from {survey.in_result} of {len(survey.scans)} scans"

    def _reset(self) -> Future[str]:
        if self._surveys[-1].received:
            self._surveys.append(_Survey(len(self._surveys) + 1))
        number = len(self._surveys)

        def clear() -> str:
            self._trees.publish([], self._settings.current().node.map_frame)
            return f"Started survey {number}"

        return self._worker.submit(clear)

    def _change(self, surveys: list[_Survey]) -> str:
        settings = self._settings.current()
        before = _source("before", settings.change.before or str(len(surveys) - 1), surveys)
        after = _source("after", settings.change.after or str(len(surveys)), surveys)
        folder = Path(settings.node.output, "change") if settings.node.output else None
        result, origin = self._jobs.run(survey_work.compare, before, after, settings, folder)
        shown = surveys[-1].origin
        self._change_origin = shown if shown is not None and abs(shown - origin).max() < SAME_ORIGIN_M else origin
        stamp = messages.header(self.get_clock().now().nanoseconds, settings.node.map_frame)
        self._removed.publish(markers.tree_markers(stamp, _about(result.trees, self._change_origin)))
        return " ".join([f"{headline(result)}.", *result.warnings])

    def _report(self) -> Report:
        survey, progress = self._surveys[-1], self._jobs.progress
        if progress or survey.handled < survey.received:
            level, sentence = OK, f"Working: {progress or 'reading a scan'}"
        elif wrong_type := self._scans.wrong_type():
            level, sentence = ERROR, wrong_type
        else:
            level, sentence = survey.fault or (OK, headline(survey.result) if survey.result else "Waiting for a scan")
        origins = {"origin": survey.origin, "removed_origin": self._change_origin}
        figures: dict[str, object] = {
            "survey": survey.number,
            "progress": progress,
            "scans_received": survey.received,
            "scans_in_result": survey.in_result,
            "trees": len(survey.result.trees) if survey.result else None,
            "methods": " ".join(survey.result.summary["methods_run"]) if survey.result else None,
        }
        return level, sentence, figures | {k: None if v is None else " ".join(map(str, v)) for k, v in origins.items()}


def _source(key: str, name: str, surveys: list[_Survey]) -> survey_work.Source:
    if not name.isdecimal():
        return name
    if not (1 <= int(name) <= len(surveys) and surveys[int(name) - 1].scans):
        have = ", ".join(str(survey.number) for survey in surveys if survey.scans) or "none"
        raise InputError(f"set change.{key} to a file, or to the number of a survey with scans ({have})")
    return surveys[int(name) - 1].scans


def _about(trees: list[Tree], origin: Floats | None) -> list[Tree]:
    x, y, z = (np.zeros(3) if origin is None else origin).tolist()
    return [replace(tree, x=tree.x - x, y=tree.y - y, z=tree.z - z) for tree in trees]
