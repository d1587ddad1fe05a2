import numpy as np
import pytest

from tree_perception.harvest.crane_space import CELL_M, LAYERS, OCCUPIED, UNSEEN, CraneSpace
from tree_perception.harvest.thinning.ways import Ways, grip_pose
from tree_perception.settings import Settings
from tree_perception.stems.records import Sighting

FEET = np.pad(np.mgrid[-10:10:CELL_M, -10:10:CELL_M].reshape(2, -1).T, ((0, 0), (0, 1)))


def space(*spots, stems=()):
    """Empty, but for spots of x, y, the share of rays that end there, and perhaps the layers that this is in."""
    shares = np.zeros((len(FEET), LAYERS))
    for x, y, share, *layers in spots:
        shares[np.hypot(FEET[:, 0] - x, FEET[:, 1] - y).argmin(), layers or slice(None)] = share
    return CraneSpace(FEET, shares, np.reshape(stems, (-1, 6)))


def ways(*others, spots=(), undergrowth=False, lean=(0, 0)):
    """From the origin to a tree at (6, 0), which is row 0."""
    stems = [Sighting(1, np.array([6.0, 0, 1.3]), np.zeros(2), 0.1, 0.01)]
    stems += [Sighting(1, np.array([*xy, 1.3]), np.array(lean, float), 0.1, 0.01) for xy in others]
    is_tree = np.array([True] + [not undergrowth] * len(others))
    return Ways(np.zeros(3), stems, is_tree, space(*spots), Settings())


def test_a_tree_is_in_the_way_also_where_it_leans_into_it():
    assert ways((3, 0.6)).trees_before(0) == ways((3, 1), lean=(0, -0.25)).trees_before(0) == [1]
    assert ways((3, 1), (7, 0), (-2, 0)).trees_before(0) == ways((3, 0), undergrowth=True).trees_before(0) == []


@pytest.mark.parametrize("was_so", [False, True])
def test_a_way_is_clear_only_through_space_seen_to_be_empty(was_so):
    def clear(*spots):
        return ways(spots=spots).lift_m(0, was_so) is not None

    assert clear() and clear((3, 1, np.nan), (7, 0, np.nan), (5.75, 0, 1.0), (5.25, 0, 0.3))
    assert not clear((3, 0.5, np.nan)) and not clear((5.25, 0, np.nan)) and not clear((3, 0.5, 0.9))
    assert clear((3, 0, 0.3)) == was_so


def test_the_head_pushes_through_undergrowth_but_not_through_its_shadow():
    assert ways((3, 0), spots=[(3, 0, 1.0)], undergrowth=True).lift_m(0, False) == 0
    assert ways((3, 0), spots=[(3.75, 0, np.nan)], undergrowth=True).lift_m(0, False) is None


def test_the_head_comes_in_over_what_is_low_but_is_not_lowered_onto_it():
    assert ways(spots=[(3, 0, 1.0, 0)]).lift_m(0, False) == 0.5
    assert ways(spots=[(3, 0, 1.0, 0, 1, 2)]).lift_m(0, False) == 1.5
    assert ways(spots=[(5.5, 0, 1.0, 0, 1, 2)]).lift_m(0, False) is None


def test_on_the_road_foliage_gives_way_and_a_thin_stem_does_not():
    foliage, stem = ways(spots=[(3, 0, 0.3, 1, 2, 3, 4, 5, 6)]), ways(spots=[(3, 0, 0.3)])
    assert foliage.lift_m(0, False, on_road=True) == 0 and foliage.lift_m(0, False) is None
    assert ways(spots=[(5.5, 0, 0.6, 1, 2)]).lift_m(0, False, on_road=True) == 0
    assert ways(spots=[(5.5, 0, 0.95, 0, 1, 2)]).lift_m(0, False, on_road=True) is None
    assert stem.lift_m(0, False, on_road=True) is None


def test_on_the_road_the_head_passes_a_bush_under_branches_since_nothing_goes_on_above_them():
    low = range(5)
    assert ways(spots=[(3, 0, 0.5, *low)]).lift_m(0, False, on_road=True) == 0
    assert ways(spots=[(3, 0, 0.9, *low)]).lift_m(0, False, on_road=True) == 2
    for above in (0.1, np.nan):
        assert ways(spots=[(3, 0.5, 0.5, *low), (3, 0.75, above, 5)]).lift_m(0, False, on_road=True) is None


def test_on_the_road_a_shadow_above_an_empty_foot_hides_nothing_that_stands():
    shadow = ways(spots=[(5.5, 0.25, np.nan, 1)])
    assert shadow.lift_m(0, False, on_road=True) == 0 and shadow.lift_m(0, False) is None
    assert ways(spots=[(5.5, 0.25, np.nan, 0, 1)]).lift_m(0, False, on_road=True) is None


def test_on_the_road_an_unlisted_sapling_gives_way_and_a_tree_between_two_voxels_does_not():
    assert ways(spots=[(3, 0, 0.2)]).lift_m(0, False, on_road=True) == 0
    assert ways(spots=[(3, 0, 0.16), (3, 0.25, 0.16)]).lift_m(0, False, on_road=True) is None


@pytest.mark.parametrize("gap_deg", [-100, -30, 45, 90])
def test_a_tree_falls_into_the_gap(gap_deg):
    ring = 6 + 7 * np.exp(1j * np.radians(gap_deg + np.arange(15, 350, 10)))
    around = ways(*np.column_stack([ring.real, ring.imag]))
    assert np.degrees(around.fall_rad(0, 15, np.ones(len(ring) + 1), None)) == pytest.approx(gap_deg, abs=6)


def test_no_tree_falls_on_the_machine_though_nothing_else_is_open():
    ring = 6 + 7 * np.exp(1j * np.radians(np.arange(-160, 161, 5)))
    fall_rad = ways(*np.column_stack([ring.real, ring.imag])).fall_rad(0, 15, np.ones(len(ring) + 1), np.pi)
    assert abs(np.degrees(fall_rad)) < 139


def test_voxels_name_their_kind_and_tree():
    voxels = space((2, 2, np.nan), (-3, 0, 0.9), (5, 5, 0.01), stems=[7, 0.05, 6, 0, 0, 0]).voxels()
    found = {(x, y, kind, k) for (x, y, _), kind, k in zip(voxels.centres, voxels.kinds, voxels.tree_ids, strict=True)}
    assert found == {(2, 2, UNSEEN, 0), (-3, 0, OCCUPIED, 0), (6, 0, OCCUPIED, 7)}


def test_the_grip_is_on_the_leaning_axis():
    pose = grip_pose(Sighting(1, np.array([0.0, 5.0, 11.3]), np.array([0.1, 0.0]), 0.1, 0.01), np.zeros(2), 0.5)
    assert pose[:3, 3] == pytest.approx([-0.08, 5, 10.5]) and np.linalg.det(pose[:3, :3]) == pytest.approx(1)
    assert pose[:3, 2] / pose[2, 2] == pytest.approx([0.1, 0, 1]) and pose[:3, 0] == pytest.approx([0, 1, 0])


def test_only_space_that_was_seen_empty_rules_a_doubtful_stem_out():
    around = space((2, 2, np.nan), (-3, 0, 0.3), (5, 5, 0.9, 0))
    places = [(2.1, 2), (-3, 0.1), (50, 0), (5, 5), (0, 0)]
    assert [around.shows_no_stem(np.array(xy)) for xy in places] == [False, False, False, True, True]
