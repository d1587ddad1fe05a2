"""Tree lists, stem curves and paths: a result's own, a simulator's truth, or what a forester measured."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.dates import as_date, midyear_s
from tree_perception.core.errors import InputError
from tree_perception.core.extras import require
from tree_perception.core.records import StemSection, Tree
from tree_perception.io import headings
from tree_perception.io.crs import Frame, same_unit
from tree_perception.io.text import readings
from tree_perception.io.user_tables.table import Column, MissingColumnsError, Table, read_table

# With the usual Finnish, Swedish, Norwegian and German headings.
ID_NAMES = ("id", "treeid", "treeno", "treenr", "treenumber", "tree", "tag", "no", "nr", "puu", "trad", "baum")
DBH_NAMES = ("dbh", "d13", "d130", "diameteratbreastheight", "diameter", "diam", "dia", "bhd", "lpm", "lapimitta", "d")
HEIGHT_NAMES = ("height", "treeheight", "totalheight", "ht", "pituus", "hojd", "h\u00f8yde", "hohe", "hoehe", "h")
ID = Column("id", ID_NAMES, text=True)
DATE = Column("date", ("date", "year"), text=True)
PLACE = (Column("x", headings.X_NAMES, required=True), Column("y", headings.Y_NAMES, required=True))
DEGREES = (Column("x", headings.LONGITUDE_NAMES, required=True), Column("y", headings.LATITUDE_NAMES, required=True))
PLAIN_MEASURES = {"crown_area_m2": "crownarea", "lean_deg": "lean", "lean_azimuth_deg": "leanazimuth"}
PLAIN_MEASURES |= {"volume_m3": "volumem3"}
ABOUT_A_TREE = (
    ID,
    Column("z", headings.Z_NAMES),
    Column("dbh", DBH_NAMES),
    Column("girth", ("gbh", "girth", "circumference")),
    Column("dbh_sigma", ("dbhsigma",)),
    Column("height", HEIGHT_NAMES),
    Column("state", ("state", "status"), text=True),
    Column("wanted", ("wanted",), text=True),
    *(Column(name, (heading,)) for name, heading in PLAIN_MEASURES.items()),
)
SECTION = (ID, Column("height", HEIGHT_NAMES, required=True), Column("diameter", DBH_NAMES, required=True))
POSE = (
    Column("t", ("t", "time", "timestamp", "stamp"), required=True),
    *PLACE,
    Column("z", headings.Z_NAMES, required=True),
    *(Column(name, (name,)) for name in ("qx", "qy", "qz", "qw")),
)
FELLED, NO = ("felled", "cut", "removed", "harvested"), ("0", "00", "false", "no", "n")
THICKEST_MEDIAN = {"m": 2.5, "cm": 70.0, "mm": np.inf}  # of a stand's diameters in each unit
_FIRST_DAY, _LAST_DAY = 30_000, 70_000  # as spreadsheets count them: 1982 and 2091
IMPOSSIBLE_MEDIAN_DBH_M, TALLEST_MEDIAN_M = 4.0, 90.0


@dataclass(frozen=True)
class TreeList:
    """Trees in metres."""

    trees: list[Tree]
    wanted: frozenset[int]  # ids, less those with 0 in a column `wanted`
    warnings: list[str]


def result_frame(folder: Path) -> Frame:
    """The coordinates of a result folder's trees, from its summary. Without one they are metres."""
    summary = _summary(folder)
    try:
        level, vertical = summary.get("metres_per_unit") or (1, 1)
        return Frame((float(level), float(vertical)), summary.get("crs_wkt"))
    except (ValueError, TypeError) as error:
        raise InputError(f"{folder / 'summary.json'}: it is damaged ({error})") from error


def result_date_s(folder: Path) -> float | None:
    """When the cloud behind a result folder was flown, in seconds since 1970, if its summary says so."""
    flown_s = _summary(folder).get("flown_at_s")
    return as_date(flown_s) if isinstance(flown_s, int | float) else None


