"""TF as the other nodes publish it."""

import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.time import Time

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.ros import messages
from tree_perception.ros.compat import HAS_TF, tf2_ros
from tree_perception.ros.standins import STATIC, TFMessage
from tree_perception.settings.node import NodeSettings

DEPTH = 100
POLL_S = 0.002
REWIND_NS = 10**9  # a stamp this much before the last one: the bag has started again
EXPIRY_S = 10.0  # as long as tf2 keeps a link


class Transforms:
    """Listens to /tf and /tf_static, and leaves out the links that this node has sent. Any thread may ask it."""

    def __init__(self, node: Node, settings: NodeSettings) -> None:
        self._node, self._settings = node, settings
        self._buffer = tf2_ros.Buffer()
        self._parents: dict[str, tuple[str, float]] = {}  # by child: its parent, and when that expires
        self._own: deque[tuple[Any, ...]] = deque(maxlen=2 * DEPTH)
        self._latest_ns = self.static_messages = 0
        self._subscriptions = []
        if HAS_TF:
            self._subscriptions = [
                node.create_subscription(TFMessage, "/tf", self._receive, DEPTH),
                node.create_subscription(TFMessage, "/tf_static", self._receive_static, STATIC),
            ]

    def note_own(self, links: Iterable[TransformStamped]) -> None:
        """Call this before sending them: a node hears itself, and a message does not say who sent it."""
        self._own.extendleft(map(_identity, links))

    def note_scan(self, stamp_ns: int) -> None:
        """tf2 refuses links older than those it has, so it must forget them when a bag starts again."""
        if stamp_ns < self._latest_ns - REWIND_NS:
            self._buffer.clear()
        self._latest_ns = stamp_ns

    def lineage(self, frame: str) -> list[str]:
        """`frame`, its parent, and so on up to the root of its tree."""
        lineage, now = [frame], time.monotonic()
        while (link := self._parents.get(lineage[-1])) and link[1] > now and link[0] not in lineage:
            lineage.append(link[0])
        return lineage

    def children(self, frame: str) -> list[str]:
        """The frames whose parent is `frame`."""
        now = time.monotonic()
        return [child for child, (parent, expires) in self._parents.copy().items() if parent == frame and expires > now]

    def at(self, target: str, source: str, stamp_ns: int) -> Floats | None:
        """`target_from_source` at a stamp, if TF has reached that."""
        with suppress(tf2_ros.TransformException):
            link = self._buffer.lookup_transform(target, source, Time(nanoseconds=stamp_ns))
            return messages.matrix_of(link.transform)
        return None

    def near(self, target: str, source: str, stamp_ns: int) -> Floats:
        """`at`, after a short wait if need be; or else the newest, if that is recent. Raises InputError if not."""
        deadline = time.monotonic() + self._settings.mount_wait_s
        while (found := self.at(target, source, stamp_ns)) is None and time.monotonic() < deadline:
            time.sleep(POLL_S)
        if found is not None:
            return found
        newest = self._newest(target, source)
        if newest is None or abs(_age_s(newest, stamp_ns)) > self._settings.mount_max_age_s:
            raise InputError(self.why_unknown(target, source, stamp_ns))
        return messages.matrix_of(newest.transform)

    def why_unknown(self, target: str, source: str, stamp_ns: int) -> str:
        """One sentence on a transform that cannot be had."""
        lack = f"TF has no transform from {target} to {source} at the scan's stamp"
        if (newest := self._newest(target, source)) is None:
            return f"{lack}: publish one" + ", or set node.mount" * (target == self._settings.base_frame)
        age_s = _age_s(newest, stamp_ns)
        return (
            f"{lack}: its newest is {abs(age_s):.1f} s {'older' if age_s > 0 else 'newer'}. "
            "Has its publisher stopped, or is the lidar on a clock of its own?"
        )

    def close(self) -> None:
        """Stop listening."""
        for subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)

    def _newest(self, target: str, source: str) -> TransformStamped | None:
        with suppress(tf2_ros.TransformException):
            return self._buffer.lookup_transform(target, source, Time())
        return None

    def _receive(self, message: Any) -> None:
        for link in message.transforms:
            if _identity(link) not in self._own:
                self._buffer.set_transform(link, "")
                # A part of the machine keeps its parent through any silence. A link that we could send does not.
                contested = link.header.frame_id.lstrip("/") in (self._settings.map_frame, self._settings.odom_frame)
                self._note_parent(link, time.monotonic() + EXPIRY_S if contested else float("inf"))

    def _receive_static(self, message: Any) -> None:
        for link in message.transforms:
            if _identity(link) not in self._own:
                self._buffer.set_transform_static(link, "")
                self._note_parent(link, float("inf"))
        self.static_messages += 1

    def _note_parent(self, link: TransformStamped, expires: float) -> None:
        if parent := link.header.frame_id.lstrip("/"):
            self._parents[link.child_frame_id.lstrip("/")] = parent, expires


def _identity(link: TransformStamped) -> tuple[Any, ...]:
    stamp, transform = link.header.stamp, link.transform
    return stamp.nanosec, stamp.sec, link.child_frame_id, transform.translation.x, transform.rotation.w


def _age_s(link: TransformStamped, stamp_ns: int) -> float:
    return (stamp_ns - Time.from_msg(link.header.stamp).nanoseconds) / 1e9
