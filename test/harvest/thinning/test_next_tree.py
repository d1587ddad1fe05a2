import numpy as np
import pytest

from tree_perception.core.records import FREE, OCCUPIED, Grids
from tree_perception.harvest.thinning.next_tree import choose_next, grip_pose
from tree_perception.harvest.thinning.records import Stems
from tree_perception.settings import Settings
from tree_perception.stems.records import Sighting


def chosen(cut, others=(), road=(), rock=None, last=None, felled=False):
    """The row of `cut` that is next, from the origin."""
    xy = np.array([*cut, *others], float)
    ids, cells = np.arange(len(xy)), np.full((96, 96), FREE, np.int8)
    for x, y in [*xy, *[rock] * bool(rock)]:
        cells[int((y + 12) * 4), int((x + 12) * 4)] = OCCUPIED
    stems = Stems(ids, xy, np.full(len(xy), 0.2), (ids >= len(cut)) & felled, ids >= 0, ids < 0)
    grids = Grids((-12.0, -12.0), 0.25, cells, cells.astype(np.float32), cells.astype(np.float32))
    return choose_next(stems, ids < len(cut), np.isin(ids, road), np.zeros(2), grids, Settings(), last)


def test_the_road_comes_first_then_the_last_choice_then_the_nearest():
    cut = [(0, 5), (8, 0), (0, -7)]
    assert (chosen(cut), chosen(cut, last=2), chosen(cut, last=2, road=[1])) == (0, 2, 1)


def test_no_tree_is_named_beyond_reach_or_behind_another_or_a_rock():
    assert chosen([(10.5, 0)]) is chosen([(6, 6)], [(3, 3.6)]) is chosen([(6, 6)], rock=(3, 3.2)) is None
    assert chosen([(6, 6)], [(3, 4.2), (7, 7), (-2, -2)]) == chosen([(6, 6)], [(3, 3)], felled=True) == 0


def test_the_grip_is_on_the_leaning_axis():
    pose = grip_pose(Sighting(1, np.array([0.0, 5.0, 11.3]), np.array([0.1, 0.0]), 0.1, 0.01), np.zeros(2), 0.5)
    assert pose[:3, 3] == pytest.approx([-0.08, 5, 10.5]) and np.linalg.det(pose[:3, :3]) == pytest.approx(1)
    assert pose[:3, 2] / pose[2, 2] == pytest.approx([0.1, 0, 1]) and pose[:3, 0] == pytest.approx([0, 1, 0])
