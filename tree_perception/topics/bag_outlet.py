"""An MCAP file as the outlet of a node that is not running."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tree_perception.core.errors import InputError
from tree_perception.io.bags.bag import METADATA
from tree_perception.io.bags.writing import BagWriter, offered_qos
from tree_perception.io.paths import leading_bytes, without_home
from tree_perception.topics import messages, types
from tree_perception.topics.outlet import Severity
from tree_perception.topics.silent_outlet import SilentOutlet

LIBRARY = "tree_perception run --record"  # in the file's header, by which a recording is told from other bags
_HEADER_BYTES = 100
_LEVELS = {"info": 20, "warning": 30, "error": 40}  # of rcl_interfaces/Log
_LOG_DEPTH = 1000


@dataclass(frozen=True)
class _Channel:
    outlet: "BagOutlet"
    topic: str
    qos: str
    wanted = True

    def publish(self, message: Any) -> None:
        self.outlet.write(self.topic, message, self.qos)


class BagOutlet(SilentOutlet):
    """It listens to every topic.

    It writes NAME.partial.mcap, which replaces NAME.mcap only when it is closed as complete.
    """

    is_heard = True

    def __init__(self, path: Path, source: Path) -> None:
        """Raises InputError if the file cannot be written, is not ours to replace, or would alter the `source`."""
        super().__init__()
        if path.suffix != ".mcap":
            raise InputError(f"{path}: the name of a recording must end in .mcap")
        self.path, self.partial = path, path.with_suffix(".partial.mcap")
        is_input = source.resolve() in (path.resolve(), self.partial.resolve(), path.parent.resolve())
        if is_input or (path.parent / METADATA).exists():
            raise InputError(f"{path}: would become a part of the input or of another bag: record somewhere else")
        try:
            _require_replaceable(self.path)
            _require_replaceable(self.partial)
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self.partial.open("wb")
        except OSError as error:
            raise InputError(self._unwritable(error)) from error
        self.failure = ""  # why the recording was given up
        self._empty = True
        with self._writing():
            self._bag = BagWriter(self._file, types.STORE, LIBRARY, compressed=True)
            self._file.flush()
        if self.failure:
            raise InputError(self.failure)
        self._log = self.advertise("/rosout", types.Log, _LOG_DEPTH, latched=True)

    def advertise(self, topic: str, kind: Any, depth: int = 1, latched: bool = False) -> _Channel:
        return _Channel(self, topic.replace("~", self.name), offered_qos(depth, latched))

    def log(self, severity: Severity, text: str) -> None:
        stamp = messages.header(self.now_ns(), "").stamp
        self._log.publish(types.Log(stamp=stamp, level=_LEVELS[severity], name=self.name[1:], msg=without_home(text)))

    def write(self, topic: str, message: Any, qos: str) -> None:
        """Add a message at the present time."""
        if not self.failure:
            with self._writing():
                self._bag.write(topic, message.TYPE, self.now_ns(), types.serialize(message), qos)
                self._empty = False

    def close(self, complete: bool) -> Path | None:
        """Returns the file that was written, if one was."""
        if self._empty:
            self._discard()
        elif not self.failure:
            with self._writing():
                self._bag.finish()
                os.fsync(self._file.fileno())
                self._file.close()
                return self.partial.replace(self.path) if complete else self.partial
        return None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """On a full disk the recording gives way, since the map and the result need the room."""
        try:
            yield
        except OSError as error:
            self.failure = self._unwritable(error)
            self._discard()

    def _discard(self) -> None:
        with suppress(OSError):
            self._file.close()
        with suppress(OSError):
            self.partial.unlink()

    def _unwritable(self, error: OSError) -> str:
        return f"{self.path}: cannot write the recording: {error.strerror or error}."


def _require_replaceable(path: Path) -> None:
    if path.exists() and not (path.is_file() and LIBRARY.encode() in leading_bytes(path, _HEADER_BYTES)):
        raise InputError(f"{path}: is not a recording that --record wrote, so it is not replaced: give another name")
