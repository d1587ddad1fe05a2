"""The result that a folder holds already: which of its files are ours to replace, and keeping them."""

import json
import shutil
import time
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from tree_perception.io.atomic import explained, sync

SUMMARY, KEPT_RUNS = "summary.json", "earlier"
CHECKSUM_BLOCK_BYTES = 2**22
COPY_SLACK_S = 10.0  # by which a copied folder's files may be newer than its summary


@dataclass(frozen=True)
class EarlierResult:
    """What a folder's `summary.json` says was written there. Without a summary of ours it is empty."""

    folder: Path
    names: list[str] = field(default_factory=list)  # of the listed files that are still there
    checksums: dict[str, Any] = field(default_factory=dict)  # the first release recorded none
    run_id: str | None = None

    def is_unchanged(self, name: str) -> bool:
        """Whether the file is one of the result's, and nobody has edited or replaced it."""
        file = self.folder / name
        if name not in self.names or file.is_symlink():
            return False
        if name in self.checksums:
            return bool(checksum(file) == self.checksums[name])
        return file.stat().st_mtime <= (self.folder / SUMMARY).stat().st_mtime + COPY_SLACK_S

    def keep(self) -> None:
        """Put the files into `earlier/TIME` as well, where TIME is when they were written."""
        with explained(self.folder):
            kept = new_dated_folder(self.folder / KEPT_RUNS, (self.folder / SUMMARY).stat().st_mtime)
            for name in self.names:
                try:
                    (kept / name).hardlink_to(self.folder / name)
                except OSError:  # FAT has no links
                    shutil.copy2(self.folder / name, kept / name)
                    sync(kept / name)
            sync(kept)
            sync(kept.parent)


def earlier_result(folder: Path) -> EarlierResult:
    """The result in `folder`, which need not exist."""
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        summary = json.loads((folder / SUMMARY).read_bytes())
        if {"format_version", "kind"} <= set(summary):
            listed = {SUMMARY, *summary["files"]}
            names = sorted(file.name for file in folder.iterdir() if file.name in listed and file.is_file())
            return EarlierResult(folder, names, dict(summary.get("crc32", {})), summary.get("run_id"))
    return EarlierResult(folder)


def checksum(file: Path) -> str:
    """CRC-32, in hexadecimal."""
    value = 0
    with file.open("rb") as stream:
        while block := stream.read(CHECKSUM_BLOCK_BYTES):
            value = zlib.crc32(block, value)
    return f"{value:08x}"


def names_in(folder: Path, names: Iterable[str], among: Collection[Path]) -> Iterator[str]:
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