def result_kind(folder: Path, trees: list[Tree]) -> Literal["drive", "survey", "change"]:
    """What made a result folder: as its summary says, or else as its files and its `trees` show."""
    if (kind := _summary(folder).get("kind")) in ("drive", "survey", "change"):
        return kind
    if (folder / "trajectory.tum").exists():
        return "drive"
    return "change" if trees and all(tree.state == "felled" for tree in trees) else "survey"


def _summary(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / "summary.json").read_bytes()))
    except FileNotFoundError:
        return {}
    except (ValueError, TypeError) as error:
        raise InputError(f"{folder / 'summary.json'}: it is damaged ({error})") from error


def read_tree_list(path: Path, curves: Path | None = None, frame: Frame | None = None) -> TreeList:
    """A table with a tree's x and y in each row. A tree without a whole number of its own for an id gets its row's."""
    frame = frame or Frame()
    table, xy = read_places(path, frame, ABOUT_A_TREE)
    warnings, count = list(table.warnings), len(table.lines)
    labels = [_label(text) for text in table.texts.get("id", [""] * count)]
    ids = [int(label) if label.isdecimal() and len(label) < 19 else -1 for label in labels]
    ids = ids if len({*ids, -1}) > count else list(range(count))
    measures = {name: table.metres(name) for name in PLAIN_MEASURES} | {
        "dbh_m": diameters_m(path, table, frame, warnings),
        "dbh_sigma_m": table.metres("dbh_sigma"),
        "height_m": heights_m(path, table, frame, warnings),
    }
    by_row = {name: values.tolist() for name, values in measures.items()}
    sections = _read_curves(curves, warnings) if curves else {}
    z, states = table.metres("z", frame.metres_per_unit[1]), table.texts.get("state", [""] * count)
    trees = [
        Tree(
            ids[row],
            float(xy[row, 0]),
            float(xy[row, 1]),
            float(z[row]),
            state="felled" if headings.squashed(states[row]) in FELLED else "standing",
            curve=tuple(sections.get(labels[row], ())),
            **{name: values[row] for name, values in by_row.items() if math.isfinite(values[row])},  # type: ignore[arg-type]
        )
        for row in range(count)
    ]
    flags = zip(ids, table.texts.get("wanted", [""] * count), strict=True)
    return TreeList(trees, frozenset(key for key, flag in flags if headings.squashed(flag) not in NO), warnings)


def read_path(path: Path) -> Floats:
    """Rows of t x y z qx qy qz qw in order of time, or of t x y z where the file has no attitude."""
    table = read_table(path, POSE, headerless=True)
    names = [column.name for column in POSE[: 8 if "qw" in table.numbers else 4]]
    if len(table.numbers) != len(names):
        raise InputError(f"{path}: it needs the columns t x y z, or those and qx qy qz qw")
    poses = np.column_stack([table.metres(name) for name in names])
    if len(names) == 8 and not (whole := np.linalg.norm(poses[:, 4:], axis=1) > 0).all():
        raise InputError(f"{path}: line {table.lines[whole.argmin()]} has no attitude in its columns qx qy qz qw")
    return poses[np.unique(poses[:, 0], return_index=True)[1]]


def read_places(path: Path, frame: Frame, others: Sequence[Column]) -> tuple[Table, Floats]:
    """A table with the `others` columns, and each row's place (n, 2) m: by x and y, or else longitude and latitude."""
    try:
        table = read_table(path, (*PLACE, *others), frame=frame)
    except MissingColumnsError as missing:
        try:
            table = read_table(path, (*DEGREES, *others))
        except MissingColumnsError:
            raise missing from None
        if not frame.crs_wkt:
            raise InputError(
                f"{path}: it has longitude and latitude, but the result has no coordinate system"
            ) from None
        project = require("pyproj", "Placing a tree list").Transformer.from_crs(4326, frame.crs_wkt, always_xy=True)
        xy = np.column_stack(project.transform(table.numbers["x"], table.numbers["y"])) * frame.metres_per_unit[0]
        if not np.isfinite(xy).all():
            raise InputError(f"{path}: its longitudes and latitudes are not all degrees near the result") from None
        return table, xy
    shared = frame.metres_per_unit[0]
    unit, y_unit = (table.metres_per_unit.get(axis, shared) for axis in "xy")
    if not same_unit(unit, y_unit):
        both = f"{table.headings['x']} and {table.headings['y']}"
        raise InputError(f"{path}: its columns {both} differ in unit: name the same one in both headings")
    # The two feet differ by metres at a projection's offsets, and a heading seldom says which is meant.
    if same_unit(unit, shared):
        unit = shared
    return table, np.column_stack([table.numbers["x"], table.numbers["y"]]) * unit


