import numpy as np
import pytest

from tree_perception.core.motion import Motion


def test_sigma_is_that_of_the_least_certain_direction():
    for root in [*np.random.default_rng(0).normal(size=(50, 12, 12)) * 0.01, np.zeros((12, 12)), np.eye(12)]:
        covariance = root @ root.T
        expected = np.sqrt(np.linalg.eigvalsh(covariance[:3, :3])[-1])
        assert Motion(np.eye(3), covariance=covariance).sigma_m == pytest.approx(expected)
