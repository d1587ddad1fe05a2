"""Where each sensor sits on the main lidar."""

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import inverse, rotation_from_vector, transform
from tree_perception.core.readings import Mount
from tree_perception.settings.sensors import given_mounts


class Mounts:
    """The fixed transforms that the machine publishes, and those of `sensors.mounts`, which outrank them."""

    def __init__(self, setting: str = "") -> None:
        self._given = {frame: _from_numbers(numbers) for frame, numbers in given_mounts(setting).items()}
        self._links: dict[str, tuple[str, Floats]] = {}  # by child: as in TF, a frame has one parent
        self.main_frame: str | None = None  # until the main lidar's first scan

    def add(self, mount: Mount) -> None:
        """Take a transform. A later one for the same child replaces it."""
        self._links[mount.child.lstrip("/")] = (mount.parent.lstrip("/"), mount.parent_from_child)

    def main_from(self, frame: str) -> Floats | None:
        """The pose of `frame` in the main lidar's; None if no chain of fixed transforms joins them."""
        if (given := self._given.get(frame := frame.lstrip("/"))) is not None or self.main_frame is None:
            return given
        above_main = self._ancestors(self.main_frame.lstrip("/"))
        for name, pose in self._ancestors(frame).items():
            if name in self._given:
                return self._given[name] @ pose
            if name in above_main:
                return inverse(above_main[name]) @ pose
        return None

    def _ancestors(self, frame: str) -> dict[str, Floats]:
        """The pose of `frame` in itself and in each frame above it, the nearest first."""
        poses, pose = dict[str, Floats](), np.eye(4)
        while frame not in poses:
            poses[frame] = pose
            frame, link = self._links.get(frame, (frame, np.eye(4)))
            pose = link @ pose
        return poses


def mount_numbers(pose: Floats) -> list[float]:
    """x, y, z, roll, pitch and yaw, as `sensors.mounts` takes them."""
    pitch = np.arctan2(-pose[2, 0], np.hypot(pose[0, 0], pose[1, 0]))
    yaw = np.arctan2(pose[1, 0], pose[0, 0])
    rest = rotation_from_vector(np.array([0, -pitch, 0])) @ rotation_from_vector(np.array([0, 0, -yaw])) @ pose[:3, :3]
    angles = np.degrees([np.arctan2(rest[2, 1], rest[1, 1]), pitch, yaw])
    return [*(pose[:3, 3].round(3) + 0.0).tolist(), *(angles.round(2) + 0.0).tolist()]


def _from_numbers(numbers: list[float]) -> Floats:
    roll, pitch, yaw = (rotation_from_vector(turn) for turn in np.diag(np.radians(numbers[3:])))
    return transform(yaw @ pitch @ roll, np.array(numbers[:3]))
