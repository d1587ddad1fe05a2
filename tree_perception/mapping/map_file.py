"""Keeping the map's file up to date without making a scan wait for the disk, and keeping other writers out."""

import fcntl
import os
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from tree_perception.core.errors import InputError
from tree_perception.mapping.piece import Counters, SavedMap
from tree_perception.mapping.pieces import Pieces
from tree_perception.mapping.store import read_map, write_map


class MapKeeper:
    """Which file a map is kept in, if any. No call erases another map, and one that fails changes nothing."""

    def __init__(self) -> None:
        self._file: MapFile | None = None
        self._left: dict[Path, Counters] = {}  # the files that this map was kept in before, as it left them

    @property
    def has_file(self) -> bool:
        """Whether there is one."""
        return self._file is not None

    @property
    def error(self) -> str:
        """Why it is not up to date; empty if it is."""
        return self._file.error if self._file else ""

    def open(self, path: Path) -> SavedMap:
        """Go on with the map at `path`, or begin one there. A file that cannot be written is tried again and again."""
        self._file = file = MapFile(path)
        if not file.saved.pieces:
            file.write(file.saved)
        return file.saved

    def catch_up(self, pieces: Pieces) -> None:
        """Begin a write, unless the last one is still under way."""
        if self._file and not self._file.is_busy:
            self._file.begin_write(pieces.as_saved())

    def save(self, path: Path, pieces: Pieces) -> None:
        """Write to `path` now, and go on with that file."""
        self._flush(pieces)
        if self._file is None or not self._file.is_at(path):
            file = MapFile(path)
            file.write(pieces.as_saved(), ours=self._left.get(path.resolve(), Counters()))
            if file.error:
                file.release()
                raise InputError(file.error)
            self._leave()
            self._file = file
        elif self.error:
            raise InputError(self.error)

    def load(self, path: Path, pieces: Pieces) -> SavedMap:
        """Finish with `pieces`, and go on with the map at `path`."""
        self._flush(pieces)
        if self.error:
            raise InputError(f"{self.error} The map is kept: mend that, or save it to another file, and try again.")
        if not path.is_file():
            raise InputError(f"{path}: there is no such saved map.")
        if self._file and self._file.is_at(path):
            self._file.saved = read_map(path)
        else:
            file = MapFile(path)
            self._leave()
            self._file = file
        self._left = {}
        return self._file.saved

    def close(self, pieces: Pieces) -> None:
        """Write for the last time."""
        self._flush(pieces)
        error = self.error
        self._leave()
        if error:
            raise InputError(error)

    def _flush(self, pieces: Pieces) -> None:
        """A map that was only opened stays as it is, even in an earlier format."""
        if self._file and (pieces.has_work or self._file.error):
            self._file.write(pieces.as_saved())

    def _leave(self) -> None:
        if file := self._file:
            file.release()
            self._left[file.path.resolve()], self._file = file.saved.counters, None


class MapFile:
    """One file, with its lock. Writes go on a thread of their own, and only of what has changed.

    The lock is the kernel's, so a crash releases it.
    """

    def __init__(self, path: Path) -> None:
        """Raises InputError if another process has the file, or it is no map. It need not exist or be writable."""
        self.path, self.error = path, ""  # the latter of the last write
        self._lock: BinaryIO | None = None
        with suppress(OSError):  # the first write names the cause
            self._hold()
        try:
            self.saved = read_map(path) if path.exists() else SavedMap()  # what the file holds
        except InputError:
            self.release()
            raise
        self._writer = ThreadPoolExecutor(1, "map file")
        self._writing: Future[None] | None = None

    @property
    def is_busy(self) -> bool:
        """Whether a write is under way."""
        return self._writing is not None and not self._writing.done()

    def is_at(self, path: Path) -> bool:
        """Whether that is this file, by whatever name."""
        return path == self.path or (path.exists() and self.path.exists() and path.samefile(self.path))

    def begin_write(self, saved: SavedMap) -> None:
        """Any failure becomes `error`, and the next write makes up for it."""
        self._writing = self._writer.submit(self._write, saved)

    def write(self, saved: SavedMap, ours: Counters | None = None) -> None:
        """The same, and wait for it. With `ours`, a map that the file holds already must have those counters."""
        self._writer.submit(self._write, saved, ours).result()

    def release(self) -> None:
        """Let other writers in."""
        if self._lock:
            self._lock.close()
            self._lock = None

    def _write(self, saved: SavedMap, ours: Counters | None = None) -> None:
        try:
            if self._hold():  # the file was removed or replaced
                ours, self.saved = ours or self.saved.counters, read_map(self.path)
            if ours and self.saved.pieces and self.saved.counters != ours:
                self.saved = SavedMap(counters=ours)
                self.release()
                raise InputError(f"{self.path}: holds another map, which would be erased. Name another file.")
            write_map(self.path, saved, self.saved)
            self.saved, self.error = saved, ""
        except OSError as error:
            self.error = f"{self.path}: cannot save the map: {error.strerror}."
        except InputError as error:
            self.error = str(error)

    def _hold(self) -> bool:
        """Lock the file that has the name now, and make it if there is none. True if it is another than before."""
        if self._lock and self.path.exists() and os.path.samestat(os.fstat(self._lock.fileno()), self.path.stat()):
            return False
        self.release()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        lock = os.fdopen(os.open(self.path, os.O_RDONLY | os.O_CREAT, 0o666), "rb")
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.close()
            raise InputError(
                f"{self.path}: another process is writing to this map. End that one, or name another file."
            ) from None
        self._lock = lock
        return True
