import numpy as np
import pytest

from tree_perception.core.geometry.poses import apply, inverse, rotation_from_vector, transform
from tree_perception.odometry.line_icp import align_lines


def lines(centres, pose):
    ones = np.ones(len(centres))
    return np.column_stack([apply(pose, centres), np.outer(ones, pose[:2, 2] / pose[2, 2]), 1.75 * ones])


def test_icp_on_stem_lines_recovers_a_step_despite_false_lines():
    centres = np.random.default_rng(0).uniform((-15, -15, 1.5), (15, 15, 2.5), (24, 3))
    moved = transform(rotation_from_vector(np.array([0.004, -0.003, 0.015])), np.array([0.2, -0.1, 0.05]))
    found, paired = align_lines(lines(centres[:20], inverse(moved)), lines(centres[4:], np.eye(4)))
    assert found == pytest.approx(moved, abs=0.005)
    assert paired == 16
    assert align_lines(lines(centres[:2], np.eye(4)), lines(centres, np.eye(4))) is None
