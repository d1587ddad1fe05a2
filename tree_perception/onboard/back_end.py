"""The back end: keyframes in; the pose graph, the trees, the grids and the saved map out."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.events import Event
from tree_perception.core.records import Cloud, Grids, Mesh, Result, Tree
from tree_perception.harvest.machine import Machine
from tree_perception.harvest.reach import NearbyTree
from tree_perception.harvest.slewing import SlewingAxis
from tree_perception.harvest.stand_figures import StandFigures, stand_figures
from tree_perception.harvest.thinning.records import Guidance
from tree_perception.harvest.thinning.saved import site_of
from tree_perception.io.projection import projected_crs
from tree_perception.mapping.keyframe import Correction, Keyframe, ScanPose
from tree_perception.mapping.map_file import MapKeeper
from tree_perception.mapping.path import trajectory
from tree_perception.mapping.piece import Piece, SavedMap
from tree_perception.mapping.pieces import Pieces
from tree_perception.mapping.stand_map import StandMap
from tree_perception.onboard.coverage import with_coverage
from tree_perception.onboard.log import DriveLog, StageTimes
from tree_perception.onboard.measuring import Measuring
from tree_perception.onboard.operator import REFUSED, Command, Decide, SetTarget, obey, with_saved_target
from tree_perception.onboard.prior import Prior
from tree_perception.onboard.results import listed_trees, map_result, seen_part, with_last_state
from tree_perception.onboard.shift import Shift
from tree_perception.onboard.work import Work
from tree_perception.sensors.lidar.beam import Beams, Report, doubts
from tree_perception.settings import Settings

_LIDARS, _AXIS = "lidars", "slewing_axis"  # the map's properties


class BackEnd:
    """For one thread at a time, but any may read `correction`, `machine`, `nearby_trees` and `guidance`.

    With `map.file` set, it resumes from that file. What it gives is of the current piece of the map, and before the
    first scan of the piece that has the map's frame.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self._keeper, self._map_number = settings, MapKeeper(), 0
        self._configured = settings  # the operator may set another target
        self._beams = Beams(settings.tracking)
        self._axis = SlewingAxis(settings.machine.slewing_axis)
        self.prior = Prior(settings.map)
        self.on_event: Callable[[Event], None] = lambda _: None  # is told each row of `events.csv`
        self.on_keyframe: Callable[[StandMap, Keyframe], None] | None = None  # told of each that the map has taken
        self.keeps_returns = True  # for `accumulated_cloud`
        if settings.sensors.crs:
            projected_crs(settings.sensors.crs)  # a wrong one fails now, and not after the drive
        self._site = site_of(settings, afresh=True)  # and so does a bad site
        self._unsaved: list[Piece] = []  # of maps that had no file when another was loaded
        self._open(self._keeper.open(Path(settings.map.file).expanduser()) if settings.map.file else SavedMap())

    def _open(self, saved: SavedMap) -> None:
        self._settings = with_saved_target(self._configured, saved.properties)
        self.pieces = Pieces(self._settings, saved)
        self._beams.resume(saved.properties.get(_LIDARS))
        self._axis.resume(saved.properties.get(_AXIS))
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._shift = Shift(self.pieces, lambda event: self.on_event(event))
        self.events = self._shift.events
        self.work: Work | None = None
        self.nearby_trees: tuple[NearbyTree, ...] = ()  # that stand within the crane's reach, or nearly
        self.machine: Machine | None = None  # at the latest keyframe
        self.guidance: Guidance | None = None  # of a thinning
        self._map_number, self._stretch, self._saved_s = self._map_number + 1, 0, -math.inf
        self._measuring, self._times = Measuring(self._beams, self._settings.map.max_dbh_sigma_m), StageTimes()
        pieces, is_new = self.pieces, self.pieces.frame is None
        self.correction = Correction(
            self._map_number, 1, np.eye(4), self._beams.spill_rad(), pieces.counters.next_piece, in_map=is_new
        )

    def add(self, keyframe: Keyframe) -> bool:
        """Bring the map up to date. True if the trees or the grids have changed."""
        if keyframe.map_number != self._map_number:  # it was on its way during a reset
            return False
        self.add_poses(keyframe.poses)
        work = self.work
        assert work
        with self._times.timing("pose graph"):
            joined = set(work.stand.joins)
            if self.pieces.add(keyframe):
                self._shift.note_joins(joined, set(work.stand.joins))
                work.follow_joins()
            self._tell_front_end()
        if measured := self._measuring.is_due(keyframe):
            with self._times.timing("measuring"):
                sightings = self._measuring.sightings(keyframe)
            with self._times.timing("tree map"):
                work.stand.add_sightings(sightings)
            self._measuring.note_mapped(keyframe)
            learnt = {_LIDARS: self.lidars, _AXIS: self._axis.saved()}
            self.pieces.properties.update({name: value for name, value in learnt.items() if value})
        self.prior.add(work.stand, keyframe, measured)
        if self.on_keyframe:
            self.on_keyframe(work.stand, keyframe)
        work.add(keyframe, self._times, self.pieces.knows_map_frame, self.keeps_returns)
        self.machine = work.chassis.machine()
        self.nearby_trees, self.guidance = work.trees_near(keyframe.pose.motion.position), work.guidance
        self._tell_front_end()
        if not 0 <= keyframe.time_s - self._saved_s < self._settings.map.save_every_s:
            self._saved_s = keyframe.time_s
            self._keeper.catch_up(self.pieces)
        return True

    def add_poses(self, poses: Iterable[ScanPose]) -> None:
        """Extend the path. A new stretch of odometry begins a new piece."""
        for pose in poses:
            if pose.stretch != self._stretch or self.work is None:
                self._shift.note_stretch(pose)
                self._finish_work()
                stand = self.pieces.begin(pose.motion.position)
                self.work = Work(self._settings, stand, self._shift.began_s, self._axis, self.events)
                self._stretch = pose.stretch
            self._shift.note_pose(pose)
            self.work.add_pose(pose, self._shift.clock_set_s)

    def obey(self, command: Command) -> None:
        """Carry out a command or refuse it, and answer with an event. What it changes is saved at once."""
        work, in_map = self.work, self.pieces.knows_map_frame
        try:
            if isinstance(command, SetTarget):
                self._settings = command.applied_to(self._settings)
                self.pieces.properties.update(command.saved(self._configured))
                self.events.add("target_changed", detail=str(command))
                if work:
                    work.change_target(self._settings, in_map)
            elif work is None:
                raise InputError("no scan has been mapped yet")
            else:
                obey(work, command, in_map)
        except InputError as error:
            self.refuse(str(error), command.tree_id if isinstance(command, Decide) else None)
        if work:
            self.guidance = work.guidance
            self._keeper.catch_up(self.pieces)

    def refuse(self, reason: str, tree_id: int | None = None) -> None:
        """Answer a command that cannot be carried out."""
        self.events.add(REFUSED, tree_id, reason)

    def suggest_pose(self, map_from_sensor: Floats, sigma_m: float, sigma_rad: float) -> bool:
        """Look for the machine's place around this pose first. False if the place is known already."""
        if self.pieces.in_map or self.pieces.frame is None:
            return False
        self.pieces.suggest(map_from_sensor, sigma_m, sigma_rad)
        return True

    @property
    def lidars(self) -> list[Report]:
        """What the stems have shown of each."""
        return self._measuring.lidars

    @property
    def sought(self) -> Piece | None:
        """The piece that has the map's frame, while the current one has not joined it."""
        return self.pieces.others.get(self.pieces.frame or 0)

    def trees(self) -> list[Tree]:
        """In order of id."""
        if self.work:
            return self.work.trees()
        return listed_trees(self.sought, self._settings) if self.sought else []

    def grids(self) -> Grids | None:
        """Occupancy, elevation and slope within `map.window_m` around the machine; before the first scan, all."""
        if self.work:
            return self.work.grids()
        return self.sought.grids() if self.sought else None

    def drive_cost(self, grids: Grids) -> Grids:
        """Those `grids`, with each free cell of the occupancy graded by what it costs to drive there."""
        from tree_perception.harvest.drive_cost import drive_cost  # SciPy takes long to import

        heading_rad = self.machine.heading_rad if self.machine and self.machine.knows_heading else None
        anchor = self.work.stand.earth.anchor if self.work else None
        no_go = self._site.placed(anchor).no_go if self._site and anchor else None
        return replace(grids, occupancy=drive_cost(grids, self.trees(), heading_rad, self._settings.machine, no_go))

    def stand_figures(self) -> StandFigures:
        """Over the area that was seen within those `grids`."""
        trees = self.trees()
        return stand_figures(trees, *seen_part(trees, self.grids()), self._measuring.census.count().missed_share)

    def ground_mesh(self) -> Mesh | None:
        """The latest TIN."""
        return self.work.ground_mesh() if self.work else None

    def path(self) -> Floats:
        """Rows of t x y z qx qy qz qw: the sensor at each scan that this shift has tracked, with loops closed."""
        return trajectory(self.work.stand.path_parts().values() if self.work else (), self.pieces.shift)

    def accumulated_cloud(self) -> Cloud:
        """The returns of the latest keyframes, four million at most."""
        return self.work.accumulated_cloud() if self.work else Cloud(np.zeros((0, 3), np.float32), np.zeros(3))

    @property
    def save_error(self) -> str:
        """Why the map's file is not up to date; empty if it is, or if there is none."""
        return self._keeper.error

    def save_map(self, path: Path | str) -> None:
        """Write the map to `path`, and from now on keep that file up to date. Another map's file is refused."""
        self.pieces.confirm_reset()
        self._keeper.save(Path(path).expanduser(), self.pieces)

    def load_map(self, path: Path | str) -> None:
        """Start afresh on the saved map at `path`, and keep it up to date."""
        self._settle()
        unsaved = [] if self._keeper.has_file else list(self.pieces.as_saved().pieces.values())
        self._open(self._keeper.load(Path(path).expanduser(), self.pieces))
        self._unsaved += unsaved

    def reset(self) -> None:
        """Start afresh. The pieces so far stay in the map's file and in the result, but are no longer sought."""
        self._finish_work()
        self.pieces.reset()
        self._keeper.catch_up(self.pieces)
        self._start_afresh()

    def close(self) -> None:
        """Save for the last time, and raise `InputError` if that fails."""
        self._settle()
        self._keeper.close(self.pieces)

    def result(self, log: DriveLog) -> Result:
        """All that a result folder holds. `log` is the front end's."""
        self._settle()
        saved = self.pieces.as_saved()
        result = self.prior.reported(map_result(saved, self._settings, self.pieces.shift, self._unsaved), saved)
        result = with_coverage(result, self._measuring.census.count(), self._settings.machine.reach_m)
        if self.work and self.work.stand.number == result.summary["piece"]:
            result = with_last_state(result, self.work.stand.earth, self.work.guidance)
        summary = log.summary(self._times) | {"lidars": self.lidars, "loops_closed": self.pieces.loops} | result.summary
        warnings = [*log.warnings(), *doubts(self.lidars), *result.warnings, *self._shift.warnings()]
        warnings += filter(None, [self.save_error])
        return replace(result, summary=summary, warnings=warnings, health=log.health())

    def _settle(self) -> None:
        if self.work:
            self.prior.settle(self.work.stand)
            self.work.settle(self.pieces.knows_map_frame)
            self._tell_front_end()

    def _finish_work(self) -> None:
        self._settle()
        self.work, self.nearby_trees, self.guidance, self.machine = None, (), None, None

    def _tell_front_end(self) -> None:
        assert self.work
        stand, spill_rad = self.work.stand, self._beams.spill_rad()
        place = stand.map_from_odom.copy(), spill_rad, stand.number, self.pieces.in_map, stand.earth.anchor
        self.correction = Correction(self._map_number, self._stretch, *place)
