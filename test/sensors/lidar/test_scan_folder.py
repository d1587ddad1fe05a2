from decimal import Decimal

import numpy as np
import pytest

from tree_perception.core.errors import InputError
from tree_perception.sensors.lidar.scan_folder import read_times
from tree_perception.sensors.recordings import open_recording


def write_scans(folder, names):
    """KITTI scans of one point each, whose x is its place in `names`, from 1."""
    for number, name in enumerate(names, 1):
        np.float32([number, 0, 0, 0]).tofile(folder / name)
    return folder


def read(folder):
    return [(int(scan.points[0, 0]), scan.stamp_ns) for scan in open_recording(folder)]


def test_scans_are_taken_in_the_order_of_their_numbers_with_the_times_given(tmp_path):
    write_scans(tmp_path, ["2.BIN", "9.BIN", "10.BIN"])
    (tmp_path / "times.txt").write_text("0.000000e+00\n1.037359e-01\n0.5\n")
    (tmp_path / "poses.txt").write_text("1 2 3\n")
    (tmp_path / "._2.BIN").write_text("left by another system")
    assert read(tmp_path) == [(1, 0), (2, 103_735_900), (3, 500_000_000)]


def test_without_times_scans_are_a_sweep_apart_and_a_warning_says_so(tmp_path):
    assert read(write_scans(tmp_path, ["a.bin", "b.bin"])) == [(1, 0), (2, 100_000_000)]
    assert "no times.txt" in open_recording(tmp_path).warnings[0]


def test_names_that_are_epoch_times_are_the_stamps(tmp_path):
    write_scans(tmp_path, ["1750000000.25.bin", "1750000000.5.bin", "1750000001000000123.bin"])
    assert [stamp % 10**10 for _, stamp in read(tmp_path)] == [250_000_000, 500_000_000, 1_000_000_123]


def test_a_wrong_number_of_times_is_refused(tmp_path):
    (write_scans(tmp_path, ["a.bin", "b.bin"]) / "times.txt").write_text("1\n")
    with pytest.raises(InputError, match=r"times\.txt: it has 1 times for 2 scans"):
        open_recording(tmp_path)


def test_a_damaged_scan_is_skipped_and_named(tmp_path):
    (write_scans(tmp_path, ["a.bin", "b.bin", "c.bin"]) / "b.bin").write_bytes(b"cut")
    recording = open_recording(tmp_path)
    assert [scan.stamp_ns for scan in recording] == [0, 200_000_000]
    assert "b.bin" in recording.warnings[-1]


def test_an_organised_scan_with_times_of_its_own(tmp_path, scene):
    grid = scene.records(16, t=("u4", 12, scene.since_start_s * 1e9)).reshape(scene.firings, scene.rings).T
    header = f"FIELDS x y z t\nSIZE 4 4 4 4\nTYPE F F F U\nWIDTH {scene.firings}\nHEIGHT {scene.rings}\nDATA binary\n"
    (tmp_path / f"{scene.start_ns}.pcd").write_bytes(header.encode() + grid.tobytes())
    (scan,) = open_recording(tmp_path)
    np.testing.assert_array_equal(scan.points, scene.xyz)
    assert scene.time_error_s(scan) < 1e-6


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("1750000000.25\n1750000001\n", "utf-8"),
        ("Drive 7, 2025\r\ntime\r\n1750000000,25\r\n\r\n1750000001,0;\r\n", "utf-8-sig"),
        ('# ms\r"1750000000250"\r1750000001000', "utf-16"),
        ("1750000000250000000\n1.750000001e18\n", "utf-16-be"),
        ("2025-06-15 15:06:40.25\n2025-06-15T15:06:41Z\n", "ascii"),
    ],
)
def test_times_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "times.txt").write_bytes(text.encode(encoding))
    assert read_times(tmp_path / "times.txt") == [1_750_000_000_250_000_000, 1_750_000_001_000_000_000]


