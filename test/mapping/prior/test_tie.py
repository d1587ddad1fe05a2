import numpy as np
import pytest

from tree_perception.core.motion import Motion
from tree_perception.core.records import tree_values
from tree_perception.mapping.keyframe import Keyframe, ScanPose
from tree_perception.mapping.piece import Counters
from tree_perception.mapping.prior.tie import Tie
from tree_perception.mapping.prior.unseen import unseen_trees
from tree_perception.mapping.stand_map import StandMap
from tree_perception.settings import Settings
from tree_perception.stems.records import Sighting

LENGTH_M = 500


def errors_of_a_curving_drive(forest, flight, ready_at_m=0):
    """Each tree's x, error on the Earth, sigma, and error of height. Odometry curves by 0.01 degrees a metre."""
    settings, here, turn = Settings(), 0j, np.exp(1j)
    stand = StandMap(settings, Counters(), 1, np.zeros(3))
    tie, stand.earth.expects_flight = Tie(flight, stand, settings.map), True
    for driven_m in range(0, LENGTH_M, 5):
        here, turn = here + 5.01 / turn, turn * np.exp(1j * np.radians(0.05))
        rows, marks = forest.seen_from(1.002 * driven_m - LENGTH_M / 2, turn, 16)
        marks.centres[:] += (position := np.array([here.real, here.imag, 0]))
        pose = ScanPose(1, driven_m, 0, Motion(np.eye(3), position), None)
        stand.place(Keyframe(1, (pose,), pose, driven_m, False, marks))
        seen = zip(rows.tolist(), marks.centres, marks.leans, marks.radii_m, strict=True)
        stand.add_sightings([Sighting(*stem, 0.01, 0.01) for stem in seen])
        if driven_m >= ready_at_m:
            tie.update()
    tie.update(final=True)
    stand.settle()
    trees = stand.as_piece().rows
    assert trees == stand.earth.located(stand.trees.rows())
    rows = [stand.trees.by_id[tree.id].stem.key for tree in trees]
    latitude, longitude, sigma_m, height_m = tree_values(trees, "latitude", "longitude", "earth_sigma_m", "height_m").T
    east, north, _ = flight.plane.to_metres(np.c_[latitude, longitude, 0 * latitude]).T
    places = forest.places[rows]
    return places.real, abs(east + 1j * north - places), sigma_m, height_m - forest.heights_m[rows]


@pytest.mark.slow
@pytest.mark.parametrize("ready_at_m", [0, 400])
def test_the_flight_straightens_a_drive_even_if_it_comes_late(grown, ready_at_m):
    forest = grown(1, (LENGTH_M + 60, 70))
    _, off_m, sigma_m, height_m = errors_of_a_curving_drive(forest, forest.flight(), ready_at_m)
    assert off_m.max() < 0.5 and sigma_m.max() < 0.5
    assert np.isfinite(height_m).mean() > 0.5 and np.nanmean(abs(height_m)) < 0.1


@pytest.mark.slow
def test_sigma_grows_with_the_drift_beyond_the_flight(grown):
    forest = grown(2, (LENGTH_M + 60, 70))
    x, off_m, sigma_m, _ = errors_of_a_curving_drive(forest, forest.flight(among=forest.places.real < -100))
    assert off_m.max() > 3 and (off_m < 2 * sigma_m).all() and off_m[x < -110].max() < 0.5


@pytest.mark.slow
def test_the_drive_is_found_again_after_a_gap_in_the_flight(grown):
    forest = grown(3, (LENGTH_M + 60, 70))
    x, off_m, _, height_m = errors_of_a_curving_drive(forest, forest.flight(among=abs(forest.places.real) > 80))
    assert off_m[abs(x) > 90].max() < 0.6 and np.isfinite(height_m[x > 90]).mean() > 0.5


def test_the_trees_beyond_the_view_are_shown_on_the_flights_terrain_and_stay_out_of_the_map(grown):
    forest, settings, turn = grown(4), Settings(), np.exp(2j)
    flight, (_, marks) = forest.flight(carry=0, scatter_m=0.1), forest.seen_from(5j, turn, 20)
    stand = StandMap(settings, Counters(), 1, np.zeros(3))
    seen = zip(marks.centres, marks.leans, marks.radii_m, strict=True)
    stand.trees.add([Sighting(key, *stem, 0.01, 0.01) for key, stem in enumerate(seen)], 1)
    tie = Tie(flight, stand, settings.map)
    assert unseen_trees(tie, None, settings.map) == []
    tie.update()
    x, y, z = tree_values(unseen_trees(tie, None, settings.map), "x", "y", "z").T
    apart_m = abs((x + 1j * y)[:, None] * turn + 5j - forest.places)
    assert len(x) > 500 and apart_m.min(axis=1).max() < 0.7 and np.mean(np.hypot(x, y) < 20) < 0.01
    assert np.median(abs(z + 100 - forest.z[apart_m.argmin(axis=1)])) < 0.1
    assert len(stand.trees.rows()) == len(marks.centres)
