"""Broadleaves made of rods and tufts, as densely scanned as from the ground."""

import numpy as np
import pytest

from tree_perception.change.compare import compare_surveys
from tree_perception.change.removal import find_removal, plan_spacing
from tree_perception.core.records import Cloud
from tree_perception.settings import Settings

pytestmark = pytest.mark.slow


def rod(start, end, radius_m, rng):
    along = rng.random((int(600 * radius_m * np.linalg.norm(end - start)), 1))
    out = np.cross(rng.normal(size=(len(along), 3)), end - start)
    return start + along * (end - start) + radius_m * out / np.linalg.norm(out, axis=1, keepdims=True)


def broadleaf(x, lean_deg, rng):
    """A stem that forks at 6 m into five spreading limbs, each with a tuft for a top."""
    foot, slope = np.array([x, 0.0, 0.0]), np.array([np.tan(np.radians(lean_deg)), 0, 1])
    fork = foot + 6 * slope
    tips = [fork + 8 * slope + (4.5 * np.cos(turn), 4.5 * np.sin(turn), 0.3 * turn) for turn in np.arange(5) * 1.25]
    limbs = [rod(fork, tip, 0.07, rng) for tip in tips]
    return np.vstack([rod(foot, fork, 0.2, rng), *limbs, *(rng.uniform(-1, 1, (400, 3)) + tip for tip in tips)])


@pytest.mark.parametrize("leans_deg", [(0,), (28,), (28, -10)], ids=str)
def test_each_broadleaf_is_one_tree_at_its_foot_however_it_leans(leans_deg):
    rng = np.random.default_rng(0)
    ground = rng.uniform((-10, -9, 0), (20, 9, 0), (5000, 3))
    trees = [broadleaf(11 * k, lean_deg, rng) for k, lean_deg in enumerate(leans_deg)]
    stays = broadleaf(-5, 0, rng)
    before, after = (np.vstack([ground, stays, *more]).astype(np.float32) for more in (trees, []))
    removal = find_removal(before, after, plan_spacing(before), Settings(), lambda points: np.ones(len(points), bool))
    places = [(11 * k + 1.3 * np.tan(np.radians(lean_deg)), 0) for k, lean_deg in enumerate(leans_deg)]
    assert np.array(sorted((tree.x, tree.y) for tree in removal.trees)) == pytest.approx(np.array(places), abs=0.3)
    assert [tree.height_m for tree in removal.trees] == pytest.approx([16.5] * len(trees), abs=1)
    assert (removal.owners > 0).mean() > 0.85


def test_a_stem_that_is_missing_under_its_crown_in_a_scan_from_the_ground_is_doubted():
    rng = np.random.default_rng(0)
    ground = rng.uniform((-6, -6, 0), (6, 6, 0), (5000, 3))
    hidden, *others = (rod(np.array([x, 0.0, 0]), np.array([x, 0.0, 14]), 0.2, rng) for x in (0, -2.5, 2.5))
    crown, shrubs = rng.uniform((-1, -1, 9), (1, 1, 14), (1500, 3)), rng.uniform((-5, 2, 0.5), (5, 3, 2), (8000, 3))
    stems = hidden, hidden[hidden[:, 2] > 9]
    before, after = (
        Cloud(np.vstack([ground, crown, shrubs, stem, *others]).astype("f4"), np.zeros(3)) for stem in stems
    )
    result = compare_surveys(before, after, Settings())
    assert [tree.height_m for tree in result.trees] == [None]
    assert any("a nearer stem may have hidden it" in warning for warning in result.warnings)
