"""What has moved between two scans: returns that lie where the other scan's rays went on."""

import math
from typing import NamedTuple

import numpy as np

from tree_perception.core.algebra import COLUMNS, require_columns
from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel, step
from tree_perception.core.motion import Motion
from tree_perception.sensors.lidar.sweep import SECTORS, Moving, Returns, moving, placed, sector

_AZIMUTHS, _ROWS = 512, 64  # about 0.7 by 1.7 degrees
_LOWEST_SLOPE, _ROW_SLOPE = -1.15, 0.03
_EMPTY = 32767
_MARGIN_CM = 30  # by which rays must pass a place, to show it free
_RECEDED_CM = 200  # the furthest that a surface is followed as it draws back


class RangeImage(NamedTuple):
    """The nearest return in each direction from the sensor, along the axes of odom. Ranges are level, in cm."""

    position: Floats  # (3,) of the sensor in odom
    points: Floats  # (n, 3) from there: those of the nearest returns that are within the watched range
    rows: Ints  # by pixel, in `points`; -1 for none
    ranges: Ints  # by pixel
    free: Ints  # by pixel: the least range of it and its neighbours; zero where too few rays returned


def useful_stride(returns: Returns, motion: Motion) -> int:
    """How many returns fall into a pixel. It is odd, so as not to pick the same rings each time round."""
    filled = np.count_nonzero(_project(returns.points, 1, moving(motion), 0)[2] < _EMPTY)
    return max(round(len(returns.points) / max(int(filled), 1)) - 1, 0) | 1


def range_image(returns: Returns, stride: int, motion: Motion, within_m: float) -> RangeImage:
    """One scan as an image."""
    points, rows, ranges = _project(returns.points, stride, moving(motion), int(100 * within_m))
    return RangeImage(motion.position.astype(float), points, rows, ranges, _eroded(ranges))


def moved(now: RangeImage, earlier: list[RangeImage]) -> Mask:
    """Which of `now.points` stand where an `earlier` image was free, or have drawn back since."""
    marks = np.zeros(len(now.points), bool)
    for image in earlier:
        _mark_arrived(now.points, now.position - image.position, image.free, marks)
        _mark_receded(image.points, image.position - now.position, now.free, now.ranges, now.rows, marks)
    return marks


def free_in(image: RangeImage, places: Floats) -> Mask:
    """Which of `places` (n, 3) in odom the rays of an image passed."""
    marks = np.zeros(len(places), bool)
    _mark_arrived(places.astype(np.float32), -image.position, image.free, marks)
    return marks


def solidity(image: RangeImage, places: Floats, depth_m: float) -> float:
    """Of the rays that come near `places` (n, 3) in odom, the share that end within `depth_m` of them."""
    ended, passed = _tally(places - image.position, image.ranges, int(100 * depth_m))
    return ended / (ended + passed + 1)


def warm_up() -> None:
    """Compile or load what would otherwise wait for the first thing that moves."""
    image = range_image(Returns(np.ones((2, 4), np.float32), 0.0), 1, Motion(np.eye(3)), 1.0)
    solidity(image, np.ones((2, 3)), 1.0)


@step
def _pixel(x: float, y: float, z: float) -> tuple[int, int]:
    """The pixel of a place, or -1, and its range."""
    level = math.sqrt(x * x + y * y) + 1e-6
    row = (z / level - _LOWEST_SLOPE) / _ROW_SLOPE
    inside = (row >= 1) & (row < _ROWS - 1)
    pixel = sector(x, y) // (SECTORS // _AZIMUTHS) * _ROWS + np.int32(row if inside else 0.0)
    return int(pixel) if inside else -1, int(np.int32(min(100 * level, _EMPTY - 1.0)))


