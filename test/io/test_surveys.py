import os
import struct
import tracemalloc

import laspy
import lzf
import numpy as np
import pyproj
import pytest
from rosbags import rosbag2
from scipy.spatial.transform import Rotation

from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud
from tree_perception.io.laz import write_laz
from tree_perception.io.limits import BLOCK_POINTS
from tree_perception.io.surveys import read_survey
from tree_perception.settings.input import InputSettings
from tree_perception.sim.bags import cloud_message, write_bag
from tree_perception.sim.lidar import Sweep
from tree_perception.sim.messages import typestore

OFFSET, US_FOOT = np.array([504_000.0, 7_071_000.0, 120.0]), 1200 / 3937
XYZ = np.random.default_rng(0).uniform(0, 30, (60, 3)).round(3) + OFFSET
INTENSITY = np.arange(60) * 7 % 50 + 1
RECORDS = np.rec.fromarrays([INTENSITY.astype("<u2"), *XYZ.T], names="intensity,x,y,z")
ROWS = "".join(f"{i} {x} {y} {z}\n" for i, x, y, z in RECORDS.tolist()).encode()


def write_las(path, xyz=XYZ, crs=None, version="1.4", scale=0.001):
    header = laspy.LasHeader(point_format=6 if version == "1.4" else 1, version=version)
    header.offsets, header.scales = xyz.min(axis=0).round(), [scale, scale, 0.001]
    if crs:
        header.add_crs(pyproj.CRS(crs))
    las = laspy.LasData(header)
    las.x, las.y, las.z = xyz.T
    las.intensity, las.classification = np.resize(INTENSITY, len(xyz)), np.arange(len(xyz)) % 2 + 1
    las.write(path)
    return path


def write_pcd(path, encoding, count=60):
    planes = b"".join(RECORDS[name].tobytes() for name in RECORDS.dtype.names)
    packed = lzf.compress(planes, 2 * len(planes))
    data = {"ascii": ROWS, "binary": RECORDS.tobytes()}.get(
        encoding, struct.pack("<II", len(packed), len(planes)) + packed
    )
    header = f"# .PCD v0.7\nFIELDS intensity x y z\nSIZE 2 8 8 8\nTYPE U F F F\nCOUNT 1 1 1 1\nPOINTS {count}\n"
    path.write_bytes(f"{header}DATA {encoding}\n".encode() + data)
    return path


def write_ply(path, encoding, count=60):
    data = {"ascii": ROWS, "binary_little_endian": RECORDS.tobytes(), "binary_big_endian": RECORDS.byteswap().tobytes()}
    header = f"ply\r\nformat {encoding} 1.0\ncomment å\nelement vertex {count}\nproperty ushort scalar_Intensity\n"
    header += "property double x\nproperty float64 y\nproperty double z\n"
    header += "element face 1\nproperty list uchar int vertex_indices\nend_header\n"
    path.write_bytes(header.encode() + data[encoding] + b"3 0 1 2\n")
    return path


def write_e57(path):
    """Two scans, each in its scanner's own frame."""
    with pytest.importorskip("pye57").E57(str(path), mode="w") as file:
        for part, turn_deg in ((slice(0, 25), 40), (slice(25, None), -110)):
            turn, place = Rotation.from_euler("z", turn_deg, degrees=True), XYZ[part].mean(axis=0)
            local = turn.inv().apply(XYZ[part] - place)
            fields = {f"cartesian{axis}": local[:, i].copy() for i, axis in enumerate("XYZ")}
            fields["intensity"] = INTENSITY[part].astype(np.float32)
            file.write_scan_raw(fields, rotation=np.roll(turn.as_quat(), 1), translation=place)
    return path


def write_ptx(path):
    """The same two scans, each with a missing return."""
    with path.open("w") as file:
        for part, turn_deg in ((slice(0, 25), 40), (slice(25, None), -110)):
            turn, place = Rotation.from_euler("z", turn_deg, degrees=True), XYZ[part].mean(axis=0)
            rows = np.c_[turn.inv().apply(XYZ[part] - place), INTENSITY[part], np.ones((len(XYZ[part]), 3))]
            axes = turn.as_matrix().T
            file.write(f"{(len(rows) + 1) // 2}\n2\n")
            for table in ([place, *axes], np.c_[[*axes, place], [0, 0, 0, 1]], [[0, 0, 0, 0.5, 0, 0, 0], *rows]):
                np.savetxt(file, table, "%.9f")
    return path


