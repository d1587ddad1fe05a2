import numpy as np
import pytest

from tree_perception.core.records import Tree
from tree_perception.harvest.thinning.outcome import outcomes
from tree_perception.harvest.thinning.roads import in_steps
from tree_perception.settings import Settings


def planted():
    """2,500 stems/ha, of which every other row is felled beyond x = 40. Rows at y = -1 and 1 made room for the road."""
    trees = []
    for x in np.arange(-19, 120, 2.0):
        for y in np.arange(-19, 40, 2.0):
            felled = abs(y) < 2 or (x > 40 and x % 4 == 1)
            trees.append(Tree(len(trees), x, y, 0, 0.2, state="felled" if felled else "standing"))
            trees.append(Tree(len(trees), x + 0.5, y, 0, 0.03))
    return trees


def along(*corners, counts=lambda xy: np.ones(len(xy), bool)):
    return outcomes(planted(), in_steps(np.array(corners, float)), counts, Settings())


@pytest.mark.parametrize("back", [[], [(0, 0.3)]], ids=["once", "and out again"])
def test_each_stretch_has_what_was_left_within_reach(back):
    whole, stretches = along((0, 0), (80, 0), *back)
    assert len(stretches) == 4 and whole.area_m2 == pytest.approx(80 * 20 + 314, rel=0.02)
    assert [part.stems_per_ha for part in stretches[1:3]] == pytest.approx([2000, 1000], rel=0.06)
    assert [part.removal for part in stretches[1:3]] == pytest.approx([0.2, 0.6], abs=0.03)
    assert stretches[1].basal_area_m2_per_ha == pytest.approx(2000 * np.pi * 0.01, rel=0.03)
    assert whole.mean_dbh_m == pytest.approx(0.2) and whole.road_width_m == pytest.approx(5.8, abs=0.05)
    assert whole.road_spacing_m is None


def test_the_spacing_is_that_of_the_road_alongside():
    assert along((0, 0), (80, 0), (80, 20), (0, 20))[1][-2].road_spacing_m == pytest.approx(20, abs=0.1)


def test_only_ground_that_counts_is_worked_area_even_for_a_machine_that_stood_still():
    whole, [only] = outcomes(planted(), np.zeros((1, 2)), lambda xy: xy[:, 1] > 0, Settings())
    assert whole == only and whole.area_m2 == pytest.approx(157, rel=0.02) and whole.road_width_m is None
    assert outcomes([], np.zeros((2, 2)), lambda xy: xy[:, 1] > 99, Settings())[0].stems_per_ha is None
