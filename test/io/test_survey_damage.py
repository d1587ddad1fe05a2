"""Survey files that are damaged or too large, or whose headers lie."""

import struct

import laspy
import numpy as np
import pytest

from tree_perception.core.errors import InputError
from tree_perception.io.limits import BLOCK_POINTS
from tree_perception.io.surveys import read_survey
from tree_perception.settings.input import InputSettings

from .survey_files import OFFSET, WRITERS, XYZ, assert_points, write_las, write_pcd, write_ply


def test_a_stray_point_is_left_out_with_a_warning(tmp_path):
    (cloud,) = read_survey([write_las(tmp_path / "plot.las", np.vstack([XYZ[:1] + 2e5, XYZ, XYZ]))])
    assert_points(cloud, np.vstack([XYZ, XYZ]))
    assert "plot.las: Left out 1 stray" in cloud.warnings[0]


def test_the_limit_on_points_is_named(tmp_path):
    with pytest.raises(InputError, match=r"60 points, over the limit input\.max_points of 59"):
        read_survey([write_las(tmp_path / "plot.laz")], InputSettings(max_points=59))


def patched(path, at, code, value):
    data = bytearray(path.read_bytes())
    struct.pack_into(code, data, at, value)
    path.write_bytes(data)
    return path


def test_lying_headers_are_refused_without_the_memory(tmp_path, refusals_under_memory_cap):
    many = 1_500_000_000
    paths = [write_pcd(tmp_path / f"{kind}.pcd", kind, many) for kind in ("ascii", "binary", "binary_compressed")]
    paths += [write_ply(tmp_path / f"{kind}.ply", kind, many) for kind in ("ascii", "binary_big_endian")]
    paths += [patched(write_las(tmp_path / name), 247, "<Q", many) for name in ("points.las", "points.laz")]
    paths += [patched(write_las(tmp_path / f"records{at}.las"), at, "<I", many) for at in (96, 100, 243)]
    chunks = write_las(tmp_path / "chunks.laz")
    table_at = struct.unpack_from("<q", chunks.read_bytes(), laspy.read(chunks).header.offset_to_point_data)[0]
    paths.append(patched(chunks, table_at + 4, "<I", many))
    for path, line in zip(paths, refusals_under_memory_cap(paths), strict=True):
        assert line.startswith(str(path)) and line.endswith("is it cut short?")


@pytest.mark.slow
def test_a_large_laz_is_read_whole_and_in_order_unless_its_chunks_lie(tmp_path, refusals_under_memory_cap):
    xyz = OFFSET + np.random.default_rng(0).integers(0, 50_000, (BLOCK_POINTS + 70_000, 3)) / 1000
    path = write_las(tmp_path / "large.laz", xyz)
    (cloud,) = read_survey([path])
    assert np.abs(cloud.points + cloud.origin - xyz).max() < 0.001
    chunk_size_at = path.read_bytes().index(b"laszip encoded") + 52 + 12
    (line,) = refusals_under_memory_cap([patched(path, chunk_size_at, "<I", 2_000_000_000)])
    assert "damaged" in line


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_is_refused(tmp_path, name):
    path = WRITERS[name](tmp_path / name)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match=name):
        read_survey([path])


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("scans.e57", "plot.laz")])
def test_damaged_files_are_read_or_refused(tmp_path, fuzz, name):
    fuzz(WRITERS[name](tmp_path / name), lambda path: read_survey([path]))


@pytest.mark.parametrize(("version", "at", "count"), [("1.2", 107, 0), ("1.2", 107, 25), ("1.4", 247, 0)])
def test_a_count_that_was_never_filled_in_loses_no_point(tmp_path, version, at, count):
    (cloud,) = read_survey([patched(write_las(tmp_path / "plot.las", version=version), at, "<I", count)])
    assert_points(cloud)
    assert f"point count is {count}, but it holds 60" in cloud.warnings[0]


def test_a_count_of_zero_is_named_where_the_points_cannot_be_counted(tmp_path):
    paths = [write_pcd(tmp_path / "a.pcd", "binary", 0), write_ply(tmp_path / "b.ply", "ascii", 0)]
    for path in (*paths, patched(write_las(tmp_path / "c.laz"), 247, "<Q", 0)):
        with pytest.raises(InputError, match="point count is zero"):
            read_survey([path])
    (cloud,) = read_survey([paths[0], write_las(tmp_path / "tile.laz")])
    assert "a.pcd: its header's point count is zero" in cloud.warnings[0]
