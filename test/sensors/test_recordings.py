import shutil
import sqlite3
import struct
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from tree_perception.core.errors import InputError
from tree_perception.io.bags import CLOUD_TYPE, BagMessage, deserialize
from tree_perception.sensors.lidar.messages import decode_scan
from tree_perception.sensors.recordings import open_recording
from tree_perception.settings.input import InputSettings
from tree_perception.sim.bags import CLOUD, cloud_message, serialized, write_bag

MCAP, SQLITE = rosbag2.StoragePlugin.MCAP, rosbag2.StoragePlugin.SQLITE3


def ros1_bytes(sweep):
    return bytes(get_typestore(Stores.ROS1_NOETIC).serialize_ros1(cloud_message(sweep, 0), CLOUD))


def ros2_bag(plugin, mode=None):
    def write(sweeps, folder, topics=("/points",), kind=CLOUD):
        bag = rosbag2.Writer(folder / "bag", version=8, storage_plugin=plugin)
        if mode:
            bag.set_compression(rosbag2.CompressionMode[mode], rosbag2.CompressionFormat.ZSTD)
        with bag:
            for topic in topics:
                connection = bag.add_connection(topic, kind, typestore=get_typestore(Stores.ROS2_JAZZY))
                for sweep in sweeps:
                    bag.write(connection, sweep.stamp_ns, serialized(sweep))
        return folder / "bag"

    return write


def ros1_bag(compression=None):
    def write(sweeps, folder):
        bag = rosbag1.Writer(folder / "drive.bag")
        bag.chunk_threshold = 50_000
        if compression:
            bag.set_compression(rosbag1.Writer.CompressionFormat[compression])
        with bag:
            connection = bag.add_connection("/points", CLOUD, typestore=get_typestore(Stores.ROS1_NOETIC))
            for sweep in sweeps:
                bag.write(connection, sweep.stamp_ns, ros1_bytes(sweep))
        return folder / "drive.bag"

    return write


def bare_mcap(encoding="cdr", **options):
    def write(sweeps, folder):
        with (folder / "drive.MCAP").open("wb") as file:
            writer = McapWriter(file, chunk_size=50_000, **options)
            writer.start()
            name = CLOUD if encoding == "cdr" else "sensor_msgs/PointCloud2"
            channel = writer.register_channel("/points", encoding, writer.register_schema(name, "msg", b""))
            for sweep in sweeps:
                data = serialized(sweep) if encoding == "cdr" else ros1_bytes(sweep)
                writer.add_message(channel, sweep.stamp_ns, data, sweep.stamp_ns)
            writer.finish()
        return folder / "drive.MCAP"

    return write


WRITERS = {
    "mcap": ros2_bag(MCAP),
    "mcap, zstd chunks": ros2_bag(MCAP, "STORAGE"),
    "mcap, zstd file": ros2_bag(MCAP, "FILE"),
    "sqlite": ros2_bag(SQLITE),
    "sqlite, zstd file": ros2_bag(SQLITE, "FILE"),
    "sqlite, zstd messages": ros2_bag(SQLITE, "MESSAGE"),
    "ros1": ros1_bag(),
    "ros1, lz4": ros1_bag("LZ4"),
    "ros1, bz2": ros1_bag("BZ2"),
    "bare mcap, lz4": bare_mcap(compression=CompressionType.LZ4),
    "bare mcap, no chunks": bare_mcap(use_chunking=False),
    "mcap of the ros1 profile": bare_mcap("ros1"),
}


def data_file(path):
    return path if path.is_file() else next(file for file in path.iterdir() if file.name != "metadata.yaml")


def assert_reads(recording, sweeps, scene):
    scans = list(recording)
    assert [scan.stamp_ns for scan in scans] == [sweep.stamp_ns for sweep in sweeps]
    for scan in scans:
        np.testing.assert_array_equal(scan.points, scene.xyz)


