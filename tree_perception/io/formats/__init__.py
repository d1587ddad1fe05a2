"""Point cloud files. Each format's module has `read(path) -> PointFile`, and is imported when it is needed."""

from importlib import import_module
from pathlib import Path

from tree_perception.core.errors import InputError
from tree_perception.io.formats.point_file import PointFile
from tree_perception.io.paths import leading_bytes

__all__ = ["FORMAT_OF_SUFFIX", "REFUSALS", "PointFile", "open_point_file"]

FORMAT_OF_MAGIC = {b"LASF": "las", b"ASTM-E57": "e57", b"ply\n": "ply", b"ply\r": "ply", b"# .PCD": "pcd"}
FORMAT_OF_SUFFIX = {".pcd": "pcd", ".ply": "ply", ".bin": "kitti", ".las": "las", ".laz": "las", ".e57": "e57"}
FORMAT_OF_SUFFIX |= {".ptx": "ptx"} | dict.fromkeys((".xyz", ".pts", ".asc", ".csv", ".tsv", ".txt"), "text")
REFUSALS = {
    (".pcap", ".pcapng"): "it is no cloud file; a whole capture of Velodyne packets is for `tree-perception run`",
    (".cdr",): "it is one serialised ROS message, not a recording or a cloud file: record the topic as a bag",
    (".zip", ".gz", ".7z", ".tar"): "it is an archive: unpack it first",
    (".rxp", ".rdbx", ".fls", ".zfs", ".lvx", ".lvx2"): "it is a scanner's own format: export it as LAZ or E57",
}


def open_point_file(path: Path) -> PointFile:
    """Open a cloud by its first bytes, or else by its suffix. Anything else is tried as text columns."""
    if not (start := leading_bytes(path)):
        raise InputError("the file is empty")
    for suffixes, cause in REFUSALS.items():
        if path.suffix.lower() in suffixes:
            raise InputError(cause)
    if start.startswith(b"CCB") and path.suffix.lower() == ".bin":
        raise InputError("it is a CloudCompare project: export its cloud as LAZ or E57")
    by_suffix = FORMAT_OF_SUFFIX.get(path.suffix.lower(), "text")
    name = next((name for magic, name in FORMAT_OF_MAGIC.items() if start.startswith(magic)), by_suffix)
    opened: PointFile = import_module(f"{__name__}.{name}").read(path)
    return opened
