import numpy as np
import pytest

from tree_perception.core.geometry.poses import apply, rotation_from_vector
from tree_perception.core.motion import Motion, pose_between
from tree_perception.sensors.lidar.sweep import Returns, place


@pytest.mark.parametrize("seed", range(5))
def test_returns_are_deskewed_and_sorted_by_azimuth(seed):
    random = np.random.default_rng(seed)
    points = np.c_[random.uniform(-20, 20, (500, 3)), random.uniform(-0.05, 0.05, 500)].astype(np.float32)
    spin = random.normal(0, (0.1, 0.1, 0.7))
    motion = Motion(rotation_from_vector(random.normal(size=3)), random.normal(0, 1000, 3), random.normal(size=3), spin)
    sweep = place(Returns(points, 0.0), motion)
    exact = np.array([apply(motion.pose(float(time)), np.array([x, y, z])) for x, y, z, time in points[sweep.source]])
    assert sweep.points[:, :3] + sweep.position == pytest.approx(exact, abs=0.015)
    azimuths = (np.arctan2(sweep.points[:, 1], sweep.points[:, 0]) + np.pi / 2) % (2 * np.pi)
    assert np.diff(azimuths).min() > -0.005
    assert sorted(sweep.source) == list(range(500))


def test_a_pose_between_two_sweeps_is_exact_under_steady_acceleration():
    def at(time):
        along, about = np.array([1.0, 2.0, 0.5]), np.array([0, 0, 1.0])
        return Motion(rotation_from_vector(about * time**2), along * time**2, 2 * along * time, 2 * about * time)

    assert pose_between(at(1.0), at(1.1), 0.1, 0.03) == pytest.approx(at(1.03).pose())
