"""`~/events`: each row of `events.csv`, as it is added."""

from tree_perception.core.events import Event
from tree_perception.topics import messages
from tree_perception.topics.health import OK, WARN
from tree_perception.topics.outlet import Outlet
from tree_perception.topics.types import DiagnosticStatus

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

    def __init__(self, outlet: Outlet) -> None:
        self._publisher = outlet.advertise("~/events", DiagnosticStatus, DEPTH)

    def publish(self, event: Event) -> None:
        """From any thread."""
        level = WARN if event.event in _WARNINGS else OK
        self._publisher.publish(messages.status(event.event, level, event.detail, event._asdict()))
