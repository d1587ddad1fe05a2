"""A folder with one file for each scan, and perhaps `times.txt` with one time a line."""

import re
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from statistics import median

import numpy as np

from tree_perception.core.errors import InputError
from tree_perception.core.records import Scan
from tree_perception.io.earlier import result_files
from tree_perception.io.formats import FORMAT_OF_SUFFIX, open_point_file
from tree_perception.io.paths import files_in, named
from tree_perception.io.text import open_text
from tree_perception.sensors.lidar.scans import require_scan_size, scan_from_columns
from tree_perception.sensors.lidar.stream import DEFAULT_SWEEP_S
from tree_perception.settings.input import InputSettings

TIMES = "times.txt"
TIMES_FILES = (TIMES, "timestamps.txt")
NO_SCANS = ("calib.txt", "poses.txt", "readme.txt", "timestamps_start.txt", "timestamps_end.txt")
# Of KITTI's odometry set, its raw data and KITTI-360, and of nuScenes.
SCAN_FOLDERS = ("velodyne", "velodyne_points/data", "data", "sweeps/LIDAR_TOP", "samples/LIDAR_TOP", "LIDAR_TOP")
NUMBER = re.compile(r"\+?\d{1,20}([.,]\d*)?(e[-+]?\d{1,2})?", re.IGNORECASE | re.ASCII)
DATE = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d{1,9})?", re.ASCII)
EPOCH_NAME = re.compile(r"(?P<log>.*[_-])?(?P<time>\d{10}(\.\d+|\d{3}|\d{6}|\d{9}))(\.[a-zA-Z]\w*)+", re.ASCII)
LATEST_EPOCH_S = 10**10  # a larger number counts milliseconds, microseconds or nanoseconds
RECENT_EPOCH_S = range(14 * 10**8, 21 * 10**8)  # 2014 to 2036
LONGEST_STEP_S = 20  # between the scans of a drive. A thousandth of it is the sweep of the fastest lidars
LONGEST_DATED_STEP_S = 3600  # times that are dates too are likelier those of a lidar that stood between its scans
NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
UNIT_OF_WORD = {
    word: unit
    for unit, words in {
        "s": "s sec secs seconds",
        "ms": "ms msec millis milliseconds",
        "us": "us \u03bcs usec microseconds",
        "ns": "ns nsec nanoseconds",
    }.items()
    for word in words.split()
}
UNIT_HEADING = re.compile(
    r"[\W_]*((t|time|times|stamp|timestamp|timestamps|unit)[\W_]+(in\s+)?)?(?P<unit>[^\W_]+)\W*", re.I
)


def stamped_files(path: Path, settings: InputSettings, warnings: list[str]) -> list[tuple[Path, int]]:
    """The scan files in the order of their names, each with its stamp in ns."""
    if path.is_file():
        open_point_file(path)  # a file of no known format is refused here, not counted as one bad cloud
        return [(path, 0)]
    files = _scan_files(path)
    if times_file := _times_file(files[0].parent):
        with named(times_file.name):
            stamps_ns = read_times(times_file, warnings)
            if len(stamps_ns) != len(files):
                raise InputError(f"it has {len(stamps_ns)} times for {len(files)} scans: give one a line for each")
    elif all(names := [EPOCH_NAME.fullmatch(file.name) for file in files]):
        if len(logs := {name["log"] for name in names if name and "__" in name.string}) > 1:
            raise InputError(f"its scans are of {len(logs)} recordings, going by their names: give each its own folder")
        stamps_ns = [_nanoseconds(name["time"]) for name in names if name]
        return sorted(zip(files, stamps_ns, strict=True), key=lambda stamped: stamped[1])
    else:
        gap_s = settings.sweep_s or DEFAULT_SWEEP_S
        stamps_ns = [round(index * gap_s * 1e9) for index in range(len(files))]
        warnings.append(f"There is no {TIMES}: the scans are taken to be {gap_s:g} s apart.")
    return list(zip(files, stamps_ns, strict=True))


def read_scan(file: Path, stamp_ns: int, unit: str = "auto") -> Scan:
    """One file as a scan with exactly that stamp."""
    with named(file.name):
        opened = open_point_file(file)
        require_scan_size(opened.count or 0)
        blocks = list(opened.blocks) or [{axis: np.zeros(0) for axis in "xyz"}]
        columns = blocks[0] if len(blocks) == 1 else {n: np.concatenate([b[n] for b in blocks]) for n in blocks[0]}
        if opened.rows > 1 and opened.count and opened.count % opened.rows == 0:
            columns = {name: column.reshape(opened.rows, -1) for name, column in columns.items()}
        return replace(scan_from_columns(columns, stamp_ns, unit=unit), stamp_ns=stamp_ns)


