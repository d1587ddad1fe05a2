"""An example planner: follow the strip road, stop for the first target, have it felled, and go on.

    python3 examples/planner.py

It shows how the outputs of `tree_perception` fit together, and is no safety function. The machine's side is three
topics, which stand in for your own interface. The machine must stop by itself when orders cease.

    machine_state  std_msgs/String          from it, at each scan: "standing", "driving" or "felling"
    follow_road    nav_msgs/Path            drive along this, and stop short of its end. Empty: stop now
    fell           geometry_msgs/PoseArray  come in along the first pose's x axis, grip at the second, fell along its x
"""

import math
from contextlib import suppress

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import Point, Pose, PoseArray, Quaternion
from nav_msgs.msg import Path
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Float32, String, UInt32

SETTLING_SCANS = 10  # of standing, after which the targets are those of where the machine stands
HALTED_SCANS = 50  # of standing with nothing to do, after which the tree on the road is chosen
ROAD_STEP_M = 0.5  # between the poses of the strip road


class Planner(Node):
    """It decides once for each message of `targets`, which comes with every scan."""

    def __init__(self) -> None:
        super().__init__("planner")
        self.road, self.clear_m, self.something_moves = Path(), 0.0, True
        self.state, self.stood, self.halted, self.chosen = "driving", 0, 0, 0
        self.tried: set[int] = set()
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.create_subscription(Path, "tree_perception/strip_road", self.on_road, latched)
        self.create_subscription(Float32, "tree_perception/strip_road_clear", self.on_clear, 1)
        self.create_subscription(PointCloud2, "tree_perception/moving_things", self.on_moving_things, 1)
        self.create_subscription(PointCloud2, "tree_perception/targets", self.on_targets, 1)
        self.create_subscription(DiagnosticStatus, "tree_perception/thinning", self.on_thinning, 1)
        self.create_subscription(String, "machine_state", self.on_state, 10)
        self.choose = self.create_publisher(UInt32, "tree_perception/cut_tree", 10)
        self.release = self.create_publisher(UInt32, "tree_perception/release_tree", 10)
        self.skip = self.create_publisher(UInt32, "tree_perception/skip_tree", 10)
        self.follow = self.create_publisher(Path, "follow_road", 1)
        self.fell = self.create_publisher(PoseArray, "fell", 1)

    def on_road(self, road: Path) -> None:
        self.road = road

    def on_clear(self, clear: Float32) -> None:
        self.clear_m = 0.0 if math.isnan(clear.data) else clear.data

    def on_moving_things(self, things: PointCloud2) -> None:
        self.something_moves = things.width > 0

    def on_thinning(self, status: DiagnosticStatus) -> None:
        """Branches may hide the tree that halts the machine. Once it is chosen, it is a target all the same."""
        figures = {figure.key: figure.value for figure in status.values}
        self.halted = self.halted + 1 if self.stood and not (figures["next_tree"] or self.something_moves) else 0
        if self.halted == HALTED_SCANS and figures["tree_on_road"]:
            self.choose.publish(UInt32(data=int(figures["tree_on_road"])))

    def on_state(self, state: String) -> None:
        if self.state == "felling" and state.data != "felling":  # a tree that still stands gets one more try
            (self.skip if self.chosen in self.tried else self.release).publish(UInt32(data=self.chosen))
            self.tried.add(self.chosen)
        self.state, self.stood = state.data, self.stood + 1 if state.data == "standing" else 0

    def on_targets(self, targets: PointCloud2) -> None:
        if self.state == "felling":
            return
        if targets.width and self.stood >= SETTLING_SCANS:
            kinds = {PointField.FLOAT32: "<f4", PointField.UINT32: "<u4"}
            first = np.frombuffer(targets.data, [(field.name, kinds[field.datatype]) for field in targets.fields])[0]
            self.chosen, self.stood = int(first["id"]), 0
            self.choose.publish(UInt32(data=self.chosen))  # it now stays first, also while the head hides it
            x, y, z = float(first["x"]), float(first["y"]), float(first["z"])
            way_in = level_pose(x, y, z + float(first["approach_lift_m"]), first["approach_azimuth_deg"])
            grip = level_pose(x, y, z, first["fall_azimuth_deg"])
            self.fell.publish(PoseArray(header=targets.header, poses=[way_in, grip]))
        elif targets.width or self.something_moves or 0 < self.stood < SETTLING_SCANS:
            self.follow.publish(Path(header=targets.header))
        else:
            clear = self.road.poses[: round(self.clear_m / ROAD_STEP_M)]
            self.follow.publish(Path(header=self.road.header, poses=clear))


def level_pose(x: float, y: float, z: float, azimuth_deg: float) -> Pose:
    """With its x axis at that azimuth."""
    half_rad = math.radians(azimuth_deg) / 2
    return Pose(position=Point(x=x, y=y, z=z), orientation=Quaternion(z=math.sin(half_rad), w=math.cos(half_rad)))


if __name__ == "__main__":
    rclpy.init()
    with suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(Planner())
