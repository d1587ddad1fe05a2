import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tree_perception.core.geometry import poses

TURNS = [*Rotation.random(30, random_state=1).as_rotvec(), np.zeros(3), [1e-9, 0, 0], *(np.pi - 1e-9) * np.eye(3)]


@pytest.mark.parametrize("turn", TURNS[::3] + TURNS[-4:])
def test_conversions_agree_with_scipy(turn):
    rotation = Rotation.from_rotvec(turn)
    assert poses.rotation_from_vector(np.array(turn)) == pytest.approx(rotation.as_matrix())
    assert poses.vector_from_rotation(rotation.as_matrix()) == pytest.approx(turn, abs=1e-8)
    assert poses.rotation_from_quaternion(3 * rotation.as_quat()) == pytest.approx(rotation.as_matrix())
    assert abs(poses.quaternion_from_rotation(rotation.as_matrix()) @ rotation.as_quat()) == pytest.approx(1)


def test_a_transform_is_undone_and_blended():
    random = np.random.default_rng(0)
    for turn in TURNS[:30]:
        moved = poses.transform(poses.rotation_from_vector(turn), random.normal(size=3))
        assert poses.inverse(moved) @ moved == pytest.approx(np.eye(4))
        half = poses.blend(np.eye(4), moved, 0.5)
        assert half[:3, :3] @ half[:3, :3] == pytest.approx(moved[:3, :3])


def test_one_direction_is_turned_into_another_even_its_opposite():
    for start, end in [*np.random.default_rng(0).normal(size=(20, 2, 3)), (poses.UP, -poses.UP), (poses.UP, poses.UP)]:
        rotation = poses.rotation_between(start, end)
        assert rotation @ start / np.linalg.norm(start) == pytest.approx(end / np.linalg.norm(end))
        assert np.linalg.det(rotation) == pytest.approx(1)
