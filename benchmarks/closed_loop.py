"""A simulated harvester thins stands, driven only by the strip road and the targets, and is scored on the truth.

python benchmarks/closed_loop.py --seeds 1 2

The planner is that of examples/planner.py, in step with the pipeline and without ROS. Odd seeds have a planned road.
With every other pair of seeds the machine reports its saw cuts. The lidar is on the slewing cab. TF gives its mount,
but for every third seed, where the settings give only the slewing axis.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tree_perception.core.geometry.poses import apply
from tree_perception.harvest.machine import STEP_M
from tree_perception.onboard.operator import Decide, SawCut
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.report.folder import write_result
from tree_perception.settings.loading import load_settings
from tree_perception.sim.contract import Contract, Outcome
from tree_perception.sim.harvester import LIDAR_M, Harvester

STOP = np.zeros((0, 3))
SETTLING_SCANS = 10  # of standing, after which the targets are those of where the machine stands
HALTED_SCANS = 50  # of standing with nothing to do, after which the tree on the road is chosen
IDLE_SCANS = 100  # after which the work is over
DENSITY_SHARE, GOOD_GRIPS = 0.05, 0.95
SHORT_M = 10.0  # of the stand's far side, within which the road must end


def thin(harvester: Harvester, pipeline: DrivePipeline, reports_cuts: bool, has_tf: bool) -> None:
    """Until the machine has nothing more to do."""
    stood, halted, has_entered, chosen, tried = 0, 0, False, None, set()
    while stood < IDLE_SCANS:
        readings, sweep = harvester.step()
        for reading in readings:
            pipeline.add(reading)
        pose = pipeline.track(sweep.scan())
        if has_tf:
            pipeline.place_chassis(harvester.chassis_from_sensor)
        guidance, moving = pipeline.guidance(), pipeline.moving_things()
        pipeline.update_map()
        if pose.odom_from_sensor is not None:
            harvester.locate(map_from_sensor := pose.map_from_odom @ pose.odom_from_sensor)
            if reports_cuts and harvester.saw_cut is not None:
                pipeline.obey(SawCut(apply(map_from_sensor, harvester.saw_cut)))
        stood = stood + 1 if harvester.state == "standing" else 0
        halted = halted + 1 if stood and not (guidance.targets or moving) else 0
        has_entered |= stood > 0
        if not has_entered or harvester.state == "felling":
            continue
        if chosen is not None:
            pipeline.obey(Decide("skip" if chosen in tried else "release", chosen))
            tried.add(chosen)
            chosen = None
        elif guidance.targets and stood >= SETTLING_SCANS:
            first = guidance.targets[0]
            pipeline.obey(Decide("cut", chosen := first.id))
            grip = first.map_from_grip[:3, 3]
            harvester.fell(grip, first.approach_azimuth_deg, first.approach_lift_m, first.fall_azimuth_deg)
        elif halted == HALTED_SCANS and guidance.tree_on_road:
            pipeline.obey(Decide("cut", guidance.tree_on_road))
        elif guidance.targets or moving or guidance.road_ahead is None or 0 < stood < SETTLING_SCANS:
            harvester.follow(STOP)
        else:
            harvester.follow(guidance.road_ahead[: round(guidance.road_clear_m / STEP_M)])


def holds(outcome: Outcome, target_per_ha: float, length_m: float) -> bool:
    """Whether a stand meets all the figures."""
    harm = outcome.cut_outside + outcome.cut_kept + outcome.touched_by_chassis + outcome.touched_by_head
    is_at_target = abs(outcome.left_per_ha / target_per_ha - 1) <= DENSITY_SHARE
    return is_at_target and not harm and outcome.good_grips >= GOOD_GRIPS and outcome.driven_m >= length_m - SHORT_M


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(401, 411))
    parser.add_argument("--length", type=float, default=100.0, help="of each stand, in metres")
    parser.add_argument("--out", type=Path, help="keep each stand's result folder here")
    args, failed = parser.parse_args(), False
    print("seed driven felled before target   left outside kept chassis head undergrowth grips alarms   CPU")
    for seed in args.seeds:
        started_s, contract = time.process_time(), Contract(seed, args.length, planned_road=seed % 2 == 1)
        with tempfile.TemporaryDirectory() as folder:
            contract.write_site(site := Path(folder) / "site.geojson")
            settings = {"site.file": str(site), "thinning.target_per_ha": contract.target_per_ha}
            if not (has_tf := seed % 3 > 0):
                settings["machine.slewing_axis"] = (-LIDAR_M).tolist()
            pipeline, harvester = DrivePipeline(load_settings(overrides=settings)), contract.harvester()
            thin(harvester, pipeline, reports_cuts=seed % 4 < 2, has_tf=has_tf)
            result, got = pipeline.result(), contract.outcome(harvester.log)
        if args.out:
            write_result(result, args.out / str(seed))
        failed |= not (held := holds(got, contract.target_per_ha, args.length))
        print(
            f"{seed:4} {got.driven_m:4.0f} m {got.felled:6} {got.before_per_ha:6.0f} {contract.target_per_ha:6.0f} "
            f"{got.left_per_ha / contract.target_per_ha - 1:+6.1%} {got.cut_outside:7} {got.cut_kept:4} "
            f"{got.touched_by_chassis:7} {got.touched_by_head:4} {got.undergrowth_touched:11} {got.good_grips:5.0%} "
            f"{result.summary['moving_things']:6} {time.process_time() - started_s:3.0f} s {'' if held else 'MISSED'}",
            flush=True,
        )
    sys.exit(failed)


if __name__ == "__main__":
    main()
