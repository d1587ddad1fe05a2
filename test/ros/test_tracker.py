import threading

from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.ros.tracker import Tracker
from tree_perception.settings import Settings


def test_clouds_wait_only_for_a_request_and_then_only_a_few(ros):
    """The clouds are damaged, so that each one that is looked at is counted as bad."""

    def totals_after(clouds):
        tracker, serving, done = Tracker(ros.node, Settings(), DrivePipeline()), threading.Event(), threading.Event()
        tracker.submit(lambda: (serving.set(), done.wait()))
        serving.wait()
        for _ in range(clouds):
            tracker.offer(b"")
        done.set()
        tracker.close()
        return tracker.health.totals()["scans_bad"], tracker.health.totals()["scans_dropped"]

    assert totals_after(3) == (3, 0)
    assert totals_after(50) == (4, 46)
