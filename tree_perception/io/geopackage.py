"""Layers of features as an OGC GeoPackage, and the layers of a result."""

import shutil
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.records import Result, tree_values
from tree_perception.core.sample_plots import TOTAL, StandRow
from tree_perception.io.projection import Projection
from tree_perception.io.tables import TREE_COLUMNS, cell, column_types, tree_rows

VERSION = "1.2"  # older GIS programs warn about later ones
CROWN_COLUMNS = ("id", "height_m", "crown_area_m2", "dbh_m", "dbh_modelled", "found_by")


@dataclass(frozen=True)
class Layer:
    """Features of one kind. `shapes` and `rows` run alike."""

    name: str
    geometry_type: str  # as GDAL spells it, such as "Point Z" or "Polygon"
    shapes: Any  # shapely geometries, in the file's coordinates
    columns: Mapping[str, type]  # int, float, bool or str
    rows: Sequence[Mapping[str, Any]]  # None is an empty cell


def write_geopackage(path: Path, result: Result, projection: Projection | None = None) -> None:
    """The columns of `trees.csv` with each stem's centre as its point, then the crowns and the plots, if any.

    A `projection` moves a drive's points, and leaves the columns in the map frame.
    """
    import shapely

    rows = tree_rows(result)
    places = np.array([[row[axis] for axis in "xyz"] for row in rows], float).reshape(-1, 3)
    if projection:
        places[:, :2] = projection.of(tree_values(result.trees, "x", "y", "z"))
    layers = [Layer("trees", "Point Z", shapely.points(places), TREE_COLUMNS, rows)]
    if result.crowns:
        layers.append(_crowns(result, rows, places))
    if result.plots:
        layers.append(_plots(result))
    write_layers(path, layers, projection.crs.to_wkt() if projection else result.crs_wkt)


def _crowns(result: Result, rows: list[dict[str, Any]], places: Floats) -> Layer:
    import shapely

    crowned = [index for index, row in enumerate(rows) if row["id"] in result.crowns]
    outlines = [result.crowns[rows[index]["id"]] / result.metres_per_unit[0] + places[index, :2] for index in crowned]
    owners = np.repeat(np.arange(len(outlines)), [len(outline) for outline in outlines])
    shapes = shapely.polygons(shapely.linearrings(np.vstack(outlines), indices=owners))
    columns = {name: TREE_COLUMNS[name] for name in CROWN_COLUMNS}
    return Layer("crowns", "Polygon", shapes, columns, [rows[index] for index in crowned])


def _plots(result: Result) -> Layer:
    """Each with its total in the stand table."""
    import shapely

    totals = {row.plot: asdict(row) for row in result.stand_table if row.dbh_class == TOTAL}
    rows = [{name: cell(value) for name, value in totals[plot.name].items()} for plot in result.plots]
    shapes = [shapely.multipolygons(shapely.get_parts(plot.outline)) for plot in result.plots]
    shapes = shapely.transform(shapes, lambda xy: xy / result.metres_per_unit[0])
    types = column_types(StandRow)
    columns = {name: kind for name, kind in types.items() if not name.startswith("dbh_") and not name.endswith("_se")}
    return Layer("plots", "MultiPolygon", shapes, columns, rows)


def write_layers(path: Path, layers: Sequence[Layer], crs_wkt: str | None) -> None:
    """A GeoPackage of these layers. Raises OSError if it cannot be written."""
    from pyogrio.errors import DataLayerError, DataSourceError

    # It is made elsewhere, since pyogrio takes a "!" in a path for an archive's, and only names in UTF-8.
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        draft = Path(folder, "draft.gpkg")
        try:
            for layer in layers:
                _add_layer(draft, layer, crs_wkt)
        except (DataSourceError, DataLayerError) as error:  # a full disk, among others
            raise OSError(str(error)) from error
        shutil.copyfile(draft, path)


def _add_layer(path: Path, layer: Layer, crs_wkt: str | None) -> None:
    import pyogrio.raw
    import shapely

    values: list[np.ndarray] = []
    empty: list[np.ndarray] = []
    for name, kind in layer.columns.items():
        cells = [row[name] for row in layer.rows]
        filled = [kind() if cell is None else cell for cell in cells]
        values.append(np.array(filled, object if kind is str else kind))
        empty.append(np.array([cell is None for cell in cells], bool))
    pyogrio.raw.write(
        path,
        shapely.to_wkb(layer.shapes, flavor="iso"),
        values,
        list(layer.columns),
        field_mask=empty,
        layer=layer.name,
        driver="GPKG",
        geometry_type=layer.geometry_type,
        crs=crs_wkt,
        dataset_options={"VERSION": VERSION},
    )
