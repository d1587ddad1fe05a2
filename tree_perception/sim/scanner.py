"""One lidar on a machine, which turns the machine's poses and the world into sweeps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.geometry.poses import UP
from tree_perception.sim.lidar import FRAME, VELODYNE_POINT, Cast, Lidar, Records
from tree_perception.sim.raycast import Hits, reflectance
from tree_perception.sim.rig import Seat

PosesAt = Callable[[Floats], tuple[Floats, Rotation]]  # the main lidar's true places and turns at some times


@dataclass(frozen=True)
class Echoes:
    """One sweep's points, and the truth of each of its rays."""

    points: Records
    hits: Hits
    returned: Mask
    ends: Floats  # (n, 3) in the world


@dataclass(frozen=True)
class Scanner:
    """A lidar with the errors of its lasers."""

    lidar: Lidar
    range_bias_m: Floats
    azimuth_bias: Floats
    rng: Generator
    frame_id: str = FRAME
    seat: Seat | None = None
    late_s: float = 0.0

    @classmethod
    def of(cls, lidar: Lidar, rng: Generator) -> "Scanner":
        """With errors that are drawn from `rng`."""
        range_bias_m, azimuth_bias = rng.normal(0, lidar.laser_bias_m, lidar.beams), np.zeros(lidar.beams)
        if lidar.azimuth_bias:
            azimuth_bias = rng.normal(0, lidar.azimuth_bias, lidar.beams)
        return cls(lidar, range_bias_m, azimuth_bias, rng)

    def sweep(self, number: int, end_s: float, poses_at: PosesAt, cast: Cast) -> Echoes:
        """The sweep that ends at `end_s`."""
        lidar = self.lidar
        beams, offsets_s = lidar.pattern(number)
        places, turns = poses_at(end_s + offsets_s)
        if self.seat:
            places, turns = self.seat.carried(places, turns)
        aimed = beams + np.cross(UP, beams) * self.azimuth_bias[:, None] if lidar.azimuth_bias else beams
        origins = np.repeat(places, lidar.beams, axis=0)
        rays = (aimed @ turns.as_matrix().transpose(0, 2, 1)).reshape(-1, 3)
        rings = np.tile(np.arange(lidar.beams), len(beams))
        hits, returned = lidar.measure(cast, origins, rays, self.range_bias_m[rings], self.rng)
        points = np.zeros(returned.sum(), VELODYNE_POINT)
        points["x"], points["y"], points["z"] = (beams.reshape(-1, 3) * hits.ranges_m[:, None])[returned].T
        points["intensity"] = np.round(100 * reflectance(hits.kinds[returned], self.rng))
        points["ring"], points["time"] = rings[returned], np.repeat(offsets_s, lidar.beams)[returned]
        return Echoes(points, hits, returned, origins + rays * hits.ranges_m[:, None])
