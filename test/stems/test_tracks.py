import numpy as np
import pytest

from tree_perception.core.motion import Motion
from tree_perception.sensors.lidar.sweep import Returns, place
from tree_perception.sensors.lidar.viewpoints import Viewpoints
from tree_perception.settings.drive import TrackingSettings
from tree_perception.stems import shape
from tree_perception.stems.sweeps import twins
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


def sweep_of(*columns, view_end_rad=0.1):
    """Of level ground and upright cylinders, each its x, y and radius. A ray that meets none gives no return."""
    azimuths, rises = np.meshgrid(np.arange(-0.1, view_end_rad, 0.002), np.linspace(-0.5, 0.28, 36))
    ways, (x, y, radius) = np.column_stack([np.cos(azimuths.ravel()), np.sin(azimuths.ravel())]), np.array(columns).T
    along = ways @ [x, y]
    inside = radius**2 - x * x - y * y + along**2
    ranges = np.where(inside > 0, along - np.sqrt(abs(inside)), np.inf).min(axis=1)
    ranges = np.minimum(ranges, np.where(rises.ravel() < -0.2, SENSOR_M / abs(rises.ravel()), np.inf))
    hit = np.isfinite(ranges)
    points = np.column_stack([ways, rises.ravel(), np.zeros(len(ways))])[hit] * ranges[hit, None]
    return place(Returns(points.astype(np.float32), 0.0), Motion(np.eye(3)))


def outlined_past(*others, radius_m=0.15, view_end_rad=0.1):
    """How surely both edges of a stem were in view, for each of its returns."""
    tracks, slots = tracks_of((10, 0, radius_m, 0))
    sweep = sweep_of((10, 0, radius_m), *others, view_end_rad=view_end_rad)
    tracks.learn(sweep, Viewpoints().add(sweep), slots, *tracks.tally(sweep, slots))
    return tracks.returns[0, : tracks.counts[0], shape.OUTLINED]


@pytest.mark.parametrize(
    ("other", "view_end_rad", "outlined"),
    [((20, 0.45, 0.25), 0.1, True), ((5, 0.14, 0.08), 0.1, False), ((20, -0.45, 0.25), 0.008, False)],
    ids=["a stem behind", "a stem in front", "the end of the view"],
)
def test_what_hides_an_edge(other, view_end_rad, outlined):
    kept = outlined_past(other, view_end_rad=view_end_rad)
    assert len(kept) > 100 and kept == pytest.approx(float(outlined), abs=0.1)


def test_a_gap_between_nearer_stems_hides_both_edges():
    for radius_m in np.linspace(0.1, 0.25, 16):
        assert outlined_past((5, 0.24, 0.2), (5, -0.24, 0.2), radius_m=radius_m).max() < 0.1


@pytest.mark.parametrize(
    ("columns", "radii_m"), [([(8, 0, 0.14)], [0.14]), ([(8, -0.09, 0.08), (8, 0.09, 0.08)], [0.08, 0.08])]
)
def test_two_shapes_that_touch_become_one_only_if_they_are_strips_of_one_stem(columns, radii_m):
    others = [(9, y, 0.1) for y in (-0.75, 0.75)]
    tracks, slots = tracks_of((7.96, -0.075, 0.07, 0), (7.96, 0.075, 0.07, 0), *[(*other, 0) for other in others])
    sweep = sweep_of(*columns, *others)
    for _ in range(3):
        tracks.learn(sweep, Viewpoints().add(sweep), slots, *tracks.tally(sweep, slots))
    twins.regroup(tracks)
    assert tracks.shapes[tracks.alive()[:-2], shape.RADIUS] == pytest.approx(radii_m, abs=0.02)


@pytest.mark.parametrize("columns", [[(8, -0.09, 0.08), (8, 0.08, 0.07)], [(8, 0, 0.15)]], ids=["twins", "one stem"])
def test_a_shape_around_two_stems_is_split(columns):
    points = sweep_of(*columns).points[:, :3]
    points = np.tile(points[points[:, 2] > 0.5 - SENSOR_M], (3, 1))
    returns = np.column_stack([points - (8, 0, -SENSOR_M), points, np.zeros((len(points), 2))]).astype(np.float32)
    whole = shape.with_priors(0, 0, np.zeros(2), np.array([0.16]))
    share = shape.refit(
        whole, returns[None], np.array([len(returns)]), np.full(1, 9.0), np.arange(1), np.full(3, 2.5), 0.01, 0.0
    )[1][0]
    found = twins.fit_two(whole[0], share, 0.95, returns, 0.01, 0.0)
    if len(columns) == 1:
        assert found is None
    else:
        stems = np.array(sorted(found[0][:, [shape.Y, shape.RADIUS]].tolist()))
        assert stems == pytest.approx(np.array(columns)[:, 1:], abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_thin_stem_with_twigs_and_coarse_ranges_does_not_slide_to_the_rim_of_a_wide_shape(seed):
    random = np.random.default_rng(seed)
    aside = np.append(random.uniform(-0.04, 0.04, 800), random.uniform(0.0, 0.25, 150))
    depth = np.append(random.normal(-0.03, 0.04, 800), random.uniform(-0.15, 0.15, 150))
    points = np.column_stack([depth, aside, random.uniform(0.5, 4.0, len(depth))])
    returns = np.column_stack([points, points + np.array([5, 0, -SENSOR_M]), np.zeros(950), np.ones(950)])
    shapes = shape.with_priors(0.0, 0.03, np.zeros(2), np.array([0.07]))
    kept = returns[None].astype(np.float32), np.array([len(returns)]), np.full(1, 9.0)
    shape.refit(shapes, *kept, np.arange(1), np.full(20, 2.5), 0.05, 0.0)
    assert abs(shapes[0, shape.Y]) < 0.03 and shapes[0, shape.RADIUS] < 0.09


@pytest.mark.parametrize(("unseen", "failed"), [(5, []), (200, [0])])
def test_a_stem_that_was_long_out_of_view_gives_way_to_a_new_one_beside_it(unseen, failed):
    tracks, slots = tracks_of((10, 0, 0.03, 0), (10, 0.18, 0.04, 0), (10, 3, 0.03, 0))
    tracks.state["share"][slots], tracks.state["views"][slots] = 0.9, (40, 6, 40)
    tracks.state["unseen"][slots] = unseen, 0, unseen
    assert tracks.failed().tolist() == failed
