"""The front end: a pose and obstacles for each scan, and now and then a keyframe for the back end."""

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.motion import Motion
from tree_perception.core.pace import Pace
from tree_perception.core.readings import Fix, Reading, SensorStatus
from tree_perception.core.records import Scan
from tree_perception.core.timeline import Timeline
from tree_perception.ground.planarized import Planarized
from tree_perception.harvest.moving.watch import MovingThing
from tree_perception.mapping.keyframe import Correction, Keyframe, ScanPose
from tree_perception.odometry.records import Odometry, Tracked
from tree_perception.odometry.stream import ScanStream
from tree_perception.onboard.log import DriveLog
from tree_perception.onboard.moving_things import MovingThings
from tree_perception.onboard.updates import Obstacles, PoseUpdate, pose_update
from tree_perception.sensors.gnss.receiver import Receiver
from tree_perception.sensors.imu.strapdown import ImuState
from tree_perception.sensors.lidar.clusters import find_clusters
from tree_perception.sensors.lidar.source import ScanSource
from tree_perception.sensors.lidar.sweep import Returns, Sweep, place
from tree_perception.sensors.lidar.window import COVERED, Window
from tree_perception.sensors.machine.body import Body
from tree_perception.sensors.machine.crane import Crane
from tree_perception.settings import Settings

_SEEK_S = 0.3  # between two keyframes while the back end begins to look for the machine's place
_LOST_SCANS = 2  # in a row, after which the map gets all that is known, in case the stretch ends there


@dataclass(frozen=True)
class _OwnMachine:
    """The machine as one lidar sees it."""

    body: Body
    crane: Crane


@dataclass(frozen=True)
class _Posed:
    """The last scan, while it has a pose in odom."""

    scan: Scan
    returns: Returns
    odometry: Odometry  # whose motion is that of the scan's lidar
    own: _OwnMachine