@pytest.mark.parametrize("kind", WRITERS)
def test_every_kind_of_bag_gives_the_same_scans_as_a_folder_or_a_bare_file(scene, tmp_path, kind):
    path = WRITERS[kind](sweeps := scene.sweeps(4), tmp_path)
    path = path.rename(path.with_name(f"skog på väg #1? {path.name}"))
    for source in (path, data_file(path)):
        recording = open_recording(source)
        assert_reads(recording, sweeps, scene)
        assert (recording.count, recording.topic, recording.warnings) == (4, "/points", [])


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if not kind.endswith(("zstd file", "zstd chunks"))])
def test_a_bag_cut_by_a_power_loss_is_read_up_to_the_cut(scene, tmp_path, kind):
    path = WRITERS[kind](sweeps := scene.sweeps(20), tmp_path)
    (tmp_path / "bag" / "metadata.yaml").unlink(missing_ok=True)
    file = data_file(path)
    file.write_bytes(file.read_bytes()[: int(0.72 * file.stat().st_size)])
    recording = open_recording(path)
    count = len(list(recording))
    assert 12 <= count <= 14
    assert_reads(recording, sweeps[:count], scene)
    assert recording.warnings == [f"{file.name} is cut off or damaged: read as far as it could be."]


def test_a_ros1_bag_that_was_never_closed_is_read_into_its_open_chunk(scene, tmp_path):
    write_bag(sweeps := scene.sweeps(3), path := tmp_path / "drive.bag.active", storage="ros1")
    data = bytearray(path.read_bytes())
    index_at, size_at = data.index(b"index_pos=") + 10, data.index(b"size=") + 5
    chunk_at = data.rindex(b"op=\x05", 0, size_at + 40) - 8
    length_at = chunk_at + 4 + struct.unpack_from("<I", data, chunk_at)[0]
    end = length_at + 4 + struct.unpack_from("<I", data, length_at)[0]
    data[index_at : index_at + 8], data[size_at : size_at + 4], data[length_at : length_at + 4] = map(bytes, (8, 4, 4))
    path.write_bytes(data[: end - 100])
    assert_reads(recording := open_recording(path), sweeps[:2], scene)
    assert "cut off" in recording.warnings[0]


