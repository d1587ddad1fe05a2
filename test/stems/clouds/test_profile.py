import numpy as np
import pytest

from tree_perception.stems.clouds.profile import profile_scan


@pytest.mark.parametrize(("density_per_m2", "kind"), [(6, "ground-based"), (400, "airborne"), (0, "airborne")])
def test_stem_returns_closer_than_the_density_allows_from_above_were_taken_from_the_ground(density_per_m2, kind):
    along, up = np.meshgrid(np.arange(0, 20, 0.22), np.arange(0.2, 4, 0.22))
    points = np.column_stack([along.ravel(), np.zeros(along.size), up.ravel()])
    assert profile_scan(points, points[:, 2], None, density_per_m2).kind == kind
