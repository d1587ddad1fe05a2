"""Points as named columns: what every message and file format is first turned into."""

from collections.abc import Iterable, Iterator
from typing import Any

from numpy.typing import NDArray

from tree_perception.core.errors import InputError
from tree_perception.io.limits import BLOCK_POINTS

Columns = dict[str, NDArray[Any]]  # by lower-case name; all of one shape, often views of the raw bytes

TIME_NAMES = ("time", "t", "timestamp", "time_stamp", "offset_time", "time_offset", "timestamps", "stamp")
INTENSITY_NAMES = ("intensity", "scalar_intensity", "reflectance", "reflectivity", "i", "amplitude")
CLASS_NAMES = ("classification", "scalar_classification", "class")
SCAN_NUMBER = "scan number"  # in a file of several scans; all points of a block are of one


def first_of(columns: Columns, names: Iterable[str]) -> NDArray[Any] | None:
    """The column with the first of `names` that is there."""
    return next((columns[name] for name in names if name in columns), None)


def require_xyz(names: Iterable[str]) -> None:
    """Refuse a cloud that lacks a coordinate."""
    names = list(names)
    if not {"x", "y", "z"} <= set(names):
        raise InputError(f"the cloud needs fields x, y and z, but has {', '.join(names[:20]) or 'no fields'}")


def in_blocks(columns: Columns) -> Iterator[Columns]:
    """Flat blocks of about BLOCK_POINTS, from columns of one or two dimensions."""
    require_xyz(columns)
    if columns["x"].ndim == 2 and len(columns["x"]) == 1:
        columns = {name: column[0] for name, column in columns.items()}
    rows = max(1, BLOCK_POINTS // max(1, columns["x"][:1].size))
    for start in range(0, len(columns["x"]), rows):
        yield {name: column[start : start + rows].reshape(-1) for name, column in columns.items()}
