"""The back end alone, on made-up keyframes: a stand's stems as odometry with a known error would report them."""

from dataclasses import replace

import numpy as np
import pytest

from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.core.geometry.poses import apply, inverse, rotation_from_vector, transform
from tree_perception.core.motion import Motion
from tree_perception.core.records import FREE, Grids
from tree_perception.mapping.keyframe import Keyframe, ScanPose
from tree_perception.mapping.mosaic import Patch
from tree_perception.mapping.store import read_map, read_trees, write_map
from tree_perception.mapping.tree import landmarks_of
from tree_perception.onboard.back_end import BackEnd
from tree_perception.onboard.log import DriveLog
from tree_perception.sensors.gnss.receiver import PairedFix
from tree_perception.settings.loading import load_settings
from tree_perception.stems.records import Sighting

ELSEWHERE = transform(rotation_from_vector(np.array([0, 0, 2.0])), np.array([-7.0, 3.0, 0.0]))


def stand(seed, side_m=130, count=900):
    random = np.random.default_rng(seed)
    xy = random.uniform(-side_m / 2, side_m / 2, (count, 2))
    crowded = np.triu(np.linalg.norm(xy[:, None] - xy, axis=2) < 1, 1).any(axis=0)
    return np.c_[xy, np.zeros(count), random.uniform(0.06, 0.2, count)][~crowded]


def pose(x, y, turn=0.0):
    return transform(rotation_from_vector(np.array([0, 0, turn])), np.array([x, y, 0.0]))


class Driver:
    def __init__(self, *overrides):
        self.back, self._time_s = BackEnd(load_settings(overrides=overrides)), 0.0

    def look(self, stems, place, odom_from_world, stretch=1, first_key=1, gnss=False):
        self._time_s += 1
        seen = np.flatnonzero(np.linalg.norm(stems[:, :3] - place, axis=1) < 18)
        sightings = tuple(
            Sighting(first_key + k, apply(odom_from_world, stems[k, :3]), np.zeros(2), stems[k, 3], 0.004, 0.005)
            for k in seen.tolist()
        )
        motion = Motion(odom_from_world[:3, :3], apply(odom_from_world, np.asarray(place, float)))
        scan, number = ScanPose(stretch, self._time_s, 0.0, motion, None), self.back.correction.map_number
        keyframe = Keyframe(number, (scan,), scan, self._time_s, False, landmarks_of(sightings), sightings, True)
        if gnss:
            off = np.random.default_rng(round(self._time_s)).normal(0, 0.3, 3)
            degrees = TangentPlane(62, 25, 100).to_degrees(np.add(place, off))[0]
            fix = PairedFix(time_s=self._time_s, place=degrees, claimed_m=0.3, antenna=motion.position)
            keyframe = replace(keyframe, fixes=(fix,))
        self.back.add(keyframe)
        return self.back.correction

    def drive(self, stems, start, end, odom_from_world, **how):
        for place in np.linspace((*start, 0), (*end, 0), round(np.hypot(*np.subtract(end, start)) / 2) + 1):
            correction = self.look(stems, place, odom_from_world, **how)
        return correction

    def result(self):
        return self.back.result(DriveLog())


def places(trees):
    return np.array([(tree.x, tree.y) for tree in trees])


def assert_each_once(trees, stems, within_m=0.05):
    apart_m = np.linalg.norm(places(trees)[:, None] - stems[:, :2], axis=2)
    assert apart_m.min(axis=1).max() < within_m and len(set(apart_m.argmin(axis=1))) == len(trees)


def test_a_loop_is_closed_in_a_piece_that_has_no_place():
    driver, stems = Driver(), stand(2)
    driver.look(stand(1) + np.array([0, 300, 0, 0]), (0, 300, 0), np.eye(4))
    for k, angle in enumerate(np.linspace(0, 2.2 * np.pi, 55)):
        place, drift = 40 * np.array([np.sin(angle), -np.cos(angle), 0]), pose(0.006 * k, 0)
        correction = driver.look(stems, place, drift, 2, first_key=1000 * (1 + (k > 40) + (k > 20)))
    assert (correction.in_map, correction.piece, driver.back.pieces.loops) == (False, 2, 1)
    assert apply(correction.map_from_odom @ drift, place) == pytest.approx(place, abs=0.05)


