from dataclasses import replace

import numpy as np
import pytest

from tree_perception.mapping.prior import search
from tree_perception.mapping.prior.fitting import Stems
from tree_perception.mapping.prior.height_curve import fit_height_curve
from tree_perception.mapping.prior.owners import pair_up

PLACE, TURN = 31 - 17j, np.exp(2.2j)


def error_m(fit, stems, places):
    assert not isinstance(fit, str), fit
    return abs(fit.feet(stems)[0] - places).mean()


@pytest.mark.parametrize(("seed", "carry", "scatter_m"), [(1, 1.0, 0.2), (2, 0.0, 0.4), (3, 0.5, 0.6)])
def test_stems_are_found_however_far_their_tops_follow_their_lean(grown, seed, carry, scatter_m):
    forest = grown(seed)
    rows, marks = forest.seen_from(PLACE, TURN, 28)
    fit = search.find(forest.flight(carry, scatter_m), stems := Stems.of(marks))
    assert error_m(fit, stems, forest.places[rows]) < 0.25 and fit.carry[0] == pytest.approx(carry, abs=0.25)


def test_the_terrain_shows_the_tilt_of_a_map_that_a_leaning_stand_has_levelled(grown):
    forest = grown(4)
    rows, marks = forest.seen_from(PLACE, TURN)
    marks.centres[:, 2] -= 0.04 * marks.centres[:, 0]
    stems = Stems.of(replace(marks, leans=marks.leans + np.array([0.04, 0])))
    assert error_m(search.find(forest.flight(carry=0.3), stems), stems, forest.places[rows]) < 0.2


def test_a_flight_whose_ground_was_taken_out_serves_on_hills(grown):
    forest = grown(5, hills_m=3)
    rows, marks = forest.seen_from(PLACE, TURN)
    flight = forest.flight()
    fit = search.find(replace(flight, ground_m=0 * flight.ground_m), stems := Stems.of(marks))
    assert error_m(fit, stems, forest.places[rows]) < 0.2


@pytest.mark.parametrize("seed", range(10, 16))
def test_a_flight_of_another_stand_places_nothing(grown, seed):
    stems = Stems.of(grown(seed, hills_m=0).seen_from(PLACE, TURN)[1])
    assert search.find(grown(seed + 100, hills_m=0).flight(), stems) == search.NO_FIT


def test_rows_on_level_ground_are_ambiguous(grown):
    stems = Stems.of(grown(1, rows_m=4, hills_m=0, lean=0.002).seen_from(PLACE, TURN)[1])
    assert search.find(grown(2, rows_m=4, hills_m=0, lean=0.002).flight(), stems) == search.AMBIGUOUS


def test_a_zone_chooses_between_two_like_places_or_rules_the_flight_out(grown):
    forest = grown(6)
    rows, marks = forest.seen_from(PLACE, TURN)
    once, stems = forest.flight(), Stems.of(marks)
    twice = {name: np.tile(getattr(once, name), 2) for name in ("ground_m", "heights_m", "crown_areas_m2")}
    flight = replace(once, places=np.append(once.places, once.places + 150), **twice)
    assert search.find(flight, stems) == search.AMBIGUOUS
    assert error_m(search.find(flight, stems, search.Zone(PLACE + 10, 25)), stems, forest.places[rows]) < 0.2
    assert search.find(flight, stems, search.Zone(900j, 25)) == search.OUTSIDE


def test_a_suppressed_tree_does_not_get_the_top_of_a_neighbour_that_has_gone(grown):
    forest = grown(7)
    flight, (rows, marks) = forest.flight(), forest.seen_from(PLACE, TURN)
    under = np.flatnonzero(forest.dbh_m[rows] > 0.3)[:6]
    marks.radii_m[under] = 0.05  # a thin stem stands just where the thick one did
    stems = Stems.of(marks)
    pairs = pair_up(flight, stems, search.find(flight, stems))
    owners, tops = pairs.stems[pairs.sure], pairs.tops[pairs.sure]
    assert len(owners) > 0.5 * len(rows) and not np.isin(under, owners).any()
    assert np.mean(flight.heights_m[tops] == forest.heights_m[rows[owners]]) > 0.97


def test_a_tree_does_not_get_the_top_of_a_taller_neighbour_that_the_drive_has_missed(grown):
    forest = grown(8)
    flight, (rows, marks) = forest.flight(scatter_m=0.2), forest.seen_from(PLACE, TURN, 30)
    lower = np.flatnonzero(np.isin(forest.heights_m[rows], flight.heights_m) & (abs(forest.dbh_m[rows] - 0.25) < 0.02))[
        :6
    ]
    tops = np.array([np.flatnonzero(flight.heights_m == height_m)[0] for height_m in forest.heights_m[rows[lower]]])
    tips = (forest.places + 0.7 * forest.leans * forest.heights_m)[rows[lower]]
    flight.places[tops] = tips + 0.65 * np.exp(1j * np.arange(6))
    flight.heights_m[tops] = 1.12 * (1.3 + 45 * forest.dbh_m[rows[lower]] ** 0.6)
    stems = Stems.of(marks)
    pairs = pair_up(flight, stems, search.find(flight, stems))
    assert pairs.sure.sum() > 0.45 * len(rows) and not np.isin(lower, pairs.stems[pairs.sure]).any()


def test_the_height_curve_is_not_led_by_broken_trees_and_rises_where_all_are_of_one_size():
    dbh_m = np.linspace(0.1, 0.4, 60)
    true_m = 1.3 + (dbh_m / (0.015 + 0.17 * dbh_m)) ** 2
    curve = fit_height_curve(dbh_m, np.where(np.arange(60) % 10 == 9, 8, true_m))
    assert curve.height_m(dbh_m) == pytest.approx(true_m, abs=0.3)
    thin_m, own_m = fit_height_curve(np.full(20, 0.25), np.full(20, 20.0)).height_m(np.array([0.1, 0.25]))
    assert 8 < thin_m < 15 and own_m == pytest.approx(20) and fit_height_curve(dbh_m[:3], true_m[:3]) is None
