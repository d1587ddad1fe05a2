import numpy as np
import pytest

from tree_perception.core.motion import Motion
from tree_perception.sensors.lidar.sweep import Returns, place
from tree_perception.settings.drive import TrackingSettings
from tree_perception.stems import shape
from tree_perception.stems.sweeps.tracks import StemTracks

SENSOR_M = 2.0


def tracks_of(*stems):
    """Each stem is its x, y, radius and lean along y."""
    tracks, (x, y, radius, lean) = StemTracks(TrackingSettings()), np.array(stems, float).T
    slots = np.arange(len(stems))
    tracks.state["key"][slots], tracks.spans[slots] = slots + 1, (0.5, 5.0)
    tracks.feet[slots] = np.column_stack([x, y, np.full(len(x), -SENSOR_M)])
    tracks.shapes[slots] = shape.with_priors(0, 0, np.outer(lean, [0, 1]), radius)
    return tracks, slots


def sweep_of(*columns):
    """Of upright cylinders, each its x, y and radius. A ray that meets none gives no return."""
    azimuths, rises = np.meshgrid(np.arange(-0.1, 0.1, 0.002), np.linspace(-0.14, 0.28, 20))
    ways, (x, y, radius) = np.column_stack([np.cos(azimuths.ravel()), np.sin(azimuths.ravel())]), np.array(columns).T
    along = ways @ [x, y]
    inside = radius**2 - x * x - y * y + along**2
    ranges = np.where(inside > 0, along - np.sqrt(abs(inside)), np.inf).min(axis=1)
    hit = np.isfinite(ranges)
    points = np.column_stack([ways, rises.ravel(), np.zeros(len(ways))])[hit] * ranges[hit, None]
    return place(Returns(points.astype(np.float32), 0.0), Motion(np.eye(3)))


@pytest.mark.parametrize(
    ("other", "outlined"), [((20, 0.45, 0.25), True), ((5, 0.14, 0.08), False)], ids=["behind", "in front"]
)
def test_an_edge_is_hidden_by_what_stands_before_it_and_not_by_the_open_air_behind_it(other, outlined):
    (tracks, slots), sweep = tracks_of((10, 0, 0.15, 0)), sweep_of((10, 0, 0.15), other)
    tracks.learn(sweep, slots, *tracks.tally(sweep, slots))
    kept = tracks.returns[0, : tracks.counts[0], shape.OUTLINED]
    assert len(kept) > 100 and kept == pytest.approx(float(outlined), abs=0.1)


@pytest.mark.parametrize(
    ("second", "sliver"),
    [
        ((10, 0.21, 0.08, 0), True),
        ((10, 0.21, 0.08, 0.05), False),
        ((10, 0.17, 0.04, 0.05), True),
        ((10, 0.3, 0.08, 0), False),
    ],
    ids=["touching all along", "parting", "far thinner", "apart"],
)
def test_a_strip_beside_a_stem_is_told_from_a_twin(second, sliver):
    tracks, slots = tracks_of((10, 0, 0.11, 0), second, (4, 3, 0.05, 0))
    assert tracks.slivers(slots, np.ones(3, bool)).tolist() == [False, sliver, False]
