"""How keyframes and requests reach the back end: in step, or through a bounded queue to a thread of its own."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar, cast

from tree_perception.mapping.keyframe import Keyframe

Value = TypeVar("Value")
MOST_KEYFRAMES = 40  # that wait; each holds a scan
IDLE_S = 0.05  # between two calls of `between` while nothing comes
YIELD_S = 0.12  # the longest that a step waits for the front end to finish a scan
STEP_S = 0.04  # that a long step takes


@dataclass(frozen=True)
class _Request:
    work: Callable[[], Any]
    future: Future[Any]


class InStep:
    """Does each thing at once, on the caller's thread."""

    def __init__(self, add: Callable[[Keyframe], bool]) -> None:
        self._add = add

    def put(self, keyframe: Keyframe) -> bool:
        """True if the map has changed."""
        return self._add(keyframe)

    def submit(self, work: Callable[[], Value]) -> Future[Value]:
        """The future is done when it is returned."""
        _fulfil(request := _Request(work, Future()))
        return request.future

    def close(self) -> None:
        """Nothing is waiting."""


class BackEndThread:
    """Runs `add` for each keyframe and the requests, in the order given, and calls `between` after each.

    `between` is told whether more is waiting. What `add` or `between` raise goes to `failed`.
    """

    def __init__(
        self,
        add: Callable[[Keyframe], object],
        between: Callable[[bool], object],
        failed: Callable[[Exception], object],
    ) -> None:
        self._add, self._between, self._failed = add, between, failed
        self._queue: deque[Keyframe | _Request] = deque()
        self._wake, self._front_idle, self._stopping = threading.Condition(), threading.Event(), False
        self._scan_ended, self._began_s, self._period_s = threading.Event(), -math.inf, 0.0
        self.views_lost = 0  # because the back end had fallen behind
        self._front_idle.set()
        self._thread = threading.Thread(target=self._work, name="back end", daemon=True)
        self._thread.start()

    def put(self, keyframe: Keyframe) -> bool:
        """Never waits, and so cannot say that the map has changed. If the queue is full, two keyframes become one."""
        with self._wake:
            self._queue.append(keyframe)
            if sum(isinstance(item, Keyframe) for item in self._queue) > MOST_KEYFRAMES:
                self._merge_nearest()
            self._wake.notify()
        return False

    def submit(self, work: Callable[[], Value]) -> Future[Value]:
        """Run `work` after the keyframes given so far."""
        future: Future[Value] = Future()
        with self._wake:
            self._queue.append(_Request(work, future))
            self._wake.notify()
        return future

    @contextmanager
    def held(self) -> Iterator[None]:
        """Begin no step meanwhile: the two threads share one interpreter, and a pose comes first."""
        self._front_idle.clear()
        before_s, self._began_s = self._began_s, time.monotonic()
        self._period_s = self._began_s - before_s
        try:
            yield
        finally:
            self._front_idle.set()
            self._scan_ended.set()

    def close(self) -> None:
        """Finish what is waiting."""
        with self._wake:
            self._stopping = True
            self._wake.notify()
        self._thread.join()

    def _merge_nearest(self) -> None:
        """The view that says least is given up, so those that stay are spread over the way, as fellings need."""
        queue, losses = self._queue, {}
        for k, (first, second) in enumerate(pairwise(queue)):
            if isinstance(first, Keyframe) and isinstance(second, Keyframe) and _stretch(first) == _stretch(second):
                losses[k] = _span_s(first) + _span_s(second) if first.view and second.view else 0.0
        if losses:
            k = min(losses, key=losses.__getitem__)
            first, second = cast(tuple[Keyframe, Keyframe], (queue[k], queue[k + 1]))
            queue[k + 1] = second.after(first)
            del queue[k]
            self.views_lost += bool(first.view and second.view)

    def _work(self) -> None:
        while not self._stopping or self._queue:
            with self._wake:
                self._wake.wait_for(lambda: self._queue or self._stopping, IDLE_S)
                item = self._queue.popleft() if self._queue else None
            if isinstance(item, Keyframe):
                self._step(partial(self._add, item))
            elif item is not None:
                _fulfil(item)
            self._step(partial(self._between, bool(self._queue)))

    def _scan_is_near(self) -> bool:
        """Whether a step begun now would be in the next scan's way, and can as well follow it."""
        due_in_s = self._began_s + self._period_s - time.monotonic()
        return self._period_s > 2 * STEP_S and abs(due_in_s) < STEP_S and len(self._queue) < 2

    def _step(self, work: Callable[[], object]) -> None:
        self._scan_ended.clear()
        (self._scan_ended if self._scan_is_near() else self._front_idle).wait(YIELD_S)
        try:
            work()
        except Exception as error:
            self._failed(error)


def _fulfil(request: _Request) -> None:
    try:
        request.future.set_result(request.work())
    except Exception as error:
        request.future.set_exception(error)


def _span_s(keyframe: Keyframe) -> float:
    """The time that its view stands for."""
    return sum(pose.after_s or 0.0 for pose in keyframe.poses)


def _stretch(keyframe: Keyframe) -> tuple[int, int]:
    return keyframe.map_number, keyframe.pose.stretch
