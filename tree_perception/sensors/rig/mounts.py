"""Where each sensor sits on the main lidar."""

from collections.abc import Sequence

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import inverse, rotation_from_vector, transform
from tree_perception.core.readings import Mount
from tree_perception.settings.sensors import given_mounts


class Mounts:
    """The fixed transforms that the machine publishes, and those of `sensors.mounts`, which outrank them."""

    def __init__(self, setting: str = "") -> None:
        self._given = {frame: mount_from_numbers(numbers) for frame, numbers in given_mounts(setting).items()}
        self._links: dict[str, tuple[str, Floats]] = {}  # by child: as in TF, a frame has one parent
        self._seats: set[str] = set()
        self.main_frame: str | None = None  # until the main lidar's first scan
        self.cloud_from_main: Floats | None = None  # where its clouds come in another frame than its own

    def add(self, mount: Mount) -> None:
        """Take a transform. A later one for the same child replaces it."""
        self._links[mount.child.lstrip("/")] = (mount.parent.lstrip("/"), mount.parent_from_child)

    def seat(self, lidar: int, frame: str, frame_from_lidar: Floats) -> str:
        """Give a frame of its own to a lidar whose clouds come in `frame`. Returns that frame's name."""
        self.add(Mount(frame, name := f"{frame.lstrip('/')}, lidar {lidar}", frame_from_lidar))
        self._seats.add(name)
        if not lidar:
            self.cloud_from_main = frame_from_lidar
        return name

    def unseat(self, lidar: int) -> None:
        """A lidar's clouds have changed their frame."""
        if not lidar:
            self.cloud_from_main = None

    def around(self, frame: str) -> list[Floats]:
        """The pose in `frame` of every other published frame that is fixed to it."""
        root, root_from_frame = self._ancestors(frame := frame.lstrip("/")).popitem()
        names = {root, *self._links} - self._seats - {frame}
        poses = (self._ancestors(name).get(root) for name in sorted(names))
        return [inverse(root_from_frame) @ pose for pose in poses if pose is not None]

    def main_from(self, frame: str) -> Floats | None:
        """The pose of `frame` in the main lidar's; None if no chain of fixed transforms joins them."""
        if self.main_frame is None:
            return self._given.get(frame.lstrip("/"))
        above_main = self._ancestors(self.main_frame.lstrip("/"))
        for name, pose in self._ancestors(frame.lstrip("/")).items():
            if name in self._given:
                in_cloud = self._given[name] @ pose
                return in_cloud if self.cloud_from_main is None else inverse(self.cloud_from_main) @ in_cloud
            if name in above_main:
                return inverse(above_main[name]) @ pose
        return None

    def in_main_cloud(self, lidar: int, frame: str) -> Floats | None:
        """A lidar's pose in the frame of the main one's clouds. None if it is that frame, or is not joined to it."""
        if not lidar:
            return self.cloud_from_main
        pose = self.main_from(frame)
        return pose if pose is None or self.cloud_from_main is None else self.cloud_from_main @ pose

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


def mount_from_numbers(numbers: Sequence[float]) -> Floats:
    """The reverse of `mount_numbers`."""
    roll, pitch, yaw = (rotation_from_vector(turn) for turn in np.diag(np.radians(numbers[3:])))
    return transform(yaw @ pitch @ roll, np.array(numbers[:3]))
