"""`make demo`: play a drive through the real node over DDS, and name the picture of what it found."""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COMMAND = str(Path(sys.executable).with_name("tree-perception"))
PROFILE = ROOT / "config" / "fastdds_large_clouds.xml"
SIMULATED = ROOT / "results" / "demo-drive"
THINNING = ("--set", "thinning.target_per_ha=380")  # for the simulated stand; a real one needs a forester's target
HEADLINE = ("scans_posed", "ate_m", "completeness", "correctness", "dbh_rmse_m")


def has_ros() -> bool:
    return (
        subprocess.run([sys.executable, "-c", "import rclpy.node, sensor_msgs.msg"], capture_output=True).returncode
        == 0
    )


def simulated_bag() -> Path:
    if not (SIMULATED / "truth").exists():
        print("Simulating a 30 m drive through a pine stand", flush=True)
        subprocess.run([COMMAND, "simulate", "demo", "--out", SIMULATED], check=True)
    return SIMULATED / "bag"


def play_through_node(source: list[str], out: Path, options: tuple[str, ...]) -> None:
    from tree_perception.ros.transport import loopback_environment, profile_environment

    os.environ.setdefault("ROS_DOMAIN_ID", str(random.randint(1, 100)))
    os.environ.update(loopback_environment())
    os.environ.update(profile_environment(PROFILE))
    print(f"Playing {source[0]} through the node, on ROS_DOMAIN_ID={os.environ['ROS_DOMAIN_ID']}", flush=True)
    node = subprocess.Popen([COMMAND, "node", "--out", out, *options, "--ros-args", "-p", "use_sim_time:=true"])
    replay = subprocess.Popen([COMMAND, "replay", *source, "--sensors", "--clock"])
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOWAIT)  # until either has ended
    except KeyboardInterrupt:
        print("Stopping early", flush=True)
    for process in (replay, node):
        process.send_signal(signal.SIGINT)
        process.wait()
    if replay.returncode or node.returncode:
        sys.exit(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bag", type=Path, help="a recording of your own")
    parser.add_argument("--topic", help="its cloud topic, if it has several")
    parser.add_argument("--out", type=Path, required=True)
    args = parser.parse_args()
    source = [str(args.bag or simulated_bag()), *(["--topic", args.topic] if args.topic else [])]
    picture = args.out / "picture.png"
    earlier = picture.stat().st_mtime_ns if picture.exists() else None
    options = () if args.bag else THINNING
    if has_ros():
        play_through_node(source, args.out, options)
    else:
        print("No ROS 2 can be had on this machine: running the same pipeline without it", flush=True)
        subprocess.run([COMMAND, "run", *source, "--out", args.out, *options], check=True)
    if not picture.exists() or picture.stat().st_mtime_ns == earlier:
        sys.exit("The node tracked no scan, so there is no result")
    if not args.bag:
        figures = json.loads(subprocess.check_output([COMMAND, "evaluate", SIMULATED / "truth", args.out]))
        print("Against the simulator's truth:", *(f"{name} {figures.get(name)}" for name in HEADLINE), sep="  ")
    print(f"Report: {args.out / 'report.html'}\nPicture of the path and the stems: {picture}")


if __name__ == "__main__":
    try:
        main()
    except subprocess.CalledProcessError as error:
        sys.exit(error.returncode)  # the command has said why
