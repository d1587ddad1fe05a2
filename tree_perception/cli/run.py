"""`tree-perception run`: the onboard pipeline on a recording, as fast as it can go."""

import argparse
import signal
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from tree_perception.cli.closing import print_closing
from tree_perception.cli.options import add_out, add_prior, add_shorthand, add_topic
from tree_perception.core.errors import InputError
from tree_perception.core.memory import collecting_seldom, reuse_freed_memory
from tree_perception.core.signals import ending_signals
from tree_perception.io.paths import named

if TYPE_CHECKING:
    from tree_perception.core.readings import Reading
    from tree_perception.core.records import Result, Scan
    from tree_perception.mapping.prior.flight import Flight
    from tree_perception.onboard.drive_cloud import DriveCloud
    from tree_perception.onboard.pipeline import DrivePipeline
    from tree_perception.sensors.recordings import Recording
    from tree_perception.sensors.rig.recording import RigRecording
    from tree_perception.settings import Settings
    from tree_perception.topics.bag_outlet import BagOutlet
    from tree_perception.topics.recorder import Recorder

CLOUD = "cloud.laz"
TERMINAL_INTERVAL_S, LOG_INTERVAL_S = 0.25, 5.0  # between two drawings of the progress bar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's own options."""
    parser.add_argument(
        "source", type=Path, help="a ROS 2 or ROS 1 bag, a Velodyne or Ouster pcap, or a folder of scans"
    )
    add_out(parser)
    add_topic(parser)
    add_shorthand(parser, "--map", "map.file", "FILE", "a map to go on from if it exists, and to save to")
    add_shorthand(parser, "--site", "site.file", "FILE", "a GIS file with the boundary, roads, keep and no-go areas")
    add_prior(parser)
    parser.add_argument("--cloud", action="store_true", help=f"also write {CLOUD}: the returns, with loops closed")
    parser.add_argument("--record", type=Path, metavar="FILE.mcap", help="also write what the node would publish")


@collecting_seldom()
def run(args: argparse.Namespace, settings: "Settings") -> int:
    """Track the recording and write the result folder. After Ctrl-C or SIGTERM, that holds the part tracked so far."""
    reuse_freed_memory()
    from tree_perception.report.folder import require_room
    from tree_perception.sensors.recordings import open_recording
    from tree_perception.sensors.rig.recording import RigRecording

    started_s = time.perf_counter()
    recording = open_recording(args.source, settings.input)
    rig = RigRecording(recording, settings)
    require_room(args.out, "drive", [args.source], [CLOUD] if args.cloud else [])
    with _opened_outlet(args.record, args.source) if args.record else nullcontext() as outlet:
        result, lead, faults, interrupted = _drive(args, settings, recording, rig, outlet)
    with suppress(OSError):  # after SIGHUP there may be no terminal
        print_closing(result, args.out, f"{lead} in {time.perf_counter() - started_s:.1f} s.")
        if outlet and not outlet.failure:
            print(f"Recording: {outlet.path}")
    if refusal := result.summary.get("thinning", {}).get("site_refused"):
        raise InputError(f"{refusal} The result has been written, without advice.")
    if outlet and outlet.failure:
        faults.append(outlet.failure)
    if faults:
        raise InputError(f"{' '.join(faults)} The result has been written.")
    return 128 + interrupted[0] if interrupted else 0


class _Outcome(NamedTuple):
    result: "Result"
    lead: str  # how many scans were tracked
    unsaved: list[str]  # why the map could not be saved
    signals: list[int]  # that ended the drive early


