from dataclasses import replace

import laspy
import numpy as np
import pytest
from rosbags.highlevel import AnyReader
from scipy.spatial.transform import Rotation

from tree_perception.core.errors import InputError
from tree_perception.core.geometry.poses import apply, inverse
from tree_perception.core.readings import GRAVITY_M_S2, Fix, ImuSample, Mount, OutsidePose
from tree_perception.sim.drive import Drive, SimulatedDrive
from tree_perception.sim.lidar import LIDARS, Lidar
from tree_perception.sim.motion import Gait
from tree_perception.sim.raycast import Caster, Hits
from tree_perception.sim.rig import SITE, Gnss, Imu, SecondLidar, Wheels
from tree_perception.sim.variants import VARIANTS, write_drive
from tree_perception.sim.world import STEM, Stand

OPEN = Stand(spruce_share=0, saplings_per_ha=0, bushes_per_ha=0, rocks_per_ha=0)
SMALL = Drive(OPEN, 3, lidar=Lidar(16, 400), margin_m=10)


@pytest.fixture(scope="module")
def rigged():
    imu, gnss = Imu(gyro_noise=0, gyro_bias=0, acceleration_bias=0), Gnss(error_m=0, jump_share=0, outage_s=0.5)
    return SimulatedDrive(replace(SMALL, gait=Gait(shake=1), imu=imu, gnss=gnss, wheels=Wheels(), rear=SecondLidar()))


def of_kind(drive, kind):
    return [reading for reading in drive.readings() if isinstance(reading, kind)]


def true_pose(drive, reading):
    [mount] = [mount for mount in of_kind(drive, Mount) if mount.child == reading.frame_id]
    return drive.pose_at(reading.stamp_ns) @ mount.parent_from_child


@pytest.mark.parametrize("name", LIDARS)
def test_each_lidar_sees_stems_within_its_own_elevations(name):
    lidar = replace(LIDARS[name], firings=300)
    drive = SimulatedDrive(replace(SMALL, lidar=lidar))
    points = np.vstack([sweep.xyz() for sweep in drive.sweeps(2)])
    up_deg = np.degrees(np.arcsin(points[:, 2] / np.linalg.norm(points, axis=1)))
    assert lidar.elevations_deg[0] - 0.01 < up_deg.min() < up_deg.max() < lidar.elevations_deg[1] + 0.01
    assert np.array_equal(lidar.pattern(0)[0], lidar.pattern(1)[0]) == (name != "mid360")


@pytest.mark.parametrize(("behind_m", "ranges_m"), [(0.2, {10.1}), (2.0, {10.0, 12.0})])
def test_a_mixed_beam_on_an_edge_returns_from_between_near_surfaces_only(behind_m, ranges_m):
    def cast(origins, rays):
        return Hits(10 + behind_m * (rays[:, 1] > 0), np.zeros(len(rays), int), np.zeros(len(rays), int))

    rays, lidar = np.tile([1.0, 0, 0], (100, 1)), Lidar(beam="mixed", range_noise_m=0)
    hits, _ = lidar.measure(cast, 0 * rays, rays, np.zeros(100), np.random.default_rng(0))
    assert set(hits.ranges_m.round(3)) == ranges_m


def test_the_imu_feels_the_true_turn_and_gravity(rigged):
    samples, turned = of_kind(rigged, ImuSample)[:400], Rotation.identity()
    for sample in samples[:-1]:
        turned *= Rotation.from_rotvec(sample.angular_velocity * 0.005)
    first, last = true_pose(rigged, samples[0]), true_pose(rigged, samples[-1])
    assert turned.as_matrix() == pytest.approx((inverse(first) @ last)[:3, :3], abs=0.002)
    force = np.mean([sample.acceleration for sample in samples], axis=0)
    assert first[:3, :3] @ force == pytest.approx([0, 0, GRAVITY_M_S2], abs=0.7)


def test_fixes_are_the_antenna_on_the_earth_until_the_outage(rigged):
    first, out, _ = of_kind(rigged, Fix)
    east_north_up = SITE.to_metres(np.array([first.latitude, first.longitude, first.altitude_m]))[0]
    in_world = Rotation.from_euler("z", -rigged.heading).apply(east_north_up)
    assert in_world == pytest.approx(true_pose(rigged, first)[:3, 3], abs=1e-4)
    assert np.isnan(out.latitude)


