"""What is true of a simulated drive or survey, and its folder."""

import csv
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.records import StemSection, Tree

WORK_RADIUS_M = 15.0  # around a drive's path: where trees are judged
EDGE_M = 5.0  # trees this far outside are listed too, so that one on the edge finds its partner
WANTED_DBH_M = 0.10
MEASURES = ("dbh_m", "dbh_sigma_m", "height_m", "crown_area_m2", "lean_deg", "lean_azimuth_deg", "volume_m3")


@dataclass(frozen=True)
class Truth:
    """A drive has a trajectory, and a survey an area."""

    trees: list[Tree]
    wanted: frozenset[int]  # ids of the trees that were seen well enough to count towards completeness
    area: Floats | None = None  # (2, 2) m: the lowest and highest x and y that are judged
    trajectory: Floats | None = None  # (n, 8) t x y z qx qy qz qw
    stamps_s: Floats | None = None  # of the scans
    echo_cells: Ints | None = None  # (n, 2) m: the whole metres nearest to any return
    boulders: Floats | None = None  # (n, 4) m: centre and radius of the large rocks that were seen well


def write_truth(truth: Truth, folder: Path) -> None:
    """Write the tables of a result folder, with a column `wanted`, and what else the scorer needs."""
    folder.mkdir(parents=True, exist_ok=True)
    numbers = [name for name in ("x", "y", "z", *MEASURES) if name != "dbh_sigma_m"]
    with (folder / "trees.csv").open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["id", *numbers, "state", "wanted"])
        for tree in truth.trees:
            values = [round(getattr(tree, name), 4) for name in numbers]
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


def read_truth(folder: Path) -> Truth:
    """Read a truth folder. Any of its files may be absent."""
    trees, rows = read_tree_table(folder), _rows(folder / "trees.csv")
    terrain = dict(np.load(folder / "terrain.npz")) if (folder / "terrain.npz").exists() else {}
    return Truth(
        trees,
        frozenset(tree.id for tree, row in zip(trees, rows, strict=True) if float(row.get("wanted") or 1)),
        read_numbers(folder / "area.txt"),
        read_numbers(folder / "trajectory.tum"),
        read_numbers(folder / "stamps.txt"),
        terrain.get("echo_cells"),
        terrain.get("boulders"),
    )


def read_tree_table(folder: Path) -> list[Tree]:
    """The trees of a truth or result folder, with their stem curves."""
    curves = defaultdict(list)
    for row in _rows(folder / "stem_curves.csv"):
        curves[row["id"]].append(StemSection(float(row["height_m"]), float(row["diameter_m"])))
    return [
        Tree(
            int(row["id"]),
            float(row["x"]),
            float(row["y"]),
            float(row.get("z") or "nan"),
            state="felled" if row.get("state") == "felled" else "standing",
            curve=tuple(curves[row["id"]]),
            **{name: float(row[name]) for name in MEASURES if row.get(name)},  # type: ignore[arg-type]
        )
        for row in _rows(folder / "trees.csv")
    ]


def read_numbers(path: Path) -> Floats | None:
    """The rows of a text file of numbers, or None if it is absent or empty."""
    return np.loadtxt(path, ndmin=2) if path.exists() and path.stat().st_size else None


def _rows(path: Path) -> list[dict[str, str]]:
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))
