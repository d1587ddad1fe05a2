"""The way that the sensor came, and the returns that it saw last."""

from array import array
from collections import deque
from dataclasses import replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import apply, quaternion_from_rotation
from tree_perception.core.motion import Motion, pose_between
from tree_perception.core.records import Cloud
from tree_perception.mapping.keyframe import ScanPose
from tree_perception.mapping.pose_graph import PoseGraph
from tree_perception.sensors.lidar.sweep import Sweep

_NEIGHBOURS_S = 0.35  # sweeps further apart say little about the poses between them
_MOST_RETURNS = 4_000_000
_CLOUD_REACH_M = 25.0


class SensorPath:
    """One pose for each scan, at its stamp. That is seldom the middle of its sweep, so two sweeps give each pose."""

    def __init__(self) -> None:
        self._rows = array("d")  # node, stamp, position and quaternion in odom
        self._last: tuple[Motion, float] | None = None

    def add(self, scan: ScanPose, node: int) -> None:
        """Add the next sweep."""
        motion, middle_s, after_s = scan.motion, scan.middle_s, scan.after_s
        pose = motion.pose(-middle_s) if scan.pose is None else scan.pose
        if self._last and scan.previous_pose is not None and after_s is not None:
            self._rows[-7:] = array("d", _numbers(scan.previous_pose))
        if self._last and scan.pose is None and after_s is not None and after_s < _NEIGHBOURS_S:
            last, last_middle_s = self._last
            if not (last.velocity.any() or last.spin.any()):  # the first sweep of a stretch
                last = replace(last, velocity=motion.velocity, spin=motion.spin)
                self._rows[-7:] = array("d", _numbers(last.pose(-last_middle_s)))
            if 0 < -last_middle_s < after_s:
                self._rows[-7:] = array("d", _numbers(pose_between(last, motion, after_s, -last_middle_s)))
            if 0 < middle_s < after_s:
                pose = pose_between(last, motion, after_s, after_s - middle_s)
        self._rows.extend([node, scan.stamp_s, *_numbers(pose)])
        self._last = (motion, middle_s)

    def in_map(self, graph: PoseGraph, placed: set[int]) -> Floats:
        """Rows of t x y z qx qy qz qw, for the `placed` nodes."""
        rows = np.array(self._rows).reshape(-1, 9)
        rows = rows[np.isin(rows[:, 0], list(placed))]
        nodes, starts = np.unique(rows[:, 0].astype(int), return_index=True)
        for node, part in zip(nodes, np.split(rows, starts[1:]), strict=False):
            x, y, z, w = quaternion_from_rotation(graph.map_from_odom[node])
            part[:, 2:5] = graph.to_map(node, part[:, 2:5])
            part[:, 5:] = part[:, 5:] @ np.array([[w, z, -y, -x], [-z, w, x, -y], [y, -x, w, -z], [x, y, z, w]])
        return rows[:, 1:]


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

    def in_map(self, graph: PoseGraph, placed: set[int]) -> Cloud:
        """The returns near each keyframe, in the map frame."""
        parts = [np.zeros((0, 3), np.float32)]
        for points, position, _, node in self._sweeps:
            if node in placed:
                near = points[points[:, 0] ** 2 + points[:, 1] ** 2 < _CLOUD_REACH_M**2, :3]
                parts.append(apply(graph.map_from_odom[node], near + position).astype(np.float32))
        return Cloud(np.concatenate(parts), np.zeros(3))


def _numbers(pose: Floats) -> list[float]:
    return [*pose[:3, 3].tolist(), *quaternion_from_rotation(pose).tolist()]
