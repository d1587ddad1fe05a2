"""When a cloud was flown, by the GPS times of its points."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tree_perception.core.dates import as_date
from tree_perception.io.paths import leading_bytes

_ADJUSTED_ZERO_S = 315_964_800 + 1e9  # since 1970: LAS counts from a billion seconds after the start of GPS time
_WEEK_S = 604_800
_MOST_FILES, _POINTS = 9, 100


def flown_at_s(files: Sequence[Path]) -> float | None:
    """Seconds since 1970, as the median of some of the files. None unless they are LAS or LAZ with dated points."""
    sample = files[:: len(files) // _MOST_FILES + 1]
    dates_s = [date_s for file in sample if file.is_file() and (date_s := _date_s(file))]
    return float(np.median(dates_s)) if dates_s else None


def _date_s(file: Path) -> float | None:
    """The header's own date is that of the last program that wrote the file, and says nothing."""
    if not leading_bytes(file).startswith(b"LASF"):
        return None
    from tree_perception.io.formats.las import first_gps_times

    times_s = first_gps_times(file, _POINTS)
    if not len(times_s) or not abs(time_s := float(np.median(times_s))) > _WEEK_S:  # or else seconds of a week
        return None
    return as_date(date_s) if (date_s := _ADJUSTED_ZERO_S + time_s) < time.time() else None
