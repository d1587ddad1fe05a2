"""The onboard pipeline: scans in; pose, obstacles, trees and grids out. The node and `run` both drive it."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import apply
from tree_perception.core.pace import Pace
from tree_perception.core.records import Cloud, Grids, Mesh, Result, Scan, Tree
from tree_perception.mapping.map_file import MapFile
from tree_perception.mapping.mosaic import seen_area
from tree_perception.mapping.path import RecentReturns, SensorPath
from tree_perception.mapping.stand_map import StandMap
from tree_perception.mapping.store import Contents
from tree_perception.odometry.records import Keyframe, Odometry, Tracked
from tree_perception.odometry.stream import DriveOdometry
from tree_perception.onboard.log import DriveLog
from tree_perception.onboard.updates import Obstacles, PoseUpdate
from tree_perception.onboard.warm_up import load_libraries, warm_up_scans
from tree_perception.sensors.lidar.clusters import find_clusters
from tree_perception.sensors.lidar.sweep import Returns, place
from tree_perception.sensors.machine.body import Body
from tree_perception.sensors.machine.crane import Crane
from tree_perception.settings import Settings

_SEEK_S = 0.3
_SEEKING = "Looking for its place in the map: the stems in view have not been recognised."
_GUESSED = "The map was not recognised after a loss: positions go on from the last known pose."


@dataclass(frozen=True)
class _Posed:
    """The last scan, while it has a pose in odom."""

    scan: Scan
    returns: Returns
    tracked: Tracked
    odometry: Odometry


class DrivePipeline:
    """Call it from one thread. With `map.file` set, it resumes from that file and keeps it up to date."""

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or Settings()
        self._file = MapFile()
        self._posed: _Posed | None = None
        self._was_keyframe = False
        self._begin(None)
        if self.settings.map.file:
            path = Path(self.settings.map.file).expanduser()
            self.load_map(path) if path.exists() else self.save_map(path)

    def warm_up(self) -> None:
        """Compile or load all that a scan may need, so that the first real one is not late."""
        unsaved = self.settings.model_copy(update={"map": self.settings.map.model_copy(update={"file": ""})})
        spare = DrivePipeline(unsaved)
        for scan in warm_up_scans():
            spare.process(scan)
            spare.obstacles()
        spare.result()
        load_libraries()

    def process(self, scan: Scan) -> PoseUpdate:
        """`track`, then `update_map`."""
        update = self.track(scan)
        self.update_map()
        return update

    def track(self, scan: Scan) -> PoseUpdate:
        """The pose at a scan's stamp."""
        with self._log.timing("tracking"):
            returns = self._body.returns(scan)
            step = self._odometry.step(scan.stamp_ns, returns)
            tracked, odometry, stand = step.tracked, self._odometry.odometry, self._stand
            self._posed = _Posed(scan, returns, tracked, odometry) if tracked.motion and odometry else None
            if tracked.motion:
                if step.started:
                    stand.begin_stretch(tracked.motion.position)
                self._time_s += min(step.after_s or 0.1, 1.0)
                self._path.add(scan.stamp_ns / 1e9, returns.middle_s, tracked.motion, step.after_s, stand.graph.latest)
            update = self._update(scan.stamp_ns, returns.middle_s, tracked)
            self._log.add(update)
        return update

    def obstacles(self) -> Obstacles:
        """What stands in the work zone in the scan just tracked. Without a pose, the ground and so this is unknown."""
        posed, machine = self._posed, self.settings.machine
        if not (posed and (motion := posed.tracked.motion)):
            return Obstacles(np.zeros((0, 3), np.float32), None)
        sweep = place(posed.returns, motion)
        heights = posed.odometry.heights(sweep)
        blind = np.flatnonzero(np.isnan(heights))  # a narrow view shows no ground near the machine
        heights[blind] = self._body.heights(posed.returns.points[sweep.source[blind], :3])
        clusters = find_clusters(sweep, heights, machine.work_zone_m, machine.height_m)
        rows = np.flatnonzero((clusters.labels >= 0) & ~self._crane.returns(clusters, motion))
        nearest_m = float(np.hypot(sweep.points[rows, 0], sweep.points[rows, 1]).min()) if len(rows) else None
        return Obstacles(posed.returns.points[sweep.source[rows], :3], nearest_m)

    def update_map(self) -> bool:
        """Add the scan just tracked to the map. True if the trees or the grids have changed."""
        posed, stand = self._posed, self._stand
        if posed is None:
            return False
        odometry, motion = posed.odometry, posed.odometry.motion
        with self._log.timing("stems and ground"):
            keyframe = odometry.learn()
        was_keyframe, self._was_keyframe = self._was_keyframe, keyframe is not None
        if keyframe:
            with self._log.timing("terrain and felling"):
                self._add_keyframe(posed, keyframe)
        with self._log.timing("tree map"):
            if seeking := not stand.located and self._seeking.due(motion, self._time_s):
                stand.seek_place(odometry, _SEEK_S)
            # Measuring waits for a scan without a keyframe's work, if there are any.
            if measuring := (keyframe is None or was_keyframe) and self._measuring.due(motion, self._time_s):
                stand.add_sightings(odometry)
            if self._saving.due(motion, self._time_s):
                self._file.catch_up(stand)
        return stand.located and bool(keyframe or measuring or seeking)

    def trees(self) -> list[Tree]:
        """Every tree of the map, in order of id."""
        return self._stand.trees.rows()

    def grids(self) -> Grids | None:
        """Occupancy, elevation and slope within `map.window_m` around the machine; all of them until it is located."""
        graph, half_m = self._stand.graph, self.settings.map.window_m / 2
        if self._keyframe is None or not self._stand.located:
            return self._stand.grids()
        middle = graph.to_map(graph.latest, graph.places[-1])[:2]
        return self._stand.grids(np.array([middle - half_m, middle + half_m]))

    def ground_mesh(self) -> Mesh | None:
        """The TIN of the last keyframe, in the map frame."""
        if self._keyframe is None or not self._stand.located:
            return None
        mesh = self._keyframe.tin.mesh()
        vertices = apply(self._stand.graph.map_from_odom[-1], mesh.vertices + self._keyframe.sweep.position)
        return replace(mesh, vertices=vertices)

    def path(self) -> Floats:
        """Rows of t x y z qx qy qz qw: the sensor in the map frame at each tracked scan, with loops closed."""
        return self._path.in_map(self._stand.graph, self._stand.placed)

    def accumulated_cloud(self) -> Cloud:
        """The returns of the latest keyframes, four million at most, in the map frame."""
        return self._recent.in_map(self._stand.graph, self._stand.placed)

    @property
    def save_error(self) -> str:
        """Why the map's file is not up to date; empty if it is, or if there is none."""
        return self._file.error

    def save_map(self, path: Path | str) -> None:
        """Write the map to `path`, and from now on keep that file up to date."""
        self._file.save(Path(path).expanduser(), self._measured())

    def load_map(self, path: Path | str) -> None:
        """Start afresh on the saved map at `path`, and keep it up to date. Poses resume once it is recognised."""
        self._begin(self._file.load(Path(path).expanduser(), self._measured()))

    def reset(self) -> None:
        """Start afresh. The map's file keeps the old map, and the new one is saved beside it under a numbered name."""
        self._file.set_aside(self._measured())
        self._begin(None)

    def close(self) -> None:
        """Save for the last time, and raise `InputError` if that fails."""
        self._file.close(self._measured())

    def result(self) -> Result:
        """All that a result folder holds."""
        self._measured().settle()
        trees, grids, path = self.trees(), self._stand.grids(), self.path()
        xy = np.array([(tree.x, tree.y) for tree in trees]).reshape(-1, 2)
        area_m2, inside = seen_area(grids, xy) if grids else (None, np.zeros(len(trees), bool))
        summary = self._log.summary() | {"loops_closed": self._stand.placement.loops}
        warnings = [*self._log.warnings(), *filter(None, [self.save_error])]
        in_area = frozenset(tree.id for tree, seen in zip(trees, inside, strict=True) if seen)
        return Result(
            "drive", trees, area_m2, in_area, summary, warnings, trajectory=path, grids=grids, health=self._log.health()
        )

    def _begin(self, saved: Contents | None) -> None:
        settings = self.settings
        self._body, self._crane = Body(settings), Crane(settings.machine.reach_m)
        self._odometry, self._stand = DriveOdometry(settings), StandMap(settings, saved)
        self._path, self._recent, self._log = SensorPath(), RecentReturns(), DriveLog()
        self._measuring, self._seeking = Pace(2.0, 180.0, 1.5), Pace(np.inf, 180.0, _SEEK_S)
        self._saving = Pace(np.inf, 180.0, settings.map.save_every_s)
        self._time_s = 0.0  # of tracking, on a clock that never jumps
        self._posed, self._was_keyframe = None, False
        self._keyframe: Keyframe | None = None

    def _update(self, stamp_ns: int, middle_s: float, tracked: Tracked) -> PoseUpdate:
        stand, motion = self._stand, tracked.motion
        update = PoseUpdate(stamp_ns, tracked.state, tracked.reason, map_from_odom=stand.graph.map_from_odom[-1].copy())
        if motion is None:
            return update
        if not stand.located:
            return replace(update, state="lost", reason=_SEEKING)
        if stand.placement.guessed:
            update = replace(update, state="degraded", reason=_GUESSED)
        carry = np.hstack([np.eye(6), -middle_s * np.eye(6)])
        return replace(
            update,
            odom_from_sensor=motion.pose(-middle_s),
            covariance=carry @ motion.covariance @ carry.T,
            velocity=np.concatenate([motion.velocity @ motion.rotation, motion.spin @ motion.rotation]),
            stems_in_use=tracked.stems_in_use,
        )

    def _add_keyframe(self, posed: _Posed, keyframe: Keyframe) -> None:
        stand, machine, heights = self._stand, self.settings.machine, keyframe.heights
        stand.terrain.forget(self._body.learn(posed.scan, keyframe), 0.0)
        if machine.learn_mask:
            clusters = find_clusters(keyframe.sweep, heights, machine.reach_m + 1, machine.height_m)
            self._crane.learn(clusters, keyframe.motion)
            heights = np.where(self._crane.returns(clusters, keyframe.motion), np.float32(np.nan), heights)
        stand.add_keyframe(keyframe, heights, posed.odometry, weak=posed.tracked.state != "tracking")
        self._recent.add(keyframe, stand.graph.latest)
        self._keyframe = keyframe
        self._log.keyframes += 1

    def _measured(self) -> StandMap:
        """The map, with the latest of what odometry knows about the stems."""
        if odometry := self._odometry.odometry:
            self._stand.add_sightings(odometry)
        return self._stand
