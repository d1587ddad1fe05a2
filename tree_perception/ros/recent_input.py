"""The node's last minute of input, which it writes as a bag when something has gone wrong."""

import math
import re
import threading
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime, timezone
from pathlib import Path
from time import monotonic
from typing import NamedTuple

from tree_perception.core.errors import InputError
from tree_perception.io.bags.messages import TRANSFORM_TYPES
from tree_perception.io.bags.writing import BagWriter, offered_qos
from tree_perception.settings.node import NodeSettings
from tree_perception.topics.types import STORE

FOLDER = "recent"  # in `node.output`
KEPT_S = 60.0
_LOST_S = 1.0  # for which tracking must be lost, so that the bag shows what went wrong
_MOST_STATIC = 100  # messages of /tf_static, which are kept however old they are
_OVERHEAD = 200  # bytes that Python needs for a message, besides its own
_NAME = re.compile(r"\d{8}T\d{6}\.\d{6}Z\.mcap")


class _Message(NamedTuple):
    topic: str
    kind: str
    time_ns: int  # on the node's clock
    data: bytes
    monotonic_s: float


class RecentInput:
    """For any thread. What is kept and what is being written take at most `node.recent_mb` together."""

    def __init__(self, settings: NodeSettings) -> None:
        self._folder, self._most_on_disk = Path(settings.output).expanduser() / FOLDER, settings.recent_disk_mb * 1e6
        self._most_bytes = min(settings.recent_mb * 1e6, self._most_on_disk) if settings.output else 0.0
        self._lost_s: float | None = None  # since when tracking is lost; infinite once that has been written
        self._written_s = -math.inf
        self._messages, self._static = deque[_Message](), deque[_Message](maxlen=_MOST_STATIC)
        self._bytes, self._lock, self._writer = 0, threading.Lock(), ThreadPoolExecutor(1, "recent input")

    def add(self, topic: str, kind: str, time_ns: int, data: bytes) -> None:
        """Keep a message as it came, and forget those that are too old or too many."""
        message = _Message(topic, kind, time_ns, data, monotonic())
        with self._lock:
            if kind in TRANSFORM_TYPES:
                self._static.append(message)
                return
            self._messages.append(message)
            self._bytes += _size(message)
            while self._messages and (
                self._bytes > self._most_bytes or self._messages[0].monotonic_s < message.monotonic_s - KEPT_S
            ):
                self._bytes -= _size(self._messages.popleft())

    def note(self, is_lost: bool) -> Future[str] | None:
        """Take the outcome of a scan. A loss is written once, and no sooner than a minute after the last one."""
        now_s = monotonic()
        if not (is_lost and self._most_bytes):
            self._lost_s = None
        elif self._lost_s is None:
            self._lost_s = now_s
        elif now_s > max(self._lost_s + _LOST_S, self._written_s + KEPT_S):
            self._lost_s, self._written_s = math.inf, now_s
            return self.write()
        return None

    def write(self) -> Future[str]:
        """Write what has come since the last bag. The future gives a sentence, or raises InputError."""
        if not self._most_bytes:
            raise InputError("no input is kept: configure the node with node.output set, and node.recent_mb above 0")
        with self._lock:
            messages, static, self._messages = self._messages, list(self._static), deque()
        return self._writer.submit(self._write, messages, static)

    def close(self) -> None:
        """Finish the bag that is being written."""
        self._writer.shutdown()

    def _write(self, messages: deque[_Message], static: list[_Message]) -> str:
        if not messages:
            raise InputError("no input has come since the last bag was written")
        size, seconds = sum(map(_size, messages)), messages[-1].monotonic_s - messages[0].monotonic_s
        bag = self._folder / datetime.now(timezone.utc).strftime("%Y%m%dT%H%M%S.%fZ.mcap")
        first = [message._replace(time_ns=messages[0].time_ns) for message in static]
        try:
            self._make_room(size)
            _write_bag(bag, [*first, *messages])
        except OSError as error:
            with suppress(OSError):  # the map needs what room there is
                bag.unlink()
            raise InputError(f"{self._folder}: cannot write the recent input: {error.strerror}.") from error
        finally:
            messages.clear()
            with self._lock:
                self._bytes -= size
        return f"Wrote the last {seconds:.0f} s of input to {bag}"

    def _make_room(self, size: int) -> None:
        """Remove our oldest bags. One that the user has renamed stays."""
        self._folder.mkdir(parents=True, exist_ok=True)
        for bag in sorted((path for path in self._folder.iterdir() if _NAME.fullmatch(path.name)), reverse=True):
            size += bag.stat().st_size
            if size > self._most_on_disk:
                bag.unlink()


def _write_bag(path: Path, messages: list[_Message]) -> None:
    latched = offered_qos(_MOST_STATIC, latched=True)
    with path.open("wb") as file:
        bag = BagWriter(file, STORE, "tree_perception node", compressed=False)
        for topic, kind, time_ns, data, _ in messages:
            bag.write(topic, kind.replace("/", "/msg/"), time_ns, data, latched if kind in TRANSFORM_TYPES else "")
        bag.finish()


def _size(message: _Message) -> int:
    return len(message.data) + _OVERHEAD
