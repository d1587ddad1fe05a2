"""The result that a folder holds already: which of its files are ours to replace, and keeping them."""

import json
import os
import shutil
import time
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from tree_perception.core.errors import InputError
from tree_perception.io.atomic import explained, replacing_files, sync

SUMMARY, KEPT_RUNS = "summary.json", "earlier"
CHECKSUM_BLOCK_BYTES = 2**22
COPY_SLACK_S = 10.0  # by which a copied folder's files may be newer than its summary


class InTheWayError(InputError):
    """A result file would replace an input, or a file that is not ours."""


@dataclass(frozen=True)
class EarlierResult:
    """What a folder's summary says was written there. Without a summary of ours it is empty."""

    folder: Path
    summary_name: str = SUMMARY
    names: list[str] = field(default_factory=list)  # of the listed files that are still there
    checksums: dict[str, Any] = field(default_factory=dict)  # the first release recorded none
    run_id: str | None = None

    @contextmanager
    def replaced(self, summary: dict[str, Any], inputs: Collection[Path] = ()) -> Iterator[Path]:
        """Give an empty folder to write in. Its files then replace this result's, with `summary` listing them."""
        read = set(_names_in(self.folder, self.names, inputs))
        outdated = [name for name in self.names if name not in read and self._is_unchanged(name)]
        with replacing_files(self.folder, outdated) as staging:
            yield staging
            checksums = {file.name: _checksum(file) for file in sorted(staging.iterdir())}
            listing = {"files": (names := sorted([self.summary_name, *checksums])), "crc32": checksums}
            (staging / self.summary_name).write_text(json.dumps(summary | listing, indent=2) + "\n", encoding="utf-8")
            self.require_free(names, inputs)
            # A node's result stands for a shift's work, so not even a command replaces it without keeping it.
            if self.names and self.run_id != summary.get("run_id"):
                self._keep()

    def require_free(self, names: Collection[str], inputs: Collection[Path] = ()) -> None:
        """Refuse if one of `names` is an input, or a file that is not this result's as it was written."""
        folder, advice = self.folder, "name another folder for the results"
        if read := next(_names_in(folder, names, inputs), None):
            raise InTheWayError(f"{folder / read}: is an input, and the result has a file of that name: {advice}")
        for name in names:
            if os.path.lexists(folder / name) and not self._is_unchanged(name):
                cause = "was changed after it was written" if name in self.names else "is not from an earlier result"
                raise InTheWayError(f"{folder / name}: {cause}, and would be overwritten: move it, or {advice}")

    def _is_unchanged(self, name: str) -> bool:
        file = self.folder / name
        if name not in self.names or file.is_symlink():
            return False
        if name in self.checksums:
            return bool(_checksum(file) == self.checksums[name])
        return file.stat().st_mtime <= (self.folder / self.summary_name).stat().st_mtime + COPY_SLACK_S

    def _keep(self) -> None:
        """Put the files into `earlier/TIME` as well, where TIME is when they were written."""
        with explained(self.folder):
            kept = new_dated_folder(self.folder / KEPT_RUNS, (self.folder / self.summary_name).stat().st_mtime)
            for name in self.names:
                try:
                    (kept / name).hardlink_to(self.folder / name)
                except OSError:  # FAT has no links
                    shutil.copy2(self.folder / name, kept / name)
                    sync(kept / name)
            sync(kept)
            sync(kept.parent)


def earlier_result(folder: Path, summary_name: str = SUMMARY) -> EarlierResult:
    """The result in `folder`, which need not exist."""
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        summary = json.loads((folder / summary_name).read_bytes())
        if "crc32" in summary or {"format_version", "kind"} <= set(summary):
            listed = {summary_name, *summary["files"]}
            names = sorted(file.name for file in folder.iterdir() if file.name in listed and file.is_file())
            return EarlierResult(folder, summary_name, names, dict(summary.get("crc32", {})), summary.get("run_id"))
    return EarlierResult(folder, summary_name)


def _checksum(file: Path) -> str:
    """CRC-32, in hexadecimal."""
    value = 0
    with file.open("rb") as stream:
        while block := stream.read(CHECKSUM_BLOCK_BYTES):
            value = zlib.crc32(block, value)
    return f"{value:08x}"


def _names_in(folder: Path, names: Iterable[str], among: Collection[Path]) -> Iterator[str]:
    """Those of `names` that are, in `folder`, one of the files `among`, by whatever path or link."""
    wanted = {_identity(file) for file in among if file.exists()}
    return (name for name in names if (folder / name).exists() and _identity(folder / name) in wanted)


def new_dated_folder(parent: Path, time_s: float) -> Path:
    """Make a folder that is named for a moment in UTC. A clock that stands still gives numbered ones."""
    name = time.strftime("%Y-%m-%dT%H%M%SZ", time.gmtime(time_s))
    folders = (parent / (f"{name}-{number}" if number > 1 else name) for number in count(1))
    (folder := next(folder for folder in folders if not folder.exists())).mkdir(parents=True)
    return folder


def _identity(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_dev, status.st_ino
