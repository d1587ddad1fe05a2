"""Dates as seconds since 1970."""

import math
from datetime import datetime, timezone

YEAR_S = 365.25 * 86400
_FIRST_DATE_S = 1e9  # earlier stamps count from a lidar's start


def as_date(stamp_s: float) -> float | None:
    """A scan's stamp, or None if it comes from a clock that knows no date."""
    return float(stamp_s) if _FIRST_DATE_S < stamp_s < math.inf else None


def midyear_s(year: int) -> float:
    """The first of July."""
    return datetime(year, 7, 1, tzinfo=timezone.utc).timestamp()
