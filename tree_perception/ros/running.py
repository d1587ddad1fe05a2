"""A node's life as a process: from the ROS arguments to a clean exit on Ctrl-C."""

import faulthandler
import os
import signal
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import FrameType
from typing import Any, Protocol

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from tree_perception.core.errors import InputError
from tree_perception.core.explaining import explain, traceback_of
from tree_perception.core.memory import collecting_seldom
from tree_perception.core.signals import ending_signals
from tree_perception.ros.answers import Answers
from tree_perception.ros.transport import socket_environment

WAKE_S = 0.2


class Runnable(Protocol):
    """What `run_node` needs besides a Node."""

    @property
    def finished(self) -> bool:
        """Whether there is no more to do."""

    def start(self) -> None:
        """Get ready. It may take long, and may be interrupted."""

    def close(self) -> None:
        """Stop all work, and write what is to be kept."""


def run_node(create: Callable[[], Runnable], ros_arguments: Sequence[str]) -> int:
    """Spin until the node has finished, or until a signal to end. Further ones do not cut its closing short."""
    stop, starting = threading.Event(), False

    def on_signal(number: int, frame: FrameType | None) -> None:
        interrupt = starting and not stop.is_set()
        stop.set()
        if interrupt:
            raise KeyboardInterrupt

    faulthandler.enable()  # a crash in compiled code leaves a traceback too
    for number in ending_signals():
        signal.signal(number, on_signal)
    os.environ.update(socket_environment())
    try:
        rclpy.init(args=["tree-perception", *ros_arguments], signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise InputError(f"ROS could not start{' with these arguments' if ros_arguments else ''}: {error}") from error
    try:
        with collecting_seldom():
            node: Any = create()
        executor, answers = SingleThreadedExecutor(), Answers(node)
        executor.add_node(node)
        try:
            with suppress(KeyboardInterrupt), collecting_seldom():
                starting = True
                if not stop.is_set():
                    node.start()
                starting = False
            while not (stop.is_set() or node.finished):
                try:
                    answers.tend()
                    executor.spin_once(WAKE_S)
                except Exception as error:  # such as text on /tf that is not UTF-8
                    node.get_logger().error(explain(error) + traceback_of(error), throttle_duration_sec=5.0)
        finally:
            starting = False
            node.close()
            node.destroy_node()
    finally:
        rclpy.try_shutdown()
    return 0
