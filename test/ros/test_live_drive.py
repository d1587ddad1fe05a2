import math
import threading
import time
from unittest.mock import patch

from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.ros.live_drive import LiveDrive
from tree_perception.sim.bags import serialized


def test_a_fast_lidar_loses_no_scan_to_one_long_step_but_no_queue_builds_up(ros, sweeps):
    pipeline = DrivePipeline()
    drive, free, track, tracked = LiveDrive(ros.node, pipeline), threading.Event(), pipeline.front.track, []

    def held(scan):
        tracked.append(scan.stamp_ns)
        free.wait()
        return track(scan)

    pipeline.front.track, clouds = held, [serialized(sweep) for sweep in sweeps[:6]]
    drive.offer(clouds[0])
    while not tracked:
        time.sleep(0.005)
    with patch("tree_perception.ros.cloud_queue.PATIENCE_S", math.inf):
        for cloud in clouds[1:]:
            drive.offer(cloud)
    free.set()
    drive.close()
    assert tracked == [sweeps[k].stamp_ns for k in (0, 3, 4, 5)] and drive.health.totals()["scans_dropped"] == 2


def test_clouds_are_looked_at_while_the_back_end_is_busy(ros):
    """The clouds are damaged, so that each one that is looked at is counted as bad."""
    drive, done = LiveDrive(ros.node, DrivePipeline()), threading.Event()
    request, deadline = drive.request(lambda _: done.wait()), time.monotonic() + 60
    for count in range(1, 6):
        drive.offer(b"")
        while drive.health.totals()["scans_bad"] < count and time.monotonic() < deadline:
            time.sleep(0.005)
    totals, waiting = drive.health.totals(), not request.done()
    done.set()
    drive.close()
    assert waiting and (totals["scans_bad"], totals["scans_dropped"]) == (5, 0)
