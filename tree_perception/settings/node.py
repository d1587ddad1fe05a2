"""Settings: what only the ROS nodes need."""

from typing import Literal

from pydantic import model_validator

from tree_perception.settings.base import Section, setting


class NodeSettings(Section):
    """What only the ROS nodes need."""

    click: Literal["keep", "skip", "cut", "release"] = setting(
        "keep", "", "What a point on `clicked_point` decides for the tree there. A second one releases the tree."
    )
    autostart: bool = setting(True, "", "Configure and activate at start. False leaves that to a lifecycle manager.")
    output: str = setting("", "", "Folder that results are written to at shutdown, and by the survey node's `~/save`.")
    recent_mb: float = setting(
        256.0, "MB", "With `output`: most memory for the last minute of input, which is written when lost.", 0, 1e5
    )
    recent_disk_mb: float = setting(2000.0, "MB", "Most that those bags take. The oldest make room.", 0, 1e7)
    reliability: Literal["auto", "reliable", "best_effort"] = setting(
        "auto", "", "QoS of the cloud subscription. `auto`: what the publishers offer."
    )
    scan_timeout_s: float = setting(1.5, "s", "Time without a usable scan that the diagnostics call an error.", 0.1, 60)
    publish_period_s: float = setting(1.0, "s", "Least time between two publications of a map topic.", 0.1, 60)
    map_frame: str = setting("map", "", "Level frame of the trees and grids. Loop closures move it against odom.")
    earth_frame: str = setting("earth", "", "Earth-centred parent of the map frame, once GNSS gives it. Empty: none.")
    odom_frame: str = setting("odom", "", "Frame in which the pose never jumps.")
    base_frame: str = setting("", "", "Frame of the machine whose pose is published. Empty: the cloud's own.")
    mount: tuple[float, ...] = setting(
        (), "m, deg", "The sensor in the base frame: x, y, z, roll, pitch, yaw. Empty: look it up in TF for each scan."
    )
    mount_wait_s: float = setting(0.03, "s", "How long a scan waits for TF to reach its stamp.", 0, 1)
    mount_max_age_s: float = setting(0.2, "s", "After that wait, the oldest mount from TF that is still used.", 0, 10)
    publish_tf: bool = setting(True, "", "Publish map -> odom -> the root of the robot's tree. False: no TF at all.")
    publish_odom_tf: bool = setting(
        True, "", "Publish odom -> root, unless another node is heard to. False: map -> odom alone, beside an EKF."
    )
    transform_tolerance_s: float = setting(
        0.3, "s", "How far ahead of its scan map -> odom is stamped when it is sent alone.", 0, 5
    )

    @model_validator(mode="after")
    def _frames_fit(self) -> "NodeSettings":
        if len(self.mount) not in (0, 6):
            raise ValueError("mount takes six numbers: x, y, z, roll, pitch, yaw")
        if self.mount and not self.base_frame:
            raise ValueError("mount needs base_frame, the frame that it is given in")
        if not (self.map_frame and self.odom_frame) or len({self.map_frame, self.odom_frame, self.base_frame}) < 3:
            raise ValueError("map_frame, odom_frame and base_frame must differ, and the first two cannot be empty")
        return self
