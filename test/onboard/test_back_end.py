"""The back end alone, on made-up keyframes: a stand's stems as odometry with a known error would report them."""

import numpy as np
import pytest

from tree_perception.core.geometry.poses import apply, inverse, rotation_from_vector, transform
from tree_perception.core.motion import Motion
from tree_perception.mapping.keyframe import Keyframe, ScanPose
from tree_perception.mapping.tree import landmarks_of
from tree_perception.onboard.back_end import BackEnd
from tree_perception.settings.loading import load_settings
from tree_perception.stems.records import Sighting


def stand(seed, side_m=130, count=900):
    random = np.random.default_rng(seed)
    return np.c_[random.uniform(-side_m / 2, side_m / 2, (count, 2)), np.zeros(count), random.uniform(0.06, 0.2, count)]


def pose(x, y, turn=0.0):
    return transform(rotation_from_vector(np.array([0, 0, turn])), np.array([x, y, 0.0]))


class Driver:
    def __init__(self, *overrides):
        self.back, self._time_s = BackEnd(load_settings(overrides=overrides)), 0.0

    def look(self, stems, place, odom_from_world, stretch=1, first_key=1):
        self._time_s += 1
        seen = np.flatnonzero(np.linalg.norm(stems[:, :3] - place, axis=1) < 18)
        sightings = [
            Sighting(first_key + k, apply(odom_from_world, stems[k, :3]), np.zeros(2), stems[k, 3], 0.004, 0.005)
            for k in seen.tolist()
        ]
        motion = Motion(odom_from_world[:3, :3], apply(odom_from_world, np.asarray(place, float)))
        scan = ScanPose(stretch, self._time_s, 0.0, motion, None)
        number = self.back.correction.map_number
        self.back.add(
            Keyframe(number, (scan,), scan, self._time_s, False, landmarks_of(sightings), tuple(sightings), True)
        )
        return self.back.correction


def test_a_loop_is_closed_in_a_stretch_that_goes_on_from_a_guess():
    driver, stems = Driver("tracking.resume_after_s=0"), stand(2)
    driver.look(stand(1) + np.array([0, 300, 0, 0]), (0, 300, 0), np.eye(4))
    for k, angle in enumerate(np.linspace(0, 2.2 * np.pi, 55)):
        place, drift = 40 * np.array([np.sin(angle), -np.cos(angle), 0]), pose(0.006 * k, 0)
        correction = driver.look(stems, place, drift, 2, first_key=1000 * (1 + (k > 40) + (k > 20)))
    assert correction.guessed and driver.back.stand.placement.loops == 1
    assert apply(correction.map_from_odom @ drift, place) == pytest.approx(place, abs=0.05)


def test_a_suggested_pose_tells_two_like_places_apart(tmp_path):
    here = stand(3, 30, 60)
    first, file = Driver(), tmp_path / "map.sqlite"
    for x in (0, 100):
        first.look(here + np.array([x, 0, 0, 0]), (x, 0, 0), np.eye(4), first_key=1 + x)
    assert not first.back.suggest_pose(np.eye(4), 1, 0.2)
    first.back.save_map(file)

    second, odom_from_world = Driver(f"map.file={file}"), pose(-7, 3, 2.0)
    assert not second.look(here, (0, 0, 0), odom_from_world).located
    assert second.back.suggest_pose(pose(101, -1.5, 0.2), 1.0, 0.25)
    correction = second.look(here, (0, 0, 0), odom_from_world)
    assert correction.located
    assert correction.map_from_odom == pytest.approx(pose(100, 0) @ inverse(odom_from_world), abs=0.01)
