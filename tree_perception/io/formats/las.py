"""LAS and LAZ files, with their coordinate system."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.extras import require
from tree_perception.io.columns import Columns
from tree_perception.io.formats.las_reference import declared_reference
from tree_perception.io.formats.point_file import PointFile, require_bytes
from tree_perception.io.limits import BLOCK_POINTS
from tree_perception.io.paths import leading_bytes

laspy, lazrs = (require(name, "Reading LAS and LAZ") for name in ("laspy", "lazrs"))

DAMAGE = (laspy.LaspyException, RuntimeError, ValueError, ArithmeticError, LookupError, struct.error)
VLR_HEADER_BYTES, EVLR_HEADER_BYTES, LAS_14_HEADER_BYTES = 54, 60, 375
MAX_POINTS_PER_BYTE = 100  # LAZ needs 1-5 bytes for a real point, and 0.02 for a point of a perfect lattice
MAX_BLOCK_BYTES = 2**26
EMPTY_LAZ_BYTES = 64  # of a table without chunks


def read(path: Path) -> PointFile:
    """Coordinates, intensity and classification. Withheld points count as deleted, as the standard has it."""
    with _reading():
        _check_tables(path)
        with laspy.open(path) as reader:
            header = reader.header
    warnings: list[str] = []
    count, start = _true_count(path, header, warnings), header.offset_to_point_data
    least = count // MAX_POINTS_PER_BYTE if header.are_points_compressed else count * header.point_format.size
    require_bytes(path, count, start + least)
    parallel = False
    if header.are_points_compressed and count:
        _check_chunk_table(path, start)
        parallel = count > BLOCK_POINTS and _has_small_chunks(path, header)
    reference = declared_reference(header, warnings)
    return PointFile(_blocks(path, count, parallel, warnings), count, reference=reference, warnings=warnings)


def first_gps_times(path: Path, count: int) -> Floats:
    """Of the first points of a file that has been read. Empty unless it declares adjusted standard GPS time."""
    layers = laspy.DecompressionSelection.XY_RETURNS_CHANNEL | laspy.DecompressionSelection.GPS_TIME
    with _reading(), laspy.open(path, laz_backend=laspy.LazBackend.Lazrs, decompression_selection=layers) as reader:
        is_dated = reader.header.global_encoding.gps_time_type == laspy.header.GpsTimeType.STANDARD
        if not (is_dated and reader.header.point_count and "gps_time" in reader.header.point_format.dimension_names):
            return np.zeros(0)
        return np.array(reader.read_points(count)["gps_time"])


def _blocks(path: Path, count: int, parallel: bool, warnings: list[str]) -> Iterator[Columns]:
    layers, backend = (
        laspy.DecompressionSelection,
        laspy.LazBackend.LazrsParallel if parallel else laspy.LazBackend.Lazrs,
    )
    wanted = layers.XY_RETURNS_CHANNEL | layers.Z | layers.INTENSITY | layers.CLASSIFICATION | layers.FLAGS
    withheld = 0
    with _reading(), laspy.open(path, laz_backend=backend, decompression_selection=wanted) as reader:
        reader.header.point_count = count
        for points in reader.chunk_iterator(min(BLOCK_POINTS, MAX_BLOCK_BYTES // reader.header.point_format.size)):
            with np.errstate(over="ignore", invalid="ignore"):
                block = {name: np.asarray(points[name]) for name in ("x", "y", "z", "intensity", "classification")}
            if not (kept := np.asarray(points["withheld"]) == 0).all():
                withheld += int((~kept).sum())
                block = {name: column[kept] for name, column in block.items()}
            yield block
    if withheld:
        warnings.append(f"Left out {withheld:,} points that are flagged as withheld.")


def _true_count(path: Path, header: Any, warnings: list[str]) -> int:
    """A writer that was cut off, or could not seek, leaves the header's count at zero or short."""
    count, size = int(header.point_count), path.stat().st_size
    ends = (header.start_of_first_evlr * bool(header.number_of_evlrs), header.start_of_waveform_data_packet_record)
    room = min(end for end in (*ends, size) if end >= header.offset_to_point_data) - header.offset_to_point_data
    if header.are_points_compressed:
        if not count and room > EMPTY_LAZ_BYTES:
            raise InputError(
                "its header's point count is zero, yet it has data: export it again, or run lasinfo -repair"
            )
        return count
    held, rest = divmod(room, header.point_format.size)
    if held > count and not (count and rest):
        warnings.append(f"Its header's point count is {count:,}, but it holds {held:,} points: read them all.")
        return int(held)
    return count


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
