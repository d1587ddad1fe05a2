"""Keeping the map's file up to date without making a scan wait for the disk."""

from concurrent.futures import Future, ThreadPoolExecutor
from itertools import count
from pathlib import Path

from tree_perception.core.errors import InputError
from tree_perception.mapping.stand_map import StandMap
from tree_perception.mapping.store import Contents, read_map, write_map


class MapFile:
    """Writes what has changed, on a thread of its own. After a failure, the next write is of the whole map."""

    def __init__(self) -> None:
        self.error = ""  # of the last write
        self._path: Path | None = None
        self._in_step = False
        self._writer = ThreadPoolExecutor(1, "map file")
        self._writing: Future[None] | None = None

    def catch_up(self, stand: StandMap) -> None:
        """Begin a write, unless the last one is still under way."""
        if self._path and (self._writing is None or self._writing.done()):
            self._wait()
            self._writing = self._writer.submit(write_map, self._path, stand.take_contents(whole=not self._in_step))

    def save(self, path: Path, stand: StandMap) -> None:
        """Write to `path` now, and go on with that file. If that fails, go on with the old one."""
        self._flush(stand)
        if path != self._path or (stand.empty and not path.exists()):
            write_map(path, stand.take_contents(whole=True))
            self._use(path, in_step=True)
        elif self.error:
            raise InputError(self.error)

    def load(self, path: Path, stand: StandMap) -> Contents:
        """Finish with `stand`, and go on with the map at `path`. If either fails, nothing changes."""
        self._finish(stand)
        contents = read_map(path)
        self._use(path, in_step=bool(contents.trees or contents.patches))
        return contents

    def set_aside(self, stand: StandMap) -> None:
        """Finish with `stand`, and go on with a new file beside the old. If that fails, nothing changes."""
        self._finish(stand)
        if (path := self._path) and not stand.empty:
            names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
            self._use(next(name for name in names if not name.exists()), in_step=False)

    def close(self, stand: StandMap) -> None:
        """Write for the last time."""
        self._flush(stand)
        self._path = None
        if self.error:
            raise InputError(self.error)

    def _use(self, path: Path, in_step: bool) -> None:
        self._path, self._in_step, self.error = path, in_step, ""

    def _finish(self, stand: StandMap) -> None:
        self._flush(stand)
        if self.error:
            raise InputError(f"{self.error} The map is kept: mend that, or save it to another file, and try again.")

    def _flush(self, stand: StandMap) -> None:
        self._wait()
        if self._path and not stand.empty:
            self._in_step &= self._path.exists()
            self.catch_up(stand)
            self._wait()

    def _wait(self) -> None:
        if writing := self._writing:
            self._writing, failure = None, writing.exception()
            self._in_step, self.error = failure is None, str(failure or "")
