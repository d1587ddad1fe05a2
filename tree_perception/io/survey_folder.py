"""Which of a folder's files are the survey. Tree lists, paths, notes and results lie beside clouds."""

import re
from dataclasses import dataclass
from pathlib import Path

from tree_perception.core.errors import InputError
from tree_perception.io.earlier import result_files
from tree_perception.io.formats import FORMAT_OF_SUFFIX, REFUSALS, open_point_file
from tree_perception.io.paths import files_in
from tree_perception.io.text import open_text

# Of one cloud in several formats the first of these is read: they keep the most.
PREFERRED = (".laz", ".las", ".e57", ".ptx", ".ply", ".pcd", ".pts", ".xyz", ".asc", ".csv", ".tsv", ".txt", ".bin")
ANY_TABLE = (".csv", ".tsv", ".txt", ".asc", ".bin")  # suffixes that do not promise a cloud
RESULT_TABLES = ("trees.csv", "stem_curves.csv", "stems.csv", "felled.csv", "disagreements.csv")
PATH_NAME = re.compile(r"traj|poses", re.IGNORECASE)
TREE_HEADING = re.compile(r"dbh|diam|species", re.IGNORECASE)
LEAST_CLOUD_BYTES = 50_000  # a smaller table beside a cloud is a list of trees or targets
HEADING_BYTES, MOST_NAMED = 2000, 10


@dataclass(frozen=True)
class Chosen:
    """The files to read, and a warning about any that may be clouds but are not among them."""

    files: list[Path]
    warnings: list[str]


def choose_clouds(folder: Path) -> Chosen:
    """The clouds in all formats. An earlier result's own count only if there is no other."""
    refused = tuple(suffix for suffixes in REFUSALS for suffix in suffixes)
    present = [file for file in files_in(folder, (*FORMAT_OF_SUFFIX, *refused)) if file.name not in RESULT_TABLES]
    written = result_files(folder)
    candidates = [file for file in present if file.name not in written]
    readable = [file for file in candidates if file.suffix.lower() in FORMAT_OF_SUFFIX]
    clouds = [file for file in readable if file.suffix.lower() not in ANY_TABLE or _is_cloud(file, LEAST_CLOUD_BYTES)]
    clouds = clouds or [file for file in readable if _is_cloud(file, 0)]
    clouds = clouds or [file for file in present if file.name in written] or readable
    if not clouds:
        raise InputError(f"{folder}: the folder is not a bag, and has no clouds ({', '.join(FORMAT_OF_SUFFIX)})")
    worst_first = sorted(clouds, key=lambda file: -PREFERRED.index(file.suffix.lower()))
    best = set({file.stem: file for file in worst_first}.values())
    others = [file.name for file in candidates if file not in best]
    listed = ", ".join(others[:MOST_NAMED]) + f" and {len(others) - MOST_NAMED} more" * (len(others) > MOST_NAMED)
    warning = f"Passed over {listed}, as no cloud or as a copy of one. To have a file read, name it."
    return Chosen([file for file in clouds if file in best], [warning] * bool(others))


def _is_cloud(file: Path, least_bytes: int) -> bool:
    if file.stat().st_size < least_bytes or PATH_NAME.search(file.name):
        return False
    try:
        open_point_file(file)
    except InputError:
        return False
    if file.suffix.lower() == ".bin":
        return not least_bytes
    with open_text(file) as text:
        return not TREE_HEADING.search(text.read(HEADING_BYTES))
