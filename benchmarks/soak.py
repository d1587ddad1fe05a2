"""Feed the perception node over DDS at 10 Hz, and print its memory, latency and CPU time for each interval.

    tree-perception simulate loop --out loop
    python benchmarks/soak.py loop/bag --minutes 30

The recording is played forwards and backwards in turn, with stamps that go on rising. The node saves its map as it
goes, and every topic has a subscriber. Latency is from publishing a cloud to receiving its odometry.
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

from tree_perception.ros import messages
from tree_perception.ros.transport import loopback_environment, profile_environment
from tree_perception.sensors.recordings import open_recording

PERIOD_NS = 10**8
TOPICS = {
    **dict.fromkeys(("obstacles", "reachable_trees", "terrain"), PointCloud2),
    "nearest_obstacle": Range,
    "tree_markers": MarkerArray,
    "ground": Marker,
    "map": OccupancyGrid,
    "path": PathMessage,
    "stand": DiagnosticStatus,
}


def to_and_fro(scans):
    """Clouds without end. Backwards, the points' times run the other way too."""
    one_round = [(scan, 1) for scan in scans[:-1]] + [(scan, -1) for scan in scans[:0:-1]]
    for number, (scan, way) in enumerate(itertools.cycle(one_round)):
        stamp_ns = scans[0].stamp_ns + number * PERIOD_NS
        times = {} if scan.offsets_s is None else {"time": way * scan.offsets_s}
        yield stamp_ns, messages.cloud(messages.header(stamp_ns, scan.frame_id), scan.points, **times)


def feed(clouds, process, minutes, intervals):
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
    count, due = round(minutes * 60e9 / PERIOD_NS / intervals), time.monotonic()
    for interval in range(1, intervals + 1):
        cpu_s = sum(process.cpu_times()[:2])
        waits_ms.clear()
        for stamp_ns, cloud in itertools.islice(clouds, count):
            spin_until(due := max(due + PERIOD_NS / 1e9, time.monotonic() + 1e-3))
            sent[stamp_ns] = time.monotonic()
            driver.publish(cloud)
            spin_until(due + 0.8 * PERIOD_NS / 1e9)
        cpu_ms = 1e3 * (sum(process.cpu_times()[:2]) - cpu_s) / max(len(waits_ms), 1)
        latency = "{:.0f}, {:.0f}".format(*np.percentile(waits_ms or [np.nan], [50, 99]))
        cells = f"{minutes * interval / intervals:g}", f"{len(waits_ms) / count:.1%}", latency, f"{cpu_ms:.1f}"
        cells += process.memory_info().rss // 2**20, trees[-1], f"{os.getloadavg()[1]:.1f}"
        print("", *cells, "", sep=" | ", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", type=Path, help="a recording at 10 Hz that fits in memory")
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--intervals", type=int, default=6)
    args = parser.parse_args()
    os.environ.update(loopback_environment(), ROS_DOMAIN_ID=str(random.randint(1, 100)))
    os.environ.update(profile_environment(Path(__file__).resolve().parents[1] / "config" / "fastdds_large_clouds.xml"))
    clouds = to_and_fro(list(open_recording(args.source)))
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "tree_perception.cli.main", "node", "--map", f"{folder}/map.sqlite"]
        node = subprocess.Popen(command)
        try:
            rclpy.init()
            feed(clouds, psutil.Process(node.pid), args.minutes, args.intervals)
        finally:
            node.send_signal(signal.SIGINT)
            print(f"The node exited with status {node.wait()}")


if __name__ == "__main__":
    main()
