"""The road ahead, where the site has planned none."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.harvest.machine import STEP_M
from tree_perception.harvest.thinning.roads import Course, swerve_costs, tree_costs

_TURNS = np.radians([0, -4, 4, -8, 8, -12, 12])  # from the direction of travel
_BENDS = np.array([0, -1, 1, -2, 2]) / 50  # 1/m
_WINDINGS = np.array(list(product([0, -1, 1, -2, 2], repeat=2))) / 40  # 1/m, by which a road is carried on
_WINDING_COST = 2.0  # in trees, for each 1/m of those
_LOOKED_SHARE = 1.25  # of a road's length, over which its trees are counted
_EDGE_M = 4.0  # to either side of the chassis, where the end of the stand is looked for
_STRAY_TREES = 1  # a curve with no more trees on it is taken for a road that is already there
_OPEN_SHARE = 0.1  # of what swerving and changing cost, to follow such a road without cutting any
_OUTSIDE_COST = 5.0  # in trees, for each metre of road beyond the workable ground
_FIXED_SHARE, _CHANGE_COST = 0.75, 3.0  # so much of a road that was laid stands, unless another saves so many trees
_OFF_ROAD_M = 0.7  # beside a road's middle, where the chassis no longer follows it


class _Line(NamedTuple):
    place: complex
    bearing: complex  # as a unit number

    def seen(self, points: Floats) -> Floats:
        """Points x + iy as along the line and to its left."""
        return (points - self.place) / self.bearing


class GuessedRoad:
    """The gentle curve onward that costs least, as an operator would choose it.

    While the chassis follows it, it is only carried on, unless another is much cheaper: the trees beside it have their
    advice. A road that must be cut open winds about one straight line, and ends where it leaves the stand. One that
    is already there is followed where it leads.
    """

    def __init__(self) -> None:
        self._laid: Floats = np.zeros(0, complex)
        self._line = _Line(0j, 1 + 0j)  # as the operator last steered, or as a long stretch of open road last led
        self._is_cut_open = False  # on the last length of road
        self._open_from = 0j  # where the chassis was when it last had no open road ahead

    def lay(
        self, here: Floats, course: Course, length_m: float, xy: Floats, clearances_m: Floats, costs: Floats
    ) -> Floats:
        """Its points (n, 2) from a chassis `here`. A tree at `xy` costs a curve within its clearance."""
        assert course.heading is not None
        origin, count = complex(*here), round(length_m / STEP_M) - 1
        straight, looked = _Line(origin, course.heading), round(_LOOKED_SHARE * count)
        if not len(fixed := _still_ahead(self._laid, straight)[: round(_FIXED_SHARE * count)]):
            self._line, self._is_cut_open, self._open_from = straight, False, origin
        curves, handicaps = _choices(straight, fixed, looked)
        ahead = _Line(origin, self._line.bearing) if self._is_cut_open else straight
        end_m, trees = _stand_ends_m(ahead, looked, course), xy @ np.array([1, 1j])
        seen = ahead.seen(trees)
        near = (seen.real > 0) & (seen.real < end_m) & (np.abs(seen) < STEP_M * looked + clearances_m)
        totals, counts = tree_costs(curves, trees[near], clearances_m[near], costs[near])
        workable = _workable(curves, course)
        totals += _OUTSIDE_COST * STEP_M * (~workable & (ahead.seen(curves).real < end_m)).sum(axis=1)
        self._note_opening(straight, length_m, is_open=counts.min() <= _STRAY_TREES)
        handicaps += swerve_costs((self._line if self._is_cut_open else straight).seen(curves[:, -1]).imag)
        if not self._is_cut_open:
            handicaps[counts == 0] *= _OPEN_SHARE
        best = np.argmin(totals + handicaps)
        self._laid = curves[best, :count]
        road = self._laid[: _before_leaving(workable[best])]
        return np.column_stack([road.real, road.imag])

    def _note_opening(self, straight: _Line, length_m: float, is_open: bool) -> None:
        """A mere gap between the trees does not turn the line."""
        if not is_open:
            self._is_cut_open, self._open_from = True, straight.place
        open_m = abs(straight.place - self._open_from)
        self._is_cut_open &= open_m < length_m
        if open_m > 2 * length_m:
            self._line = straight


def _choices(straight: _Line, fixed: Floats, count: int) -> tuple[Floats, Floats]:
    """Rows of so many points x + iy, and what each costs without its trees: new arcs, and `fixed` carried on."""
    arcs = straight.place + straight.bearing * _arcs(count)
    if not len(fixed):
        return arcs, np.zeros(len(arcs))
    onward = fixed[-1] + _windings(count - len(fixed)) * np.exp(1j * np.angle(fixed[-1] - fixed[-2]))
    curves = np.vstack([arcs, np.hstack([np.tile(fixed, (len(onward), 1)), onward])])
    return curves, np.append(np.full(len(arcs), _CHANGE_COST), _WINDING_COST * np.abs(_WINDINGS).sum(axis=1))


def _stand_ends_m(ahead: _Line, count: int, course: Course) -> float:
    """How far on it ends on either hand, if within so many steps. The road does not turn to spare what is beyond."""
    lines = ahead.place + ahead.bearing * (STEP_M * np.arange(1, count + 1) + 1j * _EDGE_M * np.array([[-1], [1]]))
    within = max(map(_before_leaving, _workable(lines, course)))
    return STEP_M * within if within < count else math.inf


def _workable(curves: Floats, course: Course) -> Mask:
    """For each of their points x + iy."""
    if course.workable is None:
        return np.ones(curves.shape, bool)
    return course.workable(np.column_stack([curves.real.ravel(), curves.imag.ravel()])).reshape(curves.shape)


def _before_leaving(workable: Mask) -> int:
    """How many points of a curve come before it leaves the workable ground for good. All, if it never gets there."""
    return len(workable) - int(workable[::-1].argmax())


def _arcs(count: int) -> Floats:
    """Rows of so many points x + iy, that set out from the origin at each angle to the x axis, with each bend."""
    headings = _TURNS[:, None, None] + _BENDS[:, None] * STEP_M * np.arange(1, count + 1)
    return np.cumsum(STEP_M * np.exp(1j * headings.reshape(-1, count)), axis=1)


def _windings(count: int) -> Floats:
    """Likewise along the x axis, with one bend in their first half and another in the second."""
    headings = np.cumsum(STEP_M * _WINDINGS[:, 2 * np.arange(count) // count], axis=1)
    return np.cumsum(STEP_M * np.exp(1j * headings), axis=1)


def _still_ahead(road: Floats, straight: _Line) -> Floats:
    """Those of a road's points x + iy that lie before the chassis. None of them, if it has left that road."""
    seen = straight.seen(road)
    road, seen = road[seen.real > STEP_M / 2], seen[seen.real > STEP_M / 2]
    if len(road) < 2 or abs(seen[0]) > STEP_M + _OFF_ROAD_M or abs(seen[0].imag) > _OFF_ROAD_M:
        return road[:0]
    return road if abs(np.angle(seen[1] - seen[0])) <= 2 * _TURNS.max() else road[:0]
