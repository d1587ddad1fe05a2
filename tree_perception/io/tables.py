"""The tree list, the stem curves and the trajectory as text."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.records import Result, Tree

DECIMALS = 4
DECIMALS_OF = {"latitude": 9, "longitude": 9}
# Where a spreadsheet would begin a formula. One that expects semicolons or tabs begins a cell after each of them.
FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[ \u00a0\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def column_types(record: type) -> dict[str, type]:
    """The fields of a record that fit in a table's cell, each with the type that its annotation gives it."""
    types = {name: _cell_type(annotation) for name, annotation in get_type_hints(record).items()}
    return {name: kind for name, kind in types.items() if kind in (int, float, bool, str)}


def _cell_type(annotation: Any) -> type:
    """`float` of `float | None`, and `str` of a choice of words."""
    while get_origin(annotation) in (Union, UnionType, Literal):
        annotation = get_args(annotation)[0]
    return annotation if isinstance(annotation, type) else type(annotation)


TREE_COLUMNS = column_types(Tree)


def tree_rows(result: Result) -> list[dict[str, Any]]:
    """Each tree's cells by column, with x, y and z in the input's units. What was not measured is None."""
    return list(each_tree_row(result))


def each_tree_row(result: Result) -> Iterator[dict[str, Any]]:
    """The same one by one, which spares the memory of a long list."""
    level, vertical = result.metres_per_unit
    rows = ({name: getattr(tree, name) for name in TREE_COLUMNS} for tree in result.trees)
    in_input_units = (row | {"x": row["x"] / level, "y": row["y"] / level, "z": row["z"] / vertical} for row in rows)
    for row in in_input_units:
        yield {name: cell(value, DECIMALS_OF.get(name, DECIMALS)) for name, value in row.items()}


def cell(value: Any, decimals: int = DECIMALS) -> Any:
    """A plain Python value, rounded to a tenth of a millimetre. NaN is None, and yes and no are 1 and 0."""
    if value is None:
        return None
    if isinstance(value, float):  # adding zero turns -0.0 into 0.0
        return round(float(value), decimals) + 0.0 if math.isfinite(value) else None
    if isinstance(value, np.generic):
        return cell(value.item(), decimals)
    return int(value) if isinstance(value, bool) else value


def write_trees(path: Path, result: Result) -> None:
    """`trees.csv`."""
    _write_csv(path, list(TREE_COLUMNS), (list(row.values()) for row in each_tree_row(result)))


def write_stem_curves(path: Path, trees: Sequence[Tree]) -> None:
    """`stem_curves.csv`."""
    rows = ([cell(v) for v in (tree.id, s.height_m, s.diameter_m, s.sigma_m)] for tree in trees for s in tree.curve)
    _write_csv(path, ("id", "height_m", "diameter_m", "sigma_m"), rows)


def write_trajectory(path: Path, poses: Floats) -> None:
    """`trajectory.tum`, from (n, 8) rows of t x y z qx qy qz qw."""
    np.savetxt(path, np.reshape(poses, (-1, 8)), fmt=["%.6f"] + ["%.5f"] * 3 + ["%.8f"] * 4)


def write_rows(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Any other table, from each row's values by column."""
    _write_csv(path, columns, ([cell(row[name]) for name in columns] for row in rows))


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(value: Any) -> Any:
    """Text stays text in a spreadsheet, by an apostrophe before whatever would be run as a formula."""
    return FORMULA_START.sub(r"\1'", value) if isinstance(value, str) else value