def test_a_suggested_pose_tells_two_like_places_apart(tmp_path):
    here = stand(3, 30, 60)
    first, file = Driver(), tmp_path / "map.sqlite"
    for x in (0, 100):
        first.look(here + np.array([x, 0, 0, 0]), (x, 0, 0), np.eye(4), first_key=1 + x)
    assert not first.back.suggest_pose(np.eye(4), 1, 0.2)
    first.back.save_map(file)
    first.back.close()

    second = Driver(f"map.file={file}")
    assert not second.look(here, (0, 0, 0), ELSEWHERE).in_map
    assert second.back.suggest_pose(pose(101, -1.5, 0.2), 1.0, 0.25)
    correction = second.look(here, (0, 0, 0), ELSEWHERE)
    assert correction.in_map
    assert correction.map_from_odom == pytest.approx(pose(100, 0) @ inverse(ELSEWHERE), abs=0.01)


def test_a_later_shift_joins_two_pieces_that_it_drives_between_and_every_id_stays_valid(tmp_path):
    stems, saved, ids = stand(4), f"map.file={tmp_path / 'map.sqlite'}", set()
    for way, odom_from_world in [(((-50, 0), (-40, 0)), np.eye(4)), (((40, 0), (50, 0)), ELSEWHERE)]:
        (shift := Driver(saved)).drive(stems, *way, odom_from_world)
        ids |= {tree.id for tree in shift.back.trees()}
        shift.back.close()
    assert list(read_map(tmp_path / "map.sqlite").pieces) == [1, 2] and read_trees(tmp_path / "map.sqlite", 2)

    last = Driver(saved)
    assert last.drive(stems, (0, 40), (30, 0), pose(5, 5, -1)).piece == 2
    ids |= {tree.id for tree in last.back.trees()}
    assert last.drive(stems, (30, 0), (-40, 0), pose(5, 5, -1)).in_map
    result = last.result()
    last.back.close()
    assert result.pieces == {} and list(read_map(tmp_path / "map.sqlite").pieces) == [1]
    assert result.trees == read_trees(tmp_path / "map.sqlite")
    assert_each_once(result.trees, stems)
    assert ids <= {int(k) for tree in result.trees for k in (tree.id, *(tree.former_ids or "").split())}
    assert result.trajectory[0, 1:3] == pytest.approx((0, 40), abs=0.02)


def test_a_join_with_a_like_place_comes_apart_and_leaves_both_pieces_whole(tmp_path):
    """The two stands are the same within 20 m of the origin."""
    file, ours, theirs = tmp_path / "map.sqlite", stand(5), stand(6)
    ours = np.vstack([theirs[np.hypot(*theirs[:, :2].T) < 20], ours[np.hypot(*ours[:, :2].T) > 21]])
    (first := Driver(f"map.file={file}")).drive(theirs, (0, 0), (60, 0), np.eye(4))
    first.back.close()
    saved, level = read_map(file), np.zeros((120, 300), np.float32)
    ground = Patch(Grids((-10, -15), 0.25, np.full(level.shape, FREE, np.int8), level, level), np.eye(4), 0.0)
    write_map(file, replace(saved, pieces={1: replace(saved.pieces[1], patches={900: ground})}))
    before = read_trees(file)

    second = Driver(f"map.file={file}")
    assert second.drive(ours, (0, 0), (10, 0), ELSEWHERE).in_map
    assert not second.drive(ours, (10, 0), (60, 0), ELSEWHERE).in_map
    assert not second.drive(ours, (60, 0), (0, 0), ELSEWHERE).in_map
    result = second.result()
    second.back.close()
    assert result.pieces[1].trees == before == read_trees(file) and "a like one" in " ".join(result.warnings)
    assert_each_once(result.trees, ours)
    assert not {tree.id for tree in before} & {tree.id for tree in result.trees}


def test_gnss_joins_pieces_that_lie_apart_and_their_stems_then_make_that_exact():
    driver, stems = Driver(), stand(7, 260, 3600)
    driver.drive(stems, (-110, 0), (-50, 0), np.eye(4), gnss=True)
    correction = driver.drive(stems, (110, 0), (40, 0), ELSEWHERE, stretch=2, gnss=True)
    assert correction.in_map and not driver.back.pieces.knows_map_frame
    assert apply(correction.map_from_odom @ ELSEWHERE, np.array([40.0, 0, 0]))[:2] == pytest.approx((40, 0), abs=2)
    driver.drive(stems, (40, 0), (-60, 0), ELSEWHERE, stretch=2, gnss=True)
    assert driver.back.pieces.knows_map_frame
    assert_each_once(driver.result().trees, stems, within_m=0.45)


def test_a_start_without_a_stem_does_not_keep_the_maps_frame_from_the_work():
    driver = Driver()
    driver.look(np.zeros((0, 4)), (0, 0, 0), np.eye(4))
    assert driver.drive(stand(1), (0, 0), (10, 0), ELSEWHERE, stretch=2).in_map