def test_messages_still_in_the_write_ahead_log_are_read_and_the_bag_is_not_changed(scene, tmp_path):
    sweeps = scene.sweeps(3)
    live, crashed = data_file(ros2_bag(SQLITE)(sweeps[:2], tmp_path)), tmp_path / "crashed"
    with closing(sqlite3.connect(live, isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("INSERT INTO messages (topic_id, timestamp, data) VALUES (1, 1, ?)", [serialized(sweeps[2])])
        shutil.copytree(live.parent, crashed, ignore=shutil.ignore_patterns("*.yaml"))
    before = {file: file.read_bytes() for file in crashed.iterdir()}
    assert_reads(open_recording(crashed), sweeps, scene)
    assert {file: file.read_bytes() for file in crashed.iterdir()} == before


@pytest.mark.parametrize("kind", ["mcap", "sqlite, zstd file", "ros1"])
def test_a_split_bag_is_read_in_the_order_of_its_numbers(scene, tmp_path, kind):
    (split := tmp_path / "split").mkdir()
    for number, sweep in zip((1, 2, 10), sweeps := scene.sweeps(3), strict=True):
        (folder := tmp_path / str(number)).mkdir()
        file = data_file(WRITERS[kind]([sweep], folder))
        file.rename(split / f"drive_{number}{''.join(file.suffixes)}")
    assert_reads(recording := open_recording(split), sweeps, scene)
    assert recording.count == 3


def test_one_of_several_cloud_topics_can_be_chosen(scene, tmp_path):
    odd = "/rear'); DROP TABLE messages; --"
    path = ros2_bag(SQLITE)(sweeps := scene.sweeps(2), tmp_path, topics=("/front", odd))
    with pytest.raises(InputError, match="no cloud topic /side; it has /front"):
        open_recording(path, InputSettings(topic="/side"))
    for topic in ("front", odd):
        assert_reads(open_recording(path, InputSettings(topic=topic)), sweeps, scene)


def test_a_bag_without_clouds_lists_what_it_has(scene, tmp_path):
    path = ros2_bag(MCAP)(scene.sweeps(1), tmp_path, topics=("/imu",), kind="sensor_msgs/msg/Imu")
    with pytest.raises(InputError, match=r"no cloud topic; it has /imu \(sensor_msgs/Imu\)"):
        open_recording(path)


def test_a_bad_cloud_is_counted_and_skipped(scene, tmp_path):
    first, second, third = scene.sweeps(3)
    write_bag([first, replace(second, cut_bytes=7), third], tmp_path / "bag")
    assert_reads(recording := open_recording(tmp_path / "bag"), [first, third], scene)
    assert recording.skipped == 1 and "Skipped 1 bad cloud: the cloud is cut short" in recording.warnings[0]


def test_a_bag_of_only_bad_clouds_is_an_error(scene, tmp_path):
    write_bag([replace(sweep, points=sweep.points[["x", "y"]]) for sweep in scene.sweeps(2)], tmp_path / "bag")
    with pytest.raises(InputError, match="bag: no usable cloud on /velodyne_points: the cloud needs fields x, y and z"):
        list(open_recording(tmp_path / "bag"))


@pytest.mark.parametrize(("gap_s", "sweep_s", "warnings"), [(0.05, 0.05, 1), (0.098, 0.1, 1), (0.2, 0.1, 2)])
def test_estimated_times_follow_a_fast_sensor_and_ask_about_a_slow_one(scene, tmp_path, gap_s, sweep_s, warnings):
    sweep = replace(scene.sweeps(1)[0], points=scene.records())
    write_bag([replace(sweep, stamp_ns=sweep.stamp_ns + round(n * gap_s * 1e9)) for n in range(3)], tmp_path / "bag")
    *_, last = recording = open_recording(tmp_path / "bag")
    assert np.ptp(last.offsets_s) == pytest.approx(sweep_s, rel=0.01)
    assert len(recording.warnings) == warnings


def test_what_is_no_recording_is_refused_with_the_cause(tmp_path):
    (tmp_path / "empty.mcap").touch()
    (tmp_path / "notes.doc").write_text("Thinning of stand 12\n")
    (tmp_path / "folder").mkdir()
    (tmp_path / "a.ZIP").write_bytes(b"PK")
    causes = {"gone": "no such file", "empty.mcap": "no topic", "notes.doc": "is not LAS", "folder": "no scans"}
    for name, cause in (causes | {"a.ZIP": "unpack it"}).items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            open_recording(tmp_path / name)


@pytest.mark.parametrize("frame_id", ["", "a", "ab", "abc", "lidar_ö"])
def test_the_wire_format_is_read_at_every_alignment_and_in_both_byte_orders(scene, frame_id):
    sweep, store = replace(scene.sweeps(1)[0], frame_id=frame_id), get_typestore(Stores.ROS2_JAZZY)
    big = bytes(store.serialize_cdr(cloud_message(sweep), CLOUD, little_endian=False))
    for data, encoding in ((serialized(sweep), "cdr"), (big, "cdr"), (ros1_bytes(sweep), "ros1")):
        scan = decode_scan(deserialize(BagMessage("/points", CLOUD_TYPE, 0, data, encoding)))
        assert (scan.stamp_ns, scan.frame_id) == (sweep.stamp_ns, frame_id)
        np.testing.assert_array_equal(scan.points, scene.xyz)


@pytest.mark.parametrize("kind", ["mcap", "mcap, zstd chunks", "sqlite", "ros1", "ros1, lz4", "bare mcap, no chunks"])
def test_damaged_bags_are_read_or_refused(scene, tmp_path, fuzz, kind):
    path = WRITERS[kind]([replace(sweep, points=sweep.points[:20]) for sweep in scene.sweeps(2)], tmp_path)
    fuzz(data_file(path), lambda file: list(open_recording(file)))


def test_damaged_messages_are_read_or_refused(scene, tmp_path, fuzz):
    (path := tmp_path / "message").write_bytes(serialized(replace(scene.sweeps(1)[0], points=scene.records()[::6])))
    fuzz(path, lambda file: decode_scan(deserialize(BagMessage("/points", CLOUD_TYPE, 0, file.read_bytes(), "cdr"))))


def test_records_that_claim_gigabytes_are_refused_without_the_memory(scene, tmp_path, refusals_under_memory_cap):
    mcap, ros1 = bare_mcap(use_chunking=False)(scene.sweeps(1), tmp_path), ros1_bag()(scene.sweeps(1), tmp_path)
    mcap.write_bytes(mcap.read_bytes()[:17] + struct.pack("<I", 2**32 - 1) + bytes(100))
    ros1.write_bytes(ros1.read_bytes()[:13] + struct.pack("<I", 2**32 - 1) + bytes(100))
    assert all("no topic can be read" in line for line in refusals_under_memory_cap([mcap, ros1]))
