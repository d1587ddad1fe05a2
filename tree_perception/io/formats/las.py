"""LAS and LAZ files, with their coordinate system."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tree_perception.core.errors import InputError
from tree_perception.core.extras import require
from tree_perception.io.columns import Columns
from tree_perception.io.crs import METRES_PER_UNIT, parse_crs, units_of
from tree_perception.io.formats.point_file import PointFile, require_bytes
from tree_perception.io.limits import BLOCK_POINTS
from tree_perception.io.paths import leading_bytes

laspy, lazrs = (require(name, "Reading LAS and LAZ") for name in ("laspy", "lazrs"))

DAMAGE = (laspy.LaspyException, RuntimeError, ValueError, ArithmeticError, LookupError, struct.error)
VLR_HEADER_BYTES, EVLR_HEADER_BYTES, LAS_14_HEADER_BYTES = 54, 60, 375
MAX_POINTS_PER_BYTE = 100  # LAZ needs 1-5 bytes for a real point, and 0.02 for a point of a perfect lattice
MAX_BLOCK_BYTES = 2**26
LINEAR_UNIT_KEY, VERTICAL_UNIT_KEY = 3076, 4099  # GeoTIFF keys
UNIT_OF_CODE = {9001: "m", 9002: "ft", 9003: "us-ft"}


def read(path: Path) -> PointFile:
    """Coordinates, intensity and classification."""
    with _reading():
        _check_tables(path)
        with laspy.open(path) as reader:
            header = reader.header
    count, start = header.point_count, header.offset_to_point_data
    least = count // MAX_POINTS_PER_BYTE if header.are_points_compressed else count * header.point_format.size
    require_bytes(path, count, start + least)
    parallel = False
    if header.are_points_compressed and count:
        _check_chunk_table(path, start)
        parallel = count > BLOCK_POINTS and _has_small_chunks(path, header)
    warnings: list[str] = []
    crs_wkt = _crs_wkt(header, warnings)
    units = _units(header, crs_wkt)
    return PointFile(_blocks(path, parallel), count, crs_wkt=crs_wkt, metres_per_unit=units, warnings=warnings)


def _blocks(path: Path, parallel: bool) -> Iterator[Columns]:
    layers, backend = (
        laspy.DecompressionSelection,
        laspy.LazBackend.LazrsParallel if parallel else laspy.LazBackend.Lazrs,
    )
    wanted = layers.XY_RETURNS_CHANNEL | layers.Z | layers.INTENSITY | layers.CLASSIFICATION
    with _reading(), laspy.open(path, laz_backend=backend, decompression_selection=wanted) as reader:
        for points in reader.chunk_iterator(min(BLOCK_POINTS, MAX_BLOCK_BYTES // reader.header.point_format.size)):
            with np.errstate(over="ignore", invalid="ignore"):
                block = {name: np.asarray(points[name]) for name in ("x", "y", "z", "intensity", "classification")}
            yield block


def _crs_wkt(header: Any, warnings: list[str]) -> str | None:
    if not any(record.user_id == "LASF_Projection" for record in [*header.vlrs, *(header.evlrs or [])]):
        return None
    pyproj = require("pyproj", "Reading a coordinate system")
    try:
        crs = header.parse_crs()
    except pyproj.exceptions.CRSError:
        warnings.append("Its coordinate system is unreadable: set input.crs to carry one over.")
        return None
    # A user-defined projection parses as only the geographic system beneath it.
    if crs is None or (crs.is_geographic and max(abs(header.maxs[:2])) > 360):
        return None
    return str(crs.to_wkt())


def _units(header: Any, crs_wkt: str | None) -> tuple[float, float] | None:
    """From the coordinate system, and from the GeoTIFF keys where that is silent."""
    directories = header.vlrs.get("GeoKeyDirectoryVlr")
    keys = {key.id: UNIT_OF_CODE.get(key.value_offset) for record in directories for key in record.geo_keys}
    level, vertical = (METRES_PER_UNIT.get(keys.get(key) or "") for key in (LINEAR_UNIT_KEY, VERTICAL_UNIT_KEY))
    if crs_wkt:
        level, vertical_of_crs = units_of(parse_crs(crs_wkt))
        vertical = vertical_of_crs or vertical
    return (level, vertical or level) if level else None


def _check_tables(path: Path) -> None:
    """Refuse counts and lengths in the header that laspy would follow far beyond the file's end."""
    start, size = leading_bytes(path, LAS_14_HEADER_BYTES), path.stat().st_size
    if not start.startswith(b"LASF"):
        raise InputError("it does not start as a LAS or LAZ file does")
    points_at, records = struct.unpack_from("<II", start, 96)
    at, extended = struct.unpack_from("<QI", start, 235) if start[25] >= 4 else (0, 0)
    with path.open("rb") as file:
        while extended and at + EVLR_HEADER_BYTES <= size:
            file.seek(at + 20)
            at, extended = at + EVLR_HEADER_BYTES + struct.unpack("<Q", file.read(8))[0], extended - 1
            extended = extended if at <= size else 1
    if points_at > size or records * VLR_HEADER_BYTES > points_at or extended:
        raise InputError(f"its header claims more than its {size:,} bytes hold: is it cut short?")


def _check_chunk_table(path: Path, points_at: int) -> None:
    """The decompressor sets aside memory for as many chunks as the table claims, and aborts if it cannot."""
    size = path.stat().st_size
    with path.open("rb") as file:
        file.seek(points_at)
        table_at = int.from_bytes(file.read(8), "little", signed=True)
        if table_at <= points_at:  # a writer that could not seek puts the position last
            file.seek(size - 8)
            table_at = int.from_bytes(file.read(8), "little", signed=True)
        if points_at < table_at <= size - 8:
            file.seek(table_at + 4)
            if int.from_bytes(file.read(4), "little") * 20 <= size:
                return
    raise InputError("its table of compressed chunks is missing or damaged: is it cut short?")


def _has_small_chunks(path: Path, header: Any) -> bool:
    """Whether the file can be decompressed on all cores. That holds whole chunks in memory, at the sizes they claim."""
    try:
        with _reading(), path.open("rb") as file:
            file.seek(header.offset_to_point_data)
            chunks = lazrs.read_chunk_table(file, lazrs.LazVlr(header.vlrs.get("LasZipVlr")[0].record_data))
    except InputError:
        return False
    points, sizes = np.array(chunks, float).reshape(-1, 2).T
    whole = points.sum() >= header.point_count and sizes.sum() <= path.stat().st_size
    return bool(whole and points.max() * header.point_format.size <= MAX_BLOCK_BYTES)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # The decompressor is written in Rust. Its panics are no `Exception`, and their class cannot be imported.
        if not isinstance(error, DAMAGE) and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"it is damaged, or not a LAS or LAZ file ({error})") from error
