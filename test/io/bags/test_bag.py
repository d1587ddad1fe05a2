import numpy as np
import pytest
from mcap.reader import make_reader
from mcap.writer import CompressionType, IndexType
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from tree_perception.core.errors import InputError
from tree_perception.io.bags import Bag, BagMessage, deserialize
from tree_perception.io.bags.salvage import mcap, ros1, sqlite
from tree_perception.sensors.recordings import open_recording
from tree_perception.sim.bags import CLOUD, serialized
from tree_perception.sim.lidar import Sweep

TEXT, STORAGES = "std_msgs/msg/String", ["mcap", "sqlite", "ros1"]


def write(folder, storage, entries):
    """Each entry is a topic, a type, a time and the bytes. Every message of an MCAP file gets its own chunk."""
    kinds = {topic: kind for topic, kind, _, _ in entries}
    if storage == "mcap":
        with (path := folder / "drive.mcap").open("wb") as file:
            (writer := McapWriter(file, chunk_size=1)).start()
            ids = {t: writer.register_channel(t, "cdr", writer.register_schema(k, "", b"")) for t, k in kinds.items()}
            for topic, _, time_ns, data in entries:
                writer.add_message(ids[topic], time_ns, data, time_ns)
            writer.finish()
        return path
    path = folder / ("drive.bag" if storage == "ros1" else "bag")
    store = get_typestore(Stores.ROS1_NOETIC if storage == "ros1" else Stores.ROS2_JAZZY)
    with rosbag1.Writer(path) if storage == "ros1" else rosbag2.Writer(path, version=8) as writer:
        links = {topic: writer.add_connection(topic, kind, typestore=store) for topic, kind in kinds.items()}
        for topic, _, time_ns, data in entries:
            writer.write(links[topic], time_ns, data)
    return path


def numbered(topic, seconds):
    return [(topic, TEXT, second * 10**9, b"%04d" % second) for second in seconds]


@pytest.mark.parametrize("storage", STORAGES)
def test_topics_written_one_after_another_are_interleaved_by_the_library(tmp_path, monkeypatch, storage):
    entries = numbered("/a", [1, 3, 5, 7]) + numbered("/b", [2, 4, 6]) + numbered("/unwanted", [8])
    bag = Bag(write(tmp_path, storage, entries))
    for module, walk in ((mcap, "_records"), (ros1, "_records"), (sqlite, "NEXT_MESSAGE")):
        monkeypatch.delattr(module, walk)
    read = [(message.topic, int(message.data)) for message in bag.messages(*bag.topics[:2])]
    assert read == [("/a", 1), ("/b", 2), ("/a", 3), ("/b", 4), ("/a", 5), ("/b", 6), ("/a", 7)]


@pytest.mark.parametrize("storage", STORAGES)
def test_a_clock_set_back_while_recording_does_not_shuffle_the_messages(tmp_path, storage):
    bag = Bag(write(tmp_path, storage, numbered("/a", seconds := [10, 12, 14, 16, 11, 13, 15])))
    assert [int(message.data) for message in bag.messages(*bag.topics)] == seconds
    assert not bag.warnings


@pytest.mark.parametrize("indexes", [IndexType.ALL, IndexType.CHUNK])
@pytest.mark.parametrize("seed", range(3))
def test_uncompressed_chunks_give_what_the_library_gives(tmp_path, monkeypatch, seed, indexes):
    random = np.random.default_rng(seed)
    with (path := tmp_path / "plain.mcap").open("wb") as file:
        (writer := McapWriter(file, 300, CompressionType.NONE, indexes)).start()
        channels = [writer.register_channel(f"/{n}", "cdr", writer.register_schema(TEXT, "", b"")) for n in "abc"]
        for time_ns in (np.arange(200) + random.integers(0, 20, 200)).tolist():
            writer.add_message(int(random.choice(channels)), time_ns, random.bytes(random.integers(90)), time_ns)
        writer.finish()
    with path.open("rb") as file:
        found = make_reader(file).iter_messages()
        expected = [(c.topic, message.log_time, message.data) for _, c, message in found if c.topic != "/c"]
    monkeypatch.delattr(mcap, "_records")
    bag = Bag(path)
    assert [(m.topic, m.received_ns, m.data) for m in bag.messages(*bag.topics[:2])] == expected


