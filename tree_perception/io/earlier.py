"""The result that a folder holds already: which of its files are ours to replace, and keeping them."""

import json
import math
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
from tree_perception.io.atomic import explained, names_under, recover, replacing_files, sync, sync_tree

SUMMARY, KEPT_RUNS = "summary.json", "earlier"
OWN_CHECKSUM = "summary_crc32"  # the key under which a summary has the checksum of the rest of itself
CHECKSUM_BLOCK_BYTES = 2**22
COPY_SLACK_S = 10.0  # by which a copied folder's files may differ in age from its summary


class InTheWayError(InputError):
    """A result file would replace an input, or a file that is not ours."""


@dataclass(frozen=True)
class EarlierResult:
    """What a folder's summary says was written there. Without a summary of ours it is empty."""

    folder: Path
    summary_name: str = SUMMARY
    names: list[str] = field(default_factory=list)  # of the listed files that are still there, as `pieces/2/trees.csv`
    checksums: dict[str, Any] = field(default_factory=dict)  # the first release recorded none
    run_id: str | None = None
    summary_is_edited: bool = False

    @contextmanager
    def replaced(self, summary: dict[str, Any], inputs: Collection[Path] = ()) -> Iterator[Path]:
        """Give an empty folder to write in. Its files then replace this result's, with `summary` listing them."""
        read = set(_names_in(self.folder, self.names, inputs))
        outdated = [name for name in self.names if name not in read and self._is_unchanged(name)]
        with replacing_files(self.folder, outdated, self.summary_name) as staging:
            yield staging
            checksums = {name: _checksum(staging / name) for name in names_under(staging)}
            listed = summary | {"files": (names := sorted([self.summary_name, *checksums])), "crc32": checksums}
            listed[OWN_CHECKSUM] = _summary_checksum(listed)
            (staging / self.summary_name).write_text(json.dumps(listed, indent=2) + "\n", encoding="utf-8")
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
            if blocked := _no_folder_above(folder, name):
                raise InTheWayError(
                    f"{blocked}: is a file or a link, where the result has a folder: move it, or {advice}"
                )
            if os.path.lexists(folder / name) and not self._is_unchanged(name):
                cause = "was changed after it was written" if name in self.names else "is not from an earlier result"
                raise InTheWayError(f"{folder / name}: {cause}, and would be overwritten: move it, or {advice}")

    def _is_unchanged(self, name: str) -> bool:
        file = self.folder / name
        if name not in self.names or file.is_symlink():
            return False
        if name == self.summary_name:
            return not self.summary_is_edited
        if name in self.checksums:
            return bool(_checksum(file) == self.checksums[name])
        return file.stat().st_mtime <= (self.folder / self.summary_name).stat().st_mtime + COPY_SLACK_S

    def _keep(self) -> None:
        """Put the files into `earlier/TIME` as well, where TIME is when they were written."""
        with explained(self.folder):
            kept = new_dated_folder(self.folder / KEPT_RUNS, (self.folder / self.summary_name).stat().st_mtime)
            for name in self.names:
                (kept / name).parent.mkdir(parents=True, exist_ok=True)
                try:
                    (kept / name).hardlink_to(self.folder / name)
                except OSError:  # FAT has no links
                    shutil.copy2(self.folder / name, kept / name)
            sync_tree(kept)
            sync(kept.parent)


def earlier_result(folder: Path, summary_name: str = SUMMARY) -> EarlierResult:
    """The result in `folder`, which need not exist. If its writer was killed, it is first made whole."""
    recover(folder, summary_name)
    return _read(folder, summary_name)


def result_files(folder: Path) -> list[str]:
    """The names of the files that a result has put in `folder`. Nothing is changed, so it may be an input."""
    return _read(folder, SUMMARY).names


def _read(folder: Path, summary_name: str) -> EarlierResult:
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        summary = json.loads((folder / summary_name).read_bytes())
        if "crc32" in summary or {"format_version", "kind"} <= set(summary):
            names = sorted(name for name in {summary_name, *summary["files"]} if _is_file_in(folder, name))
            if OWN_CHECKSUM in summary:
                edited = summary[OWN_CHECKSUM] != _summary_checksum(summary)
            else:  # earlier releases recorded none
                written_s = [(folder / name).stat().st_mtime for name in names if name != summary_name]
                edited = (folder / summary_name).stat().st_mtime > max(written_s, default=math.inf) + COPY_SLACK_S
            checksums = dict(summary.get("crc32", {}))
            return EarlierResult(folder, summary_name, names, checksums, summary.get("run_id"), edited)
    return EarlierResult(folder, summary_name)


def _is_file_in(folder: Path, name: str) -> bool:
    """Whatever a summary lists, nothing outside its folder is ours."""
    path = Path(name)
    leads_out = path.anchor or ".." in path.parts or _no_folder_above(folder, name)
    return not leads_out and (folder / name).is_file()


def _no_folder_above(folder: Path, name: str) -> Path | None:
    """A file or a link that stands where `name` needs a subfolder."""
    above = (folder / parent for parent in Path(name).parents[:-1])
    return next((path for path in above if path.is_symlink() or path.is_file()), None)


def _summary_checksum(summary: dict[str, Any]) -> str:
    """Of what a summary says, whatever its layout and line ends."""
    content = json.dumps({key: value for key, value in summary.items() if key != OWN_CHECKSUM})
    return f"{zlib.crc32(content.encode()):08x}"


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
