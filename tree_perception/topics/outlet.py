"""Where messages go: to a node's publishers, or into a recording."""

from typing import Any, Literal, Protocol

Severity = Literal["info", "warning", "error"]


class Publisher(Protocol):
    """One topic. It is reliable."""

    @property
    def wanted(self) -> bool:
        """Whether someone listens."""

    def publish(self, message: Any) -> None:
        """Send a message of `types`."""


class Outlet(Protocol):
    """A node's name, topics, clocks and log."""

    name: str  # with its namespace: /tree_perception

    def advertise(self, topic: str, kind: Any, depth: int = 1, latched: bool = False) -> Publisher:
        """Offer a topic, in which `~` is the node's name. A latched one keeps `depth` messages for late clients."""

    def now_ns(self) -> int:
        """The time with which a message that belongs to no scan is stamped."""

    def monotonic_s(self) -> float:
        """The time by which periods are measured."""

    def log(self, severity: Severity, text: str) -> None:
        """Add a line to the node's log."""
