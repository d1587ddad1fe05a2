"""Columns of one cloud in, a clean `Scan` out: the same for messages, packets and files."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.errors import InputError
from tree_perception.core.records import Scan
from tree_perception.io.columns import TIME_NAMES, Columns, first_of, require_xyz
from tree_perception.io.limits import MAX_RANGE_M, MAX_SCAN_POINTS
from tree_perception.sensors.lidar import point_times

LATTICE_SIDE = 32  # rows and columns of an organised cloud that are sampled
RANGE_SAMPLES = 200
FURTHEST_USUAL_RANGE_M = 200.0  # on the ground, most of any lidar's returns are far nearer
SMALL_UNITS = {"mm": 0.001, "cm": 0.01}


@dataclass(frozen=True)
class SentScan(Scan):
    """A cloud as the driver sent it, with what a `ScanTimer` needs to judge its times."""

    received_ns: int = 0
    clock: point_times.Clock = "header"
    strays: int = 0  # points that were left out for their times


def require_scan_size(count: int) -> None:
    """Refuse a cloud too large to be one sweep."""
    if count > MAX_SCAN_POINTS:
        raise InputError(f"{count:,} points are more than one sweep may have ({MAX_SCAN_POINTS:,}): is it a survey?")


def scan_from_columns(
    columns: Columns, stamp_ns: int, frame_id: str = "", received_ns: int = 0, unit: str = "auto"
) -> SentScan:
    """The returns that came back, in firing order, with the times that the driver gave them.

    Columns are (n,), or (rows, columns) for an organised cloud. A `stamp_ns` of zero is unset. `unit` is `input.unit`.
    """
    require_xyz(columns)
    require_scan_size(columns["x"].size)
    with np.errstate(all="ignore"):
        by_rings = _rows_are_rings(columns["x"], columns["y"])
        x, y, z = (_flat(columns[axis], np.float32, by_rings) for axis in "xyz")
        squared_range = x * x + y * y + z * z
        scale = _metres_per_unit(x, squared_range, unit)
        valid = (squared_range > 0) & (squared_range < (MAX_RANGE_M / scale) ** 2)  # NaN fails both
        kept = slice(None) if valid.all() else np.flatnonzero(valid)
        points = np.stack([x[kept], y[kept], z[kept]], axis=1)
        if scale != 1:
            points *= np.float32(scale)
        field, times = first_of(columns, TIME_NAMES), None
        if field is not None and len(points):
            native = field.dtype.newbyteorder("=") if field.dtype.kind == "f" else np.int64
            times = point_times.from_field(_flat(field, native, by_rings)[kept], stamp_ns, received_ns)
    if times is None:
        return SentScan(stamp_ns or received_ns, points, None, frame_id, received_ns=received_ns)
    timed = points if times.kept is None else points[times.kept]
    strays = len(points) - len(timed)
    return SentScan(
        times.stamp_ns, timed, times.offsets_s, frame_id, received_ns=received_ns, clock=times.clock, strays=strays
    )


def _metres_per_unit(x: NDArray[Any], squared_range: NDArray[Any], unit: str) -> float:
    """`input.unit` may be meant for a survey, so it counts only for a cloud that cannot be in metres."""
    sample = slice(None, None, len(x) // RANGE_SAMPLES | 1)
    returned = (squared_range[sample] > 0) & (squared_range[sample] < np.inf)
    ranges = np.sort(np.sqrt(squared_range[sample][returned]))
    # Some drivers put a missing return at one great distance, or at one place.
    if not len(ranges) or not np.ptp(x[sample][returned]) or ranges[len(ranges) // 2] < FURTHEST_USUAL_RANGE_M:
        return 1
    usual = float(ranges[len(ranges) // 2])
    if ranges[0] < FURTHEST_USUAL_RANGE_M and ranges[-1] < 1.001 * usual:
        return 1
    if usual * SMALL_UNITS.get(unit, 1) < FURTHEST_USUAL_RANGE_M:
        return SMALL_UNITS[unit]
    raise InputError(
        f"half of its points are over {usual:,.0f} units from the sensor. If those are millimetres or centimetres, set "
        "input.unit. Scans must be in the sensor's frame; registered clouds are for `tree-perception detect`"
    )


def _rows_are_rings(x: NDArray[Any], y: NDArray[Any]) -> bool:
    """Whether an organised cloud's columns, not its rows, each point one way.

    Its shape does not tell: some drivers declare rings by firings, and then fill in firing by firing.
    """
    if x.ndim < 2 or min(x.shape) < 2:
        return False
    lattice = tuple(slice(None, None, 1 + side // LATTICE_SIDE) for side in x.shape)
    level = x[lattice] + 1j * y[lattice]
    bearings = np.nan_to_num(level / abs(level), posinf=0, neginf=0)
    return bool(abs(bearings.sum(axis=0)).sum() > abs(bearings.sum(axis=1)).sum())


def _flat(column: NDArray[Any], dtype: Any, transpose: bool) -> NDArray[Any]:
    """A native copy. Transposing that is quicker than striding across the message."""
    values = column.astype(dtype)
    return (values.T if transpose else values).ravel()
