import threading
from types import SimpleNamespace

import numpy as np
import pytest

from tree_perception.core.records import tree_values
from tree_perception.mapping.trees import TreeMap
from tree_perception.onboard import back_end_queue
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.settings.loading import load_settings
from tree_perception.sim.motion import Gait
from tree_perception.sim.score import score
from tree_perception.stems.sweeps import likelihood

MANY_KEYFRAMES = load_settings(overrides=["tracking.keyframe_m=0.5"])


def test_a_back_end_that_is_stuck_delays_no_pose_and_then_loses_no_tree(pine, monkeypatch):
    monkeypatch.setattr(back_end_queue, "MOST_KEYFRAMES", 4)
    pipeline, errors, free = DrivePipeline(MANY_KEYFRAMES), [], threading.Event()
    front, back = pipeline.front, pipeline.back
    thread = back_end_queue.BackEndThread(back.add, lambda _: None, errors.append)
    thread.submit(free.wait)
    keyframes = 0
    for scan, _ in pine[1]:
        front.correct(back.correction)
        assert front.track(scan).state == "tracking"
        if keyframe := front.learn():
            thread.put(keyframe)
            keyframes += 1
    assert back.trees() == [] and len(thread._queue) == 4
    free.set()
    thread.close()
    figures = score(pine[2], pipeline.result())
    assert errors == [] and thread.views_lost == keyframes - 4 > 10
    assert figures["scans_posed"] == 1 and figures["ate_m"] < 0.01 and figures["completeness"] > 0.95


def test_a_keyframe_stays_as_it_was_while_the_front_end_goes_on(pine):
    front, held = DrivePipeline().front, []
    for scan, _ in pine[1][:20]:
        front.track(scan)
        if (keyframe := front.learn()) and (view := keyframe.view):
            arrays = (view.sweep.points, view.heights, view.planes, view.tin.vertices, keyframe.landmarks.centres)
            arrays += (keyframe.stems.shapes, keyframe.stems.rays, *keyframe.stems.returns)
            held += [(array, array.copy()) for array in arrays]
    assert len(held) > 15 and all(np.array_equal(array, copy, equal_nan=True) for array, copy in held)


def test_a_step_that_fails_is_reported_and_the_next_is_served():
    errors = []
    thread = back_end_queue.BackEndThread(lambda _: None, lambda _: 1 / 0, errors.append)
    failed, served = thread.submit(lambda: [][0]), thread.submit(lambda: 7)
    thread.close()
    assert isinstance(failed.exception(), IndexError) and served.result() == 7
    assert isinstance(errors[0], ZeroDivisionError)


def test_a_step_that_would_meet_the_next_scan_follows_it(monkeypatch):
    now_s, added = [0.0], threading.Semaphore(0)
    monkeypatch.setattr(back_end_queue, "time", SimpleNamespace(monotonic=lambda: now_s[0]))
    monkeypatch.setattr(back_end_queue, "YIELD_S", 60)
    monkeypatch.setattr(back_end_queue, "IDLE_S", None)
    monkeypatch.setattr(back_end_queue, "Keyframe", str)
    thread = back_end_queue.BackEndThread(lambda _: added.release(), lambda _: added.release(), pytest.fail)

    def scan(at_s):
        now_s[0] = at_s
        with thread.held():
            pass

    scan(0.0), scan(0.1)
    thread.put("just after a scan")
    assert added.acquire(timeout=30) and added.acquire(timeout=30)
    now_s[0] = 0.19
    thread.put("just before one")
    assert not added.acquire(timeout=0.2)
    scan(0.2)
    assert added.acquire(timeout=30)
    thread.close()


def test_a_back_end_that_falls_far_behind_still_sees_a_felling(simulate, monkeypatch):
    monkeypatch.setattr(back_end_queue, "MOST_KEYFRAMES", 10)
    drive, pipeline, free = (
        simulate(length_m=14, gait=Gait(1.5, fellings=1), seed=2),
        DrivePipeline(MANY_KEYFRAMES),
        threading.Event(),
    )
    pipeline.queue = thread = back_end_queue.BackEndThread(pipeline.back.add, lambda _: None, pytest.fail)
    thread.submit(free.wait)
    for scan, _ in drive.scans():
        pipeline.process(scan)
    free.set()
    figures = score(drive.truth(), pipeline.result())
    pipeline.close()
    assert thread.views_lost > 15 and (figures["felled_found"], figures["felled_false"]) == (1, 0)


def test_a_request_measures_nothing_on_the_thread_that_makes_it(pine, monkeypatch):
    pipeline, threads, sums = DrivePipeline(), set(), likelihood.sums
    monkeypatch.setattr(likelihood, "sums", lambda *a: threads.add(threading.current_thread().name) or sums(*a))
    pipeline.queue = back_end_queue.BackEndThread(pipeline.back.add, lambda _: None, pytest.fail)
    for scan, _ in pine[1][:15]:
        pipeline.process(scan)
    assert any(tree.dbh_m for tree in pipeline.result().trees) and threads == {"back end"}
    pipeline.close()


@pytest.mark.parametrize(("owner", "step"), [(likelihood, "sums"), (TreeMap, "_add")])
def test_a_keyframe_that_fails_loses_no_measurement(pine, monkeypatch, owner, step):
    pipeline = DrivePipeline()
    for scan, _ in pine[1][:30]:
        pipeline.process(scan)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(owner, step, lambda *_: 1 / 0)
        pipeline.flush()
    plain = DrivePipeline()
    for scan, _ in pine[1][:30]:
        plain.process(scan)
    again, once = (tree_values(run.result().trees, "dbh_m", "dbh_sigma_m") for run in (pipeline, plain))
    np.testing.assert_array_equal(again, once)
