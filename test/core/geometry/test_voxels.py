import numpy as np
import pytest
from scipy.cluster.hierarchy import fclusterdata

from tree_perception.core.geometry.voxels import Voxels, clusters, groups, key_order, spans, thinned, voxel_keys


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("scale", [1, 1 / 16])
def test_thinning_keeps_the_first_point_of_each_voxel(seed, scale):
    points = np.random.default_rng(seed).normal(0, 1, (5000, 3)).astype(np.float32)
    size = (0.25 * scale, 0.25 * scale, 0.5 * scale)
    firsts = np.unique(np.floor(points / size), axis=0, return_index=True)[1]
    assert np.array_equal(np.flatnonzero(thinned(points, size)), np.sort(firsts))


@pytest.mark.parametrize("seed", range(3))
def test_clusters_are_the_points_whose_voxels_touch(seed):
    points = np.random.default_rng(seed).uniform(-5, 5, (120, 3))
    labels = fclusterdata(np.floor(points), 1.01, "distance", "chebyshev")
    assert {tuple(cluster) for cluster in clusters(points, 1.0)} == {tuple(group) for group in groups(labels)}


@pytest.mark.parametrize("reach_m", [0.1, 3, 1e6])
def test_keys_are_put_in_their_stable_order_however_far_apart(reach_m):
    points = np.random.default_rng(0).uniform(-reach_m, reach_m, (3000, 3))
    keys = voxel_keys(np.vstack([points, points[::3]]), 1.0)
    assert np.array_equal(key_order(keys), np.argsort(keys, kind="stable"))


def test_voxels_know_their_means_and_nothing_is_no_error():
    voxels = Voxels(points := np.array([[-0.9, 0.1, 5.0], [-0.1, 0.3, 5.5], [3.0, 3.0, 3.0]]), 1.0)
    assert voxels.means(points) == pytest.approx(np.array([[-0.5, 0.2, 5.25], [3, 3, 3]]))
    assert not list(clusters(np.zeros((0, 3)), 1.0))
    assert spans(np.array([5, 2, 9]), np.array([7, 2, 10])).tolist() == [5, 6, 9]
