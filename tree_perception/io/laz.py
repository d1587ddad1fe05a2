"""Writing a cloud as LAZ, with dimensions of our own."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tree_perception import __version__
from tree_perception.core.extras import require
from tree_perception.core.records import Cloud
from tree_perception.io.crs import parse_crs
from tree_perception.io.limits import BLOCK_POINTS

RESOLUTION = 0.001  # of the input's unit
MAX_INTENSITY = 65535


def write_laz(path: Path, cloud: Cloud, dimensions: Mapping[str, NDArray[Any]] | None = None) -> None:
    """LAS 1.4 in the input's own coordinates. `dimensions` are (n,) arrays, stored by name as extra bytes."""
    laspy, dimensions = require("laspy", "Writing LAZ"), dimensions or {}
    units = np.array(cloud.metres_per_unit)[[0, 0, 1]]
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.generating_software = f"tree_perception {__version__}"
    header.offsets, header.scales = np.round(cloud.origin / units), np.maximum(RESOLUTION, RESOLUTION / 10 / units)
    header.add_extra_dims([laspy.ExtraBytesParams(name, values.dtype) for name, values in dimensions.items()])
    if cloud.crs_wkt:
        header.add_crs(parse_crs(cloud.crs_wkt))
    columns = {"intensity": _las_intensity(cloud.intensity), "classification": cloud.classification, **dimensions}
    try:
        with laspy.open(path, "w", header=header, do_compress=True, laz_backend=laspy.LazBackend.Lazrs) as writer:
            for start in range(0, len(cloud.points), BLOCK_POINTS):
                block = slice(start, start + BLOCK_POINTS)
                xyz = (cloud.points[block] + cloud.origin) / units
                points = laspy.ScaleAwarePointRecord.zeros(len(xyz), header=header)
                points.x, points.y, points.z = xyz.T
                points.return_number[:] = points.number_of_returns[:] = 1
                for name, values in columns.items():
                    if values is not None:
                        points[name] = values[block]
                writer.write_points(points)
    except RuntimeError as error:  # how the compressor reports a full disk
        raise OSError(str(error)) from error


def _las_intensity(values: NDArray[np.float32] | None) -> NDArray[np.uint16] | None:
    """As they are if LAS can hold them. Decibels and fractions are spread over its range."""
    if values is None or not len(values):
        return None
    low, high = float(values.min()), float(values.max())
    if low < 0 or not 1 < high <= MAX_INTENSITY:
        values = (values - np.float32(low)) * np.float32(MAX_INTENSITY / (high - low or 1))
    return np.rint(values).astype(np.uint16)