@pytest.mark.parametrize("start_s", [0, 5000, 1750, 1_750_000_000])
@pytest.mark.parametrize("step_ms", [25, 100, 2000])
@pytest.mark.parametrize("per_s", [1, 10**3, 10**6, 10**9])
def test_the_unit_of_times_is_the_one_in_which_they_are_a_lidars(tmp_path, start_s, step_ms, per_s):
    times_ms = [1000 * start_s + step_ms * k for k in range(5)]
    (tmp_path / "times.txt").write_text("".join(f"{Decimal(ms) * per_s / 1000}\n" for ms in times_ms))
    assert read_times(tmp_path / "times.txt") == [ms * 10**6 for ms in times_ms]


@pytest.mark.parametrize(
    ("title", "step_ns"),
    [("time [s]", 60 * 10**9), ("# t_us", 60_000), ("Time in \u00b5s", 60_000), ("Drive of us", 60 * 10**6)],
)
def test_a_heading_names_the_unit_of_times(tmp_path, title, step_ns):
    (tmp_path / "times.txt").write_text(f"{title}\n0\n60\n", "utf-8")
    assert read_times(tmp_path / "times.txt") == [0, step_ns]


@pytest.mark.parametrize("line", ["1 0.2", "soon", "1,2,3", "-4"])
def test_a_line_that_is_not_one_time_is_named(tmp_path, line):
    (tmp_path / "times.txt").write_text(f"0.1\n{line}\n")
    with pytest.raises(InputError, match="line 2"):
        read_times(tmp_path / "times.txt")


def test_damaged_times_are_read_or_refused(tmp_path, fuzz):
    (tmp_path / "times.txt").write_text("time\n1750000000.25\n1.5e3\n2025-06-15 15:06:40.25\n")
    fuzz(tmp_path / "times.txt", read_times)


def table(scene, width):
    rng = np.random.default_rng(0)
    rest = [rng.integers(0, 255, len(scene.xyz)), np.arange(len(scene.xyz)) % scene.rings, scene.since_start_s]
    return np.column_stack([scene.xyz, *rest, rng.random(len(scene.xyz))])[:, :width].astype("<f4")


@pytest.mark.parametrize("width", [3, 4, 5, 6, 7])
def test_a_bin_file_shows_how_many_numbers_a_point_has(tmp_path, scene, width):
    table(scene, width).tofile(tmp_path / "0.bin")
    np.testing.assert_array_equal(next(iter(open_recording(tmp_path))).points, scene.xyz)


@pytest.mark.parametrize(
    ("scans", "times", "given"),
    [
        ("velodyne", "times.txt", ""),
        ("velodyne", "times.txt", "velodyne"),
        ("velodyne_points/data", "velodyne_points/timestamps.txt", ""),
        ("velodyne_points/data", "velodyne_points/timestamps.txt", "velodyne_points"),
    ],
)
def test_a_kitti_sequence_is_read_from_any_of_its_folders(tmp_path, scans, times, given):
    (tmp_path / scans).mkdir(parents=True)
    write_scans(tmp_path / scans, ["000000.bin", "000001.bin"])
    (tmp_path / times).write_text("1.5\n1.75\n")
    (tmp_path / "calib.txt").write_text("Tr: 1 0 0 0 0 1 0 0 0 0 1 0\n")
    assert read(tmp_path / given) == [(1, 1_500_000_000), (2, 1_750_000_000)]


def test_the_samples_and_sweeps_of_nuscenes_are_one_drive(tmp_path, scene):
    stamps_us = [1_532_402_927_647_951 + 50_000 * n for n in range(3)]
    for stamp_us, kind in zip(stamps_us, ("sweeps", "samples", "sweeps"), strict=True):
        (folder := tmp_path / kind / "LIDAR_TOP").mkdir(parents=True, exist_ok=True)
        table(scene, 5).tofile(folder / f"n015-2018-07-24-11-22-45+0800__LIDAR_TOP__{stamp_us}.pcd.bin")
    scans = list(open_recording(tmp_path))
    assert [scan.stamp_ns // 1000 for scan in scans] == stamps_us
    np.testing.assert_array_equal(scans[1].points, scene.xyz)
    table(scene, 5).tofile(folder / f"n008-2018-08-01-15-16-36-0400__LIDAR_TOP__{stamp_us}.pcd.bin")
    with pytest.raises(InputError, match="of 2 recordings"):
        open_recording(tmp_path)
