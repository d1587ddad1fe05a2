import numpy as np
import pytest
from scipy.spatial import ConvexHull, Delaunay

from tree_perception.core.geometry.delaunay import Triangulation


def areas(xy, triangles):
    a, b, c = (xy @ (1, 1j))[triangles.T]
    return ((b - a).conj() * (c - a)).imag / 2


@pytest.mark.parametrize("seed", range(5))
def test_triangles_are_those_of_qhull_even_at_a_large_offset(seed):
    xy = np.random.default_rng(seed).uniform(0, 40, (300, 2))
    ours = {tuple(sorted(corners)) for corners in Triangulation(xy + np.array([500_000, 7_000_000])).triangles}
    theirs = {tuple(sorted(corners)) for corners in Delaunay(xy).simplices}
    assert ours <= theirs
    assert abs(areas(xy, np.array(list(ours)))).sum() > 0.99 * ConvexHull(xy).volume


@pytest.mark.parametrize("seed", range(5))
def test_a_lattice_with_repeated_points_is_covered_exactly_once(seed):
    lattice = np.mgrid[:9, :9].reshape(2, -1).T.astype(float)
    xy = np.random.default_rng(seed).permutation(np.vstack([lattice, lattice[::3]]))
    assert areas(xy, Triangulation(xy).triangles) == pytest.approx(np.full(128, 0.5))


@pytest.mark.parametrize(
    "xy", [np.zeros((0, 2)), np.ones((1, 2)), np.ones((5, 2)), np.arange(20.0).reshape(-1, 2)[:, [0, 0]]]
)
def test_points_that_span_no_area_give_no_surface(xy):
    plan = Triangulation(xy)
    assert len(plan.triangles) == 0
    assert np.isnan(plan.interpolate(np.zeros(len(xy)), np.ones((2, 2)), np.zeros(0, bool))).all()
