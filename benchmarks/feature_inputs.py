"""The simulated inputs of `features.py`, so many times the usual size.

python benchmarks/feature_inputs.py FOLDER TIMES
"""

import math
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyproj
import shapely
from merge import OVERLAP_M, write_inputs
from survey_scale import mirrored

from tree_perception import Cloud, Result, Tree, merge_maps, write_result
from tree_perception.core.arrays import Floats
from tree_perception.core.blocks import rows_of
from tree_perception.io.geopackage import Layer, write_layers
from tree_perception.io.laz import write_laz, write_laz_blocks
from tree_perception.sim.bags import write_bag
from tree_perception.sim.drive import Drive, SimulatedDrive
from tree_perception.sim.lidar import EPOCH_NS, Lidar
from tree_perception.sim.motion import Gait
from tree_perception.sim.production import RecordedStem, write_production
from tree_perception.sim.rig import on_earth
from tree_perception.sim.survey import MIXED, ORIGIN, SimulatedSurvey
from tree_perception.sim.world import Stand

SEED, GRID = 28, "EPSG:3067"
PLOT_HALF_M, FLIGHT_HALF_M, CHANGE_HALF_M = 10.0, 50.0, 25.0
DRIVE_M, MARGIN_M = 20.0, 30.0
PLOTS, MAPS, TREES, STEMS = 10, 2, 2000, 1000


def write_repeated(cloud: Cloud, half_m: float, times: int, path: Path) -> None:
    """The square about a cloud's origin, mirrored to so many `times` its area."""
    square = rows_of(cloud, np.flatnonzero(abs(cloud.points[:, :2]).max(axis=1) < half_m))
    write_laz_blocks(path, square, [square], ((block, {}) for block in mirrored(square, times)), {})


def write_surveys(folder: Path, times: int, rng: np.random.Generator) -> None:
    """A terrestrial plot, a flight with sample plots, and two flights with a thinning between them."""
    plot = SimulatedSurvey(MIXED, PLOT_HALF_M, SEED).tripod([(-4, -4), (4, 4)], step_deg=0.25)
    write_repeated(plot, PLOT_HALF_M, times, folder / "plot.laz")
    write_repeated(SimulatedSurvey(MIXED, FLIGHT_HALF_M, SEED).flight(20), FLIGHT_HALF_M, times, folder / "flight.laz")
    centres = ORIGIN[:2] + rng.uniform(10, 2 * FLIGHT_HALF_M * math.sqrt(times) - 10, (PLOTS * times, 2))
    np.savetxt(folder / "plots.csv", centres, "%.2f,%.2f,9", header="x,y,radius_m", comments="")
    stand = SimulatedSurvey(Stand(350, (0.32, 0.07), 0.3), CHANGE_HALF_M, SEED, margin_m=15)
    write_repeated(stand.flight(100), CHANGE_HALF_M, times, folder / "before.laz")
    stand.felled = set(np.flatnonzero(rng.random(len(stand.world.trees)) < 0.15).tolist())
    write_repeated(stand.flight(100), CHANGE_HALF_M, times, folder / "after.laz")


def write_drive(folder: Path, times: int) -> None:
    """A bag, a flight over its stand, and a site."""
    lidar = Lidar(firings=900, fov_deg=180, max_range_m=30)
    drive = SimulatedDrive(Drive(Stand(spruce_share=0.2), DRIVE_M * times, Gait(2.5), lidar, margin_m=MARGIN_M), SEED)
    write_bag(drive.sweeps(), folder / "bag")
    to_grid = pyproj.Transformer.from_crs(4326, GRID)

    def in_grid(points: Floats) -> Floats:
        return np.column_stack([*to_grid.transform(*on_earth(points, drive.heading)[:, :2].T), points[:, 2]])

    low, high = drive.trail.min(axis=0) - MARGIN_M, drive.trail.max(axis=0) + MARGIN_M
    survey = SimulatedSurvey(half_m=1)
    survey.world, survey.half_m = drive.world, float(high.max())
    points = survey.flight(8).points.astype(float)
    points = in_grid(points[((points[:, :2] > low) & (points[:, :2] < high)).all(axis=1)])
    origin = points.mean(axis=0)
    write_laz(folder / "prior.laz", Cloud(np.float32(points - origin), origin, crs_wkt=pyproj.CRS(GRID).to_wkt()))
    road = shapely.LineString(in_grid(np.pad(drive.trail, ((0, 0), (0, 1))))[:, :2]).simplify(0.2)
    kept = shapely.buffer(shapely.line_interpolate_point(road.offset_curve(8), np.arange(0, road.length, DRIVE_M)), 4)
    kinds = [{"kind": kind} for kind in ("road", "boundary", *["keep"] * len(kept))]
    write_layers(
        folder / "site.gpkg", [Layer("site", "Unknown", [road, road.buffer(20), *kept], {"kind": str}, kinds)], GRID
    )


def write_lists(folder: Path, times: int, rng: np.random.Generator) -> None:
    """Saved maps, the one that they merge into with its result and a field list, and a shift's production."""
    (folder / "maps").mkdir()
    names = write_inputs(rng, folder / "maps", ".sqlite", MAPS * times, TREES, OVERLAP_M)
    merge = merge_maps([folder / "maps" / name for name in names])
    merge.save_map(folder / "stand.sqlite")
    write_result(merge.result, folder / "stand")
    rows = np.array([(tree.x, tree.y, tree.dbh_m) for tree in merge.result.trees])
    np.savetxt(folder / "field.csv", rng.normal(rows, (0.1, 0.1, 0.01)), "%.3f", ",", header="x,y,dbh_m", comments="")

    count, start_s = STEMS * times, EPOCH_NS / 1e9
    cut_s, dbh_m = start_s + np.cumsum(rng.uniform(15, 45, count)), rng.uniform(0.1, 0.35, count)
    x, y = (cut_s - start_s) / 30, rng.uniform(-9, 9, count)
    trees = [
        Tree(k + 1, x[k], y[k], 1.3, dbh_m[k], 0.01, state="felled", felled_at_s=cut_s[k], felled_within_s=1.0)
        for k in range(count)
    ]
    path = np.column_stack([cut_s, x, np.zeros((count, 5)), np.ones(count)])
    write_result(replace(Result("drive", trees), trajectory=path), folder / "shift")
    stems = [RecordedStem(k, rng.normal(dbh_m[k], 0.005), time_s=cut_s[k] + rng.uniform(81, 84)) for k in range(count)]
    write_production(stems, folder / "shift.hpr")


def main() -> None:
    folder, times, rng = Path(sys.argv[1]), int(sys.argv[2]), np.random.default_rng(SEED)
    write_surveys(folder, times, rng)
    write_drive(folder, times)
    write_lists(folder, times, rng)


if __name__ == "__main__":
    main()
