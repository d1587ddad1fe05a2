import threading
import time

from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.ros.tracker import Tracker
from tree_perception.settings import Settings


def test_clouds_are_looked_at_while_the_back_end_is_busy(ros):
    """The clouds are damaged, so that each one that is looked at is counted as bad."""
    tracker, done = Tracker(ros.node, Settings(), DrivePipeline()), threading.Event()
    request, deadline = tracker.submit(lambda _: done.wait()), time.monotonic() + 60
    for count in range(1, 6):
        tracker.offer(b"")
        while tracker.health.totals()["scans_bad"] < count and time.monotonic() < deadline:
            time.sleep(0.005)
    totals, waiting = tracker.health.totals(), not request.done()
    done.set()
    tracker.close()
    assert waiting and (totals["scans_bad"], totals["scans_dropped"]) == (5, 0)
