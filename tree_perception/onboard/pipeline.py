"""The one onboard pipeline. `run` and Python programs call it in step, and the node gives its back end a thread."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import TypeVar

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.readings import Reading
from tree_perception.core.records import Cloud, Grids, Mesh, Result, Scan, Tree
from tree_perception.harvest.machine import Machine
from tree_perception.harvest.moving.watch import MovingThing
from tree_perception.harvest.reach import within_reach
from tree_perception.harvest.thinning.records import Guidance
from tree_perception.onboard.back_end import BackEnd
from tree_perception.onboard.back_end_queue import BackEndThread, InStep
from tree_perception.onboard.front_end import FrontEnd
from tree_perception.onboard.operator import Command
from tree_perception.onboard.standing_targets import StandingTargets
from tree_perception.onboard.updates import Obstacles, PoseUpdate, Situation
from tree_perception.onboard.warm_up import UNAIDED_SCANS, load_libraries, warm_up_readings, warm_up_scans
from tree_perception.settings import Settings

Value = TypeVar("Value")


class DrivePipeline:
    """Call it from one thread. With `map.file` set, it resumes from that file and keeps it up to date.

    In step, the same scans always give the same result. If its `queue` is replaced by a `BackEndThread`, the map must
    be read by way of `request`.
    """

    def __init__(self, settings: Settings | None = None, *, reads_prior: bool = True) -> None:
        """Unless it `reads_prior` now, the caller hands the flight of `map.prior` to `back.prior`, at any time."""
        self.settings, flight = settings or Settings(), None
        if reads_prior and self.settings.map.prior:
            from tree_perception.onboard.flights import read_flight

            flight = read_flight(self.settings.map.prior, self.settings)
        self.back = BackEnd(self.settings)
        self.back.prior.flight = flight
        self.front = FrontEnd(self.settings, self.back.correction)
        self.queue: InStep | BackEndThread = InStep(self.back.add)
        self._update: PoseUpdate | None = None
        self._standing = StandingTargets()

    def warm_up(self) -> None:
        """Compile or load all that a scan may need, so that the first real one is not late."""
        unsaved = self.settings.model_copy(update={"map": self.settings.map.model_copy(update={"file": ""})})
        spare = DrivePipeline(unsaved, reads_prior=False)
        for number, scan in enumerate(warm_up_scans()):
            if number == UNAIDED_SCANS:
                for reading in warm_up_readings():
                    spare.add(reading)
            spare.process(scan)
            spare.situation()
        spare.result()
        load_libraries()

    def add(self, reading: Reading) -> None:
        """Take what another sensor has reported. An IMU's samples should come before the scan that they cover."""
        self.front.add(reading)

    def process(self, scan: Scan) -> PoseUpdate:
        """`track`, then `update_map`."""
        update = self.track(scan)
        self.update_map()
        return update

    def track(self, scan: Scan) -> PoseUpdate:
        """The pose at a scan's stamp."""
        self.front.correct(self.back.correction)
        self._update = self.front.track(scan)
        return self._update

    def place_chassis(self, chassis_from_sensor: Floats) -> None:
        """Say how the main lidar sat on the chassis at the scan just tracked. Without this, that is estimated."""
        self.front.place_chassis(chassis_from_sensor)

    def machine(self) -> Machine | None:
        """The chassis and the crane's foot at the latest keyframe. None before the first."""
        return self.back.machine

    def situation(
        self, obstacles: bool = True, reachable_trees: bool = True, map_from_base: Floats | None = None
    ) -> Situation:
        """All that is known at the scan just tracked. The two parts that can be left out take time.

        The crane reaches from `map_from_base`, or else from the sensor.
        """
        if (update := self._update) is None:
            raise InputError("No scan has been tracked yet.")
        reachable = None
        if reachable_trees and update.odom_from_sensor is not None and update.piece:
            base = update.map_from_odom @ update.odom_from_sensor if map_from_base is None else map_from_base
            reachable = within_reach(self.back.nearby_trees, base, self.settings.machine.reach_m)
        seen = self.obstacles() if obstacles else None
        return Situation(update, self.moving_things(), self._guidance(), seen, reachable)

    def obstacles(self) -> Obstacles:
        """What stands in the work zone in the scan just tracked. Without a pose, the ground and so this is unknown."""
        return self.front.obstacles()

    def moving_things(self) -> list[MovingThing] | None:
        """What moves in the work zone at the scan just tracked, the nearest first. Without a pose that is unknown."""
        return self.front.moving_things()

    def guidance(self) -> Guidance:
        """The targets of a thinning, the density left and the distance to the last strip road."""
        return self._guidance() or Guidance()

    def update_map(self) -> bool:
        """Add the scan just tracked to the map. True if the trees or the grids have changed."""
        keyframe = self.front.learn()
        return keyframe is not None and self.queue.put(keyframe)

    def flush(self) -> None:
        """Give the map all that the front end knows now, as when the scans stop."""
        self.front.correct(self.back.correction)
        if keyframe := self.front.keyframe():
            self.queue.put(keyframe)

    def request(self, work: Callable[[BackEnd], Value]) -> Future[Value]:
        """Have the back end do some `work`, once it has all that the front end knows now."""
        self.flush()
        return self.queue.submit(partial(work, self.back))

    def request_result(self) -> Future[Result]:
        """`result`, without waiting for it."""
        self.front.correct(self.back.correction)
        return self.request(partial(BackEnd.result, log=self.front.log.copy()))

    def obey(self, command: Command) -> None:
        """Carry out a command of the operator, or take a cut that the head reports. An event answers it."""
        self.request(lambda back: back.obey(command)).result()

    def suggest_pose(self, map_from_sensor: Floats, sigma_m: float, sigma_rad: float) -> bool:
        """Say about where in the map the sensor is: its x, y and heading count. False if its place is known already."""
        return self.back.suggest_pose(map_from_sensor, sigma_m, sigma_rad)

    def trees(self) -> list[Tree]:
        """Every tree of the current piece of the map, in order of id."""
        return self.back.trees()

    def grids(self) -> Grids | None:
        """Occupancy, elevation and slope within `map.window_m` around the machine; before the first scan, all."""
        return self.back.grids()

    def ground_mesh(self) -> Mesh | None:
        """The latest TIN, in the map frame."""
        return self.back.ground_mesh()

    def path(self) -> Floats:
        """Rows of t x y z qx qy qz qw: the sensor in the map frame at each tracked scan, with loops closed."""
        self.front.correct(self.back.correction)
        self.back.add_poses(self.front.take_poses())
        return self.back.path()

    def accumulated_cloud(self) -> Cloud:
        """The returns of the latest keyframes, four million at most, in the map frame."""
        return self.back.accumulated_cloud()

    @property
    def save_error(self) -> str:
        """Why the map's file is not up to date; empty if it is, or if there is none."""
        return self.back.save_error

    def save_map(self, path: Path | str) -> None:
        """Write the map to `path`, and from now on keep that file up to date."""
        self.request(lambda back: back.save_map(path)).result()

    def load_map(self, path: Path | str) -> None:
        """Start afresh on the saved map at `path`, and keep it up to date."""
        self.request(lambda back: back.load_map(path)).result()
        self.front.correct(self.back.correction)

    def reset(self) -> None:
        """Start afresh. The pieces so far stay in the map's file and in the result, but are no longer sought."""
        self.request(BackEnd.reset).result()
        self.front.correct(self.back.correction)

    def close(self) -> None:
        """Save for the last time, and raise `InputError` if that fails."""
        closed = self.request(BackEnd.close)
        self.queue.close()
        closed.result()

    def result(self) -> Result:
        """All that a result folder holds."""
        return self.request_result().result()

    def _guidance(self) -> Guidance | None:
        """None without a thinning, or a pose. No tree is named while something moves in the work zone."""
        guidance, things = self.back.guidance, self.moving_things()
        if guidance is None or things is None or not (self._update and self._update.piece):
            return None
        if things:
            return guidance.with_targets((), "something moves in the work zone")
        if guidance.targets and (sweep := self.front.sweep()):
            standing = self._standing.among(guidance.targets, sweep, self.front.stamp_s)
            return guidance.with_targets(standing, "the trees to cut are hidden, or have just gone")
        return guidance
