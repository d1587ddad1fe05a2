"""A simple harvester that does as it is told: it follows a road, stops, reaches for a stem and fells it.

It sees nothing and avoids nothing. Orders come in the product's map frame, and are carried out from where the product
says that the lidar is. So each error of the product becomes one of the machine, and is noted against the truth.
"""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import UP, apply, inverse, rotation_from_vector, transform
from tree_perception.core.readings import Fix, Reading
from tree_perception.sim.lidar import EPOCH_NS, SWEEP_NS, SWEEP_S, Lidar, Sweep
from tree_perception.sim.motion import TRACK_M, WHEELBASE_M
from tree_perception.sim.moving import LOGS_AFTER_S, eased, falling
from tree_perception.sim.raycast import NO_PARTS, Caster, Hits
from tree_perception.sim.rig import Seat, on_earth
from tree_perception.sim.scanner import Scanner
from tree_perception.sim.world import ROD, World, primitives

LENGTH_M, WIDTH_M, HEIGHT_M = 5.0, TRACK_M, 3.5  # of the chassis, whose middle is the slewing axis and the crane's foot
HEAD_RADIUS_M, HEAD_HEIGHT_M = 0.45, 1.3
LIGHT_LIDAR = Lidar(beams=16, firings=720, elevations_deg=(-23, 8), max_range_m=22)

_SPEED_M_S, _ACCELERATION_M_S2, _TIGHTEST_TURN_M, _LOOK_AHEAD_M = 1.0, 1.5, 6.0, 3.0
_SHORT_M = LENGTH_M / 2 + 1.0  # of the road's end, where the chassis' middle stops
_SLEWING_RAD_S, _REACHING_M_S = 1.5, 6.0  # on average. They are brisk, to keep a simulated shift short
LIDAR_M = np.array([0.5, 0.9, 3.2])  # on the cab, which slews with the crane, from the ground under the axis
ANTENNA = Seat((-1.0, -0.5, 0.6))
_REST_M, _REST_HEIGHT_M = 1.3, 1.2  # of the folded crane's head, from the axis and above the ground
_GRIP_M = 0.6  # above the ground
_JAWS_M = 0.3  # from the middle of the head, within which a stem's axis is caught
_RTK_M, _SWEEPS_A_FIX = 0.02, 2
_STILL_SWEEPS = 8  # for which a machine that stands does not sway, so that their rays are cast only once
_FALLS_ONE_IN = 4  # the other trees are gone at once, which keeps the stops short
_SWAY_RAD, _SWAY_KEPT = math.radians(0.4), 0.9

State = Literal["standing", "driving", "felling"]


@dataclass
class WorkLog:
    """What has truly happened. Trees are named by their ids in the world."""

    trail: list[Floats] = field(default_factory=list)  # of the chassis' middle, at each sweep
    felled: list[int] = field(default_factory=list)
    grip_errors_m: list[float] = field(default_factory=list)  # from the nearest standing stem's axis, for each order
    touched_by_chassis: set[int] = field(default_factory=set)
    touched_by_head: set[int] = field(default_factory=set)


