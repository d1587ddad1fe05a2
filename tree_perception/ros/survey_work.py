"""The long work of the nodes. Each function runs as a job, in a process of its own."""

import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING
from uuid import uuid4

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud, Result
from tree_perception.report.folder import write_run
from tree_perception.settings import Settings

if TYPE_CHECKING:
    from tree_perception.survey.tiles import Progress

Kept = Path | Cloud  # a scan position, in the node's own temporary folder or in memory
Source = str | Sequence[Kept]  # a user's file, or the scan positions of one of the node's surveys


def keep(cloud: Cloud, path: Path) -> Kept:
    """Move a cloud out of memory. On a full disk it stays there."""
    try:
        with path.open("wb") as file:
            pickle.dump(cloud, file, pickle.HIGHEST_PROTOCOL)
    except OSError:
        path.unlink(missing_ok=True)
        return cloud
    return path


def detect(scans: Sequence[Kept], settings: Settings, folder: Path | None, progress: "Progress") -> Result:
    """The trees in the scans, which are joined by their stems. The result is also written to `folder`."""
    from tree_perception.survey.detect import detect_trees

    result = detect_trees(list(map(_cloud, scans)), settings, progress)
    if folder is not None:
        write_run(result, folder, uuid4().hex, settings=settings)
    return result


def compare(
    before: Source, after: Source, settings: Settings, folder: Path | None, progress: "Progress"
) -> tuple[Result, Floats]:
    """The removed trees, and the earlier survey's origin. The result is also written to `folder`."""
    from tree_perception.change.compare import full_comparison
    from tree_perception.io.surveys import read_survey
    from tree_perception.survey.alignment import align_clouds
    from tree_perception.survey.points import joined

    def clouds_of(source: Source) -> list[Cloud]:
        if isinstance(source, str):
            return read_survey([source], settings.input)
        return align_clouds(list(map(_cloud, source)), settings, progress).clouds

    earlier, later = clouds_of(before), clouds_of(after)
    if not (isinstance(before, str) and isinstance(after, str)):  # a scanner's frame may be anywhere, and turned
        both = align_clouds([joined(earlier), joined(later)], settings, progress).clouds
        if len(both) < 2:
            raise InputError("the stems of the two surveys do not match: are they of the same plot?")
        earlier, later = both[:1], both[1:]
    comparison = full_comparison(earlier, later, settings, progress)
    if folder is not None:
        write_run(comparison.result, folder, uuid4().hex, comparison.files, settings)
    return comparison.result, earlier[0].origin


def _cloud(scan: Kept) -> Cloud:
    if isinstance(scan, Cloud):
        return scan
    with scan.open("rb") as file:
        return pickle.load(file)
