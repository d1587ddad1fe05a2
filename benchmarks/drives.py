"""The onboard pipeline beside general lidar odometry on simulated drives. Prints the tables of docs/benchmarks.md.

    pip install -e '.[sim]' kiss-icp genz-icp rko-lio
    python benchmarks/drives.py WORK [--seed 1] [--drives pine loop] [--peers small_gicp]

WORK keeps the simulated bags (up to 1 GB each) and the results. Run it on an otherwise idle machine.
Our time is that of the whole `tree-perception run`. A peer's is that of its registration alone, on one thread
(GenZ-ICP takes every core). RKO-LIO needs an IMU, so it runs only on a drive that has one, such as `stumps-imu`.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import inverse, quaternion_from_rotation, rotation_from_quaternion
from tree_perception.core.readings import ImuSample, Mount
from tree_perception.sensors.recordings import open_recording
from tree_perception.sensors.rig.recording import RigRecording
from tree_perception.settings import Settings
from tree_perception.sim.score import score_folders, score_trajectory
from tree_perception.sim.truth import read_truth

COMMAND = [sys.executable, "-m", "tree_perception.cli.main"]
DRIVES = ["pine", "spruce", "slope", "harvest", "clearing", "loop"]
Register = Callable[[int, Floats, Floats], tuple[Floats, float]]  # stamp, points and times; the pose, and when it holds

# Heading: figure, scale and decimals.
STEM_COLUMNS = {
    "found, %": ("completeness", 100, 0),
    "real, %": ("correctness", 100, 0),
    "position, cm": ("position_rmse_m", 100, 1),
    "DBH given, %": ("dbh_given", 100, 0),
    "DBH, cm": ("dbh_rmse_m", 100, 2),
    "within 2 sigma, %": ("dbh_within_2_sigma", 100, 0),
    "curve, cm": ("curve_rmse_m", 100, 2),
}


def small_gicp_odometry(bag: Path) -> Register:
    """Each scan, thinned to 0.25 m, against a 1 m voxel map of those before it, at constant velocity."""
    import small_gicp

    voxels, poses = small_gicp.GaussianVoxelMap(1.0), [np.eye(4), np.eye(4)]
    voxels.set_lru(horizon=100, clear_cycle=10)

    def register(stamp_ns: int, points: Floats, times: Floats) -> tuple[Floats, float]:
        cloud, pose = small_gicp.preprocess_points(points, 0.25, num_threads=1)[0], np.eye(4)
        if voxels.size():
            guess = poses[1] @ inverse(poses[0]) @ poses[1]
            pose = small_gicp.align(voxels, cloud, guess, num_threads=1).T_target_source.copy()
            pose[:3, :3] = rotation_from_quaternion(quaternion_from_rotation(pose))
        poses[:] = poses[1], pose
        voxels.insert(cloud, pose)
        return pose, float(times.mean())  # it does not deskew

    return register


def kiss_icp_odometry(bag: Path) -> Register:
    """With its defaults."""
    from kiss_icp.config import load_config
    from kiss_icp.kiss_icp import KissICP

    config = load_config(None)
    config.registration.max_num_threads = 1
    odometry = KissICP(config)

    def register(stamp_ns: int, points: Floats, times: Floats) -> tuple[Floats, float]:
        odometry.register_frame(points, times)
        return odometry.last_pose, float(times.max())  # it deskews to the last point

    return register


def genz_icp_odometry(bag: Path) -> Register:
    """With its defaults, which do not deskew."""
    from genz_icp.config import load_config
    from genz_icp.genz_icp import GenZICP

    odometry = GenZICP(load_config(None))

    def register(stamp_ns: int, points: Floats, times: Floats) -> tuple[Floats, float]:
        odometry.register_frame(points, None)
        return odometry.last_pose, float(times.mean())

    return register


def rko_lio_odometry(bag: Path) -> Register | None:
    """With its defaults; None if the bag has no IMU."""
    readings = [item for item in RigRecording(open_recording(bag), Settings()) if isinstance(item, ImuSample | Mount)]
    if not (samples := deque(item for item in readings if isinstance(item, ImuSample))):
        return None
    from rko_lio.config import LIOConfig
    from rko_lio.lio import LIO

    odometry = LIO(LIOConfig(max_num_threads=1))
    [mount] = [item.parent_from_child for item in readings if isinstance(item, Mount) and item.child == "imu"]

    def register(stamp_ns: int, points: Floats, times: Floats) -> tuple[Floats, float]:
        while samples and samples[0].stamp_ns <= stamp_ns + 1e9 * times.max() + 1e5:
            sample = samples.popleft()
            odometry.add_imu_measurement(sample.acceleration, sample.angular_velocity, sample.stamp_ns, mount)
        odometry.register_scan(points, stamp_ns + (times * 1e9).astype(np.int64))
        return odometry.pose(), float(times.max())

    return register


PEERS = {
    "small_gicp": small_gicp_odometry,
    "KISS-ICP": kiss_icp_odometry,
    "GenZ-ICP": genz_icp_odometry,
    "RKO-LIO": rko_lio_odometry,
}


def run_peer(register: Register | None, case: Path) -> str:
    if register is None:
        return ""
    rows, cpu_s = [], 0.0
    for scan in open_recording(case / "bag"):
        points, times = scan.points.astype(float), np.asarray(scan.offsets_s, float)
        started = time.process_time()
        pose, after_s = register(scan.stamp_ns, points, times)
        cpu_s += time.process_time() - started
        rows.append([scan.stamp_ns / 1e9 + after_s, *pose[:3, 3], *quaternion_from_rotation(pose)])
    error_m = score_trajectory(read_truth(case / "truth"), np.array(rows))[0]["ate_m"]
    return f"{100 * error_m:.2f} cm, {1000 * cpu_s / len(rows):.0f} ms"


def run_ours(case: Path, out: Path, *options: str) -> tuple[float, int]:
    """CPU seconds and peak megabytes of the command."""
    process = subprocess.Popen([*COMMAND, "run", case / "bag", "--out", out, *options], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"tree-perception run failed on {case}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss // 1024


def run_paper(case: Path, out: Path, scans: int) -> str:
    """The method as published, with the share of scans that it gave a pose if that is not all."""
    cpu_s = run_ours(case, out, "--preset", "paper")[0]
    figures = score_folders(case / "truth", out)
    posed = f", {figures['scans_posed']:.0%} posed" * (figures["scans_posed"] < 0.99)
    return f"{100 * figures['ate_m']:.2f} cm, {1000 * cpu_s / scans:.0f} ms{posed}"


def print_table(rows: list[dict[str, str]]) -> None:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(list(row.values()) for row in rows)]
    print(*(f"| {' | '.join(line)} |" for line in lines), "", sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("--seed", default="1")
    parser.add_argument("--drives", nargs="+", default=DRIVES)
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=PEERS)
    args = parser.parse_args()
    tracking, stages, stems = [], [], []
    for name in args.drives:
        case, out = args.work / f"{name}-{args.seed}", args.work / f"{name}-{args.seed}-result"
        if not case.exists():
            subprocess.run(
                [*COMMAND, "simulate", name, "--seed", args.seed, "--out", case], check=True, stdout=sys.stderr
            )
        run_ours(case, out)  # this one may compile
        cpu_s, memory_mb = run_ours(case, out)
        figures, summary = score_folders(case / "truth", out), json.loads((out / "summary.json").read_text())
        total_ms, stage_ms, row = 1000 * cpu_s / summary["scans"], summary["cpu_ms_per_scan"], {"drive": f"`{name}`"}
        ours = {"tree_perception": f"{100 * figures['ate_m']:.2f} cm, {total_ms:.1f} ms"}
        ours["`--preset paper`"] = run_paper(case, out.with_name(f"{out.name}-paper"), summary["scans"])
        tracking.append(row | ours | {peer: run_peer(PEERS[peer](case / "bag"), case) for peer in args.peers})
        stage_ms["steady cost"] = sum(stage_ms.values())
        stage_ms["start, reading and writing"] = total_ms - stage_ms["steady cost"]
        stages.append(row | {stage: f"{ms:.1f}" for stage, ms in stage_ms.items()} | {"memory, MB": str(memory_mb)})
        cells = {title: f"{scale * figures[key]:.{digits}f}" for title, (key, scale, digits) in STEM_COLUMNS.items()}
        stems.append(row | cells)
    for table in (tracking, stages, stems):
        print_table(table)


if __name__ == "__main__":
    main()
