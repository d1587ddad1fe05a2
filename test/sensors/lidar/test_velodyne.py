import struct
import subprocess
import sys

import dpkt
import numpy as np
import pytest
from rosbags import rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from tree_perception.core.errors import InputError
from tree_perception.sensors.recordings import open_recording
from tree_perception.settings.input import InputSettings

PACKETS_A_TURN, RANGE_M, START_S = 75, 10.0, 1_750_000_000
STRONGEST_RETURN, VLP16 = 0x37, 0x22


def packets(turns):
    """A VLP-16 at 10 Hz in the middle of a sphere: each packet's time and bytes."""
    for number in range(round(turns * PACKETS_A_TURN)):
        returns, since_s = struct.pack("<HB", round(RANGE_M / 0.002), 50) * 32, 0.1 * number / PACKETS_A_TURN
        blocks = [b"\xff\xee" + struct.pack("<H", (12 * number + block) * 40 % 36000) + returns for block in range(12)]
        yield START_S + since_s, b"".join(blocks) + struct.pack("<IBB", round(since_s * 1e6), STRONGEST_RETURN, VLP16)


def write_pcap(path, turns=3, ports=(2368,), writer=dpkt.pcap.Writer):
    with path.open("wb") as file:
        capture = writer(file)
        for stamp_s, data in packets(turns):
            for port in ports:
                udp = dpkt.udp.UDP(dport=port, ulen=8 + len(data), data=data)
                capture.writepkt(bytes(dpkt.ethernet.Ethernet(data=dpkt.ip.IP(p=17, data=udp))), stamp_s)
    return path


def assert_whole_sweeps(scans, count):
    assert len(scans) == count
    np.testing.assert_allclose(np.diff([scan.stamp_ns for scan in scans]), 1e8, rtol=0.03)
    for scan in scans:
        assert len(scan.points) == pytest.approx(PACKETS_A_TURN * 12 * 32, rel=0.03)
        np.testing.assert_allclose(np.linalg.norm(scan.points, axis=1), RANGE_M, atol=0.02)
        assert np.ptp(scan.offsets_s) == pytest.approx(0.1, abs=0.005) and abs(scan.offsets_s.max()) < 0.003


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_a_capture_gives_its_sweeps_without_the_scrap_at_its_end(tmp_path, writer):
    recording = open_recording(write_pcap(tmp_path / "capture", 3.2, writer=writer))
    assert_whole_sweeps(list(recording), 3)
    assert recording.warnings == []


@pytest.mark.parametrize("left_of_last_frame", [8, 600])
def test_a_capture_that_was_cut_is_read_up_to_the_cut(tmp_path, left_of_last_frame):
    path = write_pcap(tmp_path / "capture.pcap", 2.2)
    path.write_bytes(path.read_bytes()[: left_of_last_frame - 1264])
    assert_whole_sweeps(list(recording := open_recording(path)), 2)
    assert "cut off" in recording.warnings[0]


@pytest.mark.slow
def test_run_ends_without_the_decoders_report_of_leaks(tmp_path):
    command = [sys.executable, "-m", "tree_perception.cli.main", "run", write_pcap(tmp_path / "a.pcap"), "--out", "out"]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    assert "scans" in said and "leaked" not in said


def test_two_sensors_in_a_capture_are_not_mixed(tmp_path):
    assert_whole_sweeps(list(recording := open_recording(write_pcap(tmp_path / "two.pcap", 2, (2368, 2369)))), 2)
    assert "2369" in recording.warnings[0]


def test_a_capture_of_something_else_and_an_unknown_model_are_refused(tmp_path):
    with pytest.raises(InputError, match="no Velodyne data packets"):
        list(open_recording(write_pcap(tmp_path / "none.pcap", 0)))
    with pytest.raises(InputError, match=r"must be one of .*VLP16"):
        list(open_recording(write_pcap(tmp_path / "one.pcap", 1), InputSettings(velodyne_model="VLP17")))


def test_a_bag_of_packets_gives_one_sweep_a_message(tmp_path):
    store, scan_type = get_typestore(Stores.EMPTY), "velodyne_msgs/msg/VelodyneScan"
    definitions = {
        "builtin_interfaces/msg/Time": "int32 sec\nuint32 nanosec",
        "std_msgs/msg/Header": "builtin_interfaces/Time stamp\nstring frame_id",
        "velodyne_msgs/msg/VelodynePacket": "builtin_interfaces/Time stamp\nuint8[1206] data",
        scan_type: "std_msgs/Header header\nVelodynePacket[] packets",
    }
    for name, text in definitions.items():
        store.register(get_types_from_msg(text, name))
    time, header, packet, scan = (store.types[name] for name in definitions)
    sent = [packet(time(int(t), int(t % 1 * 1e9)), np.frombuffer(data, np.uint8)) for t, data in packets(2)]
    with rosbag2.Writer(tmp_path / "bag", version=8) as bag:
        connection = bag.add_connection("/velodyne_packets", scan_type, typestore=store)
        for turn in (sent[:PACKETS_A_TURN], [], sent[PACKETS_A_TURN:]):
            bag.write(connection, 1, store.serialize_cdr(scan(header(time(0, 0), "top"), turn), scan_type))
    assert_whole_sweeps(scans := list(recording := open_recording(tmp_path / "bag")), 2)
    assert (scans[0].frame_id, recording.skipped) == ("top", 1)


def test_damaged_captures_are_read_or_refused(tmp_path, fuzz):
    fuzz(write_pcap(tmp_path / "capture.pcap", 0.04), lambda path: list(open_recording(path)))