@kernel
def _project(returns: Floats, stride: int, state: Moving, within: int) -> tuple[Floats, Ints, Ints]:
    """Range and number of each return are packed into one integer, so that finding the nearest takes no branch."""
    require_columns(returns, 4)
    size, taken = _AZIMUTHS * _ROWS, -(-len(returns) // stride)
    places, nearest = np.empty((taken, 4), np.float32), np.full(size + 1, _EMPTY << 32)
    block, found = np.empty((COLUMNS, 4), np.float32), np.empty((COLUMNS, 2), np.uint32)
    for first in range(0, taken, COLUMNS):
        part = places[first : first + COLUMNS]
        for n in range(len(part)):
            for axis in range(4):
                block[n, axis] = returns[np.uint64((first + n) * stride), axis]
        for n in range(len(part)):
            x, y, z = placed(block, n, state)
            part[n, 0], part[n, 1], part[n, 2], part[n, 3] = x, y, z, 0.0
            pixel, distance = _pixel(x, y, z)
            found[n, 0], found[n, 1] = pixel + 1, distance
        for n in range(len(part)):
            nearest[found[n, 0]] = min(nearest[found[n, 0]], np.int64(found[n, 1]) << 32 | first + n)
    ranges, rows, numbers = np.empty(size, np.int16), np.empty(size, np.int16), np.empty(size + 1, np.uint32)
    count = 0
    for pixel in range(size):
        ranges[pixel], numbers[np.uint64(count)] = nearest[pixel + 1] >> 32, nearest[pixel + 1] & (2**32 - 1)
        watched = ranges[pixel] < min(within, _EMPTY)
        rows[pixel] = watched * (count + 1) - 1
        count += watched
    points = np.empty((count, 3), np.float32)
    for k in range(count):
        for axis in range(3):
            points[k, axis] = places[numbers[k], axis]
    return points, rows, ranges


@kernel
def _eroded(ranges: Ints) -> Ints:
    """A ray that grazes a stem or slips through foliage then shows nothing free. The outer rows are always empty."""
    size = _AZIMUTHS * _ROWS
    upright, free = np.full(size + 2 * _ROWS, _EMPTY, np.int16), np.empty(size, np.int16)
    below, above, middle = ranges[:-2], ranges[2:], upright[_ROWS + 1 : size + _ROWS - 1]
    level = ranges[1:-1]
    for k in range(size - 2):
        middle[k] = min(below[k], level[k], above[k])
    upright[:_ROWS], upright[-_ROWS:] = upright[size : size + _ROWS], upright[_ROWS : 2 * _ROWS]
    left, middle, right = upright[:size], upright[_ROWS : size + _ROWS], upright[2 * _ROWS :]
    for k in range(size):
        second = max(min(left[k], right[k]), min(max(left[k], right[k]), middle[k]))
        free[k] = min(left[k], middle[k], right[k]) if second < _EMPTY else 0
    return free


@step
def _look_up(points: Floats, shift: Floats, found: Ints) -> None:
    """Fill rows of `found` with each point's pixel and range. One out of view is as far off as can be."""
    require_columns(points, 3)
    east, north, up = shift[0], shift[1], shift[2]
    for n in range(len(points)):
        pixel, distance = _pixel(points[n, 0] + east, points[n, 1] + north, points[n, 2] + up)
        found[n, 0], found[n, 1] = max(pixel, 0), distance if pixel >= 0 else _EMPTY


@kernel
def _mark_arrived(points: Floats, shift: Floats, free: Ints, marks: Mask) -> None:
    found = np.empty((len(points), 2), np.uint16)
    _look_up(points, shift, found)
    for n in range(len(points)):
        marks[n] |= free[found[n, 0]] > np.int64(found[n, 1]) + _MARGIN_CM


@kernel
def _mark_receded(earlier: Floats, shift: Floats, free: Ints, ranges: Ints, rows: Ints, marks: Mask) -> None:
    """What moves straight away stays in its own shadow, and shows only by the place that it has left."""
    found = np.empty((len(earlier), 2), np.uint16)
    _look_up(earlier, shift, found)
    for n in range(len(earlier)):
        pixel, distance = found[n, 0], np.int64(found[n, 1])
        if free[pixel] > distance + _MARGIN_CM and ranges[pixel] < distance + _RECEDED_CM and rows[pixel] >= 0:
            marks[rows[pixel]] = True


@kernel
def _tally(places: Floats, ranges: Ints, depth: int) -> tuple[int, int]:
    ended = passed = 0
    for n in range(len(places)):
        pixel, distance = _pixel(places[n, 0], places[n, 1], places[n, 2])
        if pixel >= 0 and distance - depth < ranges[pixel] < _EMPTY:
            ended += ranges[pixel] <= distance + depth
            passed += ranges[pixel] > distance + depth
    return ended, passed
