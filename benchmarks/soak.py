"""Whether memory, latency and CPU time stay flat on a long shift. Prints them for each interval.

    tree-perception simulate loop --out loop
    python benchmarks/soak.py loop/bag --minutes 30 [--hz 20]
    python benchmarks/soak.py loop/bag --minutes 120 --full-speed

The recording is played forwards and backwards in turn, with stamps that go on rising, and the map is saved as it goes.
The perception node gets it over DDS, and every topic has a subscriber. Latency is from publishing a cloud to receiving
its odometry. At full speed there is no ROS: the pipeline is asked for its trees and grids each second, as by the node.
"""

import argparse
import itertools
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import rclpy
from diagnostic_msgs.msg import DiagnosticStatus
from nav_msgs.msg import OccupancyGrid, Odometry
from nav_msgs.msg import Path as PathMessage
from rclpy.executors import SingleThreadedExecutor
from rclpy.time import Time
from sensor_msgs.msg import PointCloud2, Range
from visualization_msgs.msg import Marker, MarkerArray

from tree_perception.core.memory import return_free_memory, reuse_freed_memory
from tree_perception.core.records import Scan
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.ros.transport import loopback_environment, profile_environment
from tree_perception.sensors.recordings import open_recording
from tree_perception.settings.loading import load_settings
from tree_perception.topics import messages
from tree_perception.topics.types import serialize

RECORDED_NS = 10**8  # between two scans
TOPICS = {
    **dict.fromkeys(("obstacles", "reachable_trees", "terrain"), PointCloud2),
    "nearest_obstacle": Range,
    "tree_markers": MarkerArray,
    "ground": Marker,
    "map": OccupancyGrid,
    "path": PathMessage,
    "stand": DiagnosticStatus,
}


def to_and_fro(scans, period_ns):
    """Scans without end. Backwards, the points' times run the other way too."""
    one_round = [(scan, 1) for scan in scans[:-1]] + [(scan, -1) for scan in scans[:0:-1]]
    for number, (scan, way) in enumerate(itertools.cycle(one_round)):
        offsets_s = None if scan.offsets_s is None else scan.offsets_s * np.float32(way * period_ns / RECORDED_NS)
        yield Scan(scans[0].stamp_ns + number * period_ns, scan.points, offsets_s, scan.frame_id)


def as_cloud(scan):
    times = {} if scan.offsets_s is None else {"time": scan.offsets_s}
    return serialize(messages.cloud(messages.header(scan.stamp_ns, scan.frame_id), scan.points, **times))


def at_full_speed(scans, file, count, minutes):
    reuse_freed_memory()
    before_mb, pipeline = (
        psutil.Process().memory_info().rss >> 20,
        DrivePipeline(load_settings(None, None, {"map.file": file})),
    )
    pipeline.warm_up()
    print("| minute | posed | CPU a scan (ms) | memory without the recording (MB) | trees |\n|---|---|---|---|---|")
    for minute in minutes:
        started_s, posed = time.process_time(), 0
        for number, scan in enumerate(itertools.islice(scans, count)):
            posed += pipeline.process(scan).odom_from_sensor is not None
            if number % 10 == 0:
                pipeline.trees(), pipeline.grids()
        cpu_ms = 1e3 * (time.process_time() - started_s) / count
        return_free_memory()
        memory_mb = (psutil.Process().memory_info().rss >> 20) - before_mb
        print(
            f"| {minute:g} | {posed / count:.1%} | {cpu_ms:.1f} | {memory_mb} | {len(pipeline.trees())} |", flush=True
        )
    pipeline.close()


def feed(scans, process, period_s, count, minutes):
    client, executor = rclpy.create_node("soak"), SingleThreadedExecutor()
    executor.add_node(client)
    sent, waits_ms, trees = {}, [], [0]

    def on_odometry(odometry):
        waits_ms.append(1e3 * (time.monotonic() - sent.pop(Time.from_msg(odometry.header.stamp).nanoseconds)))

    def spin_until(deadline):
        while (left_s := deadline - time.monotonic()) > 0:
            executor.spin_once(left_s)
        if process.status() == psutil.STATUS_ZOMBIE:
            sys.exit("The node has ended")

    client.create_subscription(Odometry, "/tree_perception/odometry", on_odometry, 100)
    client.create_subscription(PointCloud2, "/tree_perception/trees", lambda cloud: trees.append(cloud.width), 1)
    for topic, kind in TOPICS.items():
        client.create_subscription(kind, f"/tree_perception/{topic}", lambda data: None, 1, raw=True)
    driver = client.create_publisher(PointCloud2, "/velodyne_points", 10)
    while not driver.get_subscription_count():
        spin_until(time.monotonic() + 1)

    print("| minute | answered | latency p50, p99 (ms) | CPU a scan (ms) | memory (MB) | trees | load |")
    print("|---|---|---|---|---|---|---|")
    due = time.monotonic()
    for minute in minutes:
        cpu_s = sum(process.cpu_times()[:2])
        waits_ms.clear()
        for scan in itertools.islice(scans, count):
            cloud = as_cloud(scan)
            spin_until(due := max(due + period_s, time.monotonic() + 1e-3))
            sent[scan.stamp_ns] = time.monotonic()
            driver.publish(cloud)
            spin_until(due + 0.7 * period_s)
        cpu_ms = 1e3 * (sum(process.cpu_times()[:2]) - cpu_s) / max(len(waits_ms), 1)
        latency = "{:.0f}, {:.0f}".format(*np.percentile(waits_ms or [np.nan], [50, 99]))
        cells = f"{minute:g}", f"{len(waits_ms) / count:.1%}", latency, f"{cpu_ms:.1f}"
        cells += process.memory_info().rss // 2**20, trees[-1], f"{os.getloadavg()[1]:.1f}"
        print("", *cells, "", sep=" | ", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", type=Path, help="a recording at 10 Hz that fits in memory")
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--intervals", type=int, default=6)
    parser.add_argument("--hz", type=float, default=10, help="play it at this rate, and so that much faster")
    parser.add_argument("--full-speed", action="store_true", help="straight into the pipeline")
    args = parser.parse_args()
    os.environ.update(loopback_environment(), ROS_DOMAIN_ID=str(random.randint(1, 100)))
    os.environ.update(profile_environment(Path(__file__).resolve().parents[1] / "config" / "fastdds_large_clouds.xml"))
    scans = to_and_fro(list(open_recording(args.source)), round(1e9 / args.hz))
    count = round(args.minutes * 60 * args.hz / args.intervals)
    minutes = np.linspace(0, args.minutes, args.intervals + 1)[1:]
    with tempfile.TemporaryDirectory() as folder:
        if args.full_speed:
            return at_full_speed(scans, f"{folder}/map.sqlite", count, minutes)
        command = [sys.executable, "-m", "tree_perception.cli.main", "node", "--map", f"{folder}/map.sqlite"]
        node = subprocess.Popen(command)
        try:
            rclpy.init()
            feed(scans, psutil.Process(node.pid), 1 / args.hz, count, minutes)
        finally:
            node.send_signal(signal.SIGINT)
            print(f"The node exited with status {node.wait()}")


if __name__ == "__main__":
    main()
