"""The way that the sensor came, and the returns that it saw last."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import apply, quaternion_from_rotation
from tree_perception.core.motion import Motion, pose_between
from tree_perception.core.records import Cloud
from tree_perception.mapping.keyframe import ScanPose
from tree_perception.mapping.pose_graph import PoseGraph
from tree_perception.sensors.lidar.sweep import Sweep

_NEIGHBOURS_S = 0.35  # sweeps further apart say little about the poses between them
_PART_POSES = 300  # at most, so that a save has little to write again
_MOST_RETURNS = 4_000_000
_CLOUD_REACH_M = 25.0


@dataclass(frozen=True, eq=False)
class PathPart:
    """Some poses of one shift, in a frame of their own."""

    shift: int
    poses: Floats  # (n, 8) rows of t x y z qx qy qz qw
    map_from_part: Floats

    def moved(self, change: Floats) -> "PathPart":
        """After a motion of the map."""
        return replace(self, map_from_part=change @ self.map_from_part)

    def in_map(self) -> Floats:
        """The poses in the map frame."""
        x, y, z, w = quaternion_from_rotation(self.map_from_part)
        turned = self.poses[:, 4:] @ np.array([[w, z, -y, -x], [-z, w, x, -y], [y, -x, w, -z], [x, y, z, w]])
        return np.column_stack([self.poses[:, 0], apply(self.map_from_part, self.poses[:, 1:4]), turned])


def trajectory(parts: Iterable[PathPart], shift: int) -> Floats:
    """Rows of t x y z qx qy qz qw of one shift, in the map frame and in order of time."""
    own = sorted((part for part in parts if part.shift == shift), key=lambda part: part.poses[0, 0])
    return np.vstack([np.zeros((0, 8)), *(part.in_map() for part in own)])


class SensorPath:
    """One pose for each scan, at its stamp. That is seldom the middle of its sweep, so two sweeps give each pose."""

    def __init__(self, graph: PoseGraph, shift: int, new_id: Callable[[], int]) -> None:
        self._graph, self._revision, self._shift, self._new_id = graph, graph.revision, shift, new_id
        self._parts: dict[int, PathPart] = {}  # that are complete
        self._nodes: dict[int, int] = {}  # of each of those
        self._rows: list[list[float]] = []  # of the part that is still open, in odom
        self._id, self._node = new_id(), 0  # of that part
        self._last: tuple[Motion, float] | None = None

    def add(self, scan: ScanPose) -> None:
        """Add the next sweep, at the latest node."""
        motion, middle_s, after_s = scan.motion, scan.middle_s, scan.after_s
        pose = motion.pose(-middle_s) if scan.pose is None else scan.pose
        if self._last and scan.previous_pose is not None and after_s is not None:
            self._rows[-1][1:] = _numbers(scan.previous_pose)
        if self._last and scan.pose is None and after_s is not None and after_s < _NEIGHBOURS_S:
            last, last_middle_s = self._last
            if not (last.velocity.any() or last.spin.any()):  # the first sweep of a stretch
                last = replace(last, velocity=motion.velocity, spin=motion.spin)
                self._rows[-1][1:] = _numbers(last.pose(-last_middle_s))
            if 0 < -last_middle_s < after_s:
                self._rows[-1][1:] = _numbers(pose_between(last, motion, after_s, -last_middle_s))
            if 0 < middle_s < after_s:
                pose = pose_between(last, motion, after_s, after_s - middle_s)
        if self._rows and (self._node != self._graph.latest or len(self._rows) == _PART_POSES):
            self._parts[self._id], self._nodes[self._id] = self._open_part(), self._node
            self._rows, self._id = [], self._new_id()
        self._rows.append([scan.stamp_s, *_numbers(pose)])
        self._last, self._node = (motion, middle_s), self._graph.latest

    def parts(self) -> dict[int, PathPart]:
        """By id, as the pose graph lies now."""
        if self._revision != self._graph.revision:
            self._revision, nodes = self._graph.revision, self._graph.map_from_odom.copy()
            self._parts = {k: replace(part, map_from_part=nodes[self._nodes[k]]) for k, part in self._parts.items()}
        return self._parts | ({self._id: self._open_part()} if self._rows else {})

    def _open_part(self) -> PathPart:
        return PathPart(self._shift, np.array(self._rows), self._graph.map_from_odom[self._node].copy())


class RecentReturns:
    """The latest keyframes, up to a fixed number of returns."""

    def __init__(self) -> None:
        self._sweeps: deque[tuple[Floats, Floats, Floats, int]] = deque()  # points, position, rotation and node
        self._count = 0

    def add(self, sweep: Sweep, rotation: Floats, node: int) -> None:
        """Keep a keyframe. One from the same pose as the last takes its place, so that a halt pushes nothing out."""
        if self._sweeps:
            _, last_position, last_rotation, _ = self._sweeps[-1]
            if np.abs(last_position - sweep.position).max() < 0.05 and np.abs(last_rotation - rotation).max() < 0.01:
                self._count -= len(self._sweeps.pop()[0])
        self._sweeps.append((sweep.points, sweep.position, rotation, node))
        self._count += len(sweep.points)
        while self._count > _MOST_RETURNS and len(self._sweeps) > 1:
            self._count -= len(self._sweeps.popleft()[0])

    def in_map(self, graph: PoseGraph) -> Cloud:
        """The returns near each keyframe, in the map frame."""
        parts = [np.zeros((0, 3), np.float32)]
        for points, position, _, node in self._sweeps:
            near = points[points[:, 0] ** 2 + points[:, 1] ** 2 < _CLOUD_REACH_M**2, :3]
            parts.append(apply(graph.map_from_odom[node], near + position).astype(np.float32))
        return Cloud(np.concatenate(parts), np.zeros(3))


def _numbers(pose: Floats) -> list[float]:
    return [*pose[:3, 3].tolist(), *quaternion_from_rotation(pose).tolist()]
