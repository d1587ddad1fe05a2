"""Keeping the map's file up to date without making a scan wait for the disk."""

from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from tree_perception.errors import InputError
from tree_perception.mapping.stand_map import StandMap
from tree_perception.mapping.store import write_map


class Autosave:
    """Writes what has changed, on a thread of its own. After a failure, the next write is of the whole map."""

    def __init__(self, path: Path, in_step: bool) -> None:
        self.path, self._in_step = path, in_step
        self.error = ""  # of the last write
        self._writer = ThreadPoolExecutor(1, "autosave")
        self._writing: Future[None] | None = None

    def start(self, stand: StandMap) -> None:
        """Begin a write, unless the last one is still under way."""
        if self._writing is None or self._writing.done():
            self._wait()
            self._writing = self._writer.submit(write_map, self.path, stand.take_contents(whole=not self._in_step))

    def flush(self, stand: StandMap) -> None:
        """Write now, and raise `InputError` if that fails."""
        self._wait()
        self._in_step &= self.path.exists()
        self.start(stand)
        self._wait()
        if self.error:
            raise InputError(self.error)

    def close(self) -> None:
        """Let the write under way finish."""
        self._wait()
        self._writer.shutdown()

    def _wait(self) -> None:
        if writing := self._writing:
            self._writing, failure = None, writing.exception()
            self._in_step, self.error = failure is None, str(failure or "")
