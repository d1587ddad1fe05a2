"""Our Delaunay triangulation against SciPy's, in the ground TIN of a keyframe.

    python benchmarks/delaunay.py [RECORDING]

Each scan of RECORDING (the sample bag by default) gets its TIN and is planarized, with either triangulation.
"""

import argparse
import subprocess
import sys
import time
from itertools import islice
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.spatial import Delaunay

from tree_perception.core.geometry.delaunay import Triangulation
from tree_perception.ground import saf, tin
from tree_perception.sensors.recordings import open_recording
from tree_perception.settings import Settings

SCANS = 30
START = """
import time, numpy as np
from tree_perception.core.geometry.voxels import thinned
xyz = np.random.default_rng(0).random((9, 3), np.float32)
thinned(xyz, 0.1)  # the first kernel starts numba, which the pipeline needs anyway
started_s = time.process_time()
{}
print(time.process_time() - started_s)
"""
FIRST_USE = {
    "ours": "from tree_perception.ground.tin import Tin; Tin(xyz).heights(xyz)",
    "SciPy": "from scipy.spatial import Delaunay; Delaunay(xyz[:, :2]).find_simplex(xyz[:, :2])",
}


class SciPyTriangulation:
    """`Triangulation` on Qhull."""

    def __init__(self, xy):
        self._plan = Delaunay(xy)
        self.triangles = self._plan.simplices.astype(np.int64)

    def interpolate(self, values, points, usable):
        found = self._plan.find_simplex(points[:, :2])
        affine = self._plan.transform[found]
        u, v = np.einsum("nij,nj->in", affine[:, :2], points[:, :2] - affine[:, 2])
        a, b, c = values[self.triangles[found]].T
        return np.where((found >= 0) & usable[found], u * a + v * b + (1 - u - v) * c, np.nan)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recording", nargs="?", default=Path(__file__).parents[1] / "rosbags/sample/bag")
    settings = Settings()
    recording = open_recording(Path(parser.parse_args().recording), settings.input)
    scans = [scan.points for scan in islice(recording, SCANS)]
    print(f"{np.mean([len(points) for points in scans]):,.0f} points a scan")
    print("| triangulation | TIN | planarizing | import and first use |\n|---|---|---|---|")
    for name, kind in (("ours", Triangulation), ("SciPy", SciPyTriangulation)):
        times_s = []
        with patch.object(saf, "Triangulation", kind), patch.object(tin, "Triangulation", kind):
            for points in scans:
                started_s = time.process_time()
                ground = saf.solid_angle_tin(points, settings.ground)
                built_s = time.process_time()
                ground.planarize(points)
                times_s.append((built_s - started_s, time.process_time() - built_s))
        command = [sys.executable, "-c", START.format(FIRST_USE[name])]
        start_s = min(float(subprocess.check_output(command)) for _ in range(2))
        figures = (f"{1000 * seconds:.1f} ms" for seconds in (*np.median(times_s, axis=0), start_s))
        print(f"| {name} | {' | '.join(figures)} |")


if __name__ == "__main__":
    main()