def _drive(
    args: argparse.Namespace,
    settings: "Settings",
    recording: "Recording",
    rig: "RigRecording",
    outlet: "BagOutlet | None",
) -> _Outcome:
    """Track the recording, and write the result folder."""
    from tree_perception.onboard.pipeline import DrivePipeline
    from tree_perception.report.folder import write_result

    cloud, flight = _new_cloud() if args.cloud else None, _prepared_prior(settings)
    with _first_signal() as interrupted:
        pipeline = DrivePipeline(settings, reads_prior=False)
        pipeline.back.prior.flight, pipeline.back.on_keyframe = flight, cloud.add if cloud else None
        if pipeline.save_error:
            raise InputError(pipeline.save_error)
        try:
            pipeline.back.keeps_returns = False
            if outlet or settings.node.base_frame:
                scans, mount_faults = _feed_as_node(outlet, pipeline, rig, recording.count, interrupted)
            else:
                scans, mount_faults = _feed(pipeline, rig.read_ahead(), recording.count, interrupted), []
            result = pipeline.result()
        finally:
            unsaved = _close(pipeline)
    poses = 0 if result.trajectory is None else len(result.trajectory)
    if not poses and interrupted:
        raise KeyboardInterrupt
    if not poses or result.trajectory is None:
        causes = " ".join([*rig.warnings, *result.warnings]) or "Do they show the ground and stems?"
        raise InputError(f"{args.source}: none of its {scans:,} scans could be tracked. {causes}")
    with named(args.source):
        doubts = recording.stream.frames.judge(result.trajectory, result.grids)
    stopped = [f"Interrupted after {scans:,} scans: the result covers only those."] if interrupted else []
    warnings = list(dict.fromkeys(stopped + rig.warnings + doubts + mount_faults + result.warnings + unsaved))
    poses += sum(len(piece.trajectory) for piece in result.pieces.values() if piece.trajectory is not None)
    source = {"source": str(args.source), "topic": recording.topic or None, "clouds_skipped": recording.skipped}
    result = replace(result, summary=source | result.summary, warnings=warnings)
    extras = {CLOUD: partial(cloud.write, result, settings.sensors.crs)} if cloud else None
    write_result(replace(result, input_files=(args.source,)), args.out, extras, settings)
    return _Outcome(result, f"Tracked {poses:,} of {scans:,} scans", unsaved, interrupted)


@contextmanager
def _opened_outlet(path: Path, source: Path) -> Iterator["BagOutlet"]:
    """A run that fails leaves an earlier recording as it was, and keeps its own beside that: it shows the cause."""
    from tree_perception.topics.bag_outlet import BagOutlet

    outlet = BagOutlet(path.expanduser(), source.expanduser())
    try:
        yield outlet
    except BaseException:
        if kept := outlet.close(complete=False):
            with suppress(OSError):
                print(f"The recording so far: {kept}", file=sys.stderr)
        raise
    outlet.close(complete=True)


def _new_cloud() -> "DriveCloud":
    """A missing library is named now, and not after the drive."""
    from tree_perception.core.extras import require
    from tree_perception.onboard.drive_cloud import DriveCloud

    require("laspy", "Writing LAZ")
    return DriveCloud()


def _prepared_prior(settings: "Settings") -> "Flight | None":
    """Before the first scan, so that a recording always gives the same result."""
    if not settings.map.prior:
        return None
    from tree_perception.cli.progress import progress_bar
    from tree_perception.onboard.flights import read_flight

    with progress_bar("reading the prior") as progress:
        return read_flight(settings.map.prior, settings, progress)


def _close(pipeline: "DrivePipeline") -> list[str]:
    """Returns why the map could not be saved, if so. That must not cost the result too."""
    try:
        pipeline.close()
    except InputError as error:
        return [str(error)]
    return []


def _feed_as_node(
    outlet: "BagOutlet | None",
    pipeline: "DrivePipeline",
    rig: "RigRecording",
    count: int | None,
    interrupted: list[int],
) -> tuple[int, list[str]]:
    """`_feed`, by way of the node's topics and frames. It also returns their warnings."""
    from tree_perception.topics.recorder import Recorder
    from tree_perception.topics.silent_outlet import SilentOutlet

    recorder = Recorder(outlet or SilentOutlet(), pipeline)
    rig.on_transforms = recorder.add_transforms
    scans = _feed(recorder, rig, count, interrupted)
    recorder.finish()
    return scans, recorder.warnings


def _feed(
    pipeline: "DrivePipeline | Recorder",
    entries: Iterable["Scan | Reading"],
    count: int | None,
    interrupted: list[int],
) -> int:
    """Give the pipeline every scan and reading, and return how many scans were to have a pose."""
    from tqdm import tqdm

    from tree_perception.core.records import Scan

    scans, interval_s = 0, TERMINAL_INTERVAL_S if sys.stderr.isatty() else LOG_INTERVAL_S
    with tqdm(total=count, unit=" scans", mininterval=interval_s, leave=False) as bar:
        for entry in entries:
            if not isinstance(entry, Scan):
                pipeline.add(entry)
            elif pipeline.process(entry).leading:
                scans += 1
                bar.update()
            if interrupted:
                break
    return scans


@contextmanager
def _first_signal() -> Iterator[list[int]]:
    """Note the first signal to end, so that the pipeline stops between two scans. A second one ends it at once."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, handler)

    def note(number: int, _: object) -> None:
        received.append(number)
        restore()

    previous = {number: signal.signal(number, note) for number in ending_signals()}
    try:
        yield received
    finally:
        restore()
