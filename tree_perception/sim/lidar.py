"""A spinning lidar, and the sweeps that its driver publishes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats
from tree_perception.core.records import Scan

SWEEP_S, SWEEP_NS = 0.1, 10**8
VELODYNE_POINT = np.dtype(
    [("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("intensity", "<f4"), ("ring", "<u2"), ("time", "<f4")]
)
Records = NDArray[Any]  # a structured array, with one record for each point


@dataclass(frozen=True)
class Lidar:
    """The defaults are a Velodyne HDL-32E at 10 Hz."""

    beams: int = 32
    firings: int = 2170  # in a full turn
    fov_deg: float = 360  # about straight ahead
    elevations_deg: tuple[float, float] = (-30.67, 10.67)
    max_range_m: float = 70.0
    range_noise_m: float = 0.015
    laser_bias_m: float = 0.008
    range_step_m: float = 0.002

    def pattern(self) -> tuple[Floats, Floats]:
        """Unit rays (firings, beams, 3) in the sensor's frame, and each firing's time after the end of the sweep."""
        phase = np.arange(self.firings) / self.firings
        azimuth = np.pi - 2 * np.pi * phase  # clockwise, starting astern
        seen = abs(azimuth) <= np.radians(self.fov_deg / 2)
        around, up = azimuth[seen, None], np.radians(np.linspace(*self.elevations_deg, self.beams))
        axes = np.broadcast_arrays(np.cos(around) * np.cos(up), np.sin(around) * np.cos(up), np.sin(up))
        return np.stack(axes, -1), (phase[seen] - 1) * SWEEP_S


@dataclass(frozen=True)
class Sweep:
    """The content of one PointCloud2."""

    stamp_ns: int
    points: Records  # one row, or rows by columns
    frame_id: str = "velodyne"
    cut_bytes: int = 0  # missing from the end of the message's data

    def xyz(self) -> NDArray[np.float32]:
        """(n, 3) coordinates."""
        return np.column_stack([self.points[axis].ravel() for axis in "xyz"])

    def scan(self) -> Scan:
        """A sweep in the Velodyne's layout, as the pipeline takes it."""
        return Scan(self.stamp_ns, self.xyz(), self.points["time"].copy(), self.frame_id)
