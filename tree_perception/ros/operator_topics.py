"""The operator's commands and the head's cuts, as they come in. `~/events` has the answers."""

from collections.abc import Callable
from functools import partial

import numpy as np
from geometry_msgs.msg import PointStamped
from rclpy.node import Node
from std_msgs.msg import UInt32

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.poses import apply
from tree_perception.onboard.back_end import BackEnd
from tree_perception.onboard.operator import Click, Command, Decide, Decision, SawCut
from tree_perception.onboard.updates import PoseUpdate
from tree_perception.settings.node import NodeSettings
from tree_perception.topics import messages
from tree_perception.topics.transforms import Transforms

DEPTH = 100
_DECISIONS: tuple[Decision, ...] = ("keep", "skip", "cut", "release")


class OperatorTopics:
    """`request` has the back end do something, and `click` is what a click in RViz decides."""

    def __init__(
        self,
        node: Node,
        settings: NodeSettings,
        transforms: Transforms,
        request: Callable[[Callable[[BackEnd], None]], None],
    ) -> None:
        self._node, self._settings, self._transforms, self._request = node, settings, transforms, request
        self.click: Decision = settings.click
        self._latest: tuple[PoseUpdate, str] | None = None
        subscribe = partial(node.create_subscription, qos_profile=DEPTH)
        self._subscriptions = [
            *(subscribe(UInt32, f"~/{decision}_tree", partial(self._decide, decision)) for decision in _DECISIONS),
            subscribe(PointStamped, "clicked_point", lambda point: self._at(point, partial(Click, self.click))),
            subscribe(PointStamped, "saw_cut", lambda point: self._at(point, SawCut)),
        ]

    def note(self, update: PoseUpdate, sensor_frame: str) -> None:
        """Take the main lidar's pose, by which points in the machine's frames are placed."""
        self._latest = update, sensor_frame

    def send(self, command: Command) -> None:
        """Pass a command on."""
        self._request(lambda back: back.obey(command))

    def close(self) -> None:
        """Unsubscribe."""
        for subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)

    def _decide(self, decision: Decision, message: UInt32) -> None:
        self.send(Decide(decision, message.data))

    def _at(self, message: PointStamped, command: Callable[[Floats], Command]) -> None:
        point = np.array([message.point.x, message.point.y, message.point.z])
        try:
            self.send(command(apply(self._map_from(message.header.frame_id.lstrip("/")), point)))
        except InputError as error:
            self._request(partial(BackEnd.refuse, reason=str(error)))

    def _map_from(self, frame: str) -> Floats:
        """To the frame of the current piece."""
        update, sensor_frame = self._latest or (None, "")
        if update is None or update.odom_from_sensor is None:
            raise InputError("a point cannot be placed while the machine has no pose")
        if frame == messages.piece_frame(self._settings.map_frame, update.piece, update.in_map):
            return np.eye(4)
        if frame == self._settings.odom_frame:
            return update.map_from_odom
        map_from_sensor = update.map_from_odom @ update.odom_from_sensor
        if frame == sensor_frame:
            return map_from_sensor
        if frame not in self._transforms.lineage(sensor_frame) and len(self._transforms.lineage(frame)) == 1:
            raise InputError(f"a point is in the frame {frame[:60]!r}, which is not tied to the machine's")
        return map_from_sensor @ self._transforms.near(sensor_frame, frame, update.stamp_ns)
