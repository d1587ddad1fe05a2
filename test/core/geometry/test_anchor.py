import numpy as np
import pytest

from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.core.geometry.poses import UP, apply, rotation_from_vector, transform


@pytest.mark.parametrize("seed", range(5))
def test_a_map_that_is_moved_stays_where_it_is_on_the_earth_and_as_certain(seed):
    random = np.random.default_rng(seed)
    anchor = Anchor(TangentPlane(62, 25, 100), random.normal(0, 50, 3), random.uniform(-3, 3), np.diag([1, 2, 1e-4]))
    change = transform(rotation_from_vector(random.uniform(-3, 3) * UP), random.normal(0, 80, 3))
    points, moved = random.normal(0, 100, (4, 3)), anchor.moved(change)
    assert moved.to_degrees(apply(change, points)) == pytest.approx(anchor.to_degrees(points), abs=1e-7)
    assert moved.sigma_m(apply(change, points[0])) == pytest.approx(anchor.sigma_m(points[0]))
    assert moved.map_from(anchor) == pytest.approx(change, abs=1e-5)