def diameters_m(path: Path, table: Table, frame: Frame, warnings: list[str]) -> Floats:
    """In metres. Where no unit is named, the stems' size tells it."""
    name, per_diameter = ("girth", np.pi) if "girth" in table.numbers and "dbh" not in table.numbers else ("dbh", 1)
    if name not in table.numbers and table.unused:
        warnings.append(
            f"{path.name}: None of {', '.join(table.unused)} was read as DBH: head that one dbh_cm or dbh_m."
        )
    diameters = _positive(table.metres(name)) / per_diameter
    if np.isnan(diameters).all():
        return diameters
    median, heading = float(np.nanmedian(diameters)), table.headings[name]
    if name in table.metres_per_unit:
        if median > IMPOSSIBLE_MEDIAN_DBH_M:
            raise InputError(f"{path}: {heading} would make the stems {median:.3g} m thick: name its true unit")
        return diameters
    unit = next(unit for unit, thickest in THICKEST_MEDIAN.items() if median <= thickest)
    unit = "in" if unit == "cm" and np.isclose(frame.metres_per_unit[0], headings.LENGTH_UNITS["ft"], 1e-5) else unit
    warnings.append(f"{path.name}: {heading} names no unit, and is taken as {unit}. Head it dbh_cm, dbh_mm or dbh_in.")
    return diameters * headings.LENGTH_UNITS[unit]


def heights_m(path: Path, table: Table, frame: Frame, warnings: list[str]) -> Floats:
    """The trees' heights in metres; NaN where there is none."""
    heights = _positive(table.metres("height", frame.metres_per_unit[1]))
    if np.isfinite(heights).any() and np.nanmedian(heights) > TALLEST_MEDIAN_M:
        warnings.append(f"{path.name}: {table.headings['height']} is too great for trees' heights: name its unit.")
        return heights * np.nan
    return heights


def year_s(table: Table, warnings: list[str]) -> float | None:
    """The middle of the latest year that the column `DATE` names. That is the same in every country's way."""
    dates = set(table.texts.get("date", ())) - {""}
    if years := [year for date in dates if (year := _year(date))]:
        return midyear_s(max(years))
    if dates:
        warnings.append(f"No year was read under {table.headings['date']}, from {min(dates)[:20]!r}: give four digits.")
    return None


def _year(date: str) -> int | None:
    """Of a date in any order, of one such as 20210614, or of a spreadsheet's count of days."""
    number = max(readings(date).values(), default=0.0)
    if _FIRST_DAY < number < _LAST_DAY:
        return int(1900 + (number - 2) / 365.25)
    found = re.search(r"(?<!\d)((?:19|20)\d\d)(?:[01]\d[0-3]\d)?(?!\d)", f"{number:.0f}" if number else date)
    return int(found[1]) if found else None


def _label(text: str) -> str:
    """A program that holds numbers as floats writes tree 12 as 12.0."""
    return text if text.isdecimal() else re.sub(r"^(\d+)[.,]0+$", r"\1", text)


def _positive(values: Floats) -> Floats:
    """Field computers write 0 or -1 for what was not measured."""
    return np.where(values > 0, values, np.nan)


def _read_curves(path: Path, warnings: list[str]) -> dict[str, list[StemSection]]:
    table, curves = read_table(path, SECTION), defaultdict(list)
    if "id" not in table.texts:
        raise InputError(f"{path}: it needs a column id, to say which tree a section is of")
    warnings += table.warnings
    heights, diameters = table.metres("height"), table.metres("diameter")
    rows = zip(table.texts["id"], heights.tolist(), diameters.tolist(), strict=True)
    for label, height_m, diameter_m in sorted(rows, key=lambda row: row[1]):
        curves[_label(label)].append(StemSection(height_m, diameter_m))
    return curves
