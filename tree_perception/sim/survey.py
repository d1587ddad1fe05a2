"""Terrestrial, mobile and airborne surveys of a simulated stand, in projected coordinates."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.records import Cloud
from tree_perception.sim.raycast import GROUND, NOTHING, Caster, reflectance
from tree_perception.sim.truth import EDGE_M, WANTED_DBH_M, Truth
from tree_perception.sim.world import STEM, Stand, grow

ORIGIN = np.array([504_000.0, 7_071_000.0, 120.0])  # UTM-sized: float32 is 0.5 m coarse here
MIXED = Stand(700, (0.25, 0.08), 0.3, 300, 200, slope_deg=8)
FULL_INTENSITY = 1600
TRIPOD_HEIGHT_M, VEHICLE_HEIGHT_M = 1.6, 2.4


@dataclass(frozen=True)
class _Returns:
    points: Floats
    kinds: Ints
    owners: Ints


class SimulatedSurvey:
    """A square plot about ORIGIN. Add to `world` or to `felled` between surveys as you like.

    Places are in the world's frame, which is that of a cloud's `points`; the truth has ORIGIN added.
    """

    def __init__(self, stand: Stand = MIXED, half_m: float = 15, seed: int = 1, margin_m: ArrayLike = 10) -> None:
        """The plot reaches `half_m` from its centre, and the stand `margin_m` further: one figure, or x and y."""
        self.half_m, self.rng = half_m, np.random.default_rng(seed)
        corner = np.full(2, half_m) + np.asarray(margin_m)
        self.world = grow(stand, -corner, corner, None, self.rng)
        self.felled: set[int] = set()
        self.stations: list[Floats] = []  # where each tripod of the latest survey stood
        self._stem_returns: Ints = np.zeros(0, int)

    def tripod(self, stations: ArrayLike = ((0, 0),), step_deg: float = 0.1, reach_m: float | None = None) -> Cloud:
        """Static scans, each from the most open spot within a metre of a station (n, 2)."""
        caster, sites = self._caster(0.0003), self.world.sites()
        up, around = np.radians(np.mgrid[-50:88:step_deg, 0:360:step_deg].reshape(2, -1))  # type: ignore[misc]
        rays = np.c_[np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]
        self.stations, scans = [], []
        for station in np.array(stations, float):
            nearby = station + self.rng.uniform(-1, 1, (30, 2))
            room_m = np.linalg.norm(nearby[:, None] - sites, axis=2).min(1, initial=np.inf)
            self.stations.append(self.world.foot(nearby[room_m.argmax()]) + np.array([0, 0, TRIPOD_HEIGHT_M]))
            origins = np.broadcast_to(self.stations[-1], rays.shape)
            scans.append(self._scan(caster, origins, rays, 50, 0.003, reach_m or self.half_m + EDGE_M))
        return self._cloud(scans)

    def flight(self, per_m2: float, classified: bool = False) -> Cloud:
        """Four crossing lines at 70 m, looking 15 degrees ahead."""
        return self._cloud(self._flight_lines(per_m2, self.half_m + EDGE_M), classified)

    def mobile(self, step_m: float = 0.04, step_deg: float = 0.25) -> Cloud:
        """A profile scanner, turned 45 degrees, on a vehicle that drives along the x axis over bare ground."""
        half_m = self.half_m
        x, turn = np.mgrid[-half_m:half_m:step_m, 0 : 2 * np.pi : np.radians(step_deg)].reshape(2, -1)  # type: ignore[misc]
        rays = np.c_[np.cos(turn) * np.sqrt(0.5), np.cos(turn) * np.sqrt(0.5), np.sin(turn)]
        origins = np.c_[x, 0 * x, self.world.ground(np.c_[x, 0 * x]) + VEHICLE_HEIGHT_M]
        return self._cloud([self._scan(self._caster(0.0003, ground_cover_m=0), origins, rays, 30, 0.005, half_m)])

    def truth(self, least_returns: int = 100, smallest_dbh_m: float = WANTED_DBH_M) -> Truth:
        """Wanted trees stand in the plot, and have so many returns on their stem in the latest survey."""
        trees, from_centre_m = self.world.trees, abs(self.world.sites()).max(1)
        returns = np.bincount(self._stem_returns, minlength=len(trees))
        large = np.array([tree.dbh_m for tree in trees]) >= smallest_dbh_m
        near = np.flatnonzero(from_centre_m <= self.half_m + EDGE_M).tolist()
        return Truth(
            [trees[i].record(i, i in self.felled, ORIGIN) for i in near],
            frozenset(np.flatnonzero((from_centre_m <= self.half_m) & (returns >= least_returns) & large).tolist()),
            area=np.array([ORIGIN[:2] - self.half_m, ORIGIN[:2] + self.half_m]),
        )

    def _caster(self, divergence: float, ground_cover_m: float = 0.25) -> Caster:
        caster = Caster(self.world, divergence, ground_cover_m)
        caster.standing[list(self.felled)] = False
        return caster

    def _flight_lines(self, per_m2: float, reach_m: float) -> Iterator[_Returns]:
        caster, rng, count = self._caster(0.0005), self.rng, int(per_m2 * (2 * reach_m + 20) ** 2 / 4)
        for heading in np.arange(4) * np.pi / 2 + rng.uniform(0, 1):
            ahead, side = np.array([[np.cos(heading), np.sin(heading), 0], [-np.sin(heading), np.cos(heading), 0]])
            xy = rng.uniform(-reach_m - 10, reach_m + 10, (count, 2))
            targets = np.c_[xy, self.world.ground(xy)]
            rays = 70 * (np.tan(np.radians(15)) * ahead - [0, 0, 1]) + (targets @ side - 15)[:, None] * side
            rays /= np.linalg.norm(rays, axis=1)[:, None]
            yield self._scan(caster, targets - 40 * rays + rng.normal(0, 0.015, 3), rays, 50, 0.02, reach_m)

    def _scan(
        self, caster: Caster, origins: Floats, rays: Floats, max_range_m: float, noise_m: float, reach_m: float
    ) -> _Returns:
        hits = caster.cast(origins, rays, max_range_m, int(self.rng.integers(2**30)))
        points = origins + rays * (hits.ranges_m + self.rng.normal(0, noise_m, len(rays)))[:, None]
        keep = (hits.kinds != NOTHING) & (abs(points[:, :2]) < reach_m).all(1)
        return _Returns(points[keep], hits.kinds[keep], hits.owners[keep])

    def _cloud(self, scans: Iterable[_Returns], classified: bool = False) -> Cloud:
        points, kinds, owners = map(np.concatenate, zip(*((s.points, s.kinds, s.owners) for s in scans), strict=True))
        self._stem_returns = owners[(kinds == STEM) & (owners >= 0)]
        return Cloud(
            points.round(3).astype(np.float32),  # whole millimetres, as in a LAS file
            ORIGIN.copy(),
            np.floor(FULL_INTENSITY * reflectance(kinds, self.rng)).astype(np.float32),
            np.where(kinds == GROUND, 2, 1).astype(np.uint8) if classified else None,
        )
