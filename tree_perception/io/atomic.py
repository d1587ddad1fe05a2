"""Replacing a set of files so that a failure leaves the earlier ones whole."""

import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tree_perception.core.errors import InputError


def require_writable(folder: Path) -> None:
    """Fail now, before the work, if `folder` could not be written after it. Nothing is left behind."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest}: is a file, so it cannot hold the results: name a folder")
    with explained(folder):
        Path(tempfile.mkdtemp(prefix=".writing-", dir=nearest)).rmdir()


@contextmanager
def replacing_files(folder: Path, outdated: Collection[str] = ()) -> Iterator[Path]:
    """Give an empty folder to write in. Once all is safely on disk, move its files into `folder`.

    The files named in `outdated` go even if nothing replaces them. Any others in `folder` are left alone.
    """
    with explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
        try:
            (new := staging / "new").mkdir()
            (old := staging / "old").mkdir()
            yield new
            for file in new.iterdir():
                sync(file)
            _swap(folder, new, old, outdated)
            sync(folder)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _swap(folder: Path, new: Path, old: Path, outdated: Collection[str]) -> None:
    """Only renames, which need no space. If one fails or is interrupted, those before it are undone."""
    names = sorted({*outdated, *(file.name for file in new.iterdir())})
    if blocked := [name for name in names if (folder / name).is_dir()]:
        raise InputError(f"{folder / blocked[0]}: is a folder, where a result file belongs")
    present = {name for name in names if (folder / name).exists()}
    try:
        for name in names:
            if name in present:
                _keep(folder / name, old / name)
            if (new / name).exists():
                (new / name).replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    except BaseException:
        for name in names:
            if (old / name).exists():
                (old / name).replace(folder / name)
            elif name not in present:
                (folder / name).unlink(missing_ok=True)
        raise


def _keep(file: Path, spare: Path) -> None:
    """A second name for `file`, so that readers never find it missing. FAT has no links, and gets a move."""
    try:
        spare.hardlink_to(file)
    except OSError:
        file.replace(spare)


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
