import numpy as np
import pytest
from scipy.spatial import cKDTree

from tree_perception.core.geometry import poses
from tree_perception.sensors.recordings import open_recording
from tree_perception.sim.drive import Drive, SimulatedDrive
from tree_perception.sim.lidar import Lidar
from tree_perception.sim.motion import Gait
from tree_perception.sim.truth import read_truth
from tree_perception.sim.variants import VARIANTS, write_drive
from tree_perception.sim.world import ROD, Stand, primitives

EXACT = Lidar(beams=16, firings=600, range_noise_m=0, laser_bias_m=0)
OPEN = Stand(spruce_share=0, saplings_per_ha=0, bushes_per_ha=0, rocks_per_ha=0)


@pytest.fixture(scope="module")
def drive():
    return SimulatedDrive(Drive(OPEN, 4, lidar=EXACT, margin_m=15), seed=3)


def in_world(drive, scan):
    """Each return, placed by the true pose of its own moment."""
    times, which = np.unique(scan.offsets_s, return_inverse=True)
    matrices = np.array([drive.pose_at(scan.stamp_ns + round(float(time) * 1e9)) for time in times])[which]
    return np.einsum("nij,nj->ni", matrices[:, :3, :3], scan.points) + matrices[:, :3, 3]


def test_returns_at_breast_height_lie_on_the_true_stems(drive):
    scan, _ = next(drive.scans(start=20))
    points = in_world(drive, scan)
    points = points[abs(points[:, 2] - drive.world.ground(points[:, :2]) - 1.3) < 0.3]
    trees = [drive.world.trees[i] for i in cKDTree(drive.world.sites()).query(points[:, :2])[1]]
    heights = [point[2] - tree.base[2] for point, tree in zip(points, trees, strict=True)]
    gaps = [
        np.linalg.norm(point - tree.centre(height)) - tree.diameter(height) / 2
        for point, tree, height in zip(points, trees, heights, strict=True)
    ]
    assert len(gaps) > 50
    assert np.abs(gaps).max() < 0.04  # an oval stem, and the beam's width


def test_a_seed_fixes_the_sweeps(drive):
    def first(seed):
        return next(SimulatedDrive(drive.drive, seed).sweeps()).points.tobytes()

    assert first(3) == next(drive.sweeps()).points.tobytes() != first(4)


def test_a_second_drive_sees_the_same_stand_from_elsewhere(drive):
    back = drive.again(drive.trail[::-400])
    scan, pose = next(back.scans())
    assert back.world is drive.world
    assert np.linalg.norm(pose[:2, 3] - drive.trail[-1]) < 1.2
    assert pose[0, 0] < -0.9
    assert scan.stamp_ns > next(drive.sweeps()).stamp_ns + 3000 * 10**9


def test_laps_pass_the_start_each_time():
    laps = SimulatedDrive(Drive(Stand(0), 30, Gait(2), laps=2, margin_m=3))
    near_start = np.linalg.norm(laps.motion.positions[:, :2] - laps.motion.positions[0, :2], axis=1) < 0.5
    assert np.count_nonzero(np.diff(near_start.astype(int)) == 1) == 2


def test_a_moving_thing_is_seen(drive):
    foot = drive.world.foot(drive.trail[-1] + [2, 0])
    scan, pose = next(drive.scans(moving=lambda time_s: primitives(ROD, foot, foot + np.array([0, 0, 1.8]), 0.25)))
    assert (np.linalg.norm(poses.apply(pose, scan.points) - foot - [0, 0, 1.2], axis=1) < 0.6).sum() > 10


@pytest.mark.slow
def test_a_felled_tree_leaves_only_its_stump():
    harvest = SimulatedDrive(Drive(OPEN, 2, Gait(fellings=1), EXACT, margin_m=12))
    [(tree, when_s)] = harvest.motion.felled_at_s.items()

    def returns(number):
        points = in_world(harvest, next(harvest.scans(start=number))[0]) - harvest.world.trees[tree].centre(1.3)
        return np.count_nonzero(np.linalg.norm(points, axis=1) < 0.5)

    assert sum(map(returns, range(1, int(when_s * 10), 8))) > 0
    assert sum(map(returns, range(int(when_s * 10), harvest.count, 8))) == 0
    assert [t.id for t in harvest.truth().trees if t.state == "felled"] == [tree]


@pytest.mark.parametrize("name", ["velodyne", "ouster", "hesai", "livox", "nebula", "organised", "ros1", "compressed"])
def test_every_layout_holds_the_same_returns(drive, name, tmp_path):
    bag = write_drive(drive, tmp_path, VARIANTS[name], drive.sweeps(2))
    assert len(read_truth(tmp_path / "truth").stamps_s) == 2
    for read, (sent, _) in zip(open_recording(bag), drive.scans(2), strict=True):
        distances, rows = cKDTree(sent.points).query(read.points)
        assert len(rows) == len(sent.points) and distances.max() == 0
        late_s = (read.stamp_ns - sent.stamp_ns) / 1e9 + read.offsets_s - sent.offsets_s[rows]
        assert abs(late_s).max() < 1e-5
