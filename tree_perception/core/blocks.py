"""Clouds too large for memory: arrays that lie in a temporary file, and working on them a block at a time."""

import mmap
import resource
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import IO, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud

BLOCK_ROWS = 1_000_000
LEAST_FILE_BYTES = 2**18

AnyCloud = TypeVar("AnyCloud", bound=Cloud)


class _TemporaryMap(mmap.mmap):
    """A map of our own file. Releasing a caller's private map would undo what was written to it."""


class Growing:
    """An array that is appended to in place, so that it is never held twice. `on_disk`, it is hardly held at all."""

    def __init__(self, dtype: Any, *shape: int, on_disk: bool = False) -> None:
        self._values, self._on_disk = np.empty((0, *shape), dtype), on_disk
        self._file: IO[bytes] | None = None
        self.count = 0

    def append(self, values: NDArray[Any]) -> None:
        start, self.count = self.count, self.count + len(values)
        if self._file is None and not (self._on_disk and self._values.nbytes + values.nbytes >= LEAST_FILE_BYTES):
            self._values.resize((self.count, *self._values.shape[1:]), refcheck=False)  # realloc remaps, not copies
            self._values[start:] = values
            return
        try:
            if self._file is None:
                _allow_many_files()
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 - closed by `finish`
                self._file.write(self._values.tobytes())
            self._file.write(np.ascontiguousarray(values, self._values.dtype).reshape(-1).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"the points do not fit in {tempfile.gettempdir()} ({error.strerror}): "
                "set TMPDIR to a folder with room for 35 bytes a point"
            ) from error

    def finish(self) -> NDArray[Any]:
        """The array. Its file has no name, and goes when the array does."""
        if self._file is not None:
            with self._file as file:
                mapped = _TemporaryMap(file.fileno(), 0)
            self._values = np.ndarray((self.count, *self._values.shape[1:]), self._values.dtype, mapped)
            self._file = None
        return self._values


def _allow_many_files() -> None:
    """Each array on disk keeps a file open, and a survey may come in thousands of tiles."""
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)


def release(values: NDArray[Any]) -> None:
    """Take what has been read of an array on disk out of this process's memory."""
    if (file := _file_of(values)) is not None:
        file.madvise(mmap.MADV_DONTNEED)


def _file_of(values: NDArray[Any]) -> "_TemporaryMap | None":
    owner: Any = values
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return owner if isinstance(owner, _TemporaryMap) else None


def row_blocks(values: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """Views of `values`, one after another."""
    for start in range(0, len(values), BLOCK_ROWS):
        yield values[start : start + BLOCK_ROWS]
        release(values)


def sampled(values: NDArray[Any], most: int) -> NDArray[Any]:
    """About `most` rows at even steps, or all if there are fewer."""
    stride = 1 + len(values) // most
    if _file_of(values) is None:
        return values[::stride]
    return np.concatenate([block[::stride].copy() for block in row_blocks(values)])


def _columns(cloud: Cloud) -> dict[str, NDArray[Any]]:
    """Every array but the origin has a row for each point, in a subclass too."""
    return {name: value for name, value in vars(cloud).items() if isinstance(value, np.ndarray) and name != "origin"}


def rows_of(cloud: AnyCloud, chosen: slice | NDArray[np.integer[Any]]) -> AnyCloud:
    """The chosen points, with their intensities and the like."""
    parts: dict[str, Any] = {
        name: values[chosen] if isinstance(chosen, slice) else values.take(chosen, axis=0)
        for name, values in _columns(cloud).items()
    }
    return replace(cloud, scan_starts=(), **parts)


def cloud_blocks(cloud: AnyCloud) -> Iterator[AnyCloud]:
    """Views of `cloud`, one after another."""
    for start in range(0, len(cloud.points), BLOCK_ROWS):
        yield rows_of(cloud, slice(start, start + BLOCK_ROWS))
        release_all(cloud)


def release_all(cloud: Cloud) -> None:
    """`release` each of its arrays."""
    for values in _columns(cloud).values():
        release(values)


def gathered(blocks: Iterable[AnyCloud], like: AnyCloud, on_disk: bool = False) -> AnyCloud:
    """`like` with the points of `blocks` for its own. Each block has at least the columns that `like` has."""
    growing = {name: Growing(v.dtype, *v.shape[1:], on_disk=on_disk) for name, v in _columns(like).items()}
    for block in blocks:
        for name, values in growing.items():
            values.append(getattr(block, name))
    parts: dict[str, Any] = {name: values.finish() for name, values in growing.items()}
    return replace(like, **parts)


def with_points(cloud: Cloud, change: Callable[[NDArray[np.float32]], NDArray[Any]]) -> Cloud:
    """`cloud` with `change` made to each block of its points, on disk if they are many."""
    points = Growing(np.float32, 3, on_disk=len(cloud.points) > BLOCK_ROWS)
    for block in row_blocks(cloud.points):
        points.append(change(block))
    return replace(cloud, points=points.finish())
