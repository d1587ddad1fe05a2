"""Columns of one sweep in, a clean `Scan` out: the same for messages, packets and files."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tree_perception.errors import InputError
from tree_perception.io import point_times
from tree_perception.io.columns import TIME_NAMES, Columns, first_of, require_xyz
from tree_perception.io.limits import MAX_RANGE_M, MAX_SCAN_POINTS
from tree_perception.io.records import Scan
from tree_perception.settings.input import InputSettings

STAMP_TURNS = {"start": -0.5, "middle": 0.0, "end": 0.5}  # from the middle of the sweep


def require_scan_size(count: int) -> None:
    """Refuse a cloud too large to be one sweep."""
    if count > MAX_SCAN_POINTS:
        raise InputError(f"{count:,} points are more than one sweep may have ({MAX_SCAN_POINTS:,}): is it a survey?")


def scan_from_columns(columns: Columns, stamp_ns: int, frame_id: str = "", received_ns: int = 0) -> Scan:
    """The echoes that came back, in firing order, with the times that the driver gave them.

    Columns are (n,), or (rows, columns) for an organised cloud. A `stamp_ns` of zero is unset.
    """
    require_xyz(columns)
    require_scan_size(columns["x"].size)
    with np.errstate(over="ignore", invalid="ignore"):
        x, y, z = (_in_firing_order(columns[axis], np.float32) for axis in "xyz")
        squared_range = x * x + y * y + z * z
        valid = (squared_range > 0) & (squared_range < MAX_RANGE_M**2)  # NaN fails both
        kept = slice(None) if valid.all() else np.flatnonzero(valid)
        points = np.stack([x[kept], y[kept], z[kept]], axis=1)
        field, times = first_of(columns, TIME_NAMES), None
        if field is not None and len(points):
            native = field.dtype.newbyteorder("=") if field.dtype.kind == "f" else np.int64
            times = point_times.from_field(_in_firing_order(field, native)[kept], stamp_ns, received_ns)
    if times is None:
        return Scan(stamp_ns or received_ns, points, None, frame_id)
    return Scan(times.stamp_ns, points, times.offsets_s, frame_id)


def with_estimated_times(scan: Scan, settings: InputSettings, by_rings: bool = True) -> Scan:
    """`scan` with times from azimuth, if it has none and its sensor spins. `by_rings` admits ring-by-ring order."""
    if scan.offsets_s is not None or not settings.sweep_s:
        return scan
    turns = point_times.turns_in_firing_order(scan.points)
    if turns is None and by_rings:
        turns = point_times.turns_in_ring_order(scan.points)
    if turns is None:
        return scan
    return replace(scan, offsets_s=(turns - np.float32(STAMP_TURNS[settings.stamp_at])) * np.float32(settings.sweep_s))


def _in_firing_order(column: NDArray[Any], dtype: Any) -> NDArray[Any]:
    """A flat, native copy. An organised cloud has fewer rings than firings, whichever way round it is."""
    if column.ndim == 2 and 1 < column.shape[0] < column.shape[1]:
        return column.astype(dtype).T.ravel()  # two passes are quicker than one that strides through the message
    return column.astype(dtype).ravel()
