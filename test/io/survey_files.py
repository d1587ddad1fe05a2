"""One small cloud, and a writer for it in each format."""

import struct

import laspy
import lzf
import numpy as np
import pyproj
import pytest
from scipy.spatial.transform import Rotation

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
