"""When each point of a sweep was measured: from a driver's time field, or from where the sensor pointed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats

TURN = 2 * np.pi
LONGEST_SWEEP_S = 1.05
UNITS_S = (1.0, 1e-3, 1e-6, 1e-9)
FEWEST_TICKS = 16  # a time field that cannot tell this many moments in a sweep apart is of no use
FEWEST_POINTS = 200  # to judge whether a sensor spins
ORDER_SAMPLES = 24  # few enough that the step between two exceeds the azimuth offsets between lasers
AGREEING_SHARE = 0.85  # of azimuth steps that must go one way
NARROWEST_VIEW = np.radians(30)
RING_STEP = 0.002  # change in the sine of elevation between two points that marks a new ring
SEAM_WIDTH = np.radians(10)


@dataclass(frozen=True)
class PointTimes:
    """A stamp, and the time of each point after it."""

    stamp_ns: int
    offsets_s: NDArray[np.float32]


def from_field(times: NDArray[Any], stamp_ns: int, received_ns: int) -> PointTimes | None:
    """Interpret a time field of any unit, relative or absolute. None if it says nothing, as when all are zero.

    The unit is the one in which the sweep lasts between a millisecond and a second. A `stamp_ns` of zero is
    unset, and gives way to the points' own clock or to `received_ns`.
    """
    first, last = times.min(), times.max()
    span = float(last) - float(first)
    if not 0 < span <= LONGEST_SWEEP_S / UNITS_S[-1]:
        return None
    if times.dtype.kind == "f" and span < FEWEST_TICKS * np.spacing(max(abs(first), abs(last))):
        return None
    unit_s = next(unit for unit in UNITS_S if span * unit <= LONGEST_SWEEP_S)
    first_s, last_s = float(first) * unit_s, float(last) * unit_s
    after_stamp_s = first_s - stamp_ns / 1e9
    if abs(after_stamp_s) < min(abs(first_s), LONGEST_SWEEP_S):  # absolute, on the header's clock
        start_s = after_stamp_s
    elif abs(first_s) > LONGEST_SWEEP_S:  # absolute, on the sensor's own clock: such drivers stamp the first point
        start_s = 0.0
        stamp_ns = stamp_ns or (round(first_s * 1e9) if 0 < first_s < 2**32 else received_ns)
    elif stamp_ns or not received_ns:
        start_s = first_s
    else:  # a cloud arrives after its last point
        start_s, stamp_ns = first_s - max(last_s, 0.0), received_ns
    offsets_s = (times - first).astype(np.float32, copy=False)  # subtract first: float32 cannot hold an epoch
    offsets_s *= np.float32(unit_s)
    offsets_s += np.float32(start_s)
    return PointTimes(stamp_ns, offsets_s)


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
