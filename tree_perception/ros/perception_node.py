"""The node `tree_perception`: its lifecycle and its services."""

import errno
import sys
from collections.abc import Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from uuid import uuid4

from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn

from tree_perception.core.errors import InputError
from tree_perception.core.explaining import explain, traceback_of
from tree_perception.core.memory import collect_on_demand, reuse_freed_memory
from tree_perception.harvest.stand_figures import headline
from tree_perception.io.atomic import require_writable
from tree_perception.onboard.back_end import BackEnd
from tree_perception.onboard.operator import TARGET_KEYS, SetTarget
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.report.folder import write_run
from tree_perception.ros import services, survey_work
from tree_perception.ros.jobs import Jobs
from tree_perception.ros.live_drive import LiveDrive
from tree_perception.ros.outlet import NodeOutlet, publish_diagnostics
from tree_perception.ros.parameters import Parameters
from tree_perception.ros.prior_job import PriorJob
from tree_perception.ros.sensor_topics import SensorTopics
from tree_perception.ros.stamps import StampCheck
from tree_perception.ros.subscription import CloudSubscription
from tree_perception.settings import Settings
from tree_perception.topics.health import WARN, Report, with_causes
from tree_perception.topics.messages import piece_frame
from tree_perception.topics.tree_topics import TreeTopics

SUCCESS, FAILURE = TransitionCallbackReturn.SUCCESS, TransitionCallbackReturn.FAILURE
SERVICE_ARGUMENTS = ("map.file", "node.output", "survey.", "tiles.")  # may change while it runs
SWITCH_S = 0.0002  # the front end waits this long for the interpreter while another thread runs; Python's own is 5 ms
DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO)
DEPTH = 5  # the executor empties this at once, so that the drive can count what it drops


