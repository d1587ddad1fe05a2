import numpy as np
import pytest

from tree_perception.core.geometry.poses import UP, rotation_between
from tree_perception.core.motion import Motion
from tree_perception.odometry.walls import Walls
from tree_perception.sensors.lidar.sweep import Returns, place

HERE = np.array([-300.3, 71.6, 12.2])
NORMAL = np.array([0.6, 0.8, 0.0])


def seen(points, rotation=None, position=HERE):
    motion = Motion(np.eye(3) if rotation is None else rotation, position)
    return place(Returns(np.pad(points, ((0, 0), (0, 1))).astype(np.float32), 0.0), motion)


def wall(thickness_m):
    along, up, across = np.random.default_rng(0).uniform(-1, 1, (3, 20_000, 1))
    return (10 + thickness_m * across) * NORMAL + 6 * along * np.cross(UP, NORMAL) + 2 * up * UP


def learnt(points):
    walls = Walls()
    walls.learn(seen(points), np.ones(len(points), np.float32))
    return walls


@pytest.mark.parametrize("lean", [(0, 0), (0.01, -0.005)])
def test_returns_are_paired_with_the_plane_that_they_lie_on_also_after_a_tilt(lean):
    walls, turn = learnt(wall(0.001)), rotation_between(np.append(lean, 1), UP)
    walls.tilt(np.array(lean), HERE)
    pairs = walls.pairs(seen(wall(0.001), turn), HERE)
    misses = ((pairs[:, :3] @ turn.T - pairs[:, 4:7]) * pairs[:, 7:10]).sum(axis=1)
    assert len(pairs) > 5000 and np.abs(misses).max() < 0.004


def test_foliage_has_no_planes():
    walls = learnt(wall(1.0))
    assert not walls.in_use and not len(walls.pairs(seen(wall(1.0)), HERE))


def test_a_place_that_shares_the_table_with_a_wall_has_none():
    elsewhere = np.add(HERE, (128, 0, 0))
    assert not len(learnt(wall(0.001)).pairs(seen(wall(0.001), position=elsewhere), elsewhere))
