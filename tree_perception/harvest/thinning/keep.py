"""The trees that the user has marked to keep: by places and areas in the map frame, or on the earth."""

import json
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.io.paths import existing, named
from tree_perception.io.text import open_text
from tree_perception.settings.harvest import keep_shapes

PLACE_M = 0.5  # around a place in the map frame
EARTH_M = 3.0  # around anything on the earth: neither the map nor the mark is placed better under a canopy
# How many lists deep a geometry's points, lines or rings lie, and where the other types keep their members.
_DEPTHS = {"Point": 0, "MultiPoint": 1, "LineString": 0, "MultiLineString": 1, "Polygon": 1, "MultiPolygon": 2}
_MEMBERS = {"FeatureCollection": "features", "Feature": "geometry", "GeometryCollection": "geometries"}
_SAVE_IT = "export the layer from a GIS as GeoJSON"


@dataclass(frozen=True)
class Shape:
    """A place, a line or an area, with a margin."""

    corners: Floats  # (n, 2)
    margin_m: float
    filled: bool = False


def covered(shapes: Sequence[Shape], xy: Floats) -> Mask:
    """Which of the places `xy` (n, 2) lie in any of the shapes."""
    places, inside = xy @ np.array([1, 1j]), np.zeros(len(xy), bool)
    for shape in shapes:
        corners = shape.corners @ np.array([1, 1j])
        starts = corners - places[:, None]
        ends = np.roll(starts, -1, axis=1) if shape.filled else np.column_stack([starts[:, 1:], starts[:, -1]])
        sides = ends - starts
        along = np.clip(-(starts * sides.conj()).real / (np.abs(sides) ** 2 + 1e-12), 0, 1)
        inside |= np.abs(starts + along * sides).min(axis=1) <= shape.margin_m
        if shape.filled:  # the outline winds around a place inside it
            inside |= np.abs(np.angle(ends * starts.conj()).sum(axis=1)) > np.pi
    return inside


def shapes_in_map(text: str) -> list[Shape]:
    """Those of the setting `thinning.keep`."""
    return [
        Shape(np.reshape(numbers, (-1, 2)), 0.0, filled=True)
        if len(numbers) > 3
        else Shape(np.array([numbers[:2]]), [*numbers, PLACE_M][2])
        for numbers in keep_shapes(text)
    ]


class EarthShapes:
    """The geometries of a GeoJSON file. The holes of a polygon are kept too."""

    def __init__(self, path: str | Path) -> None:
        path = existing(path)
        self.digest = zlib.crc32(path.read_bytes())
        with named(path), open_text(path) as file:
            try:
                outlines = list(_outlines(json.load(file)))
            except json.JSONDecodeError as error:
                raise InputError(f"it is not JSON from line {error.lineno} on ({error.msg}): {_SAVE_IT}") from error
            except (ValueError, RecursionError) as error:
                raise InputError(f"it holds a number or a nesting that is too large: {_SAVE_IT}") from error
        if not outlines:
            raise InputError(f"{path}: it has nothing to keep")
        if not all((np.abs(degrees) <= [90, 180]).all() for degrees, _ in outlines):
            raise InputError(f"{path}: its coordinates are not longitude and latitude: save it in WGS 84")
        self._plane = TangentPlane(*outlines[0][0][0].tolist())
        self._shapes = [Shape(self._metres(degrees), EARTH_M, filled) for degrees, filled in outlines]

    def covers(self, degrees: Floats) -> Mask:
        """Which rows of latitude and longitude are to be kept."""
        return covered(self._shapes, self._metres(degrees))

    def _metres(self, degrees: Floats) -> Floats:
        return self._plane.to_metres(np.column_stack([degrees, np.zeros(len(degrees))]))[:, :2]


def _outlines(item: Any) -> Iterator[tuple[Floats, bool]]:
    """Rows of latitude and longitude, and whether they enclose an area."""
    kind = item.get("type") if isinstance(item, dict) else None
    if not isinstance(kind, str):
        raise InputError(f'it has {json.dumps(item)[:60]} where GeoJSON has an object with a "type": {_SAVE_IT}')
    if kind not in _DEPTHS and kind not in _MEMBERS:
        raise InputError(
            f"its type {kind[:40]!r} is none of GeoJSON's ({', '.join([*_MEMBERS, *_DEPTHS])}): {_SAVE_IT}"
        )
    key = _MEMBERS.get(kind, "coordinates")
    if key not in item:
        raise InputError(f'a {kind} in it has no "{key}": {_SAVE_IT}')
    content = [item[key]] if kind == "Feature" else item[key]
    if not isinstance(content, list):
        raise InputError(f'the "{key}" of a {kind} in it are no list: {_SAVE_IT}')
    if kind in _DEPTHS:
        yield from ((degrees, "Polygon" in kind) for degrees in _parts(kind, content))
    else:
        for member in filter(None, content):
            yield from _outlines(member)


def _parts(kind: str, coordinates: list[Any]) -> list[Floats]:
    """A geometry's points, lines or rings, each as rows of latitude and longitude."""
    try:
        parts = [coordinates]
        for _ in range(_DEPTHS[kind]):
            parts = [inner for part in parts for inner in part]
        arrays = [np.array(part, float, ndmin=2) for part in parts if part]
        return [array[:, [1, 0]].reshape(len(array), 2) for array in arrays]
    except (ValueError, TypeError, IndexError) as error:
        shown = json.dumps(coordinates)[:60]
        raise InputError(
            f"a {kind} in it has the coordinates {shown}, which do not fit that type: {_SAVE_IT}"
        ) from error