WRITERS = {
    "plot.LAS": lambda path: write_las(path, version="1.2"),
    "plot.laz": write_las,
    "ascii.pcd": lambda path: write_pcd(path, "ascii"),
    "binary.PCD": lambda path: write_pcd(path, "binary"),
    "compressed.pcd": lambda path: write_pcd(path, "binary_compressed"),
    "ascii.ply": lambda path: write_ply(path, "ascii"),
    "little.ply": lambda path: write_ply(path, "binary_little_endian"),
    "big.PLY": lambda path: write_ply(path, "binary_big_endian"),
    "scans.e57": write_e57,
    "scans.ptx": write_ptx,
}


def assert_points(cloud, xyz=XYZ, tolerance_m=1e-4):
    assert cloud.points.dtype == np.float32 and cloud.points.flags.c_contiguous
    np.testing.assert_allclose(cloud.points + cloud.origin, xyz, rtol=0, atol=tolerance_m)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_keeps_its_millimetres_at_a_large_offset(tmp_path, name):
    (cloud,) = read_survey([WRITERS[name](tmp_path / f"Hällnäs yta {name}")])
    assert_points(cloud)
    np.testing.assert_array_equal(cloud.intensity, INTENSITY)
    assert cloud.warnings == ()


@pytest.mark.parametrize("version", ["1.2", "1.4"])
def test_las_carries_its_classes_and_coordinate_system(tmp_path, version):
    (cloud,) = read_survey([write_las(tmp_path / "plot.laz", crs="EPSG:3067", version=version)])
    assert pyproj.CRS(cloud.crs_wkt).to_epsg() == 3067
    np.testing.assert_array_equal(cloud.classification, np.arange(60) % 2 + 1)


@pytest.mark.parametrize(
    ("crs", "unit", "units"),
    [("EPSG:2227", "auto", (US_FOOT, US_FOOT)), ("EPSG:2227+5703", "auto", (US_FOOT, 1)), (None, "ft", (0.3048,) * 2)],
)
def test_feet_become_metres_and_are_written_back_as_feet(tmp_path, crs, unit, units):
    in_file = XYZ / np.array(units)[[0, 0, 1]]
    (cloud,) = read_survey([write_las(tmp_path / "feet.las", in_file, crs)], InputSettings(unit=unit))
    assert_points(cloud, tolerance_m=1e-3)
    assert cloud.metres_per_unit == pytest.approx(units)
    write_laz(tmp_path / "back.laz", cloud, {"tree_id": np.arange(60, dtype=np.uint32)})
    back = laspy.read(tmp_path / "back.laz")
    np.testing.assert_allclose(back.xyz, in_file, rtol=0, atol=2e-3)
    assert back.header.parse_crs() == (crs and pyproj.CRS(crs))
    assert list(back.tree_id) == list(range(60)) and list(back.intensity) == list(INTENSITY)


@pytest.mark.parametrize(
    ("crs", "given", "units", "assumed"),
    [
        (None, {}, (1, 1), (True, True)),
        ("EPSG:26913", {}, (1, 1), (False, True)),
        ("EPSG:26913+5703", {}, (1, 1), (False, False)),
        (None, {"unit": "m"}, (1, 1), (False, False)),
        ("EPSG:26913", {"z_unit": "us-ft"}, (1, US_FOOT), (False, False)),
        (None, {"z_unit": "ft"}, (1, 0.3048), (True, False)),
    ],
)
def test_z_may_have_a_unit_of_its_own_and_a_cloud_knows_what_was_assumed(tmp_path, crs, given, units, assumed):
    (cloud,) = read_survey([write_las(tmp_path / "plot.las", crs=crs)], InputSettings(**given))
    assert cloud.metres_per_unit == pytest.approx(units) and cloud.unit_is_assumed == assumed


