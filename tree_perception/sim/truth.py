"""What is true of a simulated drive or survey, and its folder."""

import csv
from dataclasses import dataclass, replace
from itertools import repeat
from pathlib import Path

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.records import Tree
from tree_perception.io.crs import Frame
from tree_perception.io.paths import files_in
from tree_perception.io.user_tables.table import Column, read_table
from tree_perception.io.user_tables.trees import TreeList, read_path, read_tree_list

WORK_RADIUS_M = 15.0  # around a drive's path: where trees are judged
EDGE_M = 5.0  # trees this far outside are listed too, so that one on the edge finds its partner
WANTED_DBH_M = 0.10
MEASURES = ("dbh_m", "dbh_sigma_m", "height_m", "crown_area_m2", "lean_deg", "lean_azimuth_deg", "volume_m3")
DEGREES = ("latitude", "longitude")


@dataclass(frozen=True)
class Truth:
    """A drive has a trajectory, and a survey an area."""

    trees: list[Tree]
    wanted: frozenset[int]  # ids of the trees that were seen well enough to count towards completeness
    area: Floats | None = None  # (2, 2) m: the lowest and highest x and y that are judged
    trajectory: Floats | None = None  # (n, 8) t x y z qx qy qz qw; a user's may have only t x y z
    stamps_s: Floats | None = None  # of the scans
    echo_cells: Ints | None = None  # (n, 2) m: the whole metres nearest to any return
    boulders: Floats | None = None  # (n, 4) m: centre and radius of the large rocks that were seen well
    warnings: tuple[str, ...] = ()  # from reading it


def write_truth(truth: Truth, folder: Path) -> None:
    """Write the tables of a result folder, with a column `wanted`, and what else the scorer needs."""
    folder.mkdir(parents=True, exist_ok=True)
    numbers = [name for name in ("x", "y", "z", *MEASURES, *DEGREES) if name != "dbh_sigma_m"]
    with (folder / "trees.csv").open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["id", *numbers, "state", "wanted"])
        for tree in truth.trees:
            values = [_rounded(getattr(tree, name), 9 if name in DEGREES else 4) for name in numbers]
            table.writerow([tree.id, *values, tree.state, int(tree.id in truth.wanted)])
    with (folder / "stem_curves.csv").open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["id", "height_m", "diameter_m"])
        for tree in truth.trees:
            if tree.id in truth.wanted:
                table.writerows([tree.id, section.height_m, round(section.diameter_m, 4)] for section in tree.curve)
    for name, rows in (("area.txt", truth.area), ("trajectory.tum", truth.trajectory), ("stamps.txt", truth.stamps_s)):
        if rows is not None:
            np.savetxt(folder / name, rows, fmt="%.6f")
    if truth.echo_cells is not None and truth.boulders is not None:
        np.savez(folder / "terrain.npz", echo_cells=truth.echo_cells, boulders=truth.boulders)


def read_truth(source: Path, frame: Frame | None = None) -> Truth:
    """Read a tree list, a `.tum` path, or a folder in which any of a truth's files may be absent.

    Places are converted to metres from the units of `frame`.
    """
    if source.is_file():
        if source.suffix.lower() == ".tum":
            return Truth([], frozenset(), trajectory=read_path(source))
        listed = read_tree_list(source, frame=frame)
        return Truth(listed.trees, listed.wanted, warnings=tuple(listed.warnings))
    terrain = dict(np.load(source / "terrain.npz")) if (source / "terrain.npz").exists() else {}
    listed, area, path = _tree_list(source, frame), read_numbers(source / "area.txt"), source / "trajectory.tum"
    return Truth(
        listed.trees,
        listed.wanted,
        None if area is None else area * (frame or Frame()).metres_per_unit[0],
        read_path(path) if path.exists() and path.stat().st_size else None,
        read_numbers(source / "stamps.txt"),
        terrain.get("echo_cells"),
        terrain.get("boulders"),
        tuple(listed.warnings),
    )


def read_tree_table(folder: Path, frame: Frame | None = None) -> list[Tree]:
    """The trees of a truth or result folder, with their stem curves."""
    return _tree_list(folder, frame).trees


def read_numbers(path: Path) -> Floats | None:
    """The rows of a text file of numbers, or None if it is absent or empty."""
    return np.loadtxt(path, ndmin=2) if path.exists() and path.stat().st_size else None


def _tree_list(folder: Path, frame: Frame | None) -> TreeList:
    tables = {file.name.lower(): file for file in files_in(folder, (".csv", ".xlsx"))}
    if (path := tables.get("trees.csv") or tables.get("trees.xlsx")) is None:
        return TreeList([], frozenset(), [])
    listed = read_tree_list(path, tables.get("stem_curves.csv"), frame)
    return replace(listed, trees=_with_result_columns(listed.trees, path))


def _with_result_columns(trees: list[Tree], path: Path) -> list[Tree]:
    """`trees` with the place on the Earth and the advice that our own `trees.csv` gives."""
    names = ("x", *DEGREES, "advice")
    if path.suffix != ".csv" or not set(names[:3]) <= set(_first_line(path).split(",")):
        return trees
    table = read_table(path, [Column(name, (name,), name == "x", name == "advice") for name in names])
    rows = zip(trees, *(table.numbers[name] for name in DEGREES), table.texts.get("advice", repeat("")), strict=False)
    return [replace(tree, latitude=north, longitude=east, advice=advice or None) for tree, north, east, advice in rows]  # type: ignore[arg-type]


def _first_line(path: Path) -> str:
    with path.open(errors="replace") as file:
        return file.readline().strip()


def _rounded(value: float | None, decimals: int) -> float | None:
    return None if value is None else round(value, decimals)
