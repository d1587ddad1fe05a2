"""The one reader of the GIS files that users bring: points, lines and polygons with their fields."""

import json
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.io.crs import Frame, parse_crs, require_level_lengths, same_place_system, to_degrees, units_of
from tree_perception.io.paths import existing, named
from tree_perception.io.projection import utm_zone

GEOJSON = (".geojson", ".json")
SUFFIXES = (".gpkg", ".shp", ".zip", *GEOJSON)
WIDEST_SITE_DEG = 1.0


@dataclass(frozen=True)
class Feature:
    """One shape of a GIS file, and what the file says of it."""

    shape: Any  # a valid shapely geometry without heights, in the metres of the frame that was asked for
    fields: dict[str, Any]  # by their names as typed; None where empty
    layer: str


@dataclass(frozen=True)
class Shapes:
    """All the features of all layers, in the file's order."""

    features: list[Feature]
    warnings: list[str]


def is_gis_file(path: str | Path) -> bool:
    """Whether `read_shapes` is the reader for it."""
    return Path(path).suffix.lower() in SUFFIXES


def read_shapes(path: str | Path, frame: Frame, points_only: bool = False) -> Shapes:
    """Read a GeoPackage, a shapefile (zipped or not) or GeoJSON into the coordinates of `frame`.

    A layer that names no coordinate system is taken to be in the frame's. Raises InputError, which names the file.
    """
    path = existing(path)
    features: list[Feature] = []
    notes: list[str] = []
    with _opened(path) as link:
        for layer in _layers(link, points_only):
            features += _read_layer(link, layer, path.stem if layer == link.stem else layer, frame, notes)
        if points_only:
            features = [feature for feature in features if feature.shape.geom_type in ("Point", "MultiPoint")]
        if not features:
            raise InputError("it has no points" if points_only else "it has no shapes")
    return Shapes(features, [f"{path.name}: {note}" for note in dict.fromkeys(notes)])


def level_system(path: Path) -> str | None:
    """The coordinate system of a file's points if lengths can be measured in it, and otherwise their UTM zone."""
    import pyogrio

    with _opened(path) as link:
        layers = (pyogrio.read_info(link, layer=name, force_total_bounds=True) for name in _layers(link, True))
        about = next((about for about in layers if about["features"] and about["total_bounds"]), None)
    if about is None or (crs := _declared(about["crs"], np.array(about["total_bounds"]))) is None:
        return None
    if crs.is_geographic and np.ptp(np.reshape(about["total_bounds"], (2, 2)), axis=0).max() > WIDEST_SITE_DEG:
        return None  # a plot's own metres, in GeoJSON
    with suppress(InputError):
        require_level_lengths(crs)
        return str(crs.to_wkt())
    middle = np.reshape(about["total_bounds"], (2, 2)).mean(axis=0)
    latitude, longitude = to_degrees(middle[None], crs.to_wkt())[0].tolist()
    return utm_zone(latitude, longitude) if math.isfinite(longitude) else None


@contextmanager
def _opened(path: Path) -> Iterator[Path]:
    """The name to give to pyogrio. What goes wrong with it is raised as an InputError."""
    from pyogrio.errors import DataLayerError, DataSourceError

    with named(path), _plainly_named(path) as link, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # GDAL's remarks on a file that it does read
        try:
            yield link
        except (DataSourceError, DataLayerError, UnicodeError) as error:
            cause = str(error).replace(str(link.with_suffix("")), path.stem).split(";")[0]
            raise InputError(f"it cannot be read as a GIS file: {cause}") from error


def _layers(file: Path, points_only: bool) -> list[str]:
    import pyogrio

    kinds = {str(layer): kind for layer, kind in pyogrio.list_layers(file) if kind is not None}
    return [layer for layer, kind in kinds.items() if not points_only or "Point" in kind or kind == "Unknown"]


