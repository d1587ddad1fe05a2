"""Whether the clouds' stamps are on the node's clock. Every consumer of TF takes that for granted."""

import math
import time
from collections import deque

from rclpy.node import Node

from tree_perception.ros.subscription import read_stamp_s
from tree_perception.topics.health import WARN, WINDOW_S, Finding

TOLERANCE_S = 1.0  # a sweep and its delivery take a few tenths
DAY_S = 86_400.0
YEAR_2000_S = 946_684_800  # an earlier stamp counts from the lidar's start
MOST_CLOUDS = 50
REMEDY = "synchronise the lidar, or have its driver stamp with ROS time"


class StampCheck:
    """Compares each cloud's stamp with the time of its arrival. For the executor's thread."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._recent: deque[tuple[float, float, float]] = deque(maxlen=MOST_CLOUDS)  # heard at, lag, stamp

    def note(self, data: bytes) -> None:
        """Take note of a serialised cloud."""
        if not math.isnan(stamp_s := read_stamp_s(data)):
            lag_s = self._node.get_clock().now().nanoseconds / 1e9 - stamp_s
            self._recent.append((time.monotonic(), lag_s, stamp_s))

    @property
    def lag_s(self) -> float | None:
        """From stamp to arrival, of the promptest recent cloud: one that was held up says nothing of the clocks."""
        since = time.monotonic() - WINDOW_S
        return min((lag_s for heard_at, lag_s, _ in self._recent if heard_at > since), key=abs, default=None)

    def findings(self) -> list[Finding]:
        """Nothing while the clocks agree."""
        if (lag_s := self.lag_s) is None or abs(lag_s) <= TOLERANCE_S:
            return []
        if not self._node.get_clock().now().nanoseconds:
            return [(WARN, "use_sim_time is set, but nothing publishes /clock")]
        stamp_s, simulated = self._recent[-1][2], self._node.get_parameter("use_sim_time").value
        if stamp_s < YEAR_2000_S and not simulated:
            return [(WARN, f"The lidar is on a clock of its own: {REMEDY}. In a simulation, set use_sim_time")]
        amount = f"{abs(lag_s):.1f} s" if abs(lag_s) < DAY_S else f"{abs(lag_s) / DAY_S:.0f} days"
        offset = f"The stamps are {amount} {'behind' if lag_s > 0 else 'ahead of'} the node's clock"
        if simulated:
            return [(WARN, f"{offset}: {REMEDY}")]
        return [(WARN, f"{offset}: {REMEDY}. For a recording, play it with --clock and set use_sim_time")]
