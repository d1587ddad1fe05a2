"""Lidars, the return of a beam that has a width, and the sweeps that a driver publishes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.records import Scan
from tree_perception.sim.raycast import NOTHING, Hits

EPOCH_NS = 1_750_000_000 * 10**9
SWEEP_S, SWEEP_NS = 0.1, 10**8
FRAME, REAR_FRAME = "velodyne", "rear"
PULSE_LENGTH_M = 0.5  # two surfaces nearer each other than this give one return between them
NEARER_WINS = 0.8  # otherwise
SIGMAS_PER_WIDTH = 2.355  # of a Gaussian beam, at half its peak
VELODYNE_POINT = np.dtype(
    [("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("intensity", "<f4"), ("ring", "<u2"), ("time", "<f4")]
)
Records = NDArray[Any]  # a structured array, with one record for each point
Cast = Callable[[Floats, Floats], Hits]  # follows rays from their origins


@dataclass(frozen=True)
class Lidar:
    """The defaults are a Velodyne HDL-32E at 10 Hz.

    A `grazing` beam returns from a stem that its edge touches, as if the stem were wider. A `mixed` beam is two
    opposite rays from its aperture: one return comes from between the surfaces that they meet, or from one of them.
    """

    beams: int = 32
    firings: int = 2170  # in a full turn
    fov_deg: float = 360  # about straight ahead
    elevations_deg: tuple[float, float] = (-30.67, 10.67)
    max_range_m: float = 70.0
    range_noise_m: float = 0.015
    laser_bias_m: float = 0.008
    range_step_m: float = 0.002
    beam: Literal["grazing", "mixed"] = "grazing"
    divergence: float = 0.003  # rad, the full width at half the peak
    aperture_m: float = 0.012  # a mixed beam's width at the window
    azimuth_bias: float = 0.0  # rad, the deviation of each laser's
    repeats: bool = True  # false: the beams wander, and no two sweeps are alike

    def pattern(self, sweep: int = 0) -> tuple[Floats, Floats]:
        """Unit rays (firings, beams, 3) in the sensor's frame, and each firing's time after the end of the sweep."""
        phase = np.arange(self.firings) / self.firings
        if self.repeats:
            azimuth = np.pi - 2 * np.pi * phase  # clockwise, starting astern
            up = np.tile(np.linspace(*self.elevations_deg, self.beams), (self.firings, 1))
        else:
            turns = 2 * np.pi * (sweep + phase)
            azimuth = (17.77 * turns + np.pi) % (2 * np.pi) - np.pi
            share = 0.47 + 0.47 * np.sin(1.031 * turns)[:, None] + np.linspace(0, 0.06, self.beams)
            up = self.elevations_deg[0] + np.ptp(self.elevations_deg) * share
        seen = abs(azimuth) <= np.radians(self.fov_deg / 2)
        around, up = azimuth[seen, None], np.radians(up[seen])
        axes = np.cos(around) * np.cos(up), np.sin(around) * np.cos(up), np.sin(up)
        return np.stack(axes, -1), (phase[seen] - 1) * SWEEP_S

    def measure(self, cast: Cast, origins: Floats, rays: Floats, bias_m: Floats, rng: Generator) -> tuple[Hits, Mask]:
        """What each beam met and the range that it reports, and whether a return came back."""
        if self.beam == "mixed":
            hits = self._mixed(cast, origins, rays, rng)
            noise_m = self.range_noise_m * np.hypot(1, 2 * hits.ranges_m / self.max_range_m)
        else:
            hits, noise_m = cast(origins, rays), np.full(len(rays), self.range_noise_m)
        ranges_m = np.round((hits.ranges_m + bias_m + rng.normal(0, noise_m)) / self.range_step_m) * self.range_step_m
        lost_share = 0.02 + (0.6 if self.beam == "mixed" else 0.5) * (ranges_m / self.max_range_m) ** 2
        return replace(hits, ranges_m=ranges_m), (hits.kinds != NOTHING) & (rng.random(len(rays)) > lost_share)

    def _mixed(self, cast: Cast, origins: Floats, rays: Floats, rng: Generator) -> Hits:
        aside = rng.normal(size=rays.shape) / SIGMAS_PER_WIDTH
        aside -= rays * (aside * rays).sum(1, keepdims=True)
        stretch = np.sqrt(1 + self.divergence**2 * (aside**2).sum(1, keepdims=True))
        one, two = (
            cast(origins + self.aperture_m * s, (rays + self.divergence * s) / stretch) for s in (aside, -aside)
        )
        first = (one.ranges_m < two.ranges_m) == (rng.random(len(rays)) < NEARER_WINS)
        blended = (abs(one.ranges_m - two.ranges_m) < PULSE_LENGTH_M) & (one.kinds != NOTHING) & (two.kinds != NOTHING)
        ranges_m = np.select([blended, first], [(one.ranges_m + two.ranges_m) / 2, one.ranges_m], two.ranges_m)
        return Hits(ranges_m, np.where(first, one.kinds, two.kinds), np.where(first, one.owners, two.owners))


# After their data sheets, roughly. The divergences of `xt32` and `mid360` are assumed.
_MIXED = Lidar(beam="mixed", divergence=0.0028, azimuth_bias=0.0003)
_NOISY = replace(_MIXED, range_noise_m=0.02, laser_bias_m=0.01)
_SHORT = replace(_NOISY, max_range_m=40)
_FINE = replace(_MIXED, range_noise_m=0.007, laser_bias_m=0.0035)
LIDARS = {
    "hdl32": _MIXED,
    "vlp16": replace(_NOISY, beams=16, firings=1800, elevations_deg=(-15, 15), divergence=0.003),
    "os0": replace(_SHORT, beams=64, firings=1024, elevations_deg=(-45, 45), divergence=0.0061, aperture_m=0.005),
    "os1": replace(_MIXED, beams=128, firings=1024, elevations_deg=(-21.2, 21.2), divergence=0.0031, aperture_m=0.01),
    "xt32": replace(_FINE, firings=2000, elevations_deg=(-16, 15), divergence=0.0007, aperture_m=0.008),
    "mid360": replace(
        _SHORT, beams=4, firings=5000, elevations_deg=(-7, 52), divergence=0.004, aperture_m=0.01, repeats=False
    ),
}


@dataclass(frozen=True)
class Sweep:
    """The content of one PointCloud2."""

    stamp_ns: int
    points: Records  # one row, or rows by columns
    frame_id: str = FRAME
    cut_bytes: int = 0  # missing from the end of the message's data

    def xyz(self) -> NDArray[np.float32]:
        """(n, 3) coordinates."""
        return np.column_stack([self.points[axis].ravel() for axis in "xyz"])

    def scan(self) -> Scan:
        """A sweep in the Velodyne's layout, as the pipeline takes it."""
        lidar = int(self.frame_id == REAR_FRAME)
        return Scan(self.stamp_ns, self.xyz(), self.points["time"].copy(), self.frame_id, lidar)