@contextmanager
def _plainly_named(path: Path) -> Iterator[Path]:
    """A link to the file, beside links to its companions. pyogrio reads "!" or a URL's scheme into other names."""
    if not path.is_file() or not is_gis_file(path):
        raise InputError(f"it is not a GeoPackage, shapefile or GeoJSON file ({', '.join(SUFFIXES)})")
    with TemporaryDirectory() as folder:
        companions = {file.suffix.lower(): file for file in path.parent.iterdir() if file.stem == path.stem}
        for suffix, file in (companions | {path.suffix.lower(): path}).items():
            Path(folder, "shapes" + suffix).symlink_to(file.absolute())
        yield Path(folder, "shapes" + path.suffix.lower())


def _read_layer(file: Path, layer: str, name: str, frame: Frame, notes: list[str]) -> list[Feature]:
    import pyogrio.raw
    import shapely

    about, _, binary, columns = pyogrio.raw.read(file, layer=layer, force_2d=True, datetime_as_string=True)
    shapes = shapely.from_wkb(binary, on_invalid="ignore")
    drawn = np.flatnonzero(~shapely.is_missing(shapes) & ~shapely.is_empty(shapes))
    if left_out := max(len(shapes), _listed_features(file)) - len(drawn):
        notes.append(f"Left out {left_out} of the features of {name}, whose shape is missing or broken.")
    if not len(drawn):
        return []
    crs = _system(about["crs"], shapely.total_bounds(shapes), file.suffix in GEOJSON, frame, notes)
    shapes = shapely.transform(shapes[drawn], lambda xy: _in_frame(xy, crs, frame))
    cells = {field: column[drawn].tolist() for field, column in zip(about["fields"], columns, strict=True)}
    return [
        Feature(shape, {field: _value(values[row]) for field, values in cells.items()}, name)
        for row, shape in enumerate(shapely.make_valid(shapes))
    ]


def _listed_features(file: Path) -> int:
    """How many a GeoJSON file lists. GDAL passes over one whose "type" is misspelt, without a word."""
    if file.suffix in GEOJSON:
        with suppress(ValueError, KeyError, TypeError, RecursionError):
            return len(json.loads(file.read_text("utf-8-sig", errors="replace"))["features"])
    return 0


def _declared(name: str | None, bounds: Floats) -> Any:
    """The `pyproj.CRS` of a layer, or None if it has none that fits its numbers."""
    crs = parse_crs(name) if name else None
    if crs is None or crs.is_engineering or crs.name.startswith("Undefined"):
        return None
    # GeoJSON without a system is WGS 84 by its standard, but programs also write other coordinates into it.
    if crs.is_geographic and (np.abs(bounds) > (360, 90, 360, 90)).any():
        return None
    return crs


def _system(declared: str | None, bounds: Floats, is_geojson: bool, frame: Frame, notes: list[str]) -> Any:
    """The `pyproj.CRS` to convert from, or None if the numbers are the frame's own."""
    if (crs := _declared(declared, bounds)) is None:
        return None
    if frame.crs_wkt:
        same_unit = math.isclose(units_of(crs)[0] or 1, frame.metres_per_unit[0])
        return None if same_unit and same_place_system(crs.to_wkt(), frame.crs_wkt) else crs
    span = (bounds[2:] - bounds[:2]).max()
    if crs.is_geographic and (not is_geojson or 0 < span < WIDEST_SITE_DEG):
        raise InputError("it is in longitude and latitude, but the survey names no coordinate system: set input.crs")
    if not crs.is_geographic:
        notes.append(f"The survey names no coordinate system, and is taken to share this file's ({crs.name}).")
    return None


def _in_frame(xy: Floats, crs: Any, frame: Frame) -> Floats:
    if crs is not None:
        from pyproj import Transformer
        from pyproj.exceptions import ProjError

        target = parse_crs(str(frame.crs_wkt)).to_2d()
        try:
            transformer = Transformer.from_crs(crs.to_2d(), target, always_xy=True)
        except ProjError as error:
            raise InputError(f"there is no conversion from its system ({crs.name}) to {target.name}") from error
        xy = np.array(transformer.transform(*xy.T.tolist())).T
    if not np.isfinite(xy).all():
        raise InputError("some of its coordinates have no place in the survey's coordinate system")
    return xy * frame.metres_per_unit[0]


def _value(cell: Any) -> Any:
    """pyogrio gives NaN for an empty number, and so floats for a column of whole numbers that has one."""
    if isinstance(cell, float) and math.isnan(cell):
        return None
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell
