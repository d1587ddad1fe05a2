"""What RIEGL's ROS 2 driver publishes of a scan position: a cloud in the scanner's frame, and before it its pose."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry import poses
from tree_perception.core.records import Cloud
from tree_perception.io.clouds import gather_cloud
from tree_perception.io.columns import Columns, in_blocks
from tree_perception.io.pointcloud2 import survey_columns

SCANNER_FRAME, POSE_TOPIC = "riegl_vz_socs", "pose"
POSE_TYPE = "geometry_msgs/PoseStamped"
FEW_POINTS = 200_000  # a whole scan has millions
MOST_POSES = 1000
THINNED = (
    "RIEGL's driver sent only {:,} points, too few for most stems. "
    "Its shipped settings publish one in 256: set scan_publish_lod to 0."
)


class ScanPositions:
    """The poses that the scanner has found for itself. A pose and its cloud have the same stamp."""

    def __init__(self) -> None:
        self._poses: dict[tuple[int, int], Floats] = {}

    def add(self, message: Any) -> None:
        """Take a `geometry_msgs/PoseStamped`."""
        place, turn = message.pose.position, message.pose.orientation
        numbers = np.array([place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w])
        if np.isfinite(numbers).all() and np.linalg.norm(numbers[3:]) > 0.5:
            self._poses[_stamp(message)] = poses.transform(poses.rotation_from_quaternion(numbers[3:]), numbers[:3])
        if len(self._poses) > MOST_POSES:
            del self._poses[next(iter(self._poses))]

    def cloud(self, message: Any) -> Cloud:
        """One scan of a survey, with its intensity. Raises InputError if it is malformed or has no points."""
        blocks, warnings = self.read(message)
        cloud = gather_cloud(blocks)
        return replace(cloud, warnings=(*warnings, *cloud.warnings))

    def read(self, cloud: Any) -> tuple[Iterator[Columns], list[str]]:
        """The points of any `PointCloud2`, at its pose if it is RIEGL's and has one; and warnings about it."""
        columns = survey_columns(cloud)
        blocks, count = in_blocks(columns), columns["x"].size
        if cloud.header.frame_id != SCANNER_FRAME:
            return blocks, []
        if (pose := self._poses.get(_stamp(cloud))) is not None:
            blocks = (_placed(block, pose) for block in blocks)
        return blocks, [THINNED.format(count)] if count < FEW_POINTS else []


def _stamp(message: Any) -> tuple[int, int]:
    return message.header.stamp.sec, message.header.stamp.nanosec


def _placed(block: Columns, pose: Floats) -> Columns:
    points = np.column_stack([block[axis] for axis in "xyz"]).astype(float)
    points[~points.any(axis=1)] = np.nan  # a missing return must not become a point at the scanner
    return block | dict(zip("xyz", poses.apply(pose, points).T, strict=True))
