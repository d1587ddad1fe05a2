"""The machine under the lidar: its chassis, the trail that this has driven, and the crane's foot."""

import cmath
import math
from array import array
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import apply, inverse, rotation_from_vector, transform
from tree_perception.harvest.slewing import SlewingAxis
from tree_perception.mapping.keyframe import ScanPose
from tree_perception.mapping.pose_graph import PoseGraph
from tree_perception.settings.drive import MachineSettings

STEP_M = 0.5  # between the points of a trail or a road
CHORD_M = 4.0  # over which the direction of travel is taken
_MOVED_AXIS_M = 0.1  # by which a new estimate of the axis must differ, for the trail to be laid again
_ROW = 13  # numbers for a point of the trail: the node, and the three upper rows of a pose in its odom


@dataclass(frozen=True)
class Machine:
    """Where the machine stands, in the frame of the current piece of the map."""

    map_from_chassis: Floats  # (4, 4), level, with x forward: at the base frame, or else on the slewing axis
    crane_foot: Floats  # (3,), from which reach is taken. Its height is the lidar's, unless TF gives the chassis
    knows_heading: bool  # without TF, only once it has driven; until then x is where the lidar first looked

    @property
    def position(self) -> Floats:
        """(2,) of the chassis."""
        return self.map_from_chassis[:2, 3]

    @property
    def heading_rad(self) -> float:
        """Of the chassis, anticlockwise from the map's x axis."""
        return math.atan2(self.map_from_chassis[1, 0], self.map_from_chassis[0, 0])


def travel_direction(trail: Floats) -> complex | None:
    """At the end of `trail` (n, 2), as a unit number; None until the machine has driven, or after it was carried."""
    chords = (trail[-1] - trail[-200:]) @ np.array([1, 1j])
    far = chords[np.abs(chords) >= CHORD_M]
    if not len(far) or abs(far[-1]) >= 1.5 * CHORD_M:
        return None
    return complex(far[-1] / abs(far[-1]))


def separate_roads(trail: Floats) -> list[Floats]:
    """A trail (n, 2), cut wherever it leaps to that of another piece or shift."""
    leaps = np.flatnonzero(np.linalg.norm(np.diff(trail, axis=0), axis=1) > CHORD_M)
    return [road for road in np.split(trail, leaps + 1) if len(road) > 1]


def cells_near(road: Floats, reach_m: float) -> Floats:
    """The middle (n, 2) of each square metre in the blocks of that side around a road."""
    side = math.ceil(reach_m)
    around = (np.arange(-1, 2)[:, None] + 1j * np.arange(-1, 2)).ravel()
    blocks = np.unique(np.unique(np.floor(road / side) @ np.array([1, 1j]))[:, None] + around)
    steps = np.arange(side) + 0.5
    cells = (side * blocks[:, None] + (steps[:, None] + 1j * steps).ravel()).ravel()
    return np.column_stack([cells.real, cells.imag])