def test_a_user_defined_projection_in_feet_is_not_taken_for_degrees(tmp_path):
    las = laspy.read(write_las(tmp_path / "old.las", XYZ / US_FOOT, version="1.2"))
    keys = [1, 1, 0, 3, 2048, 0, 1, 4269, 3072, 0, 1, 32767, 3076, 0, 1, 9003]  # NAD83, user-defined, US feet
    las.vlrs.append(laspy.VLR("LASF_Projection", 34735, record_data=np.array(keys, "<u2").tobytes()))
    las.write(tmp_path / "old.las")
    (cloud,) = read_survey([tmp_path / "old.las"])
    assert_points(cloud, tolerance_m=1e-3)
    assert cloud.crs_wkt is None


def test_e57_in_spherical_coordinates_with_a_missing_return(tmp_path):
    values = {
        "Range": [2, 3, 9],
        "Azimuth": [np.pi / 2, 0, 0],
        "Elevation": [0, np.pi / 6, 0],
        "InvalidState": [0, 0, 2],
    }
    pye57 = pytest.importorskip("pye57")  # it has no wheel for ARM
    lib = pye57.libe57
    with pye57.E57(str(tmp_path / "spherical.e57"), mode="w") as file:
        image, names = file.image_file, [f"spherical{name}" for name in values]
        scan, prototype = lib.StructureNode(image), lib.StructureNode(image)
        for name in names:
            prototype.set(name, lib.IntegerNode(image, 0, 0, 2) if "State" in name else lib.FloatNode(image, 0.0))
        scan.set("points", points := lib.CompressedVectorNode(image, prototype, lib.VectorNode(image, True)))
        file.data3d.append(scan)
        arrays, buffers = file.make_buffers(names, 3)
        for name, column in zip(names, values.values(), strict=True):
            arrays[name][:] = column
        (writer := points.writer(buffers)).write(3)
        writer.close()
    assert_points(read_survey([tmp_path / "spherical.e57"])[0], [[0, 2, 0], [3 * np.cos(np.pi / 6), 0, 1.5]])


@pytest.mark.parametrize(("turn_order", "shift_order"), [("wxyz", "xyz"), ("xyzw", "zyx")])
def test_the_parts_of_an_e57_pose_are_read_by_name(tmp_path, turn_order, shift_order):
    pye57 = pytest.importorskip("pye57")
    lib, turn = pye57.libe57, Rotation.from_rotvec([0.1, -0.2, 1.0])
    parts = {
        "rotation": (turn_order, dict(zip("xyzw", turn.as_quat(), strict=True))),
        "translation": (shift_order, dict(zip("xyz", OFFSET, strict=True))),
    }
    with pye57.E57(str(tmp_path / "posed.e57"), mode="w") as file:
        image, names = file.image_file, [f"cartesian{axis}" for axis in "XYZ"]
        scan, prototype, pose = (lib.StructureNode(image) for _ in range(3))
        for part, (order, values) in parts.items():
            pose.set(part, node := lib.StructureNode(image))
            for name in order:
                node.set(name, lib.FloatNode(image, values[name]))
        for name in names:
            prototype.set(name, lib.FloatNode(image, 0.0))
        scan.set("pose", pose)
        scan.set("points", points := lib.CompressedVectorNode(image, prototype, lib.VectorNode(image, True)))
        file.data3d.append(scan)
        arrays, buffers = file.make_buffers(names, len(XYZ))
        for name, column in zip(names, turn.inv().apply(XYZ - OFFSET).T, strict=True):
            arrays[name][:] = column
        (writer := points.writer(buffers)).write(len(XYZ))
        writer.close()
    assert_points(read_survey([tmp_path / "posed.e57"])[0])


