"""Answers of services reach a caller that has only just appeared.

A request can arrive before Fast DDS has discovered where the answer is to go. It waits 0.1 s for that and then drops
the answer, and a lifecycle manager waits for ever. A profile could make it wait longer, but `rclpy` holds the GIL
meanwhile, so no scan would get its pose.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakSet

from rclpy.node import Node

DROPPED = "failed to send response"  # how `rclpy` says so, in a warning
PAUSES_S = (0.2, 0.5, 1.0, 2.0, 4.0, 8.0)  # before each further try


class Answers:
    """Sends a node's dropped answers again."""

    def __init__(self, node: Node, pauses_s: tuple[float, ...] = PAUSES_S) -> None:
        self._node, self._pauses_s = node, pauses_s
        self._watched: WeakSet[Any] = WeakSet()
        self._waiting: list[tuple[float, Callable[[], None]]] = []

    def tend(self) -> None:
        """Call it before each turn of the executor, on its thread."""
        for service in self._node.services:
            if service not in self._watched:
                self._watched.add(service)
                send = partial(self._send, service.srv_name, service.send_response, self._pauses_s)
                service.send_response = send  # type: ignore[method-assign]
        self._waiting.sort(key=lambda entry: entry[0])
        if self._waiting and self._waiting[0][0] <= time.monotonic():
            self._waiting.pop(0)[1]()

    def _send(self, name: str, send: Callable[..., None], pauses_s: tuple[float, ...], *answer: Any) -> None:
        with warnings.catch_warnings(record=True) as said:
            warnings.filterwarnings("always", DROPPED)
            send(*answer)
        if not any(str(warning.message).startswith(DROPPED) for warning in said):
            return
        if pauses_s:
            again = partial(self._send, name, send, pauses_s[1:], *answer)
            self._waiting.append((time.monotonic() + pauses_s[0], again))
        else:
            self._node.get_logger().warning(f"The caller of {name} got no answer: DDS has not found where to send it")
