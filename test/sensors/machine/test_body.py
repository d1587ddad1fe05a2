import numpy as np
import pytest

from tree_perception.core.motion import Motion
from tree_perception.core.records import Scan
from tree_perception.sensors.machine.body import Body
from tree_perception.settings import Settings


def test_a_standing_machine_finds_its_ground_although_the_first_scan_showed_none():
    ground = np.pad(np.mgrid[4:15:0.3, -8:8:0.3].reshape(2, -1).T, ((0, 0), (0, 1)), constant_values=-3.0)
    ground = np.ascontiguousarray(ground, np.float32)
    body, standing, in_blind_zone = Body(Settings()), Motion(np.eye(3)), np.array([[2.0, 0.0, -2.0]])
    body.learn(Scan(0, ground[:20]), standing)
    assert np.isnan(body.heights(in_blind_zone)).all()
    for number in range(1, 11):
        body.learn(Scan(number * 100_000_000, ground), standing)
    assert body.heights(in_blind_zone) == pytest.approx([1.0], abs=0.01)
