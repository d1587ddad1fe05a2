"""The occupancy grid as Nav2's map server reads it, and height rasters as GeoTIFF."""

from pathlib import Path
from typing import Any

import numpy as np
import yaml
from PIL import Image, TiffImagePlugin, TiffTags

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.records import FREE, OCCUPIED, UNKNOWN, Grids
from tree_perception.io.crs import parse_crs
from tree_perception.io.projection import Projection

FREE_SHADE, UNKNOWN_SHADE, OCCUPIED_SHADE = 254, 205, 0
# The unknown shade is an occupancy of 0.19608. Nav2's customary free threshold of 0.25 would read it as free.
FREE_THRESHOLD, OCCUPIED_THRESHOLD = 0.196, 0.65
PIXEL_SCALE_TAG, TIE_POINT_TAG, NO_DATA_TAG = 33550, 33922, 42113  # GeoTIFF's, and GDAL's
TRANSFORMATION_TAG, GEO_KEYS_TAG, GEO_TEXT_TAG = 34264, 34735, 34737
MODEL_KEY, RASTER_KEY, SYSTEM_KEY, CITATION_KEY = 1024, 1025, 3072, 3073
PROJECTED, PIXEL_IS_AREA, USER_DEFINED = 1, 1, 32767


def write_nav2_map(path: Path, grids: Grids) -> None:
    """Write `path`, and a PGM image of the same name beside it."""
    shades = np.full(grids.occupancy.shape, UNKNOWN_SHADE, np.uint8)
    shades[grids.occupancy == FREE] = FREE_SHADE
    shades[grids.occupancy == OCCUPIED] = OCCUPIED_SHADE
    Image.fromarray(shades[::-1]).save(image := path.with_suffix(".pgm"))
    description = {
        "image": image.name,
        "mode": "trinary",
        "resolution": float(grids.cell_m),
        "origin": [round(float(grids.origin[0]), 6), round(float(grids.origin[1]), 6), 0.0],
        "negate": 0,
        "occupied_thresh": OCCUPIED_THRESHOLD,
        "free_thresh": FREE_THRESHOLD,
    }
    path.write_text(yaml.safe_dump(description, default_flow_style=None, sort_keys=False), encoding="utf-8")


def write_geotiff(
    path: Path, values: Floats, grids: Grids, metres_per_unit: float = 1.0, crs_wkt: str | None = None
) -> None:
    """`values` on the lattice of `grids`, as float32 with NaN for unknown, placed in the input's units."""
    cell = grids.cell_m / metres_per_unit
    left, bottom = (float(edge) / metres_per_unit for edge in grids.origin)
    tags = TiffImagePlugin.ImageFileDirectory_v2()
    tags.tagtype.update({PIXEL_SCALE_TAG: TiffTags.DOUBLE, TIE_POINT_TAG: TiffTags.DOUBLE})
    tags[PIXEL_SCALE_TAG] = (cell, cell, 0.0)
    tags[TIE_POINT_TAG] = (0.0, 0.0, 0.0, left, bottom + cell * len(values), 0.0)
    _save_geotiff(path, values, tags, parse_crs(crs_wkt) if crs_wkt else None)


def read_geotiff(path: Path, metres_per_unit: tuple[float, float]) -> Grids:
    """Elevations that `write_geotiff` has written, in metres. They have no slope. Raises InputError."""
    level, vertical = metres_per_unit
    try:
        with TiffImagePlugin.TiffImageFile(path) as image:
            values = np.array(image, np.float32)[::-1] * np.float32(vertical)
            cell, (left, top) = image.tag_v2[PIXEL_SCALE_TAG][0], image.tag_v2[TIE_POINT_TAG][3:5]
    except (OSError, SyntaxError, KeyError, ValueError, TypeError) as error:
        raise InputError("it is not the raster that `detect` wrote: run that again, or remove the file") from error
    occupancy = np.broadcast_to(np.int8(UNKNOWN), values.shape)
    slope_deg = np.broadcast_to(np.float32("nan"), values.shape)
    return Grids((left * level, (top - cell * len(values)) * level), cell * level, occupancy, values, slope_deg)


def write_projected_geotiff(path: Path, values: Floats, grids: Grids, projection: Projection) -> None:
    """The same for a map on the Earth. The cells stay as they are, and the file says how they are turned."""
    size, cell = np.array(values.shape[::-1]) * grids.cell_m, grids.cell_m
    map_from_pixel = np.array([[cell, 0, grids.origin[0]], [0, -cell, grids.origin[1] + size[1]], [0, 0, 1]])
    matrix = np.diag([0.0, 0, 0, 1])
    matrix[:2, [0, 1, 3]] = projection.affine(grids.origin + size / 2) @ map_from_pixel
    tags = TiffImagePlugin.ImageFileDirectory_v2()
    tags.tagtype[TRANSFORMATION_TAG] = TiffTags.DOUBLE
    tags[TRANSFORMATION_TAG] = tuple(matrix.ravel().tolist())
    _save_geotiff(path, values, tags, projection.crs)


def _save_geotiff(path: Path, values: Floats, tags: TiffImagePlugin.ImageFileDirectory_v2, crs: Any) -> None:
    if crs is not None:
        _name_system(tags, crs.to_2d())
    tags.tagtype[NO_DATA_TAG] = TiffTags.ASCII
    tags[NO_DATA_TAG] = "nan"
    Image.fromarray(np.ascontiguousarray(values[::-1], np.float32)).save(path, "TIFF", tiffinfo=tags)


def _name_system(tags: TiffImagePlugin.ImageFileDirectory_v2, crs: Any) -> None:
    """By its EPSG code. One that has none is spelled out as ArcGIS does it, which GDAL reads too."""
    crs = crs.source_crs if crs.is_bound else crs
    code = crs.to_epsg()
    # Each key is its number, the tag that holds its value or else 0, a count, and the value or its place in that tag.
    if code and code < USER_DEFINED:
        keys = [(MODEL_KEY, 0, 1, PROJECTED), (RASTER_KEY, 0, 1, PIXEL_IS_AREA), (SYSTEM_KEY, 0, 1, code)]
    else:
        text = f"ESRI PE String = {crs.to_wkt('WKT1_ESRI')}|"
        tags.tagtype[GEO_TEXT_TAG], tags[GEO_TEXT_TAG] = TiffTags.ASCII, text
        citation = (CITATION_KEY, GEO_TEXT_TAG, len(text), 0)
        keys = [(MODEL_KEY, 0, 1, USER_DEFINED), (RASTER_KEY, 0, 1, PIXEL_IS_AREA), citation]
    tags.tagtype[GEO_KEYS_TAG] = TiffTags.SHORT
    tags[GEO_KEYS_TAG] = (1, 1, 0, len(keys), *(word for key in keys for word in key))
