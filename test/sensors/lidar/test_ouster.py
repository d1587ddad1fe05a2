import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from tree_perception.core.errors import InputError
from tree_perception.sensors.recordings import open_recording
from tree_perception.settings.input import InputSettings

sdk = pytest.importorskip("ouster.sdk.core")
dpkt = pytest.importorskip("dpkt")

COLUMNS, BOOT_NS, EPOCH_S, MTU_BYTES = 512, 900 * 10**9, 1_750_000_000, 1480
RANGES_MM = 5000 + 10 * np.arange(COLUMNS) + np.arange(64)[:, None]
RANGES_MM[::5, ::3] = 0


@pytest.fixture(scope="module")
def sensor():
    """The metadata of an OS1-64 with its design values, and the packets of two sweeps."""
    from ouster.sdk.util.parsing import frame_to_packets

    info, packets = sdk.SensorInfo.from_default(sdk.LidarMode("512x10")), []
    info.config.udp_port_lidar, info.config.udp_port_imu = 7502, 7503
    for number in range(2):
        frame = sdk.LidarFrame(info)
        frame.frame_id, frame.status[:], frame.measurement_id[:] = number + 1, 0xFFFFFFFF, np.arange(COLUMNS)
        frame.timestamp[:] = BOOT_NS + (number * COLUMNS + np.arange(COLUMNS)) * 10**8 // COLUMNS
        frame.packet_timestamp[:], frame.field("RANGE")[:] = 1, RANGES_MM
        packets += [bytes(packet.buf) for packet in frame_to_packets(frame, info)]
    return info.to_json_string(), packets


def assert_sweeps(recording):
    """The encoder starts at the lidar frame's x axis, and turns clockwise."""
    scans, columns = list(recording), np.nonzero(RANGES_MM.T)[0]
    assert [(scan.stamp_ns, scan.frame_id) for scan in scans] == [(BOOT_NS + n * 10**8, "os_lidar") for n in range(2)]
    for scan in scans:
        np.testing.assert_allclose(np.linalg.norm(scan.points, axis=1), RANGES_MM.T[RANGES_MM.T > 0] / 1000, atol=2e-3)
        np.testing.assert_allclose(scan.offsets_s, 0.1 * columns / COLUMNS, atol=1e-6)
        turned = (scan.points[:, 0] + 1j * scan.points[:, 1]) * np.exp(2j * np.pi * columns / COLUMNS)
        assert np.degrees(abs(np.angle(turned))).max() < 3.5  # the beams' own offsets
    assert recording.warnings == []


def write_capture(path, packets):
    """Over Ethernet a packet comes in several IP fragments."""
    with path.open("wb") as file:
        writer = dpkt.pcap.Writer(file, snaplen=2**16)
        for number, packet in enumerate(packets):
            datagram = bytes(dpkt.udp.UDP(sport=7502, dport=7502, ulen=8 + len(packet), data=packet))
            for at in range(0, len(datagram), MTU_BYTES):
                ip = dpkt.ip.IP(
                    src=b"\x7f\0\0\2", dst=b"\x7f\0\0\1", p=17, id=number, data=datagram[at : at + MTU_BYTES]
                )
                ip.offset, ip.mf = at // 8, int(at + MTU_BYTES < len(datagram))
                writer.writepkt(dpkt.ethernet.Ethernet(data=ip), EPOCH_S + number / 320)
    return path


def test_a_capture_is_read_with_the_metadata_beside_it_or_named(sensor, tmp_path):
    path = write_capture(tmp_path / "drive.pcap", sensor[1])
    with pytest.raises(InputError, match=r"input\.ouster_metadata"):
        list(open_recording(path))
    for name in ("drive_0.json", "other.json"):
        (tmp_path / name).write_text(sensor[0])
    assert_sweeps(open_recording(path))
    assert_sweeps(open_recording(path, InputSettings(ouster_metadata=str(tmp_path / "other.json"))))
    (tmp_path / "drive.json").write_text(sensor[0][:-500])
    with pytest.raises(InputError, match="cannot read its metadata"):
        list(open_recording(path))


@pytest.mark.parametrize("ros1", [False, True])
def test_a_bag_of_packets_is_read_by_its_own_metadata(sensor, tmp_path, ros1):
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)
    kind, text = f"{'ouster_ros' if ros1 else 'ouster_sensor_msgs'}/msg/PacketMsg", "std_msgs/msg/String"
    store.register(get_types_from_msg("uint8[] buf", kind))
    contents = {
        "/ouster/metadata": (text, [sensor[0]]),
        "/ouster/imu_packets": (kind, [np.zeros(48, "u1")]),
        "/ouster/lidar_packets": (kind, [np.frombuffer(packet + bytes(ros1), "u1") for packet in sensor[1]]),
    }
    with (
        rosbag1.Writer(path := tmp_path / "a.bag") if ros1 else rosbag2.Writer(path := tmp_path / "a", version=8) as bag
    ):
        for topic, (name, values) in contents.items():
            connection = bag.add_connection(topic, name, typestore=store)
            for number, value in enumerate(values):
                data = (store.serialize_ros1 if ros1 else store.serialize_cdr)(store.types[name](value), name)
                bag.write(connection, EPOCH_S * 10**9 + number, data)
    assert_sweeps(open_recording(path))
