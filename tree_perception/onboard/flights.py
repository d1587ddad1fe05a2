"""Lays what users give as a prior on the Earth."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.dates import midyear_s
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.io.crs import to_degrees
from tree_perception.io.paths import existing, named
from tree_perception.mapping.prior.flight import Flight, Terrain
from tree_perception.mapping.prior.search import LEAST_STEMS
from tree_perception.onboard.flight_sources import Progress, Source, read_source
from tree_perception.settings import Settings

_WIDEST_M = 100_000.0  # from the middle of a flight, within which a plane can stand for the Earth


def read_flight(source: str | Path, settings: Settings, progress: Progress | None = None) -> Flight:
    """The tops and the terrain in `source`. Raises InputError, which names it, if it cannot serve as a prior."""
    path = existing(source)
    read = read_source(path, settings, progress)
    year = settings.map.prior_year
    with named(path):
        return _on_the_earth(read, midyear_s(year) if year else read.flown_s)


def _on_the_earth(source: Source, flown_s: float | None) -> Flight:
    tops = source.tops[np.sort(np.unique(source.tops[:, :2], axis=0, return_index=True)[1])]
    if len(tops) < LEAST_STEMS:
        raise InputError(f"it has {len(tops)} trees, and a prior needs {LEAST_STEMS}")
    degrees = to_degrees(tops[:, :2], source.crs)
    if not (abs(degrees) <= (90, 360)).all():
        raise InputError("some of its trees have no place on the Earth: check its coordinate system")
    middle = np.argsort(degrees[:, 0])[len(tops) // 2]
    latitude, longitude = degrees[middle].tolist()
    plane = TangentPlane(latitude, longitude, float(np.nan_to_num(tops[middle, 2])))

    def in_plane(places: Floats) -> Floats:
        return plane.to_metres(np.column_stack([places, np.full(len(places), plane.altitude_m)]))

    metres = in_plane(degrees)
    if np.linalg.norm(metres, axis=1).max() > _WIDEST_M:
        raise InputError(f"its trees lie over {_WIDEST_M / 1000:.0f} km apart: cut it to the site")
    warnings = list(source.warnings)
    if np.isnan(tops[:, 3]).all():
        warnings.append("The prior gives no heights: in a list, head their column height_m.")
    return Flight(
        metres[:, 0] + 1j * metres[:, 1],
        ground_m=tops[:, 2],
        heights_m=tops[:, 3],
        crown_areas_m2=tops[:, 4],
        plane=plane,
        raster=_terrain(source, in_plane) if source.terrain_m.size else None,
        flown_s=flown_s,
        crs=source.crs,
        warnings=tuple(warnings),
    )


def _terrain(source: Source, in_plane: Callable[[Floats], Floats]) -> Terrain:
    """Its corners give the nearest affine map from the plane to its cells."""
    x, y, side = source.lattice
    corners = np.array([(0, 0), (1, 0), (0, 1), (1, 1)]) * source.terrain_m.shape
    east_north = in_plane(to_degrees(corners[:, ::-1] * side + (x, y), source.crs))[:, :2]
    cell_from_plane = np.linalg.lstsq(np.column_stack([east_north, np.ones(4)]), corners, rcond=None)[0].T
    return Terrain(source.terrain_m, cell_from_plane)
