import numpy as np
import pyproj
import pytest

from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.core.geometry.poses import apply


def test_on_the_equator_at_greenwich_up_is_the_earths_x():
    expected = [[0, 0, 1, 6_378_137 + 10], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    np.testing.assert_allclose(TangentPlane(0, 0, 10).earth_from_plane(), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_a_point_of_the_plane_has_one_place_by_degrees_and_by_the_planes_pose(seed):
    rng = np.random.default_rng(seed)
    plane = TangentPlane(*rng.uniform([-89, -180, -100], [89, 180, 3000]).tolist())
    points = rng.uniform(-5000, 5000, (20, 3))
    places = plane.to_degrees(points)
    earth_centred = np.column_stack(pyproj.Transformer.from_crs(4979, 4978).transform(*places.T))
    np.testing.assert_allclose(apply(plane.earth_from_plane(), points), earth_centred, rtol=0, atol=1e-4)
    np.testing.assert_allclose(plane.to_metres(places), points, rtol=0, atol=1e-4)
