"""The front end: a pose and obstacles for each scan, and now and then a keyframe for the back end."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from tree_perception.core.pace import Pace
from tree_perception.core.records import Scan
from tree_perception.ground.planarized import Planarized
from tree_perception.mapping.keyframe import Correction, Keyframe, ScanPose
from tree_perception.odometry.records import Odometry, Tracked
from tree_perception.odometry.stream import ScanStream
from tree_perception.onboard.log import DriveLog
from tree_perception.onboard.updates import Obstacles, PoseUpdate, pose_update
from tree_perception.sensors.lidar.clusters import find_clusters
from tree_perception.sensors.lidar.sweep import Returns, place
from tree_perception.sensors.machine.body import Body
from tree_perception.sensors.machine.crane import Crane
from tree_perception.settings import Settings

_SEEK_S = 0.3  # between two keyframes while the back end looks for the machine's place


@dataclass(frozen=True)
class _Posed:
    """The last scan, while it has a pose in odom."""

    scan: Scan
    returns: Returns
    odometry: Odometry


class FrontEnd:
    """Its cost does not grow with the map, and it never waits for the back end."""

    def __init__(self, settings: Settings, correction: Correction) -> None:
        self._settings, self._stream = settings, ScanStream(settings)
        self._body, self._crane = Body(settings), Crane(settings.machine.reach_m)
        self._time_s = 0.0
        self._begin_map(correction)

    def _begin_map(self, correction: Correction) -> None:
        self._correction, self.log = correction, DriveLog()
        self._stretch, self._poses, self._had_view = 0, list[ScanPose](), False
        self._measuring, self._seeking = Pace(2.0, 180.0, 1.5), Pace(np.inf, 180.0, _SEEK_S)
        self._posed: _Posed | None = None
        self._latest: ScanPose | None = None

    def track(self, scan: Scan) -> PoseUpdate:
        """The pose at a scan's stamp."""
        with self.log.timing("tracking"):
            returns = self._body.returns(scan)  # drop own machine
            if isinstance(odometry := self._stream.admit(scan.stamp_ns, returns), Tracked):
                return self._answer(scan, returns, odometry)  # a first, late or empty scan
            fit = None
            with suppress(np.linalg.LinAlgError):
                if predicted := odometry.predict(returns, self._stream.after_s):
                    aligned = odometry.align_stem_lines(returns, predicted)
                    fit = odometry.fit(aligned)  # to the stems' surfaces and the ground
            return self._answer(scan, returns, self._stream.conclude(odometry, returns, fit))

    def obstacles(self) -> Obstacles:
        """What stands in the work zone in the scan just tracked. Without a pose, the ground and so this is unknown."""
        posed, machine = self._posed, self._settings.machine
        if posed is None:
            return Obstacles(np.zeros((0, 3), np.float32), None)
        sweep = place(posed.returns, motion := posed.odometry.motion)
        heights = posed.odometry.heights(sweep)
        blind = np.flatnonzero(np.isnan(heights))  # a narrow view shows no ground near the machine
        heights[blind] = self._body.heights(posed.returns.points[sweep.source[blind], :3])
        clusters = find_clusters(sweep, heights, machine.work_zone_m, machine.height_m)
        rows = np.flatnonzero((clusters.labels >= 0) & ~self._crane.returns(clusters, motion))
        nearest_m = float(np.hypot(sweep.points[rows, 0], sweep.points[rows, 1]).min()) if len(rows) else None
        return Obstacles(posed.returns.points[sweep.source[rows], :3], nearest_m)

    def learn(self) -> Keyframe | None:
        """Add the scan just tracked to the local map. Returns a keyframe if one is due."""
        if (posed := self._posed) is None:
            return None
        motion = posed.odometry.motion
        with self.log.timing("stems and ground"):
            view = posed.odometry.learn()
            had_view, self._had_view = self._had_view, view is not None
            # Measuring waits for a scan without a view's work, if there are any.
            measuring = (view is None or had_view) and self._measuring.due(motion, self._time_s)
            seeking = not self._located and self._seeking.due(motion, self._time_s)
            keyframe = self.keyframe(measuring) if view or measuring or seeking else None
            return self._with_view(keyframe, posed, view) if keyframe and view else keyframe

    def keyframe(self, measuring: bool = True) -> Keyframe | None:
        """A keyframe now, without a view, with all that the back end lacks. None until this map has a pose."""
        if not (self._latest and (odometry := self._stream.odometry)):
            return None
        return Keyframe(
            self._correction.map_number,
            self.take_poses(),
            replace(self._latest, motion=odometry.motion),
            self._time_s,
            weak=odometry.outcome().state != "tracking",
            landmarks=odometry.landmarks(),
            followed=frozenset(odometry.followed()),
            sightings=tuple(odometry.sightings()) if measuring else (),
        )

    def take_poses(self) -> tuple[ScanPose, ...]:
        """The poses that no keyframe has carried yet."""
        poses, self._poses = tuple(self._poses), []
        return poses

    def correct(self, correction: Correction) -> None:
        """Take the back end's latest word. If that is of a new map, odom goes on, but nothing seen so far does."""
        if correction.map_number != self._correction.map_number:
            self._stream.forget()
            self._begin_map(correction)
        self._correction = correction

    @property
    def _located(self) -> bool:
        return self._correction.located and self._correction.stretch == self._stretch

    def _answer(self, scan: Scan, returns: Returns, tracked: Tracked) -> PoseUpdate:
        self._posed = None
        if tracked.motion and (odometry := self._stream.odometry):
            after_s = None if tracked.started else self._stream.after_s
            self._stretch += tracked.started
            self._time_s += min(after_s or 0.1, 1.0)
            self._posed = _Posed(scan, returns, odometry)
            self._latest = ScanPose(self._stretch, scan.stamp_ns / 1e9, returns.middle_s, tracked.motion, after_s)
            self._poses.append(self._latest)
        correction = replace(self._correction, located=self._located)
        self.log.add(update := pose_update(scan.stamp_ns, returns.middle_s, tracked, correction))
        return update

    def _with_view(self, keyframe: Keyframe, posed: _Posed, view: Planarized) -> Keyframe:
        """The machine's own parts are learnt from the same scans that the map is."""
        machine, motion = self._settings.machine, keyframe.pose.motion
        self.log.keyframes += 1
        if machine.learn_mask:
            clusters = find_clusters(view.sweep, view.heights, machine.reach_m + 1, machine.height_m)
            self._crane.learn(clusters, motion)
            own = self._crane.returns(clusters, motion)
            view = replace(view, heights=np.where(own, np.float32(np.nan), view.heights))
        return replace(keyframe, view=view, own_places=self._body.learn(posed.scan, motion))
