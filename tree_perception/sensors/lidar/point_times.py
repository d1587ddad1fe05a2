"""When each point of a sweep was measured: from a driver's time field, or from where the sensor pointed."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats

TURN = 2 * np.pi
USUAL_SWEEP_S, LONGEST_SWEEP_S = 0.105, 1.05
UNITS_S = (1.0, 1e-3, 1e-6, 1e-9)
FEWEST_TICKS = 16  # a time field that cannot tell this many moments in a sweep apart is of no use
FEWEST_POINTS = 200  # to judge whether a sensor spins
ORDER_SAMPLES = 24  # few enough that the step between two exceeds the azimuth offsets between lasers
AGREEING_SHARE = 0.85  # of azimuth steps that must go one way
NARROWEST_VIEW = np.radians(30)
RING_STEP = 0.002  # change in the sine of elevation between two points that marks a new ring
SEAM_WIDTH = np.radians(10)
TIME_SAMPLES = 100
MOST_STRAYS = 0.2  # share of the points; with more, the field is not to be trusted
WRAP_GAP = 0.7  # share of the range of times that is empty where a clock has started again
# Where clocks start again: the second, minute, hour, day and GPS week in any unit, and the ends of integers.
WRAP_PERIODS = np.sort([*np.outer([1, 60, 3600, 86_400, 604_800], [1, 1e3, 1e6, 1e9]).ravel(), 2**16, 2**31, 2**32])

Clock = Literal["header", "own", "relative"]  # what a time field counts from


@dataclass(frozen=True)
class PointTimes:
    """A stamp, and the time of each point after it."""

    stamp_ns: int
    offsets_s: NDArray[np.float32]
    clock: Clock
    kept: NDArray[np.bool_] | None  # the points that `offsets_s` is for; None for all


def from_field(times: NDArray[Any], stamp_ns: int, received_ns: int) -> PointTimes | None:
    """Interpret a time field of any unit, relative or absolute. None if it says nothing, as when all are zero.

    The unit is the one in which the sweep lasts between a millisecond and a second. A `stamp_ns` of zero is
    unset, and gives way to the points' own clock or to `received_ns`.
    """
    first, last, kept = times.min(), times.max(), None
    if not _are_one_sweep(times, float(last) - float(first)):
        times = _unwrapped(times)
        kept = _near_the_rest(times)
        if kept.mean() < 1 - MOST_STRAYS:
            return None
        times = times[kept]
        first, last = times.min(), times.max()
    span = float(last) - float(first)
    if not span > 0 or (unit_s := _unit_s(span)) is None:
        return None
    if times.dtype.kind == "f" and span < FEWEST_TICKS * np.spacing(max(abs(first), abs(last))):
        return None
    first_s, last_s = float(first) * unit_s, float(last) * unit_s
    after_stamp_s = first_s - stamp_ns / 1e9
    clock: Clock = "relative"
    if abs(after_stamp_s) < min(abs(first_s), LONGEST_SWEEP_S):  # absolute, on the header's clock
        start_s, clock = after_stamp_s, "header"
    elif abs(first_s) > LONGEST_SWEEP_S:  # absolute, on the sensor's own clock: such drivers stamp the first point
        start_s, clock = 0.0, "own"
        stamp_ns = stamp_ns or (round(first_s * 1e9) if 0 < first_s < 2**32 else received_ns)
    elif stamp_ns or not received_ns:
        start_s = first_s
    else:  # a cloud arrives after its last point
        start_s, stamp_ns = first_s - max(last_s, 0.0), received_ns
    offsets_s = (times - first).astype(np.float32, copy=False)  # subtract first: float32 cannot hold an epoch
    offsets_s *= np.float32(unit_s)
    offsets_s += np.float32(start_s)
    return PointTimes(stamp_ns, offsets_s, clock, kept)


def _sorted_sample(times: NDArray[Any]) -> NDArray[np.float64]:
    sample = times[:: len(times) // TIME_SAMPLES | 1].astype(float)
    return np.sort(sample[np.isfinite(sample)])


def _are_one_sweep(times: NDArray[Any], span: float) -> bool:
    """A quick look: most times fill most of the span, and leave no wide gap."""
    if not (np.isfinite(span) and len(sample := _sorted_sample(times)) > 1):
        return bool(np.isfinite(span))
    return bool(np.diff(sample).max() <= WRAP_GAP * span and sample[-2] - sample[1] >= span / 2)


def _unwrapped(times: NDArray[Any]) -> NDArray[Any]:
    """Count on where the clock started again: the late points then have times near zero, and the early ones not."""
    first, last = float(times[0]), float(times[-1])
    if not (0 <= last < (1 - WRAP_GAP) * first < np.inf):
        return times
    late = times < first / 2
    if not np.ptp(times[late]) or (late & (times < 0)).any():  # never set
        return times
    end, late_span = float(np.nanmax(times[~late])), float(times[late].max())
    span = end - first + late_span
    periods = WRAP_PERIODS[(end <= WRAP_PERIODS) & (end + span >= WRAP_PERIODS)]
    return times.astype(float) + late * periods[0] if len(periods) and span < (1 - WRAP_GAP) * end else times


def _near_the_rest(times: NDArray[Any]) -> NDArray[np.bool_]:
    """False for a time that is unset, damaged or left over from another sweep."""
    if not len(sample := _sorted_sample(times)):
        return np.zeros(len(times), bool)
    most = int(np.ceil((1 - MOST_STRAYS) * len(sample)))
    widths = sample[most - 1 :] - sample[: len(sample) - most + 1]
    low, width = sample[widths.argmin()], widths.min()
    # A cropped view may hold both the start and the end of a sweep, with nothing between.
    reach = max(width, USUAL_SWEEP_S / (_unit_s(width) or 1) - width) if width else 0
    return (times >= low - reach) & (times <= low + width + reach)


def _unit_s(span: float) -> float | None:
    return next((unit for unit in UNITS_S if span * unit <= LONGEST_SWEEP_S), None)


def turns_in_firing_order(points: Floats) -> NDArray[np.float32] | None:
    """How far a spinning sensor had turned at each point, in turns from the middle of its view.

    None unless the points go once round, either way: a solid-state sensor's do not.
    """
    if len(points) < FEWEST_POINTS:
        return None
    samples = np.linspace(0, len(points) - 1, ORDER_SAMPLES).astype(int)
    course = np.unwrap(_azimuth(points[samples]).astype(float))
    travel = course[-1] - course[0]
    one_way = np.mean(np.diff(course) * travel > 0) >= AGREEING_SHARE
    if not (one_way and NARROWEST_VIEW < abs(travel) < 1.2 * TURN):
        return None
    # The order says on which side of the seam a point lies; its own azimuth says the rest.
    expected = np.interp(np.arange(len(points)), samples, course).astype(np.float32)
    turned = expected + _wrapped(_azimuth(points) - expected) - np.float32(course[0] + travel / 2)
    return (turned * np.float32(np.sign(travel) / TURN)).astype(np.float32, copy=False)


def turns_in_ring_order(points: Floats) -> NDArray[np.float32] | None:
    """The same for points that are listed ring by ring, each ring starting at one common azimuth."""
    if len(points) < FEWEST_POINTS:
        return None
    azimuth = _azimuth(points)
    forward = np.mean(_wrapped(np.diff(azimuth)) > 0)
    if max(forward, 1 - forward) < AGREEING_SHARE:
        return None
    direction = 1 if forward > 0.5 else -1
    rise = points[:, 2] / np.sqrt(np.einsum("ij,ij->i", points, points))
    starts = azimuth[1:][abs(np.diff(rise)) > RING_STEP][:500]
    together = abs(_wrapped(starts[:, None] - starts)) < SEAM_WIDTH
    if len(starts) < 3 or together.sum(axis=1).max() < len(starts) / 3:
        return None
    at_seam = starts[together[together.sum(axis=1).argmax()]]
    seam = at_seam[np.argmin(direction * _wrapped(at_seam - at_seam[0]))]
    turns = (direction * (azimuth - seam) / TURN + 1e-4) % 1
    return (turns - turns.max() / 2).astype(np.float32)


def _azimuth(points: Floats) -> Floats:
    return np.arctan2(points[:, 1], points[:, 0])


def _wrapped(angles: Floats) -> Floats:
    return angles - np.float32(TURN) * np.rint(angles / np.float32(TURN))