def test_salvage_goes_on_from_a_damaged_chunk_at_which_the_library_stops(tmp_path):
    path = write(tmp_path, "mcap", numbered("/a", range(1, 6)))
    before, magic, after = path.read_bytes().rpartition(b"\x28\xb5\x2f\xfd")
    at = before.rindex(magic)
    path.write_bytes(before[:at] + b"lost" + before[at + 4 :] + magic + after)
    bag = Bag(path)
    assert [int(message.data) for message in bag.messages(*bag.topics)] == [1, 2, 3, 5]
    assert "damaged" in bag.warnings[0]


@pytest.mark.parametrize(
    ("name", "missing", "every"), [("/a_second", np.nan, 20), ("/a_second", 0, 20), ("/ouster/points2", 0, 1)]
)
def test_second_returns_are_not_the_main_lidar(scene, tmp_path, name, missing, every):
    first, second = scene.records(), scene.records()
    second[np.arange(len(second)) % every > 0] = missing
    clouds = [(name, second)] + [("/ouster/points", first[:0])] + [(name, second), ("/ouster/points", first)] * 4
    entries = [(topic, CLOUD, n, serialized(Sweep(n, points))) for n, (topic, points) in enumerate(clouds[:-1])]
    assert open_recording(write(tmp_path, "mcap", entries)).topic == "/ouster/points"


def test_a_recording_gives_other_topics_between_its_scans(scene, tmp_path):
    entries = []
    for sweep in scene.sweeps(3):
        entries += [("/a", TEXT, sweep.stamp_ns - 1, b"0000"), ("/points", CLOUD, sweep.stamp_ns, serialized(sweep))]
    recording = open_recording(write(tmp_path, "mcap", entries))
    others = [topic for topic in recording.topics if topic.type == "std_msgs/String"]
    kinds = [type(entry) for entry in recording.with_messages(others)]
    assert [kind is BagMessage for kind in kinds] == [True, True, False, False, True, False]


@pytest.mark.parametrize("encoding", ["cdr", "ros1"])
def test_standard_types_are_deserialized_from_both_encodings(encoding):
    store = get_typestore(Stores.ROS1_NOETIC if encoding == "ros1" else Stores.ROS2_JAZZY)
    store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage"))

    def make(name, *fields):
        return store.types[name.replace("/", "/msg/")](*fields)

    def round_trip(message):
        data = bytes(getattr(store, f"serialize_{encoding}")(message, message.__msgtype__))
        return deserialize(BagMessage("/t", message.__msgtype__.replace("/msg/", "/"), 0, data, encoding))

    header = make("std_msgs/Header", *[7] * (encoding == "ros1"), make("builtin_interfaces/Time", 5, 6), "imu")
    vector, turn = make("geometry_msgs/Vector3", 1, 2, 9.8), make("geometry_msgs/Quaternion", 0, 0, 0, 1)
    imu = round_trip(make("sensor_msgs/Imu", header, turn, np.ones(9), vector, np.ones(9), vector, np.ones(9)))
    assert (imu.header.stamp.nanosec, imu.header.frame_id, imu.linear_acceleration.z) == (6, "imu", 9.8)
    mount = make("geometry_msgs/TransformStamped", header, "lidar", make("geometry_msgs/Transform", vector, turn))
    assert round_trip(make("tf2_msgs/TFMessage", [mount])).transforms[0].child_frame_id == "lidar"
    with pytest.raises(InputError, match="own_msgs/Crane is not a standard"):
        deserialize(BagMessage("/t", "own_msgs/Crane", 0, bytes(8), encoding))