def test_wheels_overstate_the_way(rigged):
    first, *_, last = of_kind(rigged, OutsidePose)
    true_m = np.linalg.norm((true_pose(rigged, last) - true_pose(rigged, first))[:3, 3])
    assert np.linalg.norm((last.pose - first.pose)[:3, 3]) == pytest.approx(1.03 * true_m, rel=0.002)


def test_the_rear_lidar_sees_the_ground_from_its_mount(rigged):
    _, rear = rigged.sweeps(1)
    points = apply(true_pose(rigged, rear), rear.xyz())
    assert np.percentile(abs(points[:, 2] - rigged.world.ground(points[:, :2])), 50) < 0.15


@pytest.mark.parametrize("variant", ["velodyne", "ros1"])
def test_a_bag_holds_every_sensor(rigged, variant, tmp_path):
    with AnyReader([write_drive(rigged, tmp_path, VARIANTS[variant], rigged.sweeps(6))]) as bag:
        counts = {topic: info.msgcount for topic, info in bag.topics.items()}
    clouds = {"/velodyne_points": 6, "/rear_points": 6}
    assert counts == clouds | {"/imu/data": 130, "/fix": 1, "/wheel_odometry": 14, "/tf_static": 4}


def test_wind_moves_crowns_and_leaves_the_feet():
    drive = SimulatedDrive(replace(SMALL, wind_m=0.15))
    stems, rest = drive._caster.parts[:, 0] == STEM, drive._caster.parts.copy()
    next(drive.sweeps())
    moved_m = np.linalg.norm(drive._caster.parts - rest, axis=1)[stems]
    above_m = rest[stems, 6] - drive.world.ground(rest[stems, 4:6])
    assert moved_m[above_m < 1].max() < 0.02 < np.median(moved_m[above_m > 10])


def test_a_wild_stand_has_twins_and_leans_as_a_whole():
    tame, wild = (SimulatedDrive(replace(SMALL, stand=s)) for s in (OPEN, replace(OPEN, wild=True, shared_lean_deg=4)))
    assert len(wild.world.trees) > len(tame.world.trees)
    assert np.degrees(np.linalg.norm(np.mean([tree.lean for tree in wild.world.trees], 0))) == pytest.approx(4, abs=1)


def test_a_falling_tree_is_seen_on_its_way_down():
    felling = replace(SMALL, length_m=2, gait=Gait(fellings=1), lidar=Lidar(32, 900), falling=True, walker=True)
    drive = SimulatedDrive(felling)
    [(tree, cut_s)] = drive.motion.felled_at_s.items()

    def returns(after_s):
        scan, pose = next(drive.scans(start=round(10 * (cut_s + after_s))))
        return (np.linalg.norm(apply(pose, scan.points) - drive.world.trees[tree].centre(3.5), axis=1) < 0.5).sum()

    assert returns(0.2) > 5 and returns(4.5) == 0


@pytest.mark.slow
def test_scanned_trees_stop_rays_at_their_own_bark(tmp_path):
    with pytest.raises(InputError, match="no scanned trees"):
        SimulatedDrive(replace(SMALL, scanned=tmp_path))
    around, up = np.mgrid[0:6.3:0.1, 0:2.5:0.015].reshape(2, -1)
    cloud = laspy.LasData(laspy.LasHeader(point_format=0))
    cloud.header.scales = [0.001] * 3
    cloud.x, cloud.y, cloud.z = 0.19 * np.cos(around), 0.19 * np.sin(around), up
    cloud.intensity = np.full(len(up), 12)
    cloud.write(tmp_path / "post.laz")
    with pytest.raises(InputError, match=r"post\.txt"):
        SimulatedDrive(replace(SMALL, scanned=tmp_path))
    np.savetxt(tmp_path / "post.txt", [[-0.5, 0, 0, 0.2], [2.5, 0, 0, 0.2]])
    world = SimulatedDrive(replace(SMALL, scanned=tmp_path, margin_m=6)).world
    tree = world.trees[0]
    hits = Caster(world).cast([tree.centre(1.3) - [0.6, 0, 0]], [[1.0, 0, 0]], 10, 0)
    assert (hits.kinds[0], hits.owners[0]) == (STEM, 0)
    assert hits.ranges_m[0] == pytest.approx(0.6 - tree.dbh_m / 2, abs=0.008)
