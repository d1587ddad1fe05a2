"""The site: where on the Earth trees may be cut, and where the roads are planned."""

import math
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.io.crs import Frame, parse_crs
from tree_perception.io.paths import existing, named
from tree_perception.io.user_shapes import Feature, read_shapes
from tree_perception.settings import Settings

KINDS = ("boundary", "road", "keep", "no_go")
MARK_M = 3.0  # around a mark: a hand-held receiver places it no better under a canopy
NEAR_M = 1000.0  # of the drive, within which a file must have a shape
SIGMAS = 3.0  # of the map's place on the Earth, that the margin holds
_MARK = "mark"  # the kind of what is kept with `MARK_M` around it: points, lines, and all of `thinning.keep_file`
_MARGIN_STEP = 1.1  # margins are rounded up to powers of this, so that few outlines need to be drawn
_LEAST_MARGIN_M = 0.05
_COUNTED_MARGIN_M = 1.0  # its trees stay, and take the room of their neighbours on the workable ground
_FURTHEST_DEG = 1.0  # from the map, beyond which a shape is of another site
_LINE, _AREA = 1, 2  # dimensions


@dataclass(frozen=True)
class SiteFile:
    """The shapes of one file, in longitude and latitude."""

    path: Path
    shapes: list[tuple[str, Any]]  # the kind, and a single point, line or polygon
    digest: int  # changes when the shapes do


def read_site(path: str | Path) -> SiteFile:
    """A GIS file whose features have a `kind`, or lie in a layer that is named for it. Raises InputError."""
    path, shapes = existing(path), []
    features = _features(path)
    with named(path):
        for feature in features:
            kind = _kind(feature)
            shapes += [_as_kind(kind, part) for part in _parts(feature.shape)]
    return SiteFile(path, shapes, zlib.crc32(b"".join(kind.encode() + shape.wkb for kind, shape in shapes)))


def read_keep_file(path: str | Path) -> SiteFile:
    """A GIS file of which every shape is kept, with its holes. Raises InputError."""
    path = existing(path)
    parts = [part for feature in _features(path) for part in _parts(feature.shape)]
    filled = [shapely.Polygon(part.exterior) if shapely.get_dimensions(part) == _AREA else part for part in parts]
    return SiteFile(path, [(_MARK, shape) for shape in filled], zlib.crc32(path.read_bytes()))


class Site:
    """The files that the settings name. Making one raises InputError if they cannot be used.

    They are taken as they were when last read, unless they are read `afresh`.
    """

    def __init__(self, settings: Settings, afresh: bool = True) -> None:
        if afresh:
            _read_once.cache_clear()
        self._margin_m = settings.site.margin_m
        self.files = [_read_once(read_site, settings.site.file)] if settings.site.file else []
        if settings.thinning.keep_file:
            self.files.append(_read_once(read_keep_file, settings.thinning.keep_file))
        self._drawing: _Drawing | None = None

    def placed(self, anchor: Anchor) -> "PlacedSite":
        """As it lies in a map."""
        if self._drawing is None or self._drawing.plane != anchor.plane:
            self._drawing = _Drawing(self.files, anchor.plane)
        return PlacedSite(self._drawing, anchor, self._margin_m)


