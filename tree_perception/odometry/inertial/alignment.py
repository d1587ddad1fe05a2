"""The IMU's clock and axes, from the turns that the lidar has tracked without it."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import vector_from_rotation
from tree_perception.sensors.imu.samples import DEGREE, FORCE, RATE, TIME, ImuSamples

_SWEEPS, _LEAST_SWEEPS, _NEIGHBOURS_S = 80, 20, 0.25
_SEARCH_S, _SEARCH_STEP_S = 0.6, 0.004  # to each side of the offset that the order of arrival suggests
_MOST_UNEXPLAINED = 0.25  # of the lidar's turning
_MOST_RATE_BIAS = 0.1  # rad/s
_MOST_TILT_RAD = math.radians(10)  # between the mean force and the lidar's vertical


@dataclass(frozen=True)
class ImuAlignment:
    """How an IMU's samples must be read to agree with the lidar."""

    clock_offset_s: float
    main_from_imu: Floats  # (3, 3)
    rate_unit: float  # rad/s for each unit of the driver's


class TurnHistory:
    """The main lidar's attitude in the latest sweeps."""

    def __init__(self) -> None:
        self._sweeps: deque[tuple[float, Floats, float]] = deque(maxlen=_SWEEPS)

    def add(self, time_s: float, rotation: Floats, imu_time_s: float) -> None:
        """Note a sweep, and the stamp of the IMU's latest sample when it came."""
        self._sweeps.append((time_s, rotation, imu_time_s - time_s))

    def clear(self) -> None:
        """Odom has begun anew."""
        self._sweeps.clear()

    def align(self, samples: ImuSamples) -> ImuAlignment | None:
        """None unless one offset, rotation and unit make both the gyroscope and gravity agree with the lidar."""
        if len(self._sweeps) <= _LEAST_SWEEPS:
            return None
        times, rotations, leads = (np.array(column) for column in zip(*self._sweeps, strict=True))
        lead_s, start_s, gaps = float(np.median(leads)), times[0], np.diff(times)
        rows = samples.around(start_s + lead_s, _SEARCH_S, times[-1] - start_s + _SEARCH_S)
        if len(rows) < _LEAST_SWEEPS:
            return None
        times = times - start_s
        inside = (times[:-1] > rows[0, TIME] + _SEARCH_S) & (times[1:] < rows[-1, TIME] - _SEARCH_S)
        pairs = np.flatnonzero((gaps > 0) & (gaps < _NEIGHBOURS_S) & inside)
        if len(pairs) < _LEAST_SWEEPS:
            return None
        seen = np.array([vector_from_rotation(rotations[k].T @ rotations[k + 1]) / gaps[k] for k in pairs])
        offsets = np.arange(-_SEARCH_S, _SEARCH_S, _SEARCH_STEP_S)
        turned = _mean_angles(rows, times + offsets[:, None], float(np.median(gaps)))
        felt = np.diff(turned, axis=1)[:, pairs] / gaps[pairs, None]
        up, force = rotations[:, 2].mean(axis=0), rows[:, FORCE].mean(axis=0)
        for unit in (1.0, DEGREE):
            rates = felt * (unit / samples.rate_unit)
            best, turn, unexplained = _best_rotation(
                seen, rates, up / np.linalg.norm(up), force / np.linalg.norm(force)
            )
            bias = np.linalg.norm(seen.mean(axis=0) - turn @ rates[best].mean(axis=0))
            level = up @ turn @ force > math.cos(_MOST_TILT_RAD) * np.linalg.norm(up) * np.linalg.norm(force)
            if unexplained < _MOST_UNEXPLAINED and bias < _MOST_RATE_BIAS and level:
                return ImuAlignment(lead_s + float(offsets[best]), turn, unit)
        return None


def _mean_angles(rows: Floats, times: Floats, sweep_s: float) -> Floats:
    """The summed rates (..., 3) at `times`, each a mean over a sweep, as a registered pose is."""
    steps = np.diff(rows[:, TIME])[:, None]
    sums = rows[:, RATE]
    for _ in range(2):
        sums = np.vstack([np.zeros(3), np.cumsum((sums[1:] + sums[:-1]) / 2 * steps, axis=0)])
    ends = [[np.interp(times + side, rows[:, TIME], axis) for axis in sums.T] for side in (-sweep_s / 2, sweep_s / 2)]
    return np.moveaxis(np.subtract(ends[1], ends[0]), 0, -1) / sweep_s


def _best_rotation(seen: Floats, felt: Floats, up: Floats, force: Floats) -> tuple[int, Floats, float]:
    """Which of `felt` (offsets, n, 3) can be turned nearest to `seen` (Kabsch), how, and the share that is left.

    Gravity settles the rotation where the machine turns about one axis only.
    """
    seen, felt = seen - seen.mean(axis=0), felt - felt.mean(axis=1, keepdims=True)
    energy = float((seen**2).sum()) + 1e-12
    left, _, right = np.linalg.svd(seen.T @ felt + energy * np.outer(up, force))
    left[:, :, 2] *= np.sign(np.linalg.det(left @ right))[:, None]
    turns = left @ right
    misses = ((felt @ turns.transpose(0, 2, 1) - seen) ** 2).sum(axis=(1, 2))
    best = int(misses.argmin())
    return best, turns[best], math.sqrt(misses[best] / energy)
