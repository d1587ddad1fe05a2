"""Long work in a process of its own: it takes neither the node's interpreter lock nor its life."""

import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from tree_perception.core.errors import InputError
from tree_perception.core.explaining import JobFailure, explain, traceback_of

Value = TypeVar("Value")
NICENESS = 10
STOPPING = "the node is stopping"


class Jobs:
    """Runs one job at a time, for the thread that calls `run`."""

    def __init__(self) -> None:
        self.progress = ""  # of the running job
        self._lock = threading.Lock()
        self._process: BaseProcess | None = None
        self._closed = False

    def run(self, work: Callable[..., Value], *arguments: object) -> Value:
        """`work(*arguments, progress)`, where `progress` takes a step's name and the share that is done."""
        context = multiprocessing.get_context("spawn")  # a fork would copy the locks of DDS's threads
        ours, theirs = context.Pipe()
        with self._lock:
            if self._closed:
                raise InputError(STOPPING)
            self._process = process = context.Process(target=_serve, args=(theirs,))
            process.start()
        theirs.close()
        try:
            self.progress = "starting"
            # Straight into the pipe: `send` would first copy a large cloud, holding the interpreter lock.
            with open(ours.fileno(), "wb", closefd=False) as stream:
                pickle.dump((work, arguments), stream, pickle.HIGHEST_PROTOCOL)
            while (message := ours.recv())[0] == "progress":
                self.progress = message[1]
        except (EOFError, OSError):
            process.join()
            died = f"the work ended with status {process.exitcode}; -9 is often a lack of memory"
            message = "error", STOPPING if self._closed else died
        finally:
            self.progress = ""
            ours.close()
        process.join()
        if message[0] == "error":
            raise InputError(message[1])
        if message[0] == "failure":
            raise JobFailure(message[1][0]) from RuntimeError(message[1][1])
        return message[1]

    def close(self) -> None:
        """End the running job, and refuse further ones."""
        with self._lock:
            self._closed = True
            if self._process is not None:
                self._process.terminate()


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the node, which decides
    os.nice(NICENESS)

    def progress(step: str, share: float) -> None:
        pipe.send(("progress", f"{step}, {share:.0%}"))

    answer: tuple[str, Any]
    try:
        with open(pipe.fileno(), "rb", closefd=False) as stream:
            work, arguments = pickle.load(stream)
        answer = "result", work(*arguments, progress)
    except Exception as error:
        trace = traceback_of(error)
        answer = ("failure", (explain(error), trace)) if trace else ("error", explain(error))
    pipe.send(answer)
