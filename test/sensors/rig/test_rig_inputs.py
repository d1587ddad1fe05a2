from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tree_perception.core.errors import InputError
from tree_perception.core.geometry.poses import inverse, transform
from tree_perception.core.readings import Fix, ImuSample, Mount, OutsidePose
from tree_perception.core.records import Scan
from tree_perception.io.bags import BagMessage
from tree_perception.sensors.recordings import open_recording
from tree_perception.sensors.rig.messages import FIX_TYPE, IMU_TYPE, imu_samples, readings_in, readings_of
from tree_perception.sensors.rig.mounts import Mounts, mount_numbers
from tree_perception.sensors.rig.recording import RigRecording
from tree_perception.settings.loading import load_settings
from tree_perception.sim.bags import write_bag
from tree_perception.sim.messages import Messages, typestore

POSES = [transform(Rotation.random(random_state=k).as_matrix(), np.arange(3.0) - k) for k in range(4)]


def test_a_mount_is_found_through_any_chain_and_a_setting_outranks_it():
    mounts = Mounts("/box " + " ".join(map(str, mount_numbers(POSES[3]))))
    links = [("base", "cab"), ("/cab", "lidar"), ("base", "imu"), ("box", "antenna")]
    for (parent, child), pose in zip(links, POSES, strict=True):
        mounts.add(Mount(parent, child, pose))
    mounts.add(Mount("imu", "box", np.eye(4)))
    mounts.add(Mount("a", "b", np.eye(4)))
    mounts.add(Mount("b", "a", np.eye(4)))
    mounts.main_frame = "/lidar"
    assert mounts.main_from("imu") == pytest.approx(inverse(POSES[0] @ POSES[1]) @ POSES[2])
    assert mounts.main_from("antenna") == pytest.approx(POSES[3] @ POSES[3], abs=0.002)
    assert mounts.main_from("a") is None and mounts.main_from("lidar") == pytest.approx(np.eye(4))


def test_a_mount_that_is_not_one_is_refused():
    with pytest.raises(InputError, match=r"sensors\.mounts.*'imu 1 2 3' is not a mount"):
        load_settings(overrides={"sensors.mounts": "imu 1 2 3"})


def test_what_a_message_marks_as_unknown_is_not_used():
    fix, imu = Messages().of(Fix(5, 61.0, 24.0, 100.0, 2.0)), Messages().of(ImuSample(0, np.ones(3), np.ones(3)))
    assert readings_in(FIX_TYPE, fix, 9) == [Fix(5, 61.0, 24.0, 100.0, 2.0)]
    assert readings_in(FIX_TYPE, replace(fix, position_covariance_type=0), 9)[0].sigma_m is None
    assert np.isnan(readings_in(FIX_TYPE, replace(fix, status=replace(fix.status, status=-1)), 9)[0].latitude)
    assert readings_in(IMU_TYPE, imu, 9)[0].stamp_ns == 9
    with pytest.raises(InputError, match="lacks the angular velocity"):
        readings_in(IMU_TYPE, replace(imu, angular_velocity_covariance=np.r_[-1.0, np.zeros(8)]), 9)


@pytest.mark.parametrize("storage", ["mcap", "ros1"])
def test_a_bag_gives_its_sensors_with_the_largest_lidar_as_the_main_one(scene, tmp_path, storage):
    contents = [Mount("velodyne", "rear", POSES[0])]
    for sweep in scene.sweeps(5):
        broken = OutsidePose(sweep.stamp_ns, np.full((4, 4), np.nan))
        contents += [sweep, replace(sweep, points=sweep.points[::2], frame_id="rear"), broken]
        contents += [ImuSample(sweep.stamp_ns, np.zeros(3), np.ones(3))]
    write_bag(contents, bag := tmp_path / ("bag" + ".bag" * (storage == "ros1")), "/z_points", storage)

    rig = RigRecording(open_recording(bag), load_settings(overrides={"sensors.odometry": "wheel_odometry"}))
    entries = list(rig)
    scans = [entry for entry in entries if isinstance(entry, Scan)]
    assert {(scan.lidar, scan.frame_id) for scan in scans} == {(0, "velodyne"), (1, "rear")}
    assert [type(entry) for entry in entries[:3]] == [Mount, ImuSample, ImuSample]
    assert any("Skipped 5 of the messages on /wheel_odometry" in warning for warning in rig.warnings)
    with pytest.raises(InputError, match=r"sensors\.imu names /other.*it has /imu/data"):
        RigRecording(open_recording(bag), load_settings(overrides={"sensors.imu": "/other"}))


def recorded(fields, ros1=False, padding=b""):
    store = typestore(ros1)
    data = (store.serialize_ros1 if ros1 else store.serialize_cdr)(fields, fields.__msgtype__)
    return BagMessage("/imu", IMU_TYPE, 7, bytes(data) + padding, "ros1" if ros1 else "cdr")


@pytest.mark.parametrize(("ros1", "padding"), [(False, b""), (False, b"\0" * 4), (True, b"")])
@pytest.mark.parametrize("frame", ["", "imu", "ouster/os_imu", "kehä"])
def test_imu_messages_decoded_together_give_what_each_gives_alone(frame, ros1, padding):
    rng = np.random.default_rng(0)
    samples = [ImuSample(n * 350_000_000_123_456_789, *rng.normal(size=(2, 3)), frame) for n in range(6)]
    messages = [recorded(Messages(n if ros1 else None).of(s), ros1, padding) for n, s in enumerate(samples)]
    for together, message in zip(imu_samples(messages), messages, strict=True):
        np.testing.assert_equal(vars(together), vars(readings_of(message)[0]))


def test_imu_messages_with_an_odd_one_among_them_are_left_to_be_decoded_alone():
    sample = ImuSample(5, np.ones(3), np.ones(3))
    good = recorded(fields := Messages().of(sample))
    lacking = recorded(replace(fields, linear_acceleration_covariance=np.r_[-1.0, np.zeros(8)]))
    for odd in (lacking, replace(good, data=good.data[:-9]), recorded(Messages().of(replace(sample, frame_id="umi")))):
        assert imu_samples([good, odd, good]) is None and imu_samples([odd, good]) is None
