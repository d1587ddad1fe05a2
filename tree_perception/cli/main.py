"""The entry point. It imports nothing heavy until a command has been chosen, so that `--help` answers at once.

A command is a module with `add_arguments(parser)` and `run(args, settings) -> int`. One that sets `TAKES_ROS_ARGS`
gets `--ros-args` and all after it as `args.ros_args`.
"""

import argparse
import logging
import os
import signal
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from io import TextIOWrapper
from types import ModuleType
from typing import Any

from tree_perception import __version__
from tree_perception.cli.options import add_settings_options, settings_from
from tree_perception.core.errors import InputError
from tree_perception.core.extras import import_advice, version_advice

PROGRAM = "tree-perception"
COMMANDS = {
    "run": "track a recorded drive and map its trees, without ROS",
    "detect": "find and measure the stems in a survey",
    "change": "list the trees removed between two surveys",
    "merge": "join saved maps and tree lists into one map",
    "tally": "list the stems of a harvester's production files, and check a drive against them",
    "view": "show a cloud and its stems in 3D",
    "node": "start the ROS 2 perception node",
    "survey-node": "start the ROS 2 survey node",
    "replay": "publish a recording's clouds over ROS 2 at their recorded rate",
    "simulate": "write a simulated drive or survey with its truth",
    "evaluate": "score a result against a truth",
    "settings": "print every setting, as a settings file to edit",
    "compile": "compile the kernels ahead of the first scan",
}
# These libraries' idle threads spin, which costs more CPU than our small matrices ever gain from them.
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
FAILED, INTERRUPTED = 1, 128 + signal.SIGINT


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status. What the user can mend is reported on one line."""
    for name in THREAD_LIMITS:
        os.environ.setdefault(name, "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # it would search every installed package for them
    if isinstance(sys.stdout, TextIOWrapper):  # a name or a unit must not fail the run on an ASCII terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return _run(list(sys.argv[1:] if argv is None else argv))
    except KeyboardInterrupt:
        _report("interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except InputError as error:
        _report(str(error))
    except OSError as error:
        _report(f"{error.filename}: {error.strerror}" if error.filename and error.strerror else str(error))
    except MemoryError:
        _report("out of memory: the input is too large for this machine")
    except ImportError as error:
        if (advice := import_advice(error, "this command")) is None:
            raise
        _report(advice)
    except Exception as error:
        if advice := version_advice(error):
            _report(advice)
        raise
    return FAILED


def _run(words: list[str]) -> int:
    command = import_module(f"{__package__}.{words[0].replace('-', '_')}") if words and words[0] in COMMANDS else None
    cut = words.index("--ros-args") if "--ros-args" in words and hasattr(command, "TAKES_ROS_ARGS") else len(words)
    parser = _parser(words[0] if command else "", command)
    args = parser.parse_args(words[:cut], argparse.Namespace(ros_args=words[cut:]))
    if command is None:
        parser.print_help()
        return FAILED
    if sys.stderr.isatty() and args.command != "compile":
        _show_notices()
    with _hidden("coverage"):  # which Numba would import only in case its own code is being measured
        return int(command.run(args, settings_from(args)))


@contextmanager
def _hidden(package: str) -> Iterator[None]:
    """Let a package seem not to be installed, unless it is in use."""
    modules: dict[str, Any] = sys.modules
    modules.setdefault(package, None)
    try:
        yield
    finally:
        if modules.get(package) is None:
            modules.pop(package, None)


def _show_notices() -> None:
    """Tell a person at a terminal why there is a wait. A notice takes the line of the progress bar."""
    handler, logger = logging.StreamHandler(), logging.getLogger("tree_perception")
    handler.setFormatter(logging.Formatter("\r\033[K%(message)s"))
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)


def _parser(chosen: str, command: ModuleType | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=PROGRAM,
        description="Pose, stems and drivable ground from a forest machine's lidar; tree lists from lidar surveys.",
        epilog=f"Start with: {PROGRAM} run BAG --out results",
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        options = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if command and name == chosen:
            command.add_arguments(options)
            add_settings_options(options)
    return parser


def _report(text: str) -> None:
    if os.environ.get("TREE_PERCEPTION_TRACEBACK"):
        traceback.print_exc()
    line = "".join(character if character.isprintable() else " " for character in text)
    print(f"{PROGRAM}: {line}", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
