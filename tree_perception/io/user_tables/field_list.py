"""Trees whose diameters a user has measured: a field list, or the result of a drive or a ground survey."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.io import headings
from tree_perception.io.crs import Frame
from tree_perception.io.paths import existing
from tree_perception.io.user_tables.table import Column, MissingColumnsError, Table, read_table
from tree_perception.io.user_tables.trees import ABOUT_A_TREE, HEIGHT_NAMES, diameters_m, heights_m

DBH, GIRTH = (replace(column, required=True) for column in ABOUT_A_TREE if column.name in ("dbh", "girth"))
OTHERS = (
    Column("x", headings.X_NAMES),
    Column("y", headings.Y_NAMES),
    Column("height", HEIGHT_NAMES),
    Column("modelled", ("dbhmodelled",)),
    Column("longitude", headings.LONGITUDE_NAMES),
    Column("latitude", headings.LATITUDE_NAMES),
)


@dataclass(frozen=True)
class FieldList:
    """The trees with a measured DBH. The arrays run alike, and have NaN for what is not known."""

    dbh_m: Floats
    height_m: Floats
    places: Floats  # (n, 2) m, in the survey's coordinates
    warnings: list[str]


def read_field_list(source: str | Path, frame: Frame) -> FieldList:
    """Read a table, a GIS file of points, or a result folder, for a survey in `frame`. Raises InputError."""
    path = existing(source)
    if path.is_dir():
        path = path / "trees.csv"
    table = _table(path, frame)
    warnings = list(table.warnings)
    dbh_m, height_m = diameters_m(path, table, frame, warnings), heights_m(path, table, frame, warnings)
    measured = np.isfinite(dbh_m) & (table.metres("modelled") != 1)
    return FieldList(dbh_m[measured], height_m[measured], _places(table, frame)[measured], warnings)


def _table(path: Path, frame: Frame) -> Table:
    """Girth serves where it has no DBH."""
    try:
        return read_table(path, (DBH, *OTHERS), frame=frame)
    except MissingColumnsError as missing:
        try:
            return read_table(path, (GIRTH, *OTHERS), frame=frame)
        except MissingColumnsError:
            raise missing from None


def _places(table: Table, frame: Frame) -> Floats:
    """Degrees come first, since a drive's x and y are those of its own map."""
    unit_m, longitude, latitude = frame.metres_per_unit[0], table.metres("longitude"), table.metres("latitude")
    if frame.crs_wkt and np.isfinite(latitude).any():
        from pyproj import Transformer

        project = Transformer.from_crs(4326, frame.crs_wkt, always_xy=True)
        return np.array(project.transform(longitude.tolist(), latitude.tolist())).T * unit_m
    return np.column_stack([table.metres("x", unit_m), table.metres("y", unit_m)])