class FrontEnd:
    """Its cost does not grow with the map, and it never waits for the back end."""

    def __init__(self, settings: Settings, correction: Correction) -> None:
        self._settings, self._stream = settings, ScanStream(settings)
        self._own: dict[tuple[int, bool], _OwnMachine] = {}  # by lidar, and whether the main one's frame is its own
        self._sources: dict[int, ScanSource] = {}  # by lidar
        self._windows: defaultdict[int, Window] = defaultdict(Window)
        self._receiver: Receiver | None = None
        self._time_s, self._middle_ns = 0.0, 0
        self._begin_map(correction)

    def _begin_map(self, correction: Correction) -> None:
        self._correction, self.log = correction, DriveLog()
        self._stretch, self._poses = 0, list[ScanPose]()
        self._seeking, self._stretch_s, self._lost_scans = Pace(np.inf, 180.0, _SEEK_S), 0.0, 0
        self._timeline = Timeline()
        self._posed: _Posed | None = None
        self._latest: ScanPose | None = None
        self._moving = MovingThings(self._settings)
        self._own_places = np.zeros((0, 3))  # of the body, that no keyframe has carried yet

    def add(self, reading: Reading) -> None:
        """Take what another sensor has reported. An IMU's samples should come before the scan that they cover."""
        if isinstance(reading, Fix):
            self._receiver = self._receiver or Receiver(self._stream.rig.mounts)
            self._receiver.add(reading)
        else:
            self._stream.rig.add(reading)

    @property
    def imu_state(self) -> ImuState | None:
        """As of the last scan, while an IMU is in use."""
        return imu.state if (imu := self._stream.rig.imu) else None

    def track(self, scan: Scan) -> PoseUpdate:
        """The main lidar's pose at the stamp of any lidar's scan."""
        with self.log.timing("tracking"):
            scan = self._as_taken(scan)  # in the lidar's own frame
            returns = self._own_machine(scan).body.returns(scan)  # drop own machine
            if isinstance(odometry := self._stream.admit(scan, returns), Tracked):
                return self._answer(scan, returns, odometry)  # a first, late or empty scan
            fit = None
            with suppress(np.linalg.LinAlgError):
                if predicted := self._stream.predict(odometry, returns):  # and with an IMU, deskew
                    aligned = odometry.align_stem_lines(*predicted)
                    fit = odometry.fit(aligned)  # to the stems' surfaces and the ground
            return self._answer(scan, returns, self._stream.conclude(odometry, returns, fit))

    def place_chassis(self, chassis_from_sensor: Floats) -> None:
        """Note the main lidar's mount at the latest pose."""
        if self._poses:
            self._latest = self._poses[-1] = replace(self._poses[-1], chassis_from_sensor=chassis_from_sensor)

    def obstacles(self) -> Obstacles:
        """What stands in the work zone in the scan just tracked. Without a pose, the ground and so this is unknown."""
        posed, machine = self._posed, self._settings.machine
        if posed is None:
            return Obstacles(np.zeros((0, 3), np.float32), None)
        sweep = place(posed.returns, motion := posed.odometry.motion)
        heights = posed.odometry.heights(sweep)
        blind = np.flatnonzero(np.isnan(heights))  # a narrow view shows no ground near the machine
        heights[blind] = posed.own.body.heights(posed.returns.points[sweep.source[blind], :3])
        clusters = find_clusters(sweep, heights, machine.work_zone_m, machine.height_m)
        rows = np.flatnonzero((clusters.labels >= 0) & ~posed.own.crane.returns(clusters, motion))
        nearest_m = float(np.hypot(sweep.points[rows, 0], sweep.points[rows, 1]).min()) if len(rows) else None
        clear = not len(rows) and self.log.keyframes > 0
        return Obstacles(
            self._sources[posed.scan.lidar].as_sent(posed.returns.points[sweep.source[rows], :3]), nearest_m, clear
        )

    @property
    def stamp_s(self) -> float:
        """Of the latest pose, on the map's clock, which goes on when the lidar's is set back."""
        return self._latest.stamp_s if self._latest else 0.0

    def sweep(self) -> Sweep | None:
        """The scan just tracked, in odom. None without a pose."""
        return place(self._posed.returns, self._posed.odometry.motion) if self._posed else None

    def moving_things(self) -> list[MovingThing] | None:
        """What moves in the work zone at the scan just tracked, the nearest first. Without a pose that is unknown."""
        if (posed := self._posed) is None:
            return None
        with self.log.timing("moving things"):
            self._moving.look(posed.scan, posed.returns, posed.odometry, posed.own.body, self._stretch, self._time_s)
        self.log.moving_things = len(self._moving.reported)
        return self._moving.things

    def learn(self) -> Keyframe | None:
        """Add the scan just tracked to the local map. Returns a keyframe if one is due."""
        if (posed := self._posed) is None:
            return self.keyframe() if self._lost_scans == _LOST_SCANS else None
        self.moving_things()
        with self.log.timing("stems and ground"):
            view = posed.odometry.learn(self._correction.spill_rad)
            if len(places := posed.own.body.learn(posed.scan, posed.odometry.motion)):
                self._own_places = np.vstack([self._own_places, places])
            early = self._time_s - self._stretch_s <= self._settings.tracking.resume_after_s
            seeking = early and not self._place.in_map and self._seeking.due(self._stream.motion(), self._time_s)
            keyframe = self.keyframe(final=False) if view or seeking else None
            if keyframe and view:
                return self._moving.cleared(self._with_view(keyframe, posed, view))
            return keyframe

    def keyframe(self, final: bool = True) -> Keyframe | None:
        """A keyframe now, without a view, with all that the back end lacks. None until this map has a pose."""
        if not (self._latest and (odometry := self._stream.odometry)):
            return None
        final |= any(lidar.has_last_stems for lidar in self._stream.rig.lidars.values())
        return Keyframe(
            self._correction.map_number,
            self.take_poses(),
            replace(self._latest, motion=self._stream.motion()),
            self._time_s,
            weak=odometry.outcome().state != "tracking",
            landmarks=odometry.landmarks(),
            stems=self._stream.stems(final),
            final=final,
            vertical=imu.vertical() if (imu := self._stream.rig.imu) else None,
            fixes=self._receiver.take() if self._receiver else (),
        )

    def take_poses(self) -> tuple[ScanPose, ...]:
        """The poses that no keyframe has carried yet."""
        poses, self._poses = tuple(self._poses), []
        return poses

    def correct(self, correction: Correction) -> None:
        """Take the back end's correction. If that is of a new map, odom goes on, but nothing seen so far does."""
        if correction.map_number != self._correction.map_number:
            self._stream.forget()
            self._begin_map(correction)
        self._correction = correction

    @property
    def _place(self) -> Correction:
        """The latest correction, which says nothing of a stretch that the back end has yet to hear of."""
        if self._correction.stretch == self._stretch:
            return self._correction
        return replace(self._correction, piece=None, in_map=False)

    def _as_taken(self, scan: Scan) -> Scan:
        if scan.lidar not in self._sources:
            self._sources[scan.lidar] = ScanSource(self._settings.input, self._stream.rig.mounts)
        source, latest = self._sources[scan.lidar], self._latest
        scan = source.own(scan, math.hypot(*latest.motion.velocity) if latest else 0.0)
        self.log.clouds[scan.lidar] = source.warnings
        return scan

    def _own_machine(self, scan: Scan) -> _OwnMachine:
        key = scan.lidar, self._stream.rig.mounts.cloud_from_main is None
        if (own := self._own.get(key)) is None:
            mount = self._stream.rig.mounts.in_main_cloud(scan.lidar, scan.frame_id)
            own = _OwnMachine(Body(self._settings, mount), Crane(self._settings.machine.reach_m))
            if mount is not None or not scan.lidar:
                self._own[key] = own
        return own

    def _answer(self, scan: Scan, returns: Returns, tracked: Tracked) -> PoseUpdate:
        source, middle_s = self._stream.source, returns.middle_s
        if refusal := self._sources[scan.lidar].refusal:
            tracked = replace(tracked, reason=refusal)
        self._posed = _Posed(scan, tracked.returns or returns, source, self._own_machine(scan)) if source else None
        leading = tracked.started or not scan.lidar or self._stream.rig.leads(scan.lidar)
        if leading and tracked.motion:
            self._extend_path(scan, middle_s, tracked, tracked.motion)
        if source:
            self._windows[scan.lidar].look(returns, source.motion.rotation, self._time_s)
        update = pose_update(scan.stamp_ns, middle_s, tracked, self._place)
        if (mount := self._stream.rig.mounts.cloud_from_main) is not None:
            update = replace(update, cloud_from_sensor=mount)
        if not leading:
            return replace(update, leading=False)
        self._lost_scans = self._lost_scans + 1 if update.state == "lost" else 0
        self.log.add(update, scan.stamp_ns / 1e9 + self._timeline.offset_s)
        self.log.add_sensors(self._statuses())
        return update

    def _statuses(self) -> list[SensorStatus]:
        statuses = [*self._stream.rig.statuses(), *([self._receiver.status()] if self._receiver else [])]
        for lidar in (lidar for lidar, window in self._windows.items() if window.is_covered):
            name = f"further lidar {lidar}" if lidar else "the lidar"
            statuses.append(SensorStatus(f"window of {name}", COVERED.format(name)))
        return statuses

    def _extend_path(self, scan: Scan, middle_s: float, tracked: Tracked, motion: Motion) -> None:
        middle_ns = scan.stamp_ns + round(middle_s * 1e9)
        follows = not tracked.started and middle_ns > self._middle_ns
        after_s, self._middle_ns = (middle_ns - self._middle_ns) / 1e9 if follows else None, middle_ns
        self._stretch += tracked.started
        self._time_s += min(after_s or 0.1, 1.0)
        self._stretch_s = self._time_s if tracked.started else self._stretch_s
        poses, clock_was_set = (tracked.pose, tracked.previous_pose), self._timeline.add(scan.stamp_ns / 1e9)
        self.log.clock_settings += clock_was_set
        mount = main.on_chassis(self._settings.node.base_frame) if (main := self._sources.get(0)) else None
        pose = ScanPose(self._stretch, self._timeline.time_s, middle_s, motion, after_s, *poses, clock_was_set, mount)
        self._latest = replace(pose, new_movers_m=movers_m) if (movers_m := self._moving.take_new()) else pose
        self._poses.append(self._latest)
        if self._receiver:
            self._receiver.follow(middle_ns / 1e9, motion, tracked.started)

    def _with_view(self, keyframe: Keyframe, posed: _Posed, view: Planarized) -> Keyframe:
        """The crane is followed through the same scans that the map is made of."""
        machine, motion, crane = self._settings.machine, posed.odometry.motion, posed.own.crane
        self.log.keyframes += 1
        own_places, self._own_places = self._own_places, np.zeros((0, 3))
        if machine.learn_mask:
            clusters = find_clusters(view.sweep, view.heights, machine.reach_m + 1, machine.height_m)
            own_places = np.vstack([own_places, crane.learn(clusters, motion)])
            own = crane.returns(clusters, motion)
            view = replace(view, heights=np.where(own, np.float32(np.nan), view.heights))
        aligned = posed.odometry is self._stream.odometry and self._sources[posed.scan.lidar].knows_origin
        return replace(keyframe, view=view, own_places=own_places, aligned=aligned)
