"""How many stems `tally` pairs with a drive's felled trees, and how many wrongly, in a simulated shift.

python benchmarks/tally.py --fellings 50 --seed 1

The head's diameters are off by 5 mm. Its clock is 83 s ahead, and it notes a stem 1-4 s after the cut. Its GNSS is off
by 1.5 m. The drive goes through the pipeline and the result folder, and the stems through an .hpr file.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from tree_perception.core.geometry.poses import apply, inverse, rotation_from_quaternion
from tree_perception.core.records import BREAST_HEIGHT_M, tree_values
from tree_perception.harvest.production.hpr import read_production
from tree_perception.harvest.production.tally import read_drive, tally
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.report.folder import write_result
from tree_perception.sim.drive import DRIVES, SimulatedDrive
from tree_perception.sim.lidar import Lidar
from tree_perception.sim.production import RecordedStem, write_production
from tree_perception.sim.rig import on_earth

METRES_A_FELLING, MATCH_M = 1.6, 0.5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fellings", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, help="keep the result and the files here")
    args = parser.parse_args()
    site, pipeline, rng = DRIVES["felling"], DrivePipeline(), np.random.default_rng(args.seed)
    gait, lidar = replace(site.gait, fellings=args.fellings), Lidar(firings=600, fov_deg=180, max_range_m=20)
    length_m = METRES_A_FELLING * args.fellings
    drive = SimulatedDrive(
        replace(site, gait=gait, lidar=lidar, length_m=length_m, margin_m=22, walker=False), args.seed
    )

    for scan, _ in drive.scans():
        pipeline.process(scan)
    result = pipeline.result()

    stems, true_ids = [], {}
    for key, (tree, cut_s) in enumerate(drive.motion.felled_at_s.items()):
        true, time_s = drive.world.trees[tree], drive.epoch_ns / 1e9 + cut_s
        row = result.trajectory[np.abs(result.trajectory[:, 0] - time_s).argmin()]
        in_sensor = apply(inverse(drive.pose_at(round(row[0] * 1e9))), true.centre(BREAST_HEIGHT_M))
        in_map = rotation_from_quaternion(row[4:]) @ in_sensor + row[1:4]
        apart_m = np.linalg.norm(tree_values(result.trees, "x", "y") - in_map[:2], axis=1)
        true_ids[key] = result.trees[apart_m.argmin()].id if apart_m.min() < MATCH_M else None
        crane_at = on_earth(true.base[None] + rng.normal(0, 1.5, 3), drive.heading)[0]
        dbh_m = true.dbh_m + rng.normal(0, 0.005)
        stems.append(RecordedStem(key, dbh_m, time_s=time_s + 83 + rng.uniform(1, 4), crane_at=crane_at))

    felled = {tree.id for tree in result.trees if tree.state == "felled"}
    print(f"{len(stems)} stems cut in {drive.count / 10:.0f} s; {len(felled & set(true_ids.values()))} seen as felled,")
    print(
        f"{len(felled - set(true_ids.values()))} others called felled, {result.summary['moving_things']} false alarms"
    )
    print("| the file has | paired | wrongly | DBH bias, mm | RMS error, mm |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        write_result(result, folder := args.out or Path(scratch))
        for name, left_out in (("times", ["crane_at"]), ("places", ["time_s"]), ("neither", ["crane_at", "time_s"])):
            write_production(
                [replace(stem, **dict.fromkeys(left_out)) for stem in stems], path := folder / f"{name}.hpr"
            )
            checked = tally(read_production([path]), read_drive(folder))
            right = [row["tree_id"] == true_ids[row["stem_key"]] for row in checked.stems if row["tree_id"]]
            bias, error = (1000 * (checked.figures["dbh"][figure] or np.nan) for figure in ("bias_m", "rmse_m"))
            print(f"| {name} | {len(right)} | {right.count(False)} | {bias:+.1f} | {error:.1f} |".replace("nan", ""))


if __name__ == "__main__":
    main()