class PlacedSite:
    """The site in a map's frame. All places are rows (n, 2) of x and y."""

    def __init__(self, drawing: "_Drawing", anchor: Anchor, margin_m: float) -> None:
        self._drawing, self.anchor, self._margin_m = drawing, anchor, margin_m
        self._turn = anchor.plane_from_map[:2, :2]

    def refusal(self, path: Floats) -> str:
        """Why the site cannot be that of a drive along `path`. Empty if it can."""
        drive = shapely.multipoints(self._in_plane(path[:: -(len(path) // 100 + 1)]))
        for file, shapes in self._drawing.by_file:
            if not shapely.dwithin(shapes, drive, NEAR_M).any():
                latitude, longitude, _ = self.anchor.to_degrees(np.append(path[-1], 0.0))[0]
                first = shapely.get_coordinates(file.shapes[0][1])[0]
                return (
                    f"{file.path}: it has no shape within {NEAR_M:,.0f} m of the drive. The machine is at latitude "
                    f"{latitude:.4f}, longitude {longitude:.4f}, and the first shape at latitude {first[1]:.4f}, "
                    f"longitude {first[0]:.4f}. Check the file's coordinate system and the order of its axes."
                )
        return ""

    def margins_m(self, xy: Floats) -> Floats:
        """By which a tree must be clear of an outline."""
        (east, north), covariance = (xy @ self._turn.T).T, self.anchor.covariance
        turning = covariance[2, 2] * (east**2 + north**2) + 2 * (east * covariance[1, 2] - north * covariance[0, 2])
        return self._margin_m + SIGMAS * np.sqrt(np.maximum(covariance[0, 0] + covariance[1, 1] + turning, 0.0))

    def outside(self, xy: Floats) -> Mask:
        """Which places may lie outside the boundary. Without one, none does."""
        if not self._drawing.has_boundary:
            return np.zeros(len(xy), bool)
        return ~self._within("boundary", xy, -self.margins_m(xy))

    def no_go(self, xy: Floats) -> Mask:
        """Which places may lie in a no-go area."""
        return self._within("no_go", xy, self.margins_m(xy))

    def kept(self, xy: Floats) -> Mask:
        """Which places may lie in an area to keep, or at a mark."""
        margins_m = self.margins_m(xy)
        return self._within("keep", xy, margins_m) | self._within(_MARK, xy, np.maximum(margins_m, MARK_M))

    def workable(self, xy: Floats) -> Mask:
        """Which places belong to the ground that is thinned. A marked tree stands on that, and an area does not."""
        return self._clear_of_outlines(xy, self.margins_m(xy))

    def in_stand(self, xy: Floats) -> Mask:
        """Which places count towards the target: the workable ones, and the first metre of the margin beside them."""
        return self._clear_of_outlines(xy, np.maximum(self.margins_m(xy) - _COUNTED_MARGIN_M, 0.0))

    def lines(self, kind: str) -> list[Floats]:
        """The planned roads, or the outlines of one of the other `KINDS`."""
        return [(line - self.anchor.origin[:2]) @ self._turn for line in self._drawing.lines(kind)]

    def all_lines(self) -> dict[str, list[Floats]]:
        """`lines`, by kind."""
        return {kind: self.lines(kind) for kind in KINDS}

    def _clear_of_outlines(self, xy: Floats, margins_m: Floats) -> Mask:
        clear = ~(self._within("no_go", xy, margins_m) | self._within("keep", xy, margins_m))
        return clear & self._within("boundary", xy, -margins_m) if self._drawing.has_boundary else clear

    def _in_plane(self, xy: Floats) -> Floats:
        return xy @ self._turn.T + self.anchor.origin[:2]

    def _within(self, kind: str, xy: Floats, margins_m: Floats) -> Mask:
        """A negative margin shrinks the shapes."""
        inside, places = np.zeros(len(xy), bool), self._in_plane(xy)
        if self._drawing.shapes[kind].is_empty:
            return inside
        steps = np.ceil(np.log(np.maximum(np.abs(margins_m), _LEAST_MARGIN_M) / MARK_M) / math.log(_MARGIN_STEP))
        rounded_m = np.copysign(MARK_M * _MARGIN_STEP**steps, margins_m)
        for margin_m in np.unique(rounded_m).tolist():
            rows = rounded_m == margin_m
            inside[rows] = shapely.contains_xy(self._drawing.grown(kind, margin_m), places[rows])
        return inside


class _Drawing:
    """The shapes in metres east and north of a place."""

    def __init__(self, files: list[SiteFile], plane: TangentPlane) -> None:
        self.plane, self.by_file = plane, []
        self.has_boundary = any(kind == "boundary" for file in files for kind, _ in file.shapes)
        by_kind: dict[str, list[Any]] = {kind: [] for kind in (*KINDS, _MARK)}
        here = shapely.Point(plane.longitude, plane.latitude)
        for file in files:
            near = [(kind, shape) for kind, shape in file.shapes if shape.distance(here) < _FURTHEST_DEG]
            shapes = shapely.make_valid(shapely.transform(np.array([shape for _, shape in near], object), self._metres))
            self.by_file.append((file, shapes))
            for (kind, _), shape in zip(near, shapes, strict=True):
                by_kind[kind].append(shape)
        self._roads = [shapely.get_coordinates(road) for road in by_kind["road"]]
        self.shapes = {kind: shapely.union_all(shapes) for kind, shapes in by_kind.items()}
        self._grown: dict[tuple[str, float], Any] = {}

    def grown(self, kind: str, margin_m: float) -> Any:
        """All the shapes of a kind, with a margin around them."""
        if (kind, margin_m) not in self._grown:
            self._grown[kind, margin_m] = self.shapes[kind].buffer(margin_m)
            shapely.prepare(self._grown[kind, margin_m])
        return self._grown[kind, margin_m]

    def lines(self, kind: str) -> list[Floats]:
        """As `PlacedSite.lines`."""
        if kind == "road":
            return self._roads
        areas = _parts(self.shapes[kind]) + (_parts(self.grown(_MARK, MARK_M)) if kind == "keep" else [])
        return [shapely.get_coordinates(ring) for ring in shapely.get_rings(np.array(areas, object))]

    def _metres(self, degrees: Floats) -> Floats:
        places = np.column_stack([degrees[:, ::-1], np.full(len(degrees), self.plane.altitude_m)])
        return self.plane.to_metres(places).reshape(-1, 3)[:, :2]


@cache
def _read_once(read: Callable[[str], SiteFile], path: str) -> SiteFile:
    """Each piece of the map and each result asks for the site, also after its file has been edited or removed."""
    return read(path)


def _features(path: Path) -> list[Feature]:
    read = read_shapes(path, Frame(crs_wkt=parse_crs("EPSG:4326").to_wkt()))
    if read.warnings:  # it may be the one that protects a tree
        raise InputError(
            f"{path}: a feature's shape is missing or broken: mend or delete it, and export the layer again"
        )
    if (np.abs(shapely.total_bounds([feature.shape for feature in read.features])) > (180, 90, 180, 90)).any():
        raise InputError(
            f"{path}: its coordinates are not longitude and latitude, and it names no other coordinate system: "
            "save it with its system, or in WGS 84"
        )
    return read.features


def _kind(feature: Feature) -> str:
    typed = next((value for name, value in feature.fields.items() if name.strip().lower() == "kind"), None)
    word = re.sub(r"[\s_-]", "", str(typed or feature.layer)).lower()
    for kind in KINDS:
        if word == kind.replace("_", ""):
            return kind
    found = f"the kind {str(typed)[:40]!r}" if typed else "no kind"
    raise InputError(f"a feature of {feature.layer} has {found}: give each a field 'kind', one of {', '.join(KINDS)}")


def _parts(shape: Any) -> list[Any]:
    """Single points, lines and polygons."""
    if hasattr(shape, "geoms"):
        return [part for member in shape.geoms for part in _parts(member)]
    return [] if shape.is_empty else [shape]


def _as_kind(kind: str, shape: Any) -> tuple[str, Any]:
    """A line that closes is the outline of an area, unless it is a road."""
    if kind != "road" and shapely.get_dimensions(shape) == _LINE and shape.is_ring:
        shape = shapely.Polygon(shape)
    dimensions = shapely.get_dimensions(shape)
    if kind == "boundary" and dimensions != _AREA:
        raise InputError(f"its boundary has a {shape.geom_type}, which encloses nothing: draw it as a polygon")
    if kind == "road" and dimensions != _LINE:
        raise InputError(f"a road in it is a {shape.geom_type}: draw the road's middle as a line")
    return _MARK if kind == "keep" and dimensions != _AREA else kind, shape
