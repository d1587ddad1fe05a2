"""Columns of one sweep in, a clean `Scan` out: the same for messages, packets and files."""

from collections import deque
from dataclasses import replace
from itertools import pairwise
from statistics import median
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.errors import InputError
from tree_perception.core.records import Scan
from tree_perception.io.columns import TIME_NAMES, Columns, first_of, require_xyz
from tree_perception.io.limits import MAX_RANGE_M, MAX_SCAN_POINTS
from tree_perception.sensors.lidar import point_times
from tree_perception.settings.input import InputSettings

STAMP_TURNS = {"start": -0.5, "middle": 0.0, "end": 0.5}  # from the middle of the sweep
RECENT_SCANS, STAMP_JITTER, SHORTEST_SWEEP_S = 12, 0.1, 0.03
LATTICE_SIDE = 32  # rows and columns of an organised cloud that are sampled


def require_scan_size(count: int) -> None:
    """Refuse a cloud too large to be one sweep."""
    if count > MAX_SCAN_POINTS:
        raise InputError(f"{count:,} points are more than one sweep may have ({MAX_SCAN_POINTS:,}): is it a survey?")


def scan_from_columns(columns: Columns, stamp_ns: int, frame_id: str = "", received_ns: int = 0) -> Scan:
    """The returns that came back, in firing order, with the times that the driver gave them.

    Columns are (n,), or (rows, columns) for an organised cloud. A `stamp_ns` of zero is unset.
    """
    require_xyz(columns)
    require_scan_size(columns["x"].size)
    with np.errstate(all="ignore"):
        by_rings = _rows_are_rings(columns["x"], columns["y"])
        x, y, z = (_flat(columns[axis], np.float32, by_rings) for axis in "xyz")
        squared_range = x * x + y * y + z * z
        valid = (squared_range > 0) & (squared_range < MAX_RANGE_M**2)  # NaN fails both
        if not valid.any() and len(valid) and np.ptp(x) > 0 and squared_range.min() >= MAX_RANGE_M**2:
            raise InputError(
                f"every point is over {MAX_RANGE_M / 1000:.0f} km from the sensor: scans must be in its frame, "
                "in metres, and a survey is for `tree-perception detect`"
            )
        kept = slice(None) if valid.all() else np.flatnonzero(valid)
        points = np.stack([x[kept], y[kept], z[kept]], axis=1)
        field, times = first_of(columns, TIME_NAMES), None
        if field is not None and len(points):
            native = field.dtype.newbyteorder("=") if field.dtype.kind == "f" else np.int64
            times = point_times.from_field(_flat(field, native, by_rings)[kept], stamp_ns, received_ns)
    if times is None:
        return Scan(stamp_ns or received_ns, points, None, frame_id)
    return Scan(times.stamp_ns, points, times.offsets_s, frame_id)


class ScanTimer:
    """Gives times to the points of a spinning sensor that sends none. Use one for each stream of scans.

    A sweep lasts `input.sweep_s`, or the time between scans if that is clearly shorter. A longer time between them
    says nothing, since scans may have been dropped. `by_rings` admits points that are listed ring by ring.
    """

    def __init__(self, settings: InputSettings, by_rings: bool = True) -> None:
        self._settings, self._by_rings = settings, by_rings
        self._stamps_ns: deque[int] = deque(maxlen=RECENT_SCANS)
        self.estimated = 0  # scans

    @property
    def gap_s(self) -> float | None:
        """The usual time between the latest scans that needed times."""
        gaps_ns = [after - before for before, after in pairwise(self._stamps_ns) if after > before]
        return median(gaps_ns) / 1e9 if gaps_ns else None

    @property
    def sweep_s(self) -> float:
        """How long a sweep is taken to last."""
        given_s, gap_s = self._settings.sweep_s, self.gap_s
        return gap_s if gap_s and SHORTEST_SWEEP_S < gap_s < (1 - STAMP_JITTER) * given_s else given_s

    def timed(self, scan: Scan) -> Scan:
        """`scan` with times from azimuth, if it has none and its points go round."""
        if scan.offsets_s is not None or not self._settings.sweep_s:
            return scan
        turns = point_times.turns_in_firing_order(scan.points)
        if turns is None and self._by_rings:
            turns = point_times.turns_in_ring_order(scan.points)
        if turns is None:
            return scan
        self._stamps_ns.append(scan.stamp_ns)
        self.estimated += 1
        after_stamp = turns - np.float32(STAMP_TURNS[self._settings.stamp_at])
        return replace(scan, offsets_s=after_stamp * np.float32(self.sweep_s))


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
