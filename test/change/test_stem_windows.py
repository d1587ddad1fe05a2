import numpy as np
import pytest
from scipy import ndimage

from tree_perception.change.stems import _Windows


@pytest.mark.parametrize("width", [3, 9, 15])
def test_the_means_of_a_nearly_empty_raster_are_those_of_a_filter(width):
    counts = np.random.default_rng(width).poisson(0.05, (23, 41))
    windows, cells = _Windows(counts.shape), np.flatnonzero(counts)
    near = windows.around(windows.numbered(cells), width)
    means = np.zeros(counts.shape)
    for _ in range(2):  # the first leaves nothing behind
        means[windows.rows_and_columns(near)] = windows.means(windows.numbered(cells), counts.flat[cells], near, width)
    np.testing.assert_allclose(means, ndimage.uniform_filter(counts * 1.0, width, mode="constant"), atol=1e-12)
