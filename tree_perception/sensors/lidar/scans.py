"""Columns of one cloud in, a clean `Scan` out: the same for messages, packets and files."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from tree_perception.core.algebra import marked_rows
from tree_perception.core.arrays import Floats, Ints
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
        places = _side_by_side(columns, by_rings)
        points, kept, near = _returns(places, 1.0, MAX_RANGE_M)
        if 2 * near <= columns["x"].size and (scale := _metres_per_unit(places[..., ::-1].reshape(-1, 3), unit)) != 1:
            points, kept, _ = _returns(places, float(scale), MAX_RANGE_M)
        field, times = first_of(columns, TIME_NAMES), None
        if field is not None and len(points):
            native = field.dtype.newbyteorder("=") if field.dtype.kind == "f" else np.int64
            flat = _flat(field, native, by_rings)
            times = point_times.from_field(flat if len(points) == len(flat) else flat.take(kept), stamp_ns, received_ns)
    if times is None:
        return SentScan(stamp_ns or received_ns, points, None, frame_id, received_ns=received_ns)
    timed = points if times.kept is None else points[times.kept]
    strays = len(points) - len(timed)
    return SentScan(
        times.stamp_ns, timed, times.offsets_s, frame_id, received_ns=received_ns, clock=times.clock, strays=strays
    )


def _side_by_side(columns: Columns, transpose: bool) -> Floats:
    """z, y and x along the last of three axes: as a rule, a view of the message's bytes.

    Being backwards and read-only, it is of one type for any cloud, so that `_returns` is compiled once.
    """
    x, y, z = axes = [np.atleast_2d(columns[name]) for name in "xyz"]
    first, second, third = (axis.ctypes.data for axis in axes)
    in_a_row = x.strides == y.strides == z.strides and second - first == third - second == 4
    if in_a_row and x.dtype == y.dtype == z.dtype == np.float32:
        places = as_strided(x, (*x.shape, 3), (*x.strides, 4))
    else:
        places = np.stack([axis.astype(np.float32) for axis in axes], axis=2)
    places = (places.swapaxes(0, 1) if transpose else places)[..., ::-1]
    places.flags.writeable = False
    return places


@kernel
def _returns(places: Floats, scale: float, most: float) -> tuple[Floats, Ints, int]:
    """The points that are returns, their numbers unless all are, and how many of them are near. NaN fails each test."""
    rows, columns, _ = places.shape
    points, returned = np.empty((rows * columns, 3), np.float32), np.empty(rows * columns, np.bool_)
    factor, count, near = np.float32(scale), 0, 0
    for first in range(0, len(points), max(columns, 1)):
        row, copy = places[first // columns], points[first:]
        for n in range(columns):
            copy[n, 0], copy[n, 1], copy[n, 2] = factor * row[n, 2], factor * row[n, 1], factor * row[n, 0]
    for n in range(len(points)):
        square = points[n, 0] * points[n, 0] + points[n, 1] * points[n, 1] + points[n, 2] * points[n, 2]
        returned[n] = (square > 0) & (square < np.float32(most * most))
        count, near = count + returned[n], near + ((square > 0) & (square < np.float32(FURTHEST_USUAL_RANGE_M**2)))
    if count == len(points):
        return points, np.empty(0, np.int64), near
    kept = np.empty(count + 1, np.int64)
    for k in range(marked_rows(returned, len(points), 0, kept, 0)):
        for axis in range(3):
            points[k, axis] = points[np.uint64(kept[k]), axis]
    return points[:count], kept[:count], near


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
