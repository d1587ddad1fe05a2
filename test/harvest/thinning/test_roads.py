import numpy as np
import pytest

from tree_perception.harvest.machine import travel_direction
from tree_perception.harvest.thinning.roads import last_road_m, road_ahead


def through(*corners):
    corners = np.array(corners, float)
    along_m = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1)))
    return np.column_stack([np.interp(np.arange(0, along_m[-1] + 0.1, 0.5), along_m, axis) for axis in corners.T])


@pytest.mark.parametrize(
    ("corners", "distance_m"),
    [
        pytest.param([(0, 0), (60, 0)], None, id="the first road"),
        pytest.param([(0, 0), (60, 0), (60, 12)], None, id="round a corner"),
        pytest.param([(0, 0), (60, 0), (60, 18), (30, 18)], 18, id="back beside it"),
        pytest.param([(0, 0), (60, 0), (60, 18), (0, 18), (0, 41), (30, 41)], 23, id="the third road"),
        pytest.param([(0, 0), (60, 0), (30, 0.5)], None, id="reversing out"),
    ],
)
def test_the_last_road_is_the_nearest_alongside(corners, distance_m):
    assert last_road_m(through(*corners), 4.0, 40.0) == (distance_m and pytest.approx(distance_m, abs=0.05))


def test_a_slewing_cab_and_a_move_by_lorry_give_no_heading():
    turns = np.sin(np.arange(100) / 3)
    assert travel_direction(1.5 * np.column_stack([np.cos(turns), np.sin(turns)])) is None
    assert travel_direction(np.vstack([through((0, 0), (20, 0)), [50, 50]])) is None
    assert travel_direction(through((0, 0), (0, 20))) == pytest.approx(1j)


def test_the_road_ahead_bends_round_a_tree_that_is_to_be_kept():
    here, tree = np.array([0.0, 10.0]), np.array([[0.5, 19.0]])
    straight, bent = (road_ahead(here, 1j, 14, tree, np.array([2.1]), np.array([cost])) for cost in (0.0, 100.0))
    assert np.abs(straight[:, 0]).max() < 1e-6 and np.linalg.norm(bent - tree, axis=1).min() >= 2.1
