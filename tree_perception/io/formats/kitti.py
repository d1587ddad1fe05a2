"""KITTI's `.bin` scans: x, y, z and intensity as float32, with no header."""

from pathlib import Path

import numpy as np

from tree_perception.core.errors import InputError
from tree_perception.io.formats.point_file import PointFile, binary_blocks

RECORD = np.dtype([(name, "<f4") for name in ("x", "y", "z", "intensity")])


def read(path: Path) -> PointFile:
    """The file's size gives the number of points."""
    count, rest = divmod(path.stat().st_size, RECORD.itemsize)
    if rest:
        raise InputError("it is not a whole number of KITTI points (x, y, z and intensity as float32)")
    return PointFile(binary_blocks(path, 0, RECORD, count), count)
