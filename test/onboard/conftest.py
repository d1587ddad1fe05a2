"""Short simulated drives with a coarse lidar, and a pipeline whose poses can be held against their truth."""

from dataclasses import replace

import numpy as np
import pytest

from tree_perception.core.geometry.poses import apply, inverse
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.settings.loading import load_settings
from tree_perception.sim.drive import Drive, SimulatedDrive
from tree_perception.sim.lidar import Lidar
from tree_perception.sim.motion import Gait
from tree_perception.sim.world import Stand


class Trial:
    """A pipeline that is fed scans with their true poses. The first pose ties its map to the world."""

    def __init__(self, *overrides, preset=None):
        self.pipeline = DrivePipeline(load_settings(preset, overrides=overrides))
        self.updates, self._truths, self._first = [], [], None

    def feed(self, scans):
        """Returns the updates of these scans alone."""
        before = len(self.updates)
        for scan, world_from_sensor in scans:
            self.updates.append(update := self.pipeline.process(scan))
            self._truths.append(world_from_sensor)
            if self._first is None and update.odom_from_sensor is not None and len(self.updates) > 2:
                self._first = world_from_sensor @ inverse(update.odom_from_sensor)
        return self.updates[before:]

    @property
    def world_from_map(self):
        return self._first @ inverse(self.updates[2].map_from_odom)

    def errors_m(self, last=None, world_from_map=None):
        """Of each published pose among the `last` scans."""
        frame = self.world_from_map if world_from_map is None else world_from_map
        pairs = list(zip(self.updates, self._truths, strict=True))[-(last or len(self.updates) - 2) :]
        posed = [(update, truth) for update, truth in pairs if update.odom_from_sensor is not None and update.in_map]
        return np.array([np.linalg.norm((frame @ u.map_from_odom @ u.odom_from_sensor - t)[:3, 3]) for u, t in posed])

    def cells(self, world_points):
        """The occupancy at places of the world."""
        grids = self.pipeline.grids()
        xy = apply(inverse(self.world_from_map), np.atleast_2d(world_points))[:, :2]
        column, row = ((xy - grids.origin) // grids.cell_m).astype(int).T
        return grids.occupancy[row, column]


@pytest.fixture(scope="session")
def trial():
    return Trial


@pytest.fixture(scope="session")
def simulate():
    def make(stand=None, length_m=6, gait=None, seed=1, lidar=(), **drive):
        coarse = replace(Lidar(firings=900, fov_deg=180, max_range_m=30), **dict(lidar))
        return SimulatedDrive(Drive(stand or Stand(), length_m, gait or Gait(1.5), coarse, margin_m=22, **drive), seed)

    return make


@pytest.fixture(scope="session")
def pine(simulate):
    """Twelve metres of pine, seen all round: the simulation, its scans and its truth."""
    drive = simulate(length_m=12, lidar={"fov_deg": 360})
    scans = list(drive.scans())
    return drive, scans, drive.truth()


@pytest.fixture(scope="session")
def bare():
    return Stand(0, saplings_per_ha=0, bushes_per_ha=0, rocks_per_ha=0, slope_deg=0, relief_m=0)
