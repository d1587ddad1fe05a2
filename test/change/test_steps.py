import numpy as np
import pytest

from tree_perception.change.distance import deviations, search_tree
from tree_perception.change.regions import grow_regions, in_tree_regions
from tree_perception.change.stems import find_stems, stem_points
from tree_perception.settings.change import ChangeSettings


def test_distance_and_threshold_are_those_of_the_paper():
    rng = np.random.default_rng(0)
    earlier, later = rng.uniform(0, 8, (300, 3)), rng.uniform(0, 8, (400, 3)) ** 2 / 8
    between, within = (np.linalg.norm(points[:, None] - later, axis=2) for points in (earlier, later))
    distances = np.sort(between)[:, :10].mean(axis=1)
    local = np.sort(within)[:, 1:11].mean(axis=1)[np.argsort(between)[:, :10]].mean(axis=1)
    found = deviations(earlier, search_tree(later), 10, 0.2)
    assert found.distances_m == pytest.approx(distances)
    assert found.changed.tolist() == (distances > local + 0.2).tolist()
    assert 0 < found.changed.sum() < 300


def test_regions_grow_from_the_largest_distance_and_only_trees_are_kept():
    def column(x, count, top_m):
        return np.column_stack([np.full(count, x), np.zeros(count), np.linspace(1, top_m, count)])

    tree, small, bush, weak = column(0, 200, 20), column(5, 30, 12), column(10, 200, 3), column(15, 200, 20)
    points, sizes = np.vstack([tree, small, bush, weak]), [200, 30, 200, 200]
    regions = grow_regions(points, np.repeat([3.0, 4.0, 2.0, 1.0], sizes), 0.09, ChangeSettings())
    assert regions.tolist() == np.repeat([1, 0, 2, -1], sizes).tolist()
    kept = in_tree_regions(regions, points[:, 2], 0.09, ChangeSettings())
    assert np.flatnonzero(kept).tolist() == list(range(200))


def test_principal_components_tell_a_stem_from_a_crown_and_a_branch():
    rng = np.random.default_rng(0)
    line = np.outer(np.arange(0, 10, 0.3), (0, 0, 1)) + rng.normal(0, 0.04, (34, 3))
    on_stem = stem_points(np.vstack([line, line[:, ::-1] + 20, rng.normal(-20, 1, (300, 3))]))
    assert on_stem[:34].all() and not on_stem[34:68].any() and on_stem[68:].mean() < 0.1


def test_a_leaning_stem_is_found_inside_foliage_that_alone_gives_none():
    rng = np.random.default_rng(0)
    tufts = np.repeat(rng.uniform((-2, -2, 1), (2, 2, 15), (70, 3)), 20, axis=0) + rng.normal(0, 0.2, (1400, 3))
    stem = np.outer(rng.uniform(0.5, 15, 80), (0.08, 0, 1)) + rng.normal(0, 0.07, (80, 3)) * (1, 1, 0)
    assert find_stems(tufts.astype(np.float32)) == []
    (found,) = find_stems(np.vstack([tufts, stem]).astype(np.float32))
    assert found.foot == pytest.approx([0, 0], abs=0.1) and found.slope == pytest.approx([0.08, 0], abs=0.015)
