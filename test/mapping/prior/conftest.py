from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.interpolate import griddata

from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.mapping.prior.flight import Flight, Terrain
from tree_perception.stems.records import Landmarks


@dataclass
class Forest:
    """Trees as arrays, with places as x + iy."""

    rng: np.random.Generator
    places: np.ndarray
    z: np.ndarray
    leans: np.ndarray
    dbh_m: np.ndarray
    heights_m: np.ndarray

    @classmethod
    def grown(cls, seed, size_m=(150, 150), rows_m=0, hills_m=0.7, lean=0.025):
        rng = np.random.default_rng(seed)
        spacing_m = rows_m or 3.8
        x, y = (np.arange(-side / 2, side / 2, spacing_m) for side in size_m)
        places = (x + 1j * y[:, None]).ravel()
        places = places + rng.uniform(-1, 1, (len(places), 2)) @ [1, 1j] * (0.1 if rows_m else 1.7)
        z = 100 + hills_m * (np.sin(places.real / 11 + seed) + np.sin(places.imag / 7) + places.real / 20)
        dbh_m = rng.uniform(0.1, 0.35, len(places))
        heights_m = (1.3 + 45 * dbh_m**0.6) * rng.normal(1, 0.04, len(places))
        return cls(rng, places, z, rng.normal(0, lean, (len(places), 2)) @ [1, 1j], dbh_m, heights_m)

    def flight(self, carry=0.7, scatter_m=0.3, among=True):
        """Only trees over 17 cm show, and not all of those."""
        seen = (self.dbh_m > 0.17) & (self.rng.random(len(self.z)) < 0.9) & among
        scatter = self.rng.normal(0, scatter_m, (len(self.z), 2)) @ [1, 1j]
        tops = self.places + carry * self.leans * self.heights_m + scatter
        return Flight(tops[seen], self.z[seen] - 1.3, self.heights_m[seen], 30 * self.dbh_m[seen], TangentPlane(62, 25))

    def with_terrain(self, flight):
        """The flight with a raster of 1 m, interpolated between the feet of all trees."""
        y, x = np.mgrid[-80:81, -80:81]
        z = griddata(np.c_[self.places.real, self.places.imag], self.z - 1.3, (x, y))
        return replace(flight, raster=Terrain(z, np.array([[0, 1, 80], [1, 0, 80.0]])))

    def seen_from(self, place, turn, radius_m=22):
        """The rows of the trees around a place, and their landmarks in a frame there whose x axis is `turn`."""
        rows = np.flatnonzero(abs(self.places - place) < radius_m)
        xy, leans = (self.places[rows] - place) / turn, self.leans[rows] / turn
        centres = np.c_[xy.real, xy.imag, self.z[rows] - 100]
        return rows, Landmarks(centres, np.c_[leans.real, leans.imag], self.dbh_m[rows] / 2, np.full(len(rows), 0.01))


@pytest.fixture(scope="session")
def grown():
    return Forest.grown
