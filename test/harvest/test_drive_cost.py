import numpy as np
import pytest

from tree_perception.core.records import FREE, OCCUPIED, UNKNOWN, Grids, Tree
from tree_perception.harvest.drive_cost import WORST, drive_cost
from tree_perception.settings import Settings

X = np.tile(np.arange(80) * 0.25, (80, 1))


def ground(slope_deg=0.0):
    """Twenty metres square, rising with x."""
    elevation = (X * np.tan(np.radians(slope_deg))).astype(np.float32)
    return Grids((0, 0), 0.25, np.full(X.shape, FREE, np.int8), elevation, np.full(X.shape, slope_deg, np.float32))


def cost(grids, trees=(), heading_rad=0.0, no_go=None):
    return drive_cost(grids, trees, heading_rad, Settings().machine, no_go)


def test_a_side_slope_costs_more_than_the_same_slope_along_the_way():
    along, across, unknown = (cost(ground(12), heading_rad=heading)[40, 40] for heading in (0.0, np.pi / 2, None))
    assert along == pytest.approx(WORST * (12 / 35) ** 2, abs=1) and across == unknown > 4 * along
    assert cost(ground(25), heading_rad=None)[40, 40] == WORST and not cost(ground()).any()


def test_a_step_costs_wherever_it_is_under_the_machine():
    (grids := ground()).elevation_m[40, 40] = 0.35
    assert cost(grids)[40, [40, 45, 50]] == pytest.approx([49, 49, 0], abs=2)


def test_stems_that_stay_need_room_and_stumps_cost_a_little():
    trees = [Tree(1, 5.1, 10.1, 0), Tree(2, 15.1, 5.1, 0, state="felled"), Tree(3, 15.1, 15.1, 0, advice="cut")]
    graded = cost(ground(), [*trees, Tree(4, -50, 500, 0)])
    assert graded[40, [25, 29, 33]].tolist() == [WORST, 49, 0] and graded[20, 62] == graded[60, 62] == 24


def test_unknown_and_occupied_cells_stay_so_and_no_go_areas_are_closed():
    (grids := ground(5)).occupancy[10, 10:12] = UNKNOWN, OCCUPIED
    graded = cost(grids, no_go=lambda xy: xy[:, 0] > 15)
    assert graded[10, 10:12].tolist() == [UNKNOWN, OCCUPIED] and (graded[:, 60:] == OCCUPIED).all()
    assert graded[20:, :60].max() < WORST
