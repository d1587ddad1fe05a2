"""A few made-up scans that take the pipeline down each of its paths, so that all is compiled before real ones come."""

from collections.abc import Iterator
from importlib import import_module

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import UP
from tree_perception.core.readings import GRAVITY_M_S2, ImuSample, Mount, Reading
from tree_perception.core.records import Scan, StemSection
from tree_perception.harvest import felling
from tree_perception.harvest.moving import free_space
from tree_perception.mapping import tops
from tree_perception.mapping.prior import search
from tree_perception.sensors.gnss.anchoring import fit_anchor
from tree_perception.sensors.lidar import origins
from tree_perception.sensors.lidar.scans import scan_from_columns
from tree_perception.stems.taper import fit_taper

UNAIDED_SCANS = 3  # before the IMU comes
_HEIGHT_M, _RADIUS_M = 2.5, 0.15


def warm_up_scans() -> Iterator[Scan]:
    """A drive through a small stand, with a gap."""
    stems = np.random.default_rng(0).uniform(-14, 14, (40, 2))
    stems = stems[np.abs(stems[:, 1]) > 1.5]
    for stamp_s in [*np.arange(10) * 0.1, 3.0]:
        columns = dict(zip("xyz", _scan(stems - [1.5 * stamp_s, 0]).T, strict=True))
        yield Scan(round(stamp_s * 1e9), scan_from_columns(columns, 0).points)


def warm_up_readings() -> Iterator[Reading]:
    """An IMU on that drive."""
    yield Mount("", "imu", np.eye(4))
    for stamp_s in np.arange(-5, 60) * 0.02:
        yield ImuSample(round(stamp_s * 1e9), np.zeros(3), GRAVITY_M_S2 * UP)


def load_libraries() -> None:
    """Import and compile what would otherwise wait for the first clearing, loop, fixes, tree or walker."""
    for name in ("small_gicp", "gtsam", "tree_perception.core.geometry.pattern"):
        import_module(name)
    felling.warm_up()
    fit_taper([StemSection(1.0, 0.2)])
    tops.warm_up()
    search.warm_up()
    origins.warm_up()
    free_space.warm_up()
    along = np.arange(20.0)
    fit_anchor(along, np.outer(along, [1e-5, 0, 0]), np.ones(20), np.outer(along, [1, 0, 0]))


def _scan(stems: Floats) -> Floats:
    """Level ground and upright cylinders at `stems` (n, 2)."""
    azimuths, rises = np.linspace(0, 2 * np.pi, 900, endpoint=False), np.tan(np.radians(np.linspace(-25, 15, 24)))
    ways = np.column_stack([np.cos(azimuths), np.sin(azimuths)])
    along = ways @ stems.T
    inside = _RADIUS_M**2 - (stems**2).sum(axis=1) + along**2
    to_stem = np.where((inside > 0) & (along > 0), along - np.sqrt(np.abs(inside)), np.inf).min(axis=1)
    ranges = np.minimum(to_stem[:, None], np.where(rises < 0, _HEIGHT_M / np.abs(rises), np.inf))
    firing, ring = np.nonzero(ranges < 40)
    return (np.column_stack([ways[firing], rises[ring]]) * ranges[firing, ring, None]).astype(np.float32)
