"""Errors of the survey ground filter on samples of the ISPRS filter test (Sithole and Vosselman).

    python benchmarks/ground.py FOLDER

FOLDER holds NAME.pcd and, as the test's authors labelled it, NAME_ground.pcd.
"""

import argparse
from pathlib import Path

import numpy as np
from pypcd4 import PointCloud
from scipy.spatial import cKDTree

from tree_perception.ground.survey import survey_ground
from tree_perception.io.records import Cloud
from tree_perception.settings.ground import GroundSettings

GROUND_BAND_M = 0.5  # a point this close to the TIN is called ground


def read(path: Path) -> np.ndarray:
    return PointCloud.from_path(path).numpy(("x", "y", "z")).astype(np.float64)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    labels = sorted(parser.parse_args().folder.glob("*_ground.pcd"))
    if not labels:
        parser.error("the folder holds no NAME_ground.pcd")
    print("| sample | points | type I | type II | total | median height of true ground |\n|---|---|---|---|---|---|")
    for path in labels:
        name = path.name.removesuffix("_ground.pcd")
        points = read(path.with_name(f"{name}.pcd"))
        labelled = cKDTree(read(path)).query(points)[0] == 0
        origin = points.min(axis=0)
        cloud = Cloud((points - origin).astype(np.float32), origin)
        heights = abs(survey_ground(cloud, GroundSettings()).planarize(cloud.points)[:, 2])
        wrong = (heights <= GROUND_BAND_M) != labelled
        errors = " | ".join(f"{share.mean():.1%}" for share in (wrong[labelled], wrong[~labelled], wrong))
        print(f"| {name} | {len(points):,} | {errors} | {np.median(heights[labelled]):.2f} m |")


if __name__ == "__main__":
    main()