@pytest.mark.parametrize(
    ("comment", "fields", "is_ray_cloud"),
    [
        ("", "time nx ny nz", True),
        ("", "rayx rayy rayz", True),
        ("generated by raycloudtools library", "time", True),
        ("", "nx ny nz", False),
    ],
)
def test_the_rays_of_a_ray_cloud_that_met_nothing_are_no_points(tmp_path, comment, fields, is_ray_cloud):
    names = ["x", "y", "z", *fields.split(), "alpha"]
    header = ["ply", "format ascii 1.0", f"comment {comment}", "element vertex 60"]
    header += [*(f"property double {name}" for name in names), "end_header"]
    table = np.c_[XYZ, np.ones((60, len(names) - 4)), np.arange(60) % 2]
    np.savetxt(tmp_path / "rays.ply", table, header="\n".join(header), comments="")
    assert_points(read_survey([tmp_path / "rays.ply"])[0], XYZ[1::2] if is_ray_cloud else XYZ)


def test_decibels_are_spread_over_the_range_of_las(tmp_path):
    write_laz(tmp_path / "out.laz", Cloud(np.ones((3, 3), np.float32), OFFSET, np.float32([-20, -20, 5])))
    assert list(laspy.read(tmp_path / "out.laz").intensity) == [0, 0, 65535]


@pytest.mark.parametrize("crs", ["EPSG:4326", None])
def test_degrees_are_refused_with_the_cause(tmp_path, crs):
    degrees = (XYZ - OFFSET) * [2e-5, 1e-5, 1] + [27.1, 63.8, 120]
    with pytest.raises(InputError, match=r"plot\.las: .*degrees of longitude and latitude.*reproject"):
        read_survey([write_las(tmp_path / "plot.las", degrees, crs, scale=1e-8)])


def test_a_coordinate_system_can_be_given(tmp_path):
    path = write_pcd(tmp_path / "plot.pcd", "binary")
    assert pyproj.CRS(read_survey([path], InputSettings(crs="EPSG:3006"))[0].crs_wkt).to_epsg() == 3006
    for crs, cause in {"EPSG:3857": "stretches", "EPSG:4978": "Earth-centred", "TM35": "not a known"}.items():
        with pytest.raises(InputError, match=cause):
            read_survey([path], InputSettings(crs=crs))


def test_several_files_or_their_folder_share_one_origin(tmp_path):
    paths = [write_las(tmp_path / "a.laz", crs="EPSG:3067"), write_las(tmp_path / "b.laz", XYZ + 900, "EPSG:3067+3900")]
    (tmp_path / "notes.txt").write_text("windy")
    for first, second in (read_survey(paths), read_survey([tmp_path])):
        np.testing.assert_array_equal(first.origin, second.origin)
        assert_points(second, XYZ + 900)


def test_files_that_cannot_be_one_survey_are_refused(tmp_path):
    first = write_las(tmp_path / "a.laz", crs="EPSG:3067")
    with pytest.raises(InputError, match=r"coordinate systems differ \(.*TM35FIN.* and SWEREF99 TM\)"):
        read_survey([first, write_las(tmp_path / "b.laz", crs="EPSG:3006")])
    with pytest.raises(InputError, match=r"does not overlap .* coordinate system"):
        read_survey([first, write_las(tmp_path / "c.laz", XYZ - OFFSET)])


def test_a_stray_point_is_left_out_with_a_warning(tmp_path):
    (cloud,) = read_survey([write_las(tmp_path / "plot.las", np.vstack([XYZ[:1] + 2e5, XYZ, XYZ]))])
    assert_points(cloud, np.vstack([XYZ, XYZ]))
    assert "plot.las: Left out 1 stray" in cloud.warnings[0]


