"""`~/events`: each row of `events.csv`, as it is added."""

from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.node import Node

from tree_perception.core.events import Event
from tree_perception.ros import messages
from tree_perception.ros.health import OK, WARN

DEPTH = 1000  # a first plan advises on all the trees within reach at once
_WARNINGS = {
    "felled_against_advice",
    "kept_tree_felled",
    "command_refused",
    "tracking_lost",
    "pieces_parted",
    "something_moves",
}


class EventTopic:
    """Reliable, and not kept for late clients."""

    def __init__(self, node: Node) -> None:
        self._node, self._publisher = node, node.create_publisher(DiagnosticStatus, "~/events", DEPTH)

    def publish(self, event: Event) -> None:
        """From any thread."""
        level = WARN if event.event in _WARNINGS else OK
        self._publisher.publish(messages.status(event.event, level, event.detail, event._asdict()))

    def close(self) -> None:
        """Withdraw from the graph."""
        self._node.destroy_publisher(self._publisher)
