"""Writing a cloud as LAZ, with dimensions of our own."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tree_perception import __version__
from tree_perception.core.blocks import row_blocks, rows_of
from tree_perception.core.extras import require
from tree_perception.core.records import Cloud
from tree_perception.io.crs import parse_crs, units_of
from tree_perception.io.limits import BLOCK_POINTS

RESOLUTION = 0.001  # of the input's unit
MAX_INTENSITY = 65535


def write_laz(path: Path, cloud: Cloud, dimensions: Mapping[str, NDArray[Any]] | None = None) -> None:
    """LAS 1.4 in the input's own coordinates. `dimensions` are (n,) arrays, stored by name as extra bytes."""
    dimensions = dimensions or {}
    parts = (slice(start, start + BLOCK_POINTS) for start in range(0, len(cloud.points), BLOCK_POINTS))
    blocks = ((rows_of(cloud, part), {name: values[part] for name, values in dimensions.items()}) for part in parts)
    write_laz_blocks(path, cloud, [cloud], blocks, {name: values.dtype for name, values in dimensions.items()})


def write_laz_blocks(
    path: Path,
    cloud: Cloud,
    sources: list[Cloud],
    blocks: Iterable[tuple[Cloud, Mapping[str, NDArray[Any]]]],
    dimensions: Mapping[str, Any],
) -> None:
    """Likewise, of `blocks` that were cut from `sources`, in the frame of `cloud`. `dimensions` gives their types."""
    laspy = require("laspy", "Writing LAZ")
    units = np.array(cloud.metres_per_unit)[[0, 0, 1]]
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.generating_software = f"tree_perception {__version__}"
    header.offsets, header.scales = np.round(cloud.origin / units), np.maximum(RESOLUTION, RESOLUTION / 10 / units)
    header.add_extra_dims([laspy.ExtraBytesParams(name, dtype) for name, dtype in dimensions.items()])
    if cloud.crs_wkt:
        header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(_wkt_1(cloud.crs_wkt)))
        header.global_encoding.wkt = True
    offset, gain = _intensity_scale(sources)
    try:
        with laspy.open(path, "w", header=header, do_compress=True, laz_backend=laspy.LazBackend.Lazrs) as writer:
            for block, extra in blocks:
                xyz = (block.points + cloud.origin) / units
                points = laspy.ScaleAwarePointRecord.zeros(len(xyz), header=header)
                points.x, points.y, points.z = xyz.T
                points.return_number[:] = points.number_of_returns[:] = 1
                if cloud.intensity is not None and block.intensity is not None:
                    points.intensity = np.rint((block.intensity - offset) * gain).astype(np.uint16)
                for name, values in {"classification": block.classification, **extra}.items():
                    if values is not None:
                        points[name] = values
                writer.write_points(points)
    except RuntimeError as error:  # how the compressor reports a full disk
        raise OSError(str(error)) from error


def _wkt_1(crs_wkt: str) -> str:
    """The spelling that LAS 1.4 asks for. The few projections that have none keep their own."""
    from pyproj.exceptions import CRSError

    crs = parse_crs(crs_wkt)
    try:
        if crs.is_compound or (vertical_m := units_of(crs)[1]) is None:
            return str(crs.to_wkt("WKT1_GDAL"))
        # WKT 1 has no projected system of three axes. Datum type 2002 stands for heights above the ellipsoid.
        heights = f'VERT_CS["Ellipsoid",VERT_DATUM["Ellipsoid",2002],UNIT["unit",{vertical_m!r}],AXIS["Up",UP]]'
        return f'COMPD_CS["{crs.name}",{crs.to_2d().to_wkt("WKT1_GDAL")},{heights}]'
    except CRSError:
        return crs_wkt


def _intensity_scale(clouds: list[Cloud]) -> tuple[float, float]:
    """Offset and gain. Intensities stay as they are if LAS can hold them; decibels and fractions fill its range."""
    ends = [(b.min(), b.max()) for c in clouds if c.intensity is not None for b in row_blocks(c.intensity)]
    low, high = (float(np.min(ends)), float(np.max(ends))) if ends else (0.0, 0.0)
    return (low, MAX_INTENSITY / (high - low or 1)) if low < 0 or not 1 < high <= MAX_INTENSITY else (0.0, 1.0)
