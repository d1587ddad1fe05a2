"""`.bin` scans, which have no header: rows of float32 that start with x, y, z and intensity.

KITTI has just those four, nuScenes adds the ring, and others add more or drop the intensity.
"""

from pathlib import Path

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.io.formats.point_file import PointFile, binary_blocks

NAMES = ("x", "y", "z", "intensity")
WIDTHS = (4, 5, 3, 6, 7, 8)  # of those that fit equally, the first wins
SAMPLE_VALUES = 840 * 25  # whole rows of any width
NEARLY_AS_GOOD = 0.98  # of the greatest contrast: 3 fits whatever 6 does
LEAST_CONTRAST = 0.003  # chance gives less


def read(path: Path) -> PointFile:
    """The width of a row is the one at which each column is most unlike the others."""
    size = path.stat().st_size
    with np.errstate(invalid="ignore"):
        sample = np.nan_to_num(np.fromfile(path, "<f4", min(SAMPLE_VALUES, size // 4))).astype(float)
    width = 5 if path.name.lower().endswith(".pcd.bin") else _width(sample)
    count, rest = divmod(size, 4 * width)
    if rest:
        raise InputError(f"it is cut short, or not a whole number of points of {width} float32 (x, y, z and more)")
    record = np.dtype({"names": NAMES[:width], "formats": ["<f4"] * min(width, 4), "itemsize": 4 * width})
    return PointFile(binary_blocks(path, 0, record, count), count)


def _width(values: Floats) -> int:
    """At a wrong width the columns are mixed, and so all have the same spread of values."""
    if len(values) < 420:
        return WIDTHS[0]
    ranks = np.searchsorted(np.sort(values), values) / len(values)
    contrasts = {}
    for width in WIDTHS:
        rows = ranks[: len(ranks) // width * width].reshape(-1, width)
        contrasts[width] = np.quantile(rows, [0.1, 0.5, 0.9], axis=0).var(axis=1).mean()
    best = max(contrasts.values())
    return next(w for w in WIDTHS if contrasts[w] >= NEARLY_AS_GOOD * best) if best > LEAST_CONTRAST else WIDTHS[0]