def read_times(path: Path, warnings: list[str] | None = None) -> list[int]:
    """Times in ns. A line holds a number or an ISO date; a title may come first, and may name the numbers' unit."""
    dates_ns: list[int] = []
    numbers: list[Decimal] = []
    named_unit = None
    with open_text(path) as file:
        for number, line in enumerate(file, 1):
            text, begun = line.partition("#")[0].strip(' \t\n;,"\ufeff\x1a\u00a0'), bool(dates_ns or numbers)
            if DATE.fullmatch(text.removesuffix("Z")) and not numbers:
                dates_ns.append(_date_nanoseconds(text.removesuffix("Z"), number))
            elif NUMBER.fullmatch(text) and not dates_ns:
                numbers.append(Decimal(text.replace(",", ".")))
            elif text and (begun or not re.search(r"[^\W\d_]{2}|^\D*$", text)):
                raise InputError(f"line {number} is {text[:40]!r}, not one time like the others")
            elif not begun and (heading := UNIT_HEADING.fullmatch(line.strip()[:100])):
                named_unit = UNIT_OF_WORD.get(heading["unit"].casefold(), named_unit)
    if not numbers:
        return dates_ns
    unit = named_unit or _unit_of(numbers)
    unit_ns = NANOSECONDS[unit]
    if warnings is not None and not named_unit and unit != "s" and max(numbers) < LATEST_EPOCH_S:
        warnings.append(
            f"{path.name} is taken to count {unit}. If it does not, give it a first line such as `time [s]`."
        )
    if max(numbers) * unit_ns >= LATEST_EPOCH_S * 10**9:
        raise InputError(
            f"its time {max(numbers)} lies centuries ahead: name the true unit in a first line, as `time [ms]`"
        )
    return [round(number * unit_ns) for number in numbers]


def _unit_of(times: list[Decimal]) -> str:
    """The one in which the times are of this age or before, and scans follow each other as a lidar's do."""
    step = median([later - earlier for earlier, later in pairwise(times)] or [Decimal(0)])
    for unit, unit_ns in NANOSECONDS.items():
        last_s, step_s = max(times) * unit_ns / 10**9, step * unit_ns / 10**9
        longest_s = LONGEST_DATED_STEP_S if int(last_s) in RECENT_EPOCH_S else LONGEST_STEP_S
        if last_s < LATEST_EPOCH_S and step_s < longest_s:
            return unit
    return "ns"


def _scan_files(folder: Path) -> list[Path]:
    """The files of the commonest format, here or where a known data set keeps them."""
    places = [folder, *(folder / inside for inside in SCAN_FOLDERS if (folder / inside).is_dir())]
    if files := max(map(_commonest, places), key=len):
        return [*files, *_key_frames(files[0].parent)]
    subfolders = sorted(inside.name for inside in folder.iterdir() if inside.is_dir())
    hint = f": give the one of its folders that has them ({', '.join(subfolders[:10])})" if subfolders else ""
    raise InputError(f"the folder is not a bag, and has no scans ({', '.join(FORMAT_OF_SUFFIX)}){hint}")


def _key_frames(folder: Path) -> list[Path]:
    """nuScenes keeps every tenth sweep apart from the others."""
    samples = folder.parent.with_name("samples") / folder.name if folder.parent.name == "sweeps" else None
    return _commonest(samples) if samples and samples.is_dir() else []


def _commonest(folder: Path) -> list[Path]:
    """Notes, poses and an earlier result often lie beside the scans as text."""
    others = {*TIMES_FILES, *NO_SCANS, *result_files(folder)}
    kinds = ([f for f in files_in(folder, (suffix,)) if f.name.lower() not in others] for suffix in FORMAT_OF_SUFFIX)
    return max(kinds, key=len)


def _times_file(folder: Path) -> Path | None:
    """KITTI keeps it beside the folder of scans."""
    folder = folder.absolute()
    for place in (folder, folder.parent) if folder.name in {Path(name).name for name in SCAN_FOLDERS} else (folder,):
        if found := [file for file in files_in(place, TIMES_FILES) if file.name.lower() in TIMES_FILES]:
            return found[0]
    return None


def _nanoseconds(number: str) -> int:
    seconds = Decimal(number)
    while seconds >= LATEST_EPOCH_S:
        seconds /= 1000
    return round(seconds * 10**9)


def _date_nanoseconds(text: str, line_number: int) -> int:
    try:
        return int(np.datetime64(text, "ns").astype(np.int64))
    except ValueError as error:
        raise InputError(f"line {line_number} is {text!r}, which is not a date") from error
