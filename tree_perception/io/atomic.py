"""Replacing a set of files so that a failure, a kill or a power cut never mixes old ones with new ones.

The new files are written to `new` in a hidden staging folder. The old ones then move to `leaving` there, that is
renamed to `replaced`, and the new ones move in. That one rename decides which set survives a kill: `recover` puts the
old files back before it, and brings the rest of the new ones in after it.
"""

import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from tree_perception.core.errors import InputError

STAGING_PREFIX = ".writing-"
NEW, LEAVING, REPLACED = "new", "leaving", "replaced"  # in a staging folder


def require_writable(folder: Path) -> None:
    """Fail now, before the work, if `folder` could not be written after it. Nothing is left behind."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest}: is a file, so it cannot hold the results: name a folder")
    with explained(folder):
        Path(tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=nearest)).rmdir()


@contextmanager
def replacing_files(folder: Path, outdated: Collection[str] = (), index: str = "") -> Iterator[Path]:
    """Give an empty folder to write in. Once all is safely on disk, move its files into `folder`.

    Files may lie in subfolders, and are then named like `pieces/2/trees.csv`. The files named in `outdated` go even if
    nothing replaces them, and so do the subfolders that this empties. Any others in `folder` are left alone.
    The file named `index` leaves first and arrives last, so a folder that has it is whole.
    """
    with explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=folder))
        with _lock(staging):
            try:
                (new := staging / NEW).mkdir()
                (staging / LEAVING).mkdir()
                yield new
                sync_tree(new)
                _swap(folder, staging, outdated, index)
            finally:
                _settle(folder, staging, index)


def recover(folder: Path, index: str = "") -> None:
    """Make `folder` whole again if a process was killed while it replaced files there."""
    with explained(folder):
        for staging in folder.glob(f"{STAGING_PREFIX}*/"):
            # A writer that is alive holds its lock, and removes its own folder.
            with suppress(TimeoutError, FileNotFoundError):
                if not staging.is_symlink() and any(staging.iterdir()):
                    with _lock(staging):
                        _settle(folder, staging, index)


def names_under(folder: Path) -> list[str]:
    """The files in a folder and its subfolders, as sorted relative paths."""
    return sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*") if not file.is_dir())


def _lock(staging: Path) -> AbstractContextManager[object]:
    """Raises TimeoutError if another writer has it. The system releases it when its holder dies."""
    from filelock import FileLock  # imports asyncio, which takes long

    return FileLock(staging / "lock", timeout=0)


def _swap(folder: Path, staging: Path, outdated: Collection[str], index: str) -> None:
    """Move the old files out, and then the new ones in. If that fails, take the new ones back."""
    arriving = _index_last(names_under(staging / NEW), index)
    names = _index_last({*outdated, *arriving}, index)
    if blocked := [name for name in names if (folder / name).is_dir()]:
        raise InputError(f"{folder / blocked[0]}: is a folder, where a result file belongs")
    try:
        _move([name for name in reversed(names) if os.path.lexists(folder / name)], folder, staging / LEAVING)
        (staging / LEAVING).replace(staging / REPLACED)
        sync(staging)
        _move(arriving, staging / NEW, folder)
    except BaseException:
        if (staging / REPLACED).exists():
            _move([name for name in reversed(arriving) if not (staging / NEW / name).exists()], folder, staging / NEW)
            (staging / REPLACED).replace(staging / LEAVING)
        raise


def _settle(folder: Path, staging: Path, index: str) -> None:
    """Complete the set that `folder` holds a part of, and remove `staging`. No file is overwritten."""
    kept, dropped = (NEW, REPLACED) if (staging / REPLACED).exists() else (LEAVING, NEW)
    missing = [name for name in names_under(staging / kept) if not os.path.lexists(folder / name)]
    _move(_index_last(missing, index), staging / kept, folder)
    for subfolder in sorted(_subfolders(names_under(staging / dropped)), reverse=True):
        with suppress(OSError):  # it holds other files
            (folder / subfolder).rmdir()
    for part in (staging / kept, staging):  # in this order, so that a kill here cannot change which set is kept
        shutil.rmtree(part, ignore_errors=True)


def _move(names: list[str], source: Path, target: Path) -> None:
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).replace(target / name)
    if names:
        for subfolder in {*_subfolders(names), Path()}:
            sync(target / subfolder)


def _index_last(names: Iterable[str], index: str) -> list[str]:
    return sorted(names, key=lambda name: (name == index, name))


def _subfolders(names: Iterable[str]) -> set[Path]:
    return {parent for name in names for parent in Path(name).parents[:-1]}


def sync_tree(folder: Path) -> None:
    """Wait until a folder and all that it holds is on the disk."""
    for path in (*folder.rglob("*"), folder):
        sync(path)


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of files, is on the disk."""
    with suppress(PermissionError):  # Windows opens no folders
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        try:
            os.fsync(descriptor)
        except OSError:
            if not path.is_dir():  # some file systems cannot sync a folder
                raise
        finally:
            os.close(descriptor)


@contextmanager
def explained(folder: Path) -> Iterator[None]:
    """Turn a failure to write in `folder` into an InputError."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error)
        raise InputError(f"{folder}: cannot write the results ({cause}); any earlier ones are untouched") from error