class Harvester:
    """It starts at `start` (2,), heading along the world's x axis, which is `east_rad` left of east."""

    def __init__(self, world: World, start: Floats, east_rad: float, seed: int, lidar: Lidar = LIGHT_LIDAR) -> None:
        self.world, self.log, self._east_rad = world, WorkLog(), east_rad
        self._rng, self._caster = np.random.default_rng([seed, 5]), Caster(world, lidar.divergence)
        self._scanner, self._sites = Scanner.of(lidar, self._rng), world.sites() @ np.array([1, 1j])
        self._place, self._heading_rad, self._speed_m_s = complex(*start), 0.0, 0.0
        self._slew_rad, self._sway_rad, self._tilt_rad = 0.0, np.zeros(2), self._ground_tilt_rad()
        self._height_m = float(world.ground(start)[0])
        self._road = np.zeros(0, complex)
        self._crane: Iterator[None] | None = None  # takes the felling one sweep further
        self._head: Floats | None = None  # its lower end in the world; None while it rests
        self._falling: Floats = NO_PARTS
        self._still_hits: Hits | None = None  # of the stand alone, while neither that nor the lidar's pose changes
        self._number, self._world_from_map = 0, np.eye(4)
        self._world_from_sensor = self._sensor_pose()
        self.saw_cut: Floats | None = None  # in the lidar's frame, where the saw has cut during the latest sweep

    @property
    def state(self) -> State:
        """What it is doing."""
        if self._crane:
            return "felling"
        return "driving" if self._speed_m_s else "standing"

    @property
    def chassis_from_sensor(self) -> Floats:
        """The lidar's mount at the latest sweep, as the machine would give it on TF."""
        slewed = rotation_from_vector(self._slew_rad * UP)
        return transform(slewed, slewed @ LIDAR_M)

    def locate(self, map_from_sensor: Floats) -> None:
        """Take the product's pose for the latest sweep."""
        self._world_from_map = self._world_from_sensor @ inverse(map_from_sensor)

    def follow(self, road: Floats) -> None:
        """Drive along points (n, 3) of the map, and stop with the front short of the last. With none, stop now."""
        self._road = apply(self._world_from_map, np.reshape(road, (-1, 3)))[:, :2] @ np.array([1, 1j])

    def drive_straight(self, length_m: float) -> None:
        """As the operator does, who brings the machine to the stand."""
        self._road = self._place + cmath.exp(1j * self._heading_rad) * np.arange(0, length_m + _SHORT_M, 0.25)

    def fell(self, grip: Floats, approach_azimuth_deg: float, lift_m: float, fall_azimuth_deg: float) -> None:
        """Take the stem at a place (3,) of the map. It is ignored unless the machine is standing."""
        if self.state == "standing":
            turn_rad = math.atan2(self._world_from_map[1, 0], self._world_from_map[0, 0])
            approach, fall = np.exp(1j * (np.radians([approach_azimuth_deg, fall_azimuth_deg]) + turn_rad))
            self._road, self._crane = (
                self._road[:0],
                self._felling(apply(self._world_from_map, grip), approach, lift_m, fall),
            )

    def step(self) -> tuple[list[Reading], Sweep]:
        """Go on for the time of one sweep. Returns what the other sensors have reported meanwhile, and the sweep."""
        self.saw_cut, before = None, self._world_from_sensor
        if self._crane and next(self._crane, "done"):
            self._crane = None
        if not self._crane:
            self._drive()
        if self._speed_m_s or self._number % _STILL_SWEEPS == 0:
            self._rock()
        self._number, self._world_from_sensor = self._number + 1, self._sensor_pose()
        self.log.trail.append(np.array([self._place.real, self._place.imag]))
        return self._readings(), self._sweep(before)

    def _drive(self) -> None:
        """Pure pursuit, with the crane slewing back to straight ahead."""
        ahead = (self._road - self._place) * cmath.exp(-1j * self._heading_rad)
        ahead = ahead[np.abs(ahead).argmin() :] if len(ahead) else ahead
        room_m = abs(ahead[-1]) - _SHORT_M if len(ahead) and ahead[-1].real > 0 else 0.0
        wanted_m_s = min(_SPEED_M_S, math.sqrt(_ACCELERATION_M_S2 * room_m)) if room_m > 0.1 else 0.0
        change_m_s = _ACCELERATION_M_S2 * SWEEP_S
        self._speed_m_s = min(max(wanted_m_s, self._speed_m_s - change_m_s), self._speed_m_s + change_m_s)
        way_m = self._speed_m_s * SWEEP_S
        if room_m > 0:
            goal = ahead[np.argmax(np.abs(ahead) >= _LOOK_AHEAD_M)]
            bend = 2 * goal.imag / abs(goal) ** 2
            self._heading_rad += way_m * min(max(bend, -1 / _TIGHTEST_TURN_M), 1 / _TIGHTEST_TURN_M)
        self._place += way_m * cmath.exp(1j * self._heading_rad)
        self._slew_rad -= _SLEWING_RAD_S * way_m / _SPEED_M_S * math.tanh(2 * self._slew_rad)
        self._note_touches()

    def _felling(self, grip: Floats, approach: complex, lift_m: float, fall: complex) -> Iterator[None]:
        """The head goes to the published way, in along it, and back the same way while the tree falls."""
        on_way = complex(*grip[:2]) - approach * (abs(complex(*grip[:2]) - self._place) - _REST_M)
        start_rad, end_rad = self._slew_rad, cmath.phase((on_way - self._place) / cmath.exp(1j * self._heading_rad))
        for share in _eased_steps(abs(end_rad - start_rad) / _SLEWING_RAD_S):
            self._slew_rad = start_rad + share * (end_rad - start_rad)
            self._note_touches()
            yield
        rest, entry = self._head_place(), np.array([on_way.real, on_way.imag, self._height_m + lift_m + _GRIP_M])
        tree, reach_s = self._caught(grip), math.dist(entry, grip) / _REACHING_M_S

        def move_head(share: float) -> None:
            leaving, lowering = (1 - eased(share, 0, 0.15)) * (rest - entry), eased(share, 0.9, 1) * lift_m * UP
            self._head = entry + share * (grip + lift_m * UP - entry) + leaving - lowering
            self._note_touches(held=tree)

        for share in _eased_steps(reach_s):
            move_head(share)
            yield
        if tree is not None:
            self._caster.standing[tree], self.saw_cut = False, apply(inverse(self._world_from_sensor), grip)
            self.log.felled.append(tree)
        falls = tree is not None and len(self.log.felled) % _FALLS_ONE_IN == 1
        back_s = max(reach_s, LOGS_AFTER_S + SWEEP_S if falls else 0.0)
        for age_s in np.arange(0, back_s + SWEEP_S, SWEEP_S).tolist():
            if tree is not None and falls:
                true = self.world.trees[tree]
                self._falling = falling(true, age_s, true.base - [fall.real, fall.imag, 0], self.world, False)[1]
            move_head(1 - eased(age_s, back_s - reach_s, back_s))
            yield
        self._head = None

    def _caught(self, grip: Floats) -> int | None:
        """The stem that the head's jaws close on."""
        errors_m = {
            tree: math.dist(self.world.trees[tree].centre(grip[2] - self.world.trees[tree].base[2]), grip)
            for tree in self._standing_near(complex(*grip[:2]), 3.0)
        }
        self.log.grip_errors_m.append(error_m := min(errors_m.values(), default=math.inf))
        return min(errors_m, key=errors_m.__getitem__) if error_m < _JAWS_M else None

    def _note_touches(self, held: int | None = None) -> None:
        """The chassis drives down what it touches."""
        head = self._head_place()
        for number in self._standing_near(complex(*head[:2]), 2.0):
            tree = self.world.trees[number]
            heights_m = np.maximum(head[2] - tree.base[2] + np.linspace(0, HEAD_HEIGHT_M, 3), 0)
            gaps_m = np.linalg.norm(tree.centre(heights_m)[:, :2] - head[:2], axis=1) - tree.diameter(heights_m) / 2
            if number != held and gaps_m.min() < HEAD_RADIUS_M:
                self.log.touched_by_head.add(number)
        for number in self._standing_near(self._place, LENGTH_M) if self._speed_m_s else ():
            tree, heights_m = self.world.trees[number], np.linspace(0.3, HEIGHT_M, 3)
            at = (tree.centre(heights_m)[:, :2] @ np.array([1, 1j]) - self._place) * cmath.exp(-1j * self._heading_rad)
            outside_m = np.maximum([np.abs(at.real) - LENGTH_M / 2, np.abs(at.imag) - WIDTH_M / 2], 0)
            if (np.hypot(*outside_m) < tree.diameter(heights_m) / 2).any():
                self.log.touched_by_chassis.add(number)
                self._caster.standing[number] = False

    def _standing_near(self, place: complex, within_m: float) -> list[int]:
        return np.flatnonzero(self._caster.standing[:-1] & (np.abs(self._sites - place) < within_m)).tolist()

    def _head_place(self) -> Floats:
        if self._head is not None:
            return self._head
        return apply(self._world_from_sensor, np.array([_REST_M, 0, _REST_HEIGHT_M]) - LIDAR_M)

    def _ground_tilt_rad(self) -> Floats:
        """Pitch and roll of the plane through the wheels."""
        corners = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
        wheels = corners.real * WHEELBASE_M / 2 + 1j * corners.imag * TRACK_M / 2
        wheels = self._place + wheels * cmath.exp(1j * self._heading_rad)
        heights_m = self.world.ground(np.column_stack([wheels.real, wheels.imag]))
        return np.arctan([-heights_m @ corners.real / (2 * WHEELBASE_M), heights_m @ corners.imag / (2 * TRACK_M)])

    def _rock(self) -> None:
        """The body follows the ground softly, and sways, most when it drives."""
        push_rad = _SWAY_RAD * math.sqrt(1 - _SWAY_KEPT**2) * (0.3 + 0.7 * self._speed_m_s / _SPEED_M_S)
        self._sway_rad = _SWAY_KEPT * self._sway_rad + self._rng.normal(0, push_rad, 2)
        self._tilt_rad += 0.3 * (self._ground_tilt_rad() + self._sway_rad - self._tilt_rad)
        self._height_m += 0.2 * (self.world.ground([self._place.real, self._place.imag])[0] - self._height_m)

    def _sensor_pose(self) -> Floats:
        body = Rotation.from_euler("ZYX", [self._heading_rad, *self._tilt_rad]).as_matrix()
        return (
            transform(body, np.array([self._place.real, self._place.imag, self._height_m])) @ self.chassis_from_sensor
        )

    def _readings(self) -> list[Reading]:
        if self._number == 1:
            return [ANTENNA.mount("gnss")]
        if self._number % _SWEEPS_A_FIX:
            return []
        antenna = apply(self._world_from_sensor, np.array(ANTENNA.offset_m)) + self._rng.normal(0, _RTK_M, 3)
        latitude, longitude, altitude_m = on_earth(antenna[None], self._east_rad)[0].tolist()
        return [Fix(EPOCH_NS + self._number * SWEEP_NS, latitude, longitude, altitude_m, _RTK_M)]

    def _sweep(self, before: Floats) -> Sweep:
        now, head = self._world_from_sensor, self._head_place()
        turn_at = Slerp([-1.001 * SWEEP_S, 0], Rotation.from_matrix([before[:3, :3], now[:3, :3]]))
        is_still = np.array_equal(before, now) and self.saw_cut is None
        root, tip = apply(now, np.array([0, 0, 2.0]) - LIDAR_M), head + 2.2 * UP
        elbow = (root + tip) / 2 + 1.8 * UP
        starts, ends = [root, elbow, tip, head + 0.9 * UP], [elbow, tip, head + UP, head + 0.4 * UP]
        moving = np.vstack([primitives(ROD, starts, ends, [0.16, 0.12, 0.08, HEAD_RADIUS_M]), self._falling])

        def poses_at(times_s: Floats) -> tuple[Floats, Rotation]:
            return now[:3, 3] + np.outer(times_s / SWEEP_S, now[:3, 3] - before[:3, 3]), turn_at(times_s)

        def cast(origins: Floats, rays: Floats) -> Hits:
            seed = int(self._rng.integers(2**30))
            hits = self._still_hits if is_still else None
            hits = hits or self._caster.cast(origins, rays, self._scanner.lidar.max_range_m, seed)
            self._still_hits = hits if is_still else None
            return self._caster.with_moving(hits, origins, rays, seed, moving)

        return Sweep(EPOCH_NS + self._number * SWEEP_NS, self._scanner.sweep(self._number, 0.0, poses_at, cast).points)


def _eased_steps(duration_s: float) -> list[float]:
    """How far a movement has come after each sweep. The shortest take half a second."""
    count = max(math.ceil(duration_s / SWEEP_S), 5)
    return [eased(number + 1, 0, count) for number in range(count)]
