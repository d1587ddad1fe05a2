"""Columns of one cloud in, a clean `Scan` out: the same for messages, packets and files."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.compiled import kernel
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
        points = np.empty((columns["x"].size, 3), np.float32)
        for axis, name in enumerate("xyz"):
            points[:, axis] = _flat(columns[name], np.float32, by_rings) if columns[name].ndim > 1 else columns[name]
        valid, count, near = _in_range(points, MAX_RANGE_M)
        if 2 * near <= len(points) and (scale := _metres_per_unit(points, unit)) != 1:
            points *= np.float32(scale)
            valid, count, _ = _in_range(points, MAX_RANGE_M)
        kept = slice(None) if count == len(points) else np.flatnonzero(valid)
        points = points if isinstance(kept, slice) else points.take(kept, axis=0)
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


@kernel
def _in_range(points: Floats, most: float) -> tuple[Mask, int, int]:
    """Which points are returns, how many, and how many of them are near. NaN fails each test."""
    valid, flat, count, near = np.empty(len(points), np.bool_), points.reshape(-1), 0, 0
    for n in range(len(points)):
        square = flat[3 * n] ** 2 + flat[3 * n + 1] ** 2 + flat[3 * n + 2] ** 2
        valid[n] = (square > 0) & (square < most * most)
        count, near = count + int(valid[n]), near + int((square > 0) & (square < FURTHEST_USUAL_RANGE_M**2))
    return valid, count, near


def _metres_per_unit(points: Floats, unit: str) -> float:
    """`input.unit` may be meant for a survey, so it counts only for a cloud that cannot be in metres."""
    sample = points[:: len(points) // RANGE_SAMPLES | 1]
    ranges = np.sqrt((sample * sample).sum(axis=1))
    returned = (ranges > 0) & (ranges < np.inf)
    ranges = np.sort(ranges[returned])
    # Some drivers put a missing return at one great distance, or at one place.
    if not len(ranges) or not np.ptp(sample[returned, 0]) or ranges[len(ranges) // 2] < FURTHEST_USUAL_RANGE_M:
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