class PerceptionNode(LifecycleNode):
    """Configuring compiles and opens the map; activating subscribes; cleaning up saves the map and the results."""

    finished = False

    def __init__(self, settings: Settings) -> None:
        super().__init__("tree_perception")
        sys.setswitchinterval(SWITCH_S)
        shown = tuple(f"{group}." for group in Settings.model_fields if group != "change")
        self._settings = Parameters(self, settings, shown)
        self._settings.on_change = self._follow_parameters
        self._drive: LiveDrive | None = None
        self._prior: PriorJob | None = None
        self._scans: CloudSubscription | None = None
        self._sensors: SensorTopics | None = None
        self._stamps, self._causes_logged = StampCheck(self), 0
        self._failure = ""  # of the latest transition
        self._run_id = ""
        self._jobs, self._detection_thread = Jobs(), ThreadPoolExecutor(1)
        self._detection: Future[str] | None = None
        self._detected = TreeTopics(NodeOutlet(self), "~/detected_trees", "~/detected_markers")
        publish_diagnostics(self, "tracking", self._report)
        services.offer(self, "~/save_map", self._save_map)
        services.offer(self, "~/load_map", self._load_map)
        services.offer(self, "~/reset", self._reset)
        services.offer(self, "~/save_recent", lambda: self._configured().recent.write())
        services.offer(self, "~/detect", self._start_detection)

    def start(self) -> None:
        """Configure and activate, unless that is left to a lifecycle manager."""
        if self._settings.current().node.autostart:
            if self.trigger_configure() != SUCCESS:
                raise InputError(self._failure)
            self.trigger_activate()

    def close(self) -> None:
        """Raises InputError if the map or the results could not be written."""
        self._jobs.close()
        self._detection_thread.shutdown()
        self._shut_down()

    def on_configure(self, state: LifecycleState) -> TransitionCallbackReturn:
        return self._attempt(self._configure)

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        drive, reliability = self._configured(), self._settings.current().node.reliability

        def receive(data: bytes) -> None:
            drive.offer(data)
            self._stamps.note(data)

        self._sensors = SensorTopics(self, self._settings.current(), drive, DEPTH)
        self._scans = CloudSubscription(self, "velodyne_points", receive, reliability, DEPTH)
        drive.active = True
        return SUCCESS

    def on_deactivate(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._unsubscribe()
        return SUCCESS

    def on_cleanup(self, state: LifecycleState) -> TransitionCallbackReturn:
        # If the results cannot be written the map is kept, for another try.
        return self._attempt(self._release) if self._attempt(self._write_results) == SUCCESS else FAILURE

    def on_shutdown(self, state: LifecycleState) -> TransitionCallbackReturn:
        return self._attempt(self._shut_down)

    def on_error(self, state: LifecycleState) -> TransitionCallbackReturn:
        return self._attempt(self._shut_down)

    def _attempt(self, step: Callable[[], None]) -> TransitionCallbackReturn:
        """rclpy would swallow the error."""
        try:
            step()
        except Exception as error:
            self._failure = explain(error)
            self.get_logger().error(self._failure + traceback_of(error))
            return FAILURE
        self._failure = ""
        return SUCCESS

    def _configure(self) -> None:
        settings = self._settings.current()
        if settings.node.output:
            self._check_output(Path(settings.node.output).expanduser())
        pipeline = DrivePipeline(settings, reads_prior=False)
        self.get_logger().info("Getting ready. The first start after installing compiles, for a minute or two.")
        reuse_freed_memory()
        pipeline.warm_up()
        collect_on_demand()
        self._drive, self._run_id = LiveDrive(self, pipeline), uuid4().hex
        if settings.map.prior:
            self._prior = PriorJob(self, settings, pipeline.back.prior)
        self._settings.changeable = (*SERVICE_ARGUMENTS, *TARGET_KEYS, "node.click")

    def _follow_parameters(self, settings: Settings, keys: Collection[str]) -> None:
        if self._drive is None:
            return
        target = SetTarget(settings.thinning.target_per_ha, settings.thinning.target_basal_area_m2_per_ha)
        thins = settings.thinning.wanted or self._settings.current().thinning.wanted
        if thins and any(key in TARGET_KEYS for key in keys):
            target.applied_to(settings)  # so that the caller hears of a refusal
            self._drive.operator.send(target)
        self._drive.operator.click = settings.node.click

    def _check_output(self, folder: Path) -> None:
        """A disk that is full now may not be at the end of the shift, and the machine needs its poses meanwhile."""
        try:
            require_writable(folder)
        except InputError as error:
            if getattr(error.__cause__, "errno", None) not in DISK_FAULTS:
                raise
            self.get_logger().error(str(error))

    def _unsubscribe(self) -> None:
        if self._sensors is not None:
            self._sensors.close()
            self._sensors = None
        if self._scans is not None:
            self._scans.close()
            self._scans, self._configured().active = None, False

    def _shut_down(self) -> None:
        self._unsubscribe()
        try:
            self._write_results()
        finally:
            self._release()

    def _release(self) -> None:
        if self._prior is not None:
            self._prior.close()
            self._prior = None
        drive, self._drive, self._settings.changeable = self._drive, None, None
        if drive is not None:
            drive.close()

    def _write_results(self) -> None:
        drive, settings = self._drive, self._settings.current()
        if drive is None or not settings.node.output:
            return
        result, counts = drive.result().result(), drive.health.totals()
        if result.trajectory is None or not len(result.trajectory):
            self.get_logger().warning(f"No scan was tracked, so {settings.node.output} is left as it was")
            return
        lost = {"dropped": "came too fast to be tracked", "bad": "could not be read"}
        warnings = [f"{counts[f'scans_{k}']} clouds {text}." for k, text in lost.items() if counts[f"scans_{k}"]]
        result = replace(
            result, summary=counts | result.summary, warnings=warnings + drive.stream.warnings + result.warnings
        )
        folder = write_run(result, settings.node.output, self._run_id, settings=settings)
        self.get_logger().info(f"Wrote {folder}: {headline(result)}")

    def _report(self) -> Report:
        if self._drive is None or self._scans is None:
            return WARN, self._failure or ("Unconfigured" if self._drive is None else "Inactive"), {}
        level, sentence, figures = self._drive.health.report(self._scans.why_no_clouds)
        figures |= {"reliability": self._scans.reliability, "stamp_lag_s": self._stamps.lag_s}
        causes = [(WARN, several)] if (several := self._scans.several_publishers()) else []
        causes += self._stamps.findings()
        causes += [(WARN, cause) for cause in (self._sensors.absent() if self._sensors else ())]
        findings, more_figures = self._drive.topics.findings()
        causes, figures = causes + findings, figures | more_figures
        if self._prior is not None:
            figures["prior"] = self._prior.state
            causes += self._prior.causes()
        if len(causes) > self._causes_logged:
            self.get_logger().warning(". ".join(text for _, text in causes))
        self._causes_logged = len(causes)
        return with_causes((level, sentence, figures | {"detecting": self._jobs.progress}), causes)

    def _configured(self) -> LiveDrive:
        if self._drive is None:
            raise InputError("the node is not configured")
        return self._drive

    def _map_file(self) -> str:
        if not (path := self._settings.current().map.file):
            raise InputError("set the parameter map.file first")
        return path

    def _save_map(self) -> Future[str]:
        drive, path = self._configured(), self._map_file()

        def save(back: BackEnd) -> str:
            back.save_map(path)
            return f"Saved {len(back.trees())} trees to {path}"

        return drive.request(save)

    def _load_map(self) -> Future[str]:
        drive, path = self._configured(), self._map_file()

        def load(back: BackEnd) -> str:
            back.load_map(path)
            drive.start_afresh()
            return f"Loaded {len(back.trees())} trees from {path}"

        return drive.request(load)

    def _reset(self) -> Future[str]:
        drive = self._configured()

        def reset(back: BackEnd) -> str:
            back.reset()
            drive.start_afresh()
            return "Started afresh. The map's file and the results keep the old map as a piece of its own."

        return drive.request(reset)

    def _start_detection(self) -> Future[str]:
        if self._detection is not None and not self._detection.done():
            raise InputError("a detection is still running")
        drive, settings = self._configured(), self._settings.current()
        accumulated = drive.request(lambda back: (back.accumulated_cloud(), back.correction))

        def detect() -> str:
            cloud, place = accumulated.result()
            if not len(cloud.points):
                raise InputError("no scan has been mapped yet")
            folder = Path(settings.node.output, "detected") if settings.node.output else None
            result = self._jobs.run(survey_work.detect, [cloud], settings, folder)
            self._detected.publish(result.trees, piece_frame(settings.node.map_frame, place.piece, place.in_map))
            return f"Detected {headline(result)}"

        self._detection = self._detection_thread.submit(detect)
        return self._detection
