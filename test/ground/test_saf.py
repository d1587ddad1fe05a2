import numpy as np
import pytest

from tree_perception.core.geometry.delaunay import Triangulation
from tree_perception.ground.saf import filter_solid_angles, solid_angle_tin, solid_angles
from tree_perception.settings.ground import GroundSettings
from tree_perception.sim.raycast import GROUND, NOTHING, Caster
from tree_perception.sim.world import Stand, grow


@pytest.mark.parametrize("slope_deg", [-60, -20, 0, 20, 60])
def test_the_solid_angle_under_a_cone_is_that_of_the_formula(slope_deg):
    rim = np.exp(2j * np.pi * np.arange(90) / 90)
    cone = np.vstack([[0, 0, np.tan(np.radians(slope_deg))], np.column_stack([rim.real, rim.imag, np.zeros(90)])])
    angle = solid_angles(cone, Triangulation(cone[:, :2]).triangles)[0]
    assert angle == pytest.approx(2 * np.pi * (1 - np.sin(np.radians(slope_deg))), abs=0.01)


def test_pikes_and_pits_go_and_their_neighbours_and_the_hull_stay():
    vertices = np.column_stack([np.mgrid[:12, :12].reshape(2, -1).T, np.zeros(144)])
    vertices[[5, 30, 100], 2] = 0.8, 0.6, -2  # the first is on the hull
    assert set(range(144)) - set(filter_solid_angles(vertices, GroundSettings(), 3)) == {5, 30, 100}


@pytest.mark.parametrize(("slope_deg", "most_error_m"), [(3, 0.15), (28, 0.2)])
def test_the_ground_of_a_scan_is_found_under_spruce(slope_deg, most_error_m):
    road = np.column_stack([np.linspace(-8, 8, 30), np.zeros(30)])
    world = grow(Stand(spruce_share=0.5, slope_deg=slope_deg), (-24, -24), (24, 24), road, np.random.default_rng(1))
    up, around = np.radians(np.mgrid[-30.67:10.7:1.333, 0:360:0.4].reshape(2, -1))
    rays = np.column_stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    sensor = world.foot((0, 0)) + np.array([0, 0, 3])
    hits = Caster(world).cast(np.broadcast_to(sensor, rays.shape), rays, 22, 0)
    points = (rays * hits.ranges_m[:, None]).astype(np.float32)[hits.kinds != NOTHING]
    on_ground = hits.kinds[hits.kinds != NOTHING] == GROUND
    errors = solid_angle_tin(points, GroundSettings()).heights(points) + sensor[2] - world.ground(points[:, :2])
    assert np.isfinite(errors[on_ground]).mean() > 0.95
    assert np.nanpercentile(abs(errors[on_ground]), 95) < most_error_m
    assert np.nanmedian(abs(errors[~on_ground])) < most_error_m


@pytest.mark.parametrize("count", range(4))
def test_too_few_points_give_unknown_ground(count):
    points = np.vstack([np.eye(3)[:count], [np.nan, 0, 0], [0, np.inf, 0]]).astype(np.float32)
    assert np.isnan(solid_angle_tin(points, GroundSettings()).heights(np.array([[5.0, 5.0]]))).all()


@pytest.mark.parametrize(("half_cells", "height_m"), [(0.5, 0.4), (4, 3.0)], ids=["stump", "crown"])
def test_what_hides_the_ground_of_a_scan_is_not_taken_for_it(half_cells, height_m):
    """A stump is too low for the slope limit, and the middle of a flat crown has the solid angle of a plane."""
    cell_m = GroundSettings().cell_m
    xy = (np.mgrid[-40:40, -40:40].reshape(2, -1).T + 0.5) * cell_m / 2
    raised = (abs(xy - cell_m / 2) < half_cells * cell_m).all(axis=1)
    points = np.column_stack([xy, height_m * raised]).astype(np.float32)
    assert raised.any() and abs(solid_angle_tin(points, GroundSettings()).heights(points[raised])).max() < 0.01
