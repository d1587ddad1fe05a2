"""The log of what was advised, what was done and what befell the machine. Rows are only ever added."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

_PROPERTY = "events."  # and a number: the names under which a map keeps them
_PAGE_ROWS = 200  # in one of those, so that a save has little to write again


class Event(NamedTuple):
    """One row of `events.csv`."""

    time: float  # by the scans' stamps, in seconds since 1970
    shift: int
    event: str
    tree_id: int | None = None
    detail: str = ""


class EventLog:
    """Adds to the events among a map's `properties`, and tells each to `listener`. `stamp_s` is the time now."""

    def __init__(self, properties: dict[str, Any], shift: int, listener: Callable[[Event], None] | None = None) -> None:
        self._properties, self.shift, self._listener = properties, shift, listener
        self._page = max(_pages(properties), default=0) + 1
        self.stamp_s = 0.0

    def add(self, event: str, tree_id: int | None = None, detail: str = "", time_s: float | None = None) -> None:
        """Note something that has happened now, or at `time_s`."""
        row = Event(round(float(self.stamp_s if time_s is None else time_s), 3), self.shift, event, tree_id, detail)
        name = f"{_PROPERTY}{self._page}"
        self._properties[name] = [*self._properties.get(name, ()), list(row)]  # a save in progress holds the old list
        if len(self._properties[name]) == _PAGE_ROWS:
            self._page += 1
        if self._listener:
            self._listener(row)


def saved_events(properties: Mapping[str, Any]) -> list[Event]:
    """All that a map's properties hold, in the order in which they were noted."""
    events: list[Event] = []
    for page in _pages(properties):
        with suppress(TypeError):  # a damaged page does not cost the others
            events += [Event(*row) for row in properties[f"{_PROPERTY}{page}"]]
    return events


def with_events(properties: Mapping[str, Any], events: Iterable[Event]) -> dict[str, Any]:
    """A map's properties with these events in place of its own."""
    others = {name: value for name, value in properties.items() if not name.startswith(_PROPERTY)}
    rows = [list(event) for event in events]
    return others | {f"{_PROPERTY}1": rows} if rows else others


def _pages(properties: Mapping[str, Any]) -> list[int]:
    return sorted(int(name.removeprefix(_PROPERTY)) for name in properties if name.startswith(_PROPERTY))
