import threading
from types import SimpleNamespace

import numpy as np
import pytest

from tree_perception.onboard import mapper
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.sim.score import score


def test_a_back_end_that_is_stuck_delays_no_pose_and_then_loses_no_tree(pine, monkeypatch):
    monkeypatch.setattr(mapper, "MOST_KEYFRAMES", 4)
    pipeline, errors, free = DrivePipeline(), [], threading.Event()
    front, back = pipeline.front, pipeline.back
    thread = mapper.Mapper(back.add, lambda _: None, errors.append)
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
    assert errors == [] and thread.merged == keyframes - 4 > 10
    assert figures["scans_posed"] == 1 and figures["ate_m"] < 0.01 and figures["completeness"] > 0.95


def test_a_keyframe_stays_as_it_was_while_the_front_end_goes_on(pine):
    front, held = DrivePipeline().front, []
    for scan, _ in pine[1][:20]:
        front.track(scan)
        if (keyframe := front.learn()) and (view := keyframe.view):
            arrays = (view.sweep.points, view.heights, view.planes, view.tin.vertices, keyframe.landmarks.centres)
            held += [(array, array.copy()) for array in arrays]
    assert len(held) > 15 and all(np.array_equal(array, copy, equal_nan=True) for array, copy in held)


def test_a_step_that_fails_is_reported_and_the_next_is_served():
    errors = []
    thread = mapper.Mapper(lambda _: None, lambda _: 1 / 0, errors.append)
    failed, served = thread.submit(lambda: [][0]), thread.submit(lambda: 7)
    thread.close()
    assert isinstance(failed.exception(), IndexError) and served.result() == 7
    assert isinstance(errors[0], ZeroDivisionError)


def test_a_step_that_would_meet_the_next_scan_follows_it(monkeypatch):
    now_s, added = [0.0], threading.Semaphore(0)
    monkeypatch.setattr(mapper, "time", SimpleNamespace(monotonic=lambda: now_s[0]))
    monkeypatch.setattr(mapper, "YIELD_S", 60)
    monkeypatch.setattr(mapper, "IDLE_S", None)
    monkeypatch.setattr(mapper, "Keyframe", str)
    thread = mapper.Mapper(lambda _: added.release(), lambda _: added.release(), pytest.fail)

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
