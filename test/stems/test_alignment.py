import numpy as np
import pytest

from tree_perception.core.geometry.poses import apply, inverse, rotation_from_vector, transform
from tree_perception.stems.alignment import align_stems
from tree_perception.stems.records import Landmarks


def marks(centres, leans, radii):
    return Landmarks(centres, leans, radii, np.full(len(radii), 0.01))


@pytest.mark.parametrize("seed", range(4))
def test_stems_give_all_six_degrees_of_freedom_from_no_guess(seed):
    random = np.random.default_rng(seed)
    centres, leans = random.uniform((-40, -40, -1), (40, 40, 1), (300, 3)), random.normal(0, 0.03, (300, 2))
    radii, seen = random.uniform(0.05, 0.2, 300), np.flatnonzero(np.linalg.norm(centres - (10, 5, 0), axis=1) < 18)[::2]
    turn = rotation_from_vector(np.array([0, 0, random.uniform(-3, 3)])) @ rotation_from_vector(
        random.normal(0, 0.01, 3)
    )
    moved = transform(turn, random.normal(0, 20, 3))
    upward = np.c_[leans, np.ones(300)][seen] @ turn
    source = apply(inverse(moved), centres[seen]) + random.normal(0, 0.01, (len(seen), 3))
    found = align_stems(marks(source, upward[:, :2] / upward[:, 2:], radii[seen]), marks(centres, leans, radii))
    assert apply(found.target_from_source, source) == pytest.approx(centres[seen], abs=0.04)


def test_planted_rows_are_refused():
    random = np.random.default_rng(0)
    grid = np.array([(x, y, 0) for x in range(0, 60, 3) for y in range(0, 60, 3)]) + random.normal(0, 0.01, (400, 3))
    seen = grid[np.linalg.norm(grid - (30, 30, 0), axis=1) < 12] + random.normal(0, 0.02, 3)
    part, whole = (marks(xyz, np.zeros((len(xyz), 2)), np.full(len(xyz), 0.1)) for xyz in (seen, grid))
    assert align_stems(part, whole) is None


def test_stems_that_match_in_plan_but_lean_otherwise_are_refused():
    random = np.random.default_rng(0)
    centres, radii = random.uniform((-20, -20, 0), (20, 20, 0), (60, 3)), np.full(60, 0.1)
    ours, theirs = (marks(centres, random.normal(0, 0.03, (60, 2)), radii) for _ in range(2))
    assert align_stems(ours, ours) is not None
    assert align_stems(ours, theirs) is None