class Chassis:
    """Follows the chassis through one piece of the map.

    The trail keeps the lidar's own poses, so it follows the pose graph, and a slewing axis that is found only later.
    """

    def __init__(self, settings: MachineSettings, graph: PoseGraph, axis: SlewingAxis) -> None:
        self._settings, self._graph, self._axis = settings, graph, axis
        self._rows = array("d")
        self._last_place: Floats | None = None  # of the last row, in odom
        self._latest: ScanPose | None = None
        self._chassis_in_sensor: Floats = np.zeros(3)  # as the trail is laid, where TF does not give it
        self._chassis_from_sensor: Floats | None = None  # as TF last gave it
        self._forward: complex | None = None  # in odom
        self._has_driven = False
        self._steps_forward = 0  # of the trail, less those in reverse

    def add(self, pose: ScanPose) -> None:
        """Take the pose of the next scan."""
        self._axis.add(pose)
        self._latest = pose
        if self._forward is None:
            self._forward = _look(pose)
        if pose.chassis_from_sensor is not None:
            self._chassis_from_sensor = pose.chassis_from_sensor
        on_axis = np.zeros(3) if self._axis.in_sensor is None else self._axis.in_sensor
        if self._chassis_from_sensor is None and math.dist(on_axis, self._chassis_in_sensor) > _MOVED_AXIS_M:
            self._chassis_in_sensor = on_axis
            rows, self._rows, self._last_place = np.reshape(self._rows, (-1, _ROW)), array("d"), None
            for row in rows:
                self._extend(row)
        self._extend(self._row(pose))

    def trail(self) -> Floats:
        """The way (n, 2) of the chassis in the map frame, in steps of `STEP_M`, up to where it is now."""
        if self._latest is None:
            return np.zeros((0, 2))
        rows = np.append(self._rows, self._row(self._latest)).reshape(-1, _ROW)
        to_map = self._graph.map_from_odom[rows[:, 0].astype(int), :2]
        return np.einsum("nij,nj->ni", to_map[..., :3], self._places(rows)) + to_map[..., 3]

    def machine(self) -> Machine | None:
        """At the latest scan. None before the first."""
        if self._latest is None or self._forward is None:
            return None
        map_from_odom, place = self._graph.map_from_odom[-1], self._places(self._row(self._latest))[0]
        map_from_sensor = map_from_odom @ _at_stamp(self._latest)
        if self._chassis_from_sensor is None:
            forward = map_from_odom[:3, :2] @ [self._forward.real, self._forward.imag]
        else:
            forward = map_from_sensor[:3, :3] @ self._chassis_from_sensor[0, :3]
        level = rotation_from_vector(np.array([0.0, 0.0, math.atan2(forward[1], forward[0])]))
        map_from_chassis = transform(level, apply(map_from_odom, place))
        if self._settings.crane_foot:
            foot = apply(map_from_chassis, np.array([*self._settings.crane_foot, 0.0]))
        elif self._axis.in_sensor is not None:
            foot = apply(map_from_sensor, self._axis.in_sensor)
        else:
            foot = map_from_chassis[:3, 3]
        return Machine(map_from_chassis, foot, self._has_driven or self._chassis_from_sensor is not None)

    def _row(self, pose: ScanPose) -> Floats:
        """A place that TF gives is final, so it is kept without the rotation that would carry it to the axis."""
        odom_from_sensor = _at_stamp(pose)
        if self._chassis_from_sensor is not None:
            odom_from_sensor = transform(
                np.zeros((3, 3)), (odom_from_sensor @ inverse(self._chassis_from_sensor))[:3, 3]
            )
        return np.append(self._graph.latest, odom_from_sensor[:3])

    def _places(self, rows: Floats) -> Floats:
        """Of the chassis (n, 3), in odom."""
        poses = rows.reshape(-1, _ROW)[:, 1:].reshape(-1, 3, 4)
        return poses[..., :3] @ self._chassis_in_sensor + poses[..., 3]

    def _extend(self, row: Floats) -> None:
        place = self._places(row)[0, :2]
        if self._last_place is None:
            self._has_driven, self._steps_forward = False, 0
        elif math.dist(place, self._last_place) < STEP_M:
            return
        self._rows.extend(row.tolist())
        self._last_place = place
        recent = self._places(np.array(self._rows[-round(4 * CHORD_M / STEP_M) * _ROW :]))[:, :2]
        if (way := travel_direction(recent)) is not None:
            self._turn(way)

    def _turn(self, way: complex) -> None:
        """A chassis turns only gradually, so it may be reversing. Forwards is the way that it has mostly driven."""
        assert self._forward is not None
        is_reversing = (way / self._forward).real < 0
        self._forward, self._has_driven = -way if is_reversing else way, True
        self._steps_forward += -1 if is_reversing else 1
        if self._steps_forward < 0:
            self._forward, self._steps_forward = -self._forward, -self._steps_forward


def _look(pose: ScanPose) -> complex:
    """How far the lidar is turned about the vertical of odom, as a unit number."""
    rotation = pose.motion.rotation
    return cmath.exp(1j * math.atan2(rotation[1, 0] - rotation[0, 1], rotation[0, 0] + rotation[1, 1]))


def _at_stamp(pose: ScanPose) -> Floats:
    """`odom_from_sensor` at the time for which TF gives the mount."""
    return pose.motion.pose(-pose.middle_s) if pose.pose is None else pose.pose
