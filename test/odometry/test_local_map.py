import numpy as np
import pytest

from tree_perception.core.geometry.poses import rotation_from_vector, transform
from tree_perception.core.motion import uncertain
from tree_perception.odometry.local_lines import align_to_stems
from tree_perception.odometry.local_map import map_of_one_scan
from tree_perception.odometry.records import Aligned
from tree_perception.odometry.registration import find_near, register
from tree_perception.odometry.walls import Walls
from tree_perception.sensors.lidar.sweep import place
from tree_perception.sensors.lidar.viewpoints import Viewpoints
from tree_perception.sensors.machine.body import Body
from tree_perception.settings import Settings
from tree_perception.sim.drive import Drive, SimulatedDrive
from tree_perception.sim.lidar import Lidar
from tree_perception.sim.motion import Gait
from tree_perception.sim.world import Stand


@pytest.fixture(scope="module")
def first_scan():
    lidar = Lidar(firings=900, fov_deg=360, max_range_m=30)
    return next(iter(SimulatedDrive(Drive(Stand(), 12, Gait(1.5), lidar, margin_m=22), 1).scans(1)))


@pytest.fixture
def tilted_map(first_scan):
    (scan, pose), settings = first_scan, Settings()
    returns, tilted = Body(settings).returns(scan), transform(rotation_from_vector(np.radians([2, -2, 0])), np.zeros(3))
    motion = uncertain(tilted @ pose, 0.1, 0.02)
    return map_of_one_scan(returns, motion, settings), returns, motion


def test_a_local_map_that_has_drifted_is_righted_and_still_fits(first_scan, tilted_map):
    (_, pose), (local, returns, motion) = first_scan, tilted_map
    for _ in range(40):
        motion = local.right(motion)
    assert np.degrees(np.arccos((motion.rotation @ pose[:3, :3].T)[2, 2])) < 1.7
    assert register(
        Aligned(returns, motion, motion, 0), local.stems, local.ground, Walls()
    ).motion.pose() == pytest.approx(motion.pose(), abs=0.005)


def test_the_search_for_stems_comes_due_while_the_map_is_being_righted(tilted_map):
    (local, returns, motion), due = tilted_map, []

    def learn():
        sweep = place(returns, motion)
        local.learn(local.view(sweep), Viewpoints().add(sweep))

    for _ in range(2):  # the first searches wait for nothing
        learn()
        local.find_stems()
    for _ in range(5):
        before, motion = motion, local.right(motion)
        assert motion is not before
        learn()
        due.append(local.search_is_due)
    assert due[-1] and not due[0]


def test_stem_line_icp_alone_takes_out_most_of_a_prediction_that_is_off(first_scan):
    (scan, pose), settings = first_scan, Settings()
    returns = Body(settings).returns(scan).frozen_in_time()
    local = map_of_one_scan(returns, true := uncertain(pose, 0.1, 0.02), settings)
    prior = true.stepped(np.array([0.08, -0.06, 0, 0, 0, 0.008, *np.zeros(6)]))
    near = find_near(returns, prior, local.stems, local.ground)
    aligned = align_to_stems(returns, prior, near, local.stems, settings.rld)
    left = aligned.motion.minus(true)
    assert aligned.lines == settings.rld.lines and np.hypot(*left[:2]) < 0.03 and abs(left[5]) < 0.002


def test_a_pitch_that_was_gained_on_a_side_slope_is_undone_about_the_same_axis():
    stand, lidar = Stand(slope_deg=15, relief_m=0), Lidar(firings=900, fov_deg=360, max_range_m=30)
    drive, settings = SimulatedDrive(Drive(stand, 12, Gait(1.5), lidar, margin_m=22), 1), Settings()
    scan, pose = next(iter(drive.scans(1)))
    uphill = drive.world.foot((6, 5)) - drive.world.foot((6, -5))
    drift = transform(rotation_from_vector(0.002 * uphill / np.linalg.norm(uphill)), np.zeros(3))
    returns, motion = Body(settings).returns(scan), uncertain(drift @ pose, 0.1, 0.02)
    local = map_of_one_scan(returns, motion, settings)
    undone = local.undo_drift(motion, drift[:2, 2] / drift[2, 2])
    assert abs(uphill[2]) > 1 and undone.rotation == pytest.approx(pose[:3, :3], abs=5e-5)