@pytest.mark.parametrize(("messages", "clouds"), [(2, 2), (25, 1)])
def test_a_bag_gives_its_scan_positions_or_one_joined_stream(tmp_path, scene, messages, clouds):
    write_bag(scene.sweeps(messages), tmp_path / "bag")
    survey = read_survey([tmp_path / "bag"])
    assert len(survey) == clouds and bool(survey[-1].warnings) == (clouds == 1)
    assert_points(survey[-1], np.tile(scene.xyz, (messages // clouds, 1)))


@pytest.mark.parametrize("frame", ["riegl_vz_socs", "velodyne"])
def test_riegls_scans_in_a_bag_lie_at_their_poses_and_its_thinning_is_named(tmp_path, frame):
    store, world = typestore(ros1=False), XYZ - OFFSET
    turn, place = Rotation.from_euler("ZX", [40, 90], degrees=True), np.array([3.0, 4.0, 1.5])
    points = np.rec.fromarrays(np.float32([*turn.inv().apply(world - place), np.zeros(3)]).T, names="x,y,z")
    cloud = cloud_message(Sweep(7 * 10**9, points, frame))
    parts = {name: store.types[f"geometry_msgs/msg/{name}"] for name in ("PoseStamped", "Pose", "Point", "Quaternion")}
    pose = parts["PoseStamped"](
        cloud.header, parts["Pose"](parts["Point"](*place), parts["Quaternion"](*turn.as_quat()))
    )
    with rosbag2.Writer(tmp_path / "bag", version=8) as bag:
        for time_ns, (topic, message) in enumerate({"/pose": pose, "/pointcloud": cloud}.items()):
            kind = message.__msgtype__
            bag.write(bag.add_connection(topic, kind, typestore=store), time_ns, store.serialize_cdr(message, kind))
    (read,) = read_survey([tmp_path / "bag"])
    assert_points(read, world if frame == "riegl_vz_socs" else turn.inv().apply(world - place))
    assert ("scan_publish_lod" in " ".join(read.warnings)) == (frame == "riegl_vz_socs")


def test_a_large_cloud_is_never_held_twice(tmp_path, monkeypatch):
    monkeypatch.setattr("tree_perception.io.formats.point_file.BLOCK_POINTS", 10_000)
    np.random.default_rng(0).random((500_000, 4), np.float32).tofile(tmp_path / "large.bin")
    tracemalloc.start()
    (cloud,) = read_survey([tmp_path / "large.bin"])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(cloud.points) == 500_000 and peak < 1.3 * (cloud.points.nbytes + cloud.intensity.nbytes)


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


def write_keyed_las(path, units, keys, sizes=()):
    las = laspy.read(write_las(path, XYZ / np.array(units)[[0, 0, 1]], version="1.2"))
    entries = [[key, 34736 * (key == 3077), 1, value] for key, value in keys.items()]
    directory = np.array([[1, 1, 0, len(keys)], *entries], "<u2")
    las.vlrs.append(laspy.VLR("LASF_Projection", 34735, record_data=directory.tobytes()))
    las.vlrs.append(laspy.VLR("LASF_Projection", 34736, record_data=np.array(sizes, "<f8").tobytes()))
    las.write(path)
    return path


@pytest.mark.parametrize(
    ("keys", "crs", "units"),
    [
        ({3072: 26953, 3076: 9003, 4099: 9003}, "", (US_FOOT, US_FOOT)),  # a system in metres, and feet as its unit
        ({3072: 26953, 3076: 9002}, "", (0.3048, 0.3048)),
        ({3072: 26913, 4096: 6360}, "", (1, US_FOOT)),  # only the vertical system says feet
        ({3072: 2227, 4096: 5703}, "", (US_FOOT, 1)),
        ({3072: 2227, 4096: 5703, 4099: 9003}, "", (US_FOOT, US_FOOT)),
        ({3072: 2227, 4096: 5103}, "", (US_FOOT, US_FOOT)),  # a datum's code
        ({3072: 32767, 3076: 32767, 3077: 0}, "", (0.3048, 0.3048)),
        ({3072: 32767, 3076: 9001, 4099: 9003}, "EPSG:26913", (1, US_FOOT)),
        ({3072: 32767, 3076: 9003}, "EPSG:26913", (US_FOOT, US_FOOT)),
        ({3072: 26913, 4099: 9003}, "EPSG:6342", (1, US_FOOT)),
        ({3072: 26943}, "EPSG:2227", (US_FOOT, US_FOOT)),  # the file names the wrong system
    ],
)
def test_feet_however_the_geotiff_keys_declare_them(tmp_path, keys, crs, units):
    (cloud,) = read_survey([write_keyed_las(tmp_path / "plot.las", units, keys, [0.3048])], InputSettings(crs=crs))
    assert_points(cloud, tolerance_m=1e-3)
    if cloud.crs_wkt:  # it must place the numbers as the file has them
        named = pyproj.CRS(crs or keys[3072])
        to_named = pyproj.Transformer.from_crs(cloud.crs_wkt, named, always_xy=True)
        place = np.array(to_named.transform(*XYZ[0, :2] / units[0])) * named.axis_info[0].unit_conversion_factor
        np.testing.assert_allclose(place, XYZ[0, :2], rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("header", "prj"),
    [
        ("Easting (US ft),Northing (US ft),Elevation (US ft)", None),
        ("# Units: US survey feet\nx,y,z", None),
        ("x,y,z", "WKT1_ESRI"),
        ("x_ft,y_ft,z_ft", "WKT2_2019"),
    ],
)
def test_feet_in_a_heading_a_comment_or_a_prj_file(tmp_path, header, prj):
    np.savetxt(tmp_path / "plot.csv", XYZ / US_FOOT, "%.4f", ",", header=header, comments="")
    if prj:
        (tmp_path / "plot.prj").write_text(pyproj.CRS(2227).to_wkt(prj))
    assert_points(read_survey([tmp_path / "plot.csv"])[0])


@pytest.mark.parametrize(("name", "version"), [("plot.las", "1.2"), ("plot.laz", "1.2"), ("plot.laz", "1.4")])
def test_withheld_points_count_as_deleted(tmp_path, name, version):
    las = laspy.read(write_las(tmp_path / name, version=version))
    las.withheld = np.arange(60) % 3 == 0
    las.write(tmp_path / name)
    (cloud,) = read_survey([tmp_path / name])
    assert_points(cloud, XYZ[np.arange(60) % 3 > 0])
    assert "20 points that are flagged as withheld" in cloud.warnings[0]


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


@pytest.mark.parametrize(
    ("rounded", "step_m", "cause"), [(np.float32, 0.5, "float32"), (lambda v: v.round(1), 0.1, "rounded")]
)
def test_coordinates_that_lost_their_precision_are_reported(tmp_path, rounded, step_m, cause):
    xyz = OFFSET + np.random.default_rng(0).uniform(0, 10, (3000, 3))
    (cloud,) = read_survey([write_las(tmp_path / "plot.las", rounded(xyz).astype(float))])
    assert cloud.step_m == pytest.approx(step_m, abs=1e-3) and cause in cloud.warnings[0]
    assert read_survey([write_las(tmp_path / "plot.las", xyz, scale=0.01)])[0].step_m == 0


def test_a_folder_gives_its_clouds_of_every_format_once_and_names_the_rest(tmp_path):
    xyz = OFFSET + np.random.default_rng(0).uniform(0, 10, (2000, 3))
    write_las(tmp_path / "west.laz", xyz)
    write_las(tmp_path / "labelled.laz")
    (tmp_path / "summary.json").write_text('{"format_version": 1, "kind": "survey", "files": ["labelled.laz"]}')
    headers = {"east.xyz": "", "north.csv": "x y z", "west.txt": "", "field.csv": "x y z dbh", "scan_traj.txt": ""}
    for name, header in (headers | {"stem_curves.csv": "id height_m diameter_m"}).items():
        np.savetxt(tmp_path / name, xyz, "%.3f", header=header, comments="")
    (tmp_path / "targets.txt").write_text("1 2 3\n")
    clouds = read_survey([tmp_path])
    assert [cloud.file.name for cloud in clouds] == ["east.xyz", "north.csv", "west.laz"]
    assert "Passed over field.csv, scan_traj.txt, targets.txt, west.txt," in clouds[0].warnings[0]


@pytest.mark.parametrize("name", ["scans.e57", "scans.ptx"])
def test_a_file_of_several_scans_says_where_each_begins(tmp_path, name):
    assert read_survey([WRITERS[name](tmp_path / name)])[0].scan_starts == (25,)


@pytest.mark.parametrize("name", WRITERS)
def test_a_name_that_is_not_utf8(tmp_path, name):
    path = WRITERS[name](tmp_path / name).rename(tmp_path / os.fsdecode(b"H\xe4lln\xe4s " + name.encode()))
    assert_points(read_survey([path])[0])
