from dataclasses import replace

import numpy as np
import pytest

from tree_perception.core.dates import YEAR_S
from tree_perception.core.motion import Motion
from tree_perception.core.records import FREE, UNKNOWN, Grids, tree_values
from tree_perception.mapping.keyframe import Keyframe, ScanPose
from tree_perception.mapping.piece import Counters
from tree_perception.mapping.prior import search
from tree_perception.mapping.prior.heights import GROWTH
from tree_perception.mapping.prior.tie import Hint, Tie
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


PLACE, TURN, FLOWN_S = 5j, np.exp(2j), 1.6e9


def standing(forest, flight, date_s=None):
    """The tie of a machine at `PLACE` that has mapped the stems within 20 m, and their rows in the forest."""
    settings, (rows, marks) = Settings(), forest.seen_from(PLACE, TURN, 20)
    stand = StandMap(settings, Counters(), 1, np.zeros(3))
    seen = zip(marks.centres, marks.leans, marks.radii_m, strict=True)
    stand.trees.add([Sighting(key, *stem, 0.01, 0.01) for key, stem in enumerate(seen)], 1)
    return Tie(flight, stand, settings.map, date_s), rows


def test_the_trees_and_terrain_beyond_the_view_are_shown_and_stay_out_of_the_map(grown):
    forest = grown(4)
    tie, rows = standing(forest, forest.with_terrain(forest.flight(carry=0, scatter_m=0.1)))
    assert tie.overlay() is None
    tie.update()
    overlay, limits = tie.stand.flight_overlay(), np.array([[-45.0, -45], [45, 45]])
    seen = Grids((-20, -20), 1, np.full((40, 40), FREE), np.zeros((40, 40)), np.zeros((40, 40)))

    x, y, z = tree_values(overlay.trees(limits, seen), "x", "y", "z").T
    apart_m = abs((x + 1j * y)[:, None] * TURN + PLACE - forest.places)
    assert len(x) > 250 and apart_m.min(axis=1).max() < 0.7 and np.maximum(abs(x), abs(y)).min() > 20
    assert np.median(abs(z + 100 - forest.z[apart_m.argmin(axis=1)])) < 0.1
    assert len(tie.stand.trees.rows()) == len(rows)

    terrain, places = overlay.terrain(limits, seen), (forest.places - PLACE) / TURN
    out_m = np.maximum(abs(places.real), abs(places.imag))
    column, row = np.floor(np.c_[places.real, places.imag][out_m < 45] - terrain.origin).astype(int).T
    errors_m = terrain.elevation_m[row, column] + 101.3 - forest.z[out_m < 45]
    assert (np.isnan(errors_m) == (out_m[out_m < 45] < 20)).all() and np.nanmax(abs(errors_m)) < 0.25
    assert (terrain.occupancy == UNKNOWN).all()


@pytest.mark.parametrize(
    ("years", "measured", "growth_m", "source"),
    [(None, 0, 0, None), (4, 0, 1, "date"), (4, 2, 1, "date"), (None, 12, 2.5, "heights"), (4, 12, 2.5, "heights")],
)
def test_growth_is_that_of_measured_trees_or_else_of_the_years_since_the_flight(
    grown, years, measured, growth_m, source
):
    forest = grown(5)
    tie, rows = standing(forest, replace(forest.flight(), flown_s=years and FLOWN_S), FLOWN_S + (years or 9) * YEAR_S)
    trees = sorted(tie.stand.trees.by_id.values(), key=lambda tree: -tree.stem.radius_m)
    for k, tree in enumerate(trees[:measured]):
        snapped_m = 9 if k == 0 else 0
        tie.stand.trees.set_fate(tree, height_m=forest.heights_m[rows[tree.stem.key]] + 2.5 - snapped_m)
    tie.update()
    flown = [tree for tree in tie.stand.as_piece().rows if tree.height_source == "flight"]
    then_m = forest.heights_m[rows[[tie.stand.trees.by_id[tree.id].stem.key for tree in flown]]]
    assert len(flown) > 25 and np.median(tree_values(flown, "height_m")[:, 0] - then_m) == pytest.approx(
        growth_m, abs=0.2
    )
    assert tie.stand.properties[GROWTH]["source"] == source


def test_a_stand_is_found_and_gets_its_own_heights_after_half_of_its_trees_have_gone(grown):
    forest = grown(6)
    flight, left = forest.flight(), forest.rng.random(len(forest.z)) < 0.5
    columns = {name: getattr(forest, name)[left] for name in ("places", "z", "leans", "dbh_m", "heights_m")}
    tie, rows = standing(thinned := replace(forest, **columns), flight)
    tie.update()
    trees = tie.stand.as_piece().rows
    errors_m = tree_values(trees, "height_m")[:, 0] - thinned.heights_m[rows]
    assert np.isfinite(errors_m).mean() > 0.4 and np.nanmax(abs(errors_m)) < 0.01


def test_a_hint_tells_two_like_places_apart_and_a_wrong_one_does_no_harm(grown):
    forest = grown(6)
    once = forest.flight()
    twice = {name: np.tile(getattr(once, name), 2) for name in ("ground_m", "heights_m", "crown_areas_m2")}
    tie, _ = standing(forest, replace(once, places=np.append(once.places, once.places + 150), **twice))
    tie.update()
    assert tie.problem == search.AMBIGUOUS
    tie.suggest(Hint(1, np.zeros(3), PLACE + 158, 3.0))
    tie.update()
    assert tie.overlay().shift == pytest.approx(PLACE + 150, abs=0.3)

    tie, _ = standing(forest, once)
    tie.suggest(Hint(1, np.zeros(3), PLACE + 60, 0.5))
    tie.update()
    assert tie.overlay().shift == pytest.approx(PLACE, abs=0.3)
