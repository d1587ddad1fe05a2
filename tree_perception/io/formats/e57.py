"""E57 files. Each scan is moved by its pose, so that all come in the file's common frame."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.extras import require
from tree_perception.core.geometry.poses import rotation_from_quaternion
from tree_perception.io.columns import SCAN_NUMBER, Columns
from tree_perception.io.crs import Reference, parse_crs
from tree_perception.io.formats.point_file import PointFile, require_bytes
from tree_perception.io.limits import BLOCK_POINTS
from tree_perception.io.paths import utf8_path

pye57 = require("pye57", "Reading E57")

CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ", "cartesianInvalidState")
SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation", "sphericalInvalidState")


def read(path: Path) -> PointFile:
    """Cartesian or spherical coordinates, and intensity. The standard fixes the unit as the metre."""
    with _opened(path) as file:
        count = sum(file.get_header(index).point_count for index in range(file.scan_count))
        named_crs = file.root["coordinateMetadata"].value() if file.root.isDefined("coordinateMetadata") else ""
    require_bytes(path, count, count // 8)
    try:
        crs_wkt = parse_crs(named_crs).to_wkt() if named_crs else None
    except InputError:  # the field is free text
        crs_wkt = None
    return PointFile(_blocks(path), count, reference=Reference(crs_wkt, 1.0, 1.0))


def _blocks(path: Path) -> Iterator[Columns]:
    with _opened(path) as file:
        for index in range(file.scan_count):
            for block in _scan_blocks(file, file.get_header(index)):
                yield block | {SCAN_NUMBER: np.full(len(block["x"]), index)}


def _scan_blocks(file: Any, scan: Any) -> Iterator[Columns]:
    *axes, invalid = CARTESIAN if CARTESIAN[0] in scan.point_fields else SPHERICAL
    names = [*axes, *(name for name in (invalid, "intensity") if name in scan.point_fields)]
    if not scan.point_count:
        return
    values, buffers = file.make_buffers(names, min(BLOCK_POINTS, scan.point_count))
    rotation, translation = _pose(scan.node)
    reader = scan.points.reader(buffers)
    try:
        while count := reader.read():
            a, b, c = (values[axis][:count] for axis in axes)
            if invalid in SPHERICAL:
                a, b, c = a * np.cos(c) * np.cos(b), a * np.cos(c) * np.sin(b), a * np.sin(c)
            valid = (a != 0) | (b != 0) | (c != 0)
            if invalid in values:
                valid &= values[invalid][:count] == 0
            xyz = rotation @ np.stack([a[valid], b[valid], c[valid]]) + translation[:, None]
            intensity = {"intensity": values["intensity"][:count][valid]} if "intensity" in values else {}
            yield dict(zip("xyz", xyz, strict=True)) | intensity
    finally:
        reader.close()


def _pose(scan: Any) -> tuple[Floats, Floats]:
    """A scan's rotation matrix and translation. Their parts may come in any order, which pye57 ignores."""
    rotation: Floats = np.eye(3)
    translation = np.zeros(3)
    if scan.isDefined("pose/rotation"):
        quaternion = np.array([_number(scan["pose"]["rotation"][part]) for part in "xyzw"])
        if quaternion.any():  # a scan that was never placed may have all zeros
            rotation = rotation_from_quaternion(quaternion)
    if scan.isDefined("pose/translation"):
        translation = np.array([_number(scan["pose"]["translation"][part]) for part in "xyz"])
    return rotation, translation


def _number(node: Any) -> float:
    return float(node.scaledValue() if hasattr(node, "scaledValue") else node.value())


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with utf8_path(path) as name, pye57.E57(str(name)) as file:
            yield file
    except (pye57.libe57.E57Exception, RuntimeError, ValueError) as error:
        raise InputError(f"it is damaged, or not an E57 file ({str(error).splitlines()[0]})") from error
