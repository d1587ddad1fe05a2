import math
from dataclasses import replace

import numpy as np
import pytest

from tree_perception.core.records import StemSection, Tree
from tree_perception.harvest.stand_figures import headline, path_length_m, stand_figures


def test_the_stand_before_and_after_cutting(drive):
    stand = stand_figures(drive.trees, 500.0)
    assert [tally.stems_per_ha for tally in (stand.before, stand.after, stand.felled)] == [60, 40, 20]
    assert (stand.before.mean_dbh_m, stand.after.mean_dbh_m) == pytest.approx((0.25, 0.3))
    assert (stand.felled.stems, stand.felled.volume_m3, stand.before.mean_height_m) == (1, 0.3, None)
    assert stand.felled.basal_area_m2_per_ha == pytest.approx(20 * math.pi * 0.1**2)


def test_a_stem_without_a_dbh_counts_as_the_mean_of_the_others(drive):
    after = stand_figures(drive.trees, 500.0).after
    assert (after.stems_with_dbh, after.basal_area_m2_per_ha) == (1, pytest.approx(40 * math.pi * 0.15**2))


def test_trees_outside_the_area_are_tallied_if_felled_but_never_taken_per_hectare(drive):
    stand = stand_figures(drive.trees, 500.0, in_area={7})
    assert (stand.before.stems_per_ha, stand.felled.stems, stand.felled.stems_per_ha) == (20, 1, 0)


def test_what_is_not_known_stays_empty(drive):
    assert stand_figures(drive.trees, None).after.stems_per_ha is None
    assert stand_figures(drive.trees[2:], 500.0).after.basal_area_m2_per_ha is None
    assert stand_figures([], 500.0).after.basal_area_m2_per_ha == 0


def test_sway_at_a_standstill_is_not_distance_driven(drive):
    swaying = np.random.default_rng(0).normal(0, 0.02, (1000, 8))
    assert path_length_m(replace(drive, trajectory=swaying)) < 0.1
    assert path_length_m(drive) == pytest.approx(10)


def test_stems_per_ha_is_as_uncertain_as_its_count_and_what_was_missed(drive):
    trees = [replace(drive.trees[0], id=k, state="standing", confidence=1.0) for k in range(100)]
    assert stand_figures(trees, 1000.0).after.stems_per_ha_sigma == pytest.approx(100)
    assert stand_figures(trees, 1000.0, missed_share=0.24).after.stems_per_ha_sigma == pytest.approx(260)


def test_headlines(drive, change):
    assert headline(drive).startswith(
        "3 trees, 1 of them felled, 40 ± 28 stems/ha, basal area 2.8 m²/ha, mean DBH 30.0 cm"
    )
    assert headline(change) == "2 trees removed, 1 of them fallen, 0.05 ha compared"


def stand_of(seed, thinnest_measured_m):
    """The true diameters of a layered stand, and its trees, of which only the thicker have theirs."""
    rng = np.random.default_rng(seed)
    dbhs_m = np.append(rng.uniform(0.3, 0.55, 30), rng.uniform(0.06, 0.2, 70))
    heights_m = 45 * dbhs_m**0.62 * rng.normal(1, 0.08, 100)
    return dbhs_m, [
        Tree(k, 0, 0, 0, dbh_m if dbh_m >= thinnest_measured_m else None, height_m=height_m)
        for k, (dbh_m, height_m) in enumerate(zip(dbhs_m, heights_m, strict=True))
    ]


@pytest.mark.parametrize("seed", range(3))
def test_the_stand_allows_for_thin_stems_that_got_no_dbh(seed):
    dbhs_m, trees = stand_of(seed, 0.25)
    stand = stand_figures(trees, 10_000).after
    assert stand.stems_with_dbh == 30 and stand.mean_dbh_m == pytest.approx(dbhs_m.mean(), abs=0.015)
    assert stand.basal_area_m2_per_ha == pytest.approx(np.sum(np.pi / 4 * dbhs_m**2), rel=0.06)


def test_a_stem_that_was_given_a_neighbours_top_counts_by_its_unsure_sections():
    dbhs_m, trees = stand_of(1, 0.25)
    trees[30:] = [replace(tree, height_m=25, curve=(StemSection(2.3, dbhs_m[tree.id]),)) for tree in trees[30:]]
    assert stand_figures(trees, 10_000).after.mean_dbh_m == pytest.approx(dbhs_m.mean())


def test_a_few_thick_stems_give_no_mean_and_no_basal_area():
    stand = stand_figures(stand_of(1, 0.53)[1], 10_000).after
    assert stand.stems_with_dbh and (stand.mean_dbh_m, stand.basal_area_m2_per_ha) == (None, None)


@pytest.mark.parametrize(("with_height", "mean_m"), [(3, None), (12, 6.0)])
def test_no_mean_height_rests_on_a_few_trees(drive, with_height, mean_m):
    trees = [replace(drive.trees[0], id=k, height_m=6.0 if k < with_height else None) for k in range(20)]
    assert stand_figures(trees, 500.0).after.mean_height_m == mean_m
