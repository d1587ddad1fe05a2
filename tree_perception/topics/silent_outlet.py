"""The outlet of a node that is not running, and to which nobody listens."""

from typing import Any

from tree_perception.topics.outlet import Publisher, Severity


class _Unheard:
    wanted = False

    def publish(self, message: Any) -> None:
        pass


class SilentOutlet:
    """See `Outlet`. Its owner sets the clock."""

    name = "/tree_perception"
    is_heard = False

    def __init__(self) -> None:
        self.start_ns = self.elapsed_ns = 0

    def advertise(self, topic: str, kind: Any, depth: int = 1, latched: bool = False) -> Publisher:
        return _Unheard()

    def now_ns(self) -> int:
        return max(self.start_ns + self.elapsed_ns, 0)

    def monotonic_s(self) -> float:
        return self.elapsed_ns / 1e9

    def log(self, severity: Severity, text: str) -> None:
        pass
