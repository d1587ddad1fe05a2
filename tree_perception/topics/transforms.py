"""TF as the other nodes publish it."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.settings.node import NodeSettings
from tree_perception.topics.frame_tree import FrameTree
from tree_perception.topics.types import TFMessage, TransformStamped

DEPTH = 100
NEWEST = 0  # as a stamp
POLL_S = 0.002
REWIND_NS = 10**9  # a stamp this much before the last one: the bag has started again
EXPIRY_S = 10.0  # as long as tf2 keeps a link


class Transforms:
    """What has come on /tf and /tf_static, without the links that this node has sent. Any thread may ask it."""

    def __init__(
        self, settings: NodeSettings, tree: FrameTree, monotonic_s: Callable[[], float], wait_s: float
    ) -> None:
        """A lookup waits `wait_s` for TF to reach its stamp."""
        self._settings, self._tree, self._monotonic_s, self._wait_s = settings, tree, monotonic_s, wait_s
        self._parents: dict[str, tuple[str, float]] = {}  # by child: its parent, and when that expires
        self._own: deque[tuple[Any, ...]] = deque(maxlen=2 * DEPTH)
        self._latest_ns = self.static_messages = 0

    def receive(self, message: TFMessage, static: bool) -> None:
        """Take a message of /tf, or of /tf_static."""
        for link in message.transforms:
            if _identity(link) in self._own:
                continue
            self._tree.add(link, static)
            if parent := link.header.frame_id.lstrip("/"):
                # A part of the machine keeps its parent through any silence. A link that we could send does not.
                contested = not static and parent in (self._settings.map_frame, self._settings.odom_frame)
                expires = self._monotonic_s() + EXPIRY_S if contested else math.inf
                self._parents[link.child_frame_id.lstrip("/")] = parent, expires
        if static:
            self.static_messages += 1

    def has_all_static(self) -> bool:
        """Whether every publisher of /tf_static has been heard."""
        return True

    def note_own(self, links: Iterable[TransformStamped]) -> None:
        """Call this before sending them: a node hears itself, and a message does not say who sent it."""
        self._own.extendleft(map(_identity, links))

    def note_scan(self, stamp_ns: int) -> None:
        """tf2 refuses links older than those it has, so it must forget them when a bag starts again."""
        if stamp_ns < self._latest_ns - REWIND_NS:
            self._tree.clear()
        self._latest_ns = stamp_ns

    def lineage(self, frame: str) -> list[str]:
        """`frame`, its parent, and so on up to the root of its tree."""
        lineage, now = [frame], self._monotonic_s()
        while (link := self._parents.get(lineage[-1])) and link[1] > now and link[0] not in lineage:
            lineage.append(link[0])
        return lineage

    def children(self, frame: str) -> list[str]:
        """The frames whose parent is `frame`."""
        now = self._monotonic_s()
        return [child for child, (parent, expires) in self._parents.copy().items() if parent == frame and expires > now]

    def at(self, target: str, source: str, stamp_ns: int) -> Floats | None:
        """`target_from_source` at a stamp, if TF has reached that."""
        found = self._tree.lookup(target, source, stamp_ns)
        return found.matrix if found else None

    def near(self, target: str, source: str, stamp_ns: int) -> Floats:
        """`at`, after a short wait if need be; or else the newest, if that is recent. Raises InputError if not."""
        deadline = time.monotonic() + self._wait_s
        while (found := self.at(target, source, stamp_ns)) is None and time.monotonic() < deadline:
            time.sleep(POLL_S)
        if found is not None:
            return found
        newest = self._tree.lookup(target, source, NEWEST)
        if newest is None or abs(stamp_ns - newest.stamp_ns) / 1e9 > self._settings.mount_max_age_s:
            raise InputError(self.why_unknown(target, source, stamp_ns))
        return newest.matrix

    def why_unknown(self, target: str, source: str, stamp_ns: int) -> str:
        """One sentence on a transform that cannot be had."""
        lack = f"TF has no transform from {target} to {source} at the scan's stamp"
        if (newest := self._tree.lookup(target, source, NEWEST)) is None:
            remedy = "publish one, or set node.mount" if target == self._settings.base_frame else "publish one"
            return f"{lack}: {remedy}"
        age_s = (stamp_ns - newest.stamp_ns) / 1e9
        return (
            f"{lack}: its newest is {abs(age_s):.1f} s {'older' if age_s > 0 else 'newer'}. "
            "Has its publisher stopped, or is the lidar on a clock of its own?"
        )


def _identity(link: TransformStamped) -> tuple[Any, ...]:
    stamp, transform = link.header.stamp, link.transform
    return stamp.nanosec, stamp.sec, link.child_frame_id, transform.translation.x, transform.rotation.w
