"""Two sparse flights years apart: the first over bare crowns, the second over grown crowns in leaf."""

import numpy as np
import pytest

from tree_perception.change.compare import compare_surveys
from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud
from tree_perception.settings import Settings
from tree_perception.settings.change import ChangeSettings

pytestmark = pytest.mark.slow

SIDE_M, CUT_X_M = 120, 25
SHIFT_M = np.array([1.6, -0.9, 0.2])
RNG = np.random.default_rng(0)
SITES = np.mgrid[4:SIDE_M:8, 4:SIDE_M:8].reshape(2, -1).T + RNG.uniform(-3.5, 3.5, (225, 2))
TOPS_M, RADII_M = RNG.uniform(12, 22, 225), RNG.uniform(2.5, 4, 225)
CUT = SITES[:, 0] < CUT_X_M


def flight(seed, per_m2, standing, growth_m, depth_m, shift_m=(0, 0, 0), relief_m=0.0):
    """Returns from the ground, and from `depth_m` on average below the surface of dome-shaped crowns."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, SIDE_M, (int(per_m2 * SIDE_M**2), 2))
    ground = np.column_stack([xy, relief_m * np.sin(xy / (4, 5)).sum(axis=1) + rng.normal(0, 0.03, len(xy))])
    parts = [ground]
    for site, top_m, radius_m in zip(SITES[standing], TOPS_M[standing], RADII_M[standing], strict=True):
        out = np.hypot(*(xy - site).T) / radius_m
        crown = ground[out < 1]
        up_m = top_m + growth_m - 5 * out[out < 1] ** 2 - rng.exponential(depth_m, len(crown))
        parts.append((crown + np.outer(up_m, (0, 0, 1)))[up_m > 3])
    classes = np.where(np.arange(sum(map(len, parts))) < len(ground), 2, 1).astype(np.uint8)
    return Cloud((np.vstack(parts) + shift_m).astype(np.float32), np.zeros(3), classification=classes)


def compared(shift_m, standing=~CUT, relief_m=0.0, **settings):
    before = flight(1, 1.2, np.ones_like(CUT), 0, 4, relief_m=relief_m)
    after = flight(2, 2.5, standing, 3, 0.7, shift_m, relief_m)
    return compare_surveys(before, after, Settings(change=ChangeSettings(tile_m=200, **settings)))


def doubts(result):
    return [warning for warning in result.warnings if "alignment is doubtful" in warning]


@pytest.mark.parametrize("shift_m", [SHIFT_M, np.array([-11.0, 17.0, 3.0])])
def test_grown_crowns_give_the_shift_and_are_not_called_removed(shift_m):
    result = compared(shift_m)
    assert result.summary["alignment"]["shift_m"] == pytest.approx(-shift_m, abs=0.25)
    assert result.summary["removed"] + result.summary["fallen"] == len(result.trees)
    assert not doubts(result) and not any("may still stand" in warning for warning in result.warnings)
    places = np.array([(tree.x, tree.y) for tree in result.trees])
    nearest = np.linalg.norm(places[:, None] - SITES, axis=2).argmin(axis=1)
    assert CUT[nearest].mean() > 0.9 and len(set(nearest[CUT[nearest]])) > 0.6 * CUT.sum()


@pytest.mark.parametrize("max_shift_m", [0, 2])
def test_an_offset_that_is_left_is_measured_on_the_standing_crowns(max_shift_m):
    with pytest.raises(InputError, match=r"not aligned.*change\.max_shift_m"):
        compared((4, -3, 0), max_shift_m=max_shift_m)
    result = compared((4, -3, 0), max_shift_m=max_shift_m, allow_new_trees=True)
    assert result.summary["alignment_check"]["crowns_off_m"] == pytest.approx(5, abs=0.5)
    assert "crowns that still stand" in doubts(result)[0]
    assert any("may still stand" in warning for warning in result.warnings)


def test_the_wrong_order_is_told_though_the_crowns_then_seem_to_shrink():
    before, after = flight(1, 1.2, np.ones_like(CUT), 0, 4), flight(2, 2.5, ~CUT, 3, 0.7)
    with pytest.raises(InputError, match="wrong order"):
        compare_surveys(after, before, Settings())


def test_after_a_clear_cut_the_ground_tells_whether_the_surveys_are_aligned():
    none = np.zeros_like(CUT)
    assert not doubts(compared((0, 0, 0), none, relief_m=0.5))
    assert "the relief of the ground is 3.0 m off" in doubts(compared((3, 0, 0), none, relief_m=0.5))[0]
