import numpy as np
import pytest

from tree_perception.core.geometry.pattern import match_pattern
from tree_perception.core.geometry.pattern_index import Pattern


def stand(rng, count=300):
    return rng.uniform(0, np.sqrt(count / 0.07), (count, 2))


def rows(rng, scatter_m):
    sites = np.mgrid[0:60:3.5, 0:60:3.5].reshape(2, -1).T
    return (sites + rng.normal(0, scatter_m, sites.shape))[rng.random(len(sites)) < 0.9]


def sighting(rng, sites, count=18, false=8, noise_m=0.04):
    """The ids of some stems around the middle, their places with false ones added, and those in another frame."""
    middle = sites.mean(axis=0)
    ids = rng.permutation(np.argsort(np.hypot(*(sites - middle).T))[: count * 3 // 2])[:count]
    places = np.vstack([sites[ids] + rng.normal(0, noise_m, (count, 2)), middle + rng.uniform(-10, 10, (false, 2))])
    seen = ((places - middle) @ (1, 1j)) * np.exp(1j * rng.uniform(0, 2 * np.pi)) + 30
    return ids, places, np.column_stack([seen.real, seen.imag])


@pytest.mark.parametrize("seed", range(8))
def test_a_scan_with_missing_and_false_stems_is_found_in_a_map(seed):
    rng = np.random.default_rng(seed)
    sites = stand(rng) + np.array([500_000, 7_000_000])
    ids, places, seen = sighting(rng, sites)
    match = match_pattern(seen, sites)
    assert abs(match.apply(seen) - places).max() < 0.1
    assert set(enumerate(ids)) <= set(map(tuple, match.pairs))
    assert match.rms_m < 0.09 and match.margin > 0.5


def test_places_known_only_from_crowns_match_with_a_wider_tolerance():
    rng = np.random.default_rng(0)
    sites = stand(rng)
    _, places, seen = sighting(rng, sites, count=60, noise_m=0.35)
    assert abs(match_pattern(seen, sites, 1.0).apply(seen) - places).max() < 0.5


def test_patterns_that_overlap_only_in_part_match():
    sites = stand(np.random.default_rng(0), 600)
    west, east = sites[sites[:, 0] < 52], sites[sites[:, 0] > 40]
    match = match_pattern(west[:, ::-1] * (1, -1), east)
    assert match.turn_rad == pytest.approx(np.pi / 2, abs=1e-3)
    assert len(match.pairs) == len(west) + len(east) - len(sites)


@pytest.mark.parametrize("seed", range(10))
def test_another_stand_and_a_mirror_image_are_refused(seed):
    rng = np.random.default_rng(seed)
    sites = stand(rng)
    seen = sighting(rng, sites)[2]
    assert match_pattern(seen, stand(rng)) is None
    assert match_pattern(seen * (1, -1), sites) is None


@pytest.mark.parametrize("seed", range(5))
def test_exact_rows_are_refused_unless_a_guess_rules_out_the_next_row(seed):
    rng = np.random.default_rng(seed)
    sites = rows(rng, 0.01)
    _, places, seen = sighting(rng, sites)
    assert match_pattern(seen, sites) is None
    match = match_pattern(places + np.array([0.8, -0.5]), sites, max_shift_m=1.5, max_turn_rad=0.2)
    assert abs(match.apply(places + np.array([0.8, -0.5])) - places).max() < 0.1


def test_a_pose_beyond_the_limits_is_not_returned():
    rng = np.random.default_rng(0)
    sites = stand(rng)
    places = sighting(rng, sites)[1]
    assert match_pattern(places + np.array([4, 0]), sites, max_shift_m=2) is None
    assert match_pattern(2 * places.mean(axis=0) - places, sites, max_turn_rad=1) is None


def test_diameters_tell_two_alike_patterns_apart():
    rng = np.random.default_rng(0)
    patch, diameters = stand(rng, 30), rng.uniform(0.1, 0.7, 60)
    twice, seen = np.vstack([patch, patch + 100]), patch + rng.normal(0, 0.08, patch.shape)
    assert match_pattern(seen, twice) is None
    match = match_pattern(seen, twice, source_diameters_m=diameters[30:], target_diameters_m=diameters)
    assert match.shift_m == pytest.approx([100, 100], abs=0.2)


@pytest.mark.parametrize("xy", [np.zeros((0, 2)), np.eye(2), np.ones((9, 2)), np.full((9, 2), np.nan)])
def test_too_few_distinct_stems_give_no_match(xy):
    sites = stand(np.random.default_rng(0))
    assert match_pattern(xy, sites) is None
    assert match_pattern(sites[:20], xy) is None


@pytest.mark.parametrize("seed", range(4))
def test_rows_are_told_from_a_natural_stand(seed):
    rng = np.random.default_rng(seed)
    assert Pattern(rows(rng, 0.15)).in_rows and not Pattern(stand(rng)).in_rows


def test_a_few_stems_of_unevenly_planted_rows_match_no_other_few():
    rng = np.random.default_rng(0)
    sites = np.mgrid[0:12:2.0, 0:10:3.5].reshape(2, -1).T
    for _ in range(300):
        one, other = (sites + rng.uniform(-1, 1, sites.shape) * (0.7, 0.05) for _ in range(2))
        assert match_pattern(one, other) is None
