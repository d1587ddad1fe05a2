import pickle

import numpy as np
import pytest

from tree_perception.ground.tin import Tin


def plane(xy):
    return np.column_stack([xy, 2 + xy @ (0.3, -0.1)])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_planarizing_gives_heights_inside_and_nan_outside(dtype):
    rng = np.random.default_rng(0)
    tin = pickle.loads(pickle.dumps(Tin(plane(rng.uniform(-10, 10, (200, 2))))))
    points = (plane(np.vstack([rng.uniform(-7, 7, (500, 2)), [[30, 0], [np.nan, 0]]])) + np.array([0, 0, 1.5])).astype(
        dtype
    )
    flat = tin.planarize(points)
    assert flat.dtype == dtype
    assert flat[:-2] == pytest.approx(np.column_stack([points[:-2, :2], np.full(500, 1.5)]), abs=1e-3)
    assert np.isnan(flat[-2:, 2]).all()


def test_long_triangles_are_unknown_ground():
    square = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])
    tin = Tin(plane(np.vstack([square, square + np.array([30, 0])])), longest_side_m=5)
    assert np.isnan(tin.heights(np.array([[0.5, 0.4], [15, 0.5], [30.5, 0.4]]))).tolist() == [False, True, False]
    assert len(tin.mesh().triangles) == 4
