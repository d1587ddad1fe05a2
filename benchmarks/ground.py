"""Errors of the ground filter: in simulated scans, and on samples of the ISPRS filter test (Sithole and Vosselman).

    python benchmarks/ground.py [FOLDER]

FOLDER holds NAME.pcd and, as the test's authors labelled it, NAME_ground.pcd.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.ground.saf import solid_angle_tin
from tree_perception.ground.survey import survey_ground
from tree_perception.io.surveys import read_survey
from tree_perception.settings.ground import GroundSettings
from tree_perception.sim.raycast import NOTHING, Caster
from tree_perception.sim.world import STEM, Stand, grow

GROUND_BAND_M = 0.5  # a point this close to the TIN is called ground
STANDS = {
    "pine": Stand(),
    "dense spruce": Stand(1400, (0.18, 0.05), 0.8, 800, 600),
    "20° slope": Stand(slope_deg=20, relief_m=1.0, rocks_per_ha=300, spruce_share=0.4),
    "30° slope": Stand(slope_deg=30, relief_m=1.0, spruce_share=0.6),
}


def scans() -> None:
    """Full turns of an HDL-32E, 3 m above a strip road and cut at 25 m. Errors are those under the stems."""
    print("| stand | points | stem returns over the TIN | median error | 95% below | CPU |\n|---|---|---|---|---|---|")
    up, around = np.radians(np.mgrid[-30.67:10.7:1.333, 0:360:0.166].reshape(2, -1))
    rays = np.column_stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    road = np.column_stack([np.linspace(-20, 20, 100), np.zeros(100)])
    for name, stand in STANDS.items():
        rng = np.random.default_rng(1)
        world = grow(stand, (-45, -30), (45, 30), road, rng)
        caster, errors, times_s, counts = Caster(world), [], [], []
        for x in range(-16, 17, 4):
            sensor = world.foot((x, 0)) + np.array([0, 0, 3])
            hits = caster.cast(np.broadcast_to(sensor, rays.shape), rays, 25, 1)
            returned = hits.kinds != NOTHING
            points = (rays * rng.normal(hits.ranges_m, 0.015)[:, None])[returned].astype(np.float32)
            started_s = time.process_time()
            heights = solid_angle_tin(points, GroundSettings()).planarize(points)[:, 2]
            times_s.append(time.process_time() - started_s)
            true = (points + sensor)[:, 2] - world.ground((points + sensor)[:, :2])
            errors.extend(abs(heights - true)[hits.kinds[returned] == STEM])
            counts.append(len(points))
        median_m, most_m = np.nanpercentile(errors, (50, 95))
        figures = f"{np.isfinite(errors).mean():.0%} | {median_m:.2f} m | {most_m:.2f} m"
        print(f"| {name} | {np.mean(counts):,.0f} | {figures} | {1000 * np.median(times_s):.1f} ms |")


def isprs(folder: Path) -> None:
    labels = sorted(folder.glob("*_ground.pcd"))
    if not labels:
        sys.exit(f"{folder} holds no NAME_ground.pcd")
    print("| sample | points | type I | type II | total |\n|---|---|---|---|---|")
    for path in labels:
        name = path.name.removesuffix("_ground.pcd")
        cloud, ground = read_survey([path.with_name(f"{name}.pcd"), path])
        labelled = cKDTree(ground.points).query(cloud.points)[0] == 0
        heights = abs(survey_ground(cloud, GroundSettings()).planarize(cloud.points)[:, 2])
        wrong = (heights <= GROUND_BAND_M) != labelled
        errors = " | ".join(f"{share.mean():.1%}" for share in (wrong[labelled], wrong[~labelled], wrong))
        print(f"| {name} | {len(labelled):,} | {errors} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?")
    if folder := parser.parse_args().folder:
        isprs(folder)
    else:
        scans()
