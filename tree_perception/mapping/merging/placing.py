"""Which parts belong together. A part joins a group when their stems are recognised, or coordinates place both."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import apply, inverse, transform
from tree_perception.io.crs import same_place_system
from tree_perception.mapping.merging.group import Group, Placement
from tree_perception.mapping.merging.loops import closed
from tree_perception.mapping.merging.overlap import among, moved_marks, nearest_pairs
from tree_perception.mapping.merging.part import Part
from tree_perception.mapping.recognition import MOST_EARTH_M
from tree_perception.stems.alignment import TOLERANCE_M, align_stems

_COARSE_TOLERANCES_M = (0.6, 1.2)  # for places by tape and compass, or from the tops of trees
_MOST_COARSE_TREES = 2000  # in the smaller of two parts: the search costs ten times as much
_HINT_M, _HINT_RAD = 10.0, 0.1  # by which coordinates from under a canopy may be off
_FAR_M = 200.0  # between two parts on the Earth, which then share no stem
_FIRM_M = 0.2  # of swing
_SAME_GRID_M, _AGREEING_SHARE = 0.5, 0.5
_SURVEYED_M = 0.5  # the sigma of a frame on the Earth that does not come from a fix under a canopy


class Join(NamedTuple):
    """Where a part lies in a group."""

    group_from_part: Floats
    tolerance_m: float | None  # within which its stems were recognised; None if coordinates alone placed it
    swing_m: float = 0.0  # by which the doubt about its heading may move the furthest of its stems


Way = Callable[[Group, Placement, Part], Join | None]
Tried = dict[tuple[Way, Placement, Part], Join | None]


def grouped(parts: list[Part], progress: Callable[[float], None]) -> Iterator[Group]:
    """The parts in groups, each in the frame of its earliest part. `progress` gets the share that is placed."""
    pending = list(parts)
    while pending:
        group, tried = Group(first := pending.pop(0)), Tried()
        while not first.set_aside and (found := _next_join(group, pending, tried)):
            part, join = found
            pending.remove(part)
            group.add(part, join.group_from_part, join.tolerance_m)
            progress(1 - len(pending) / len(parts))
        yield closed(group)


def _next_join(group: Group, pending: list[Part], tried: Tried) -> tuple[Part, Join] | None:
    """By the surest way that gives one. A part that shares just a corner waits, in case another holds it firmly."""
    for way in _WAYS:
        loose = []
        for part in (part for part in pending if not part.set_aside):
            for placed in reversed(group.placements):  # neighbours are mostly named one after the other
                if (way, placed, part) not in tried:
                    tried[way, placed, part] = way(group, placed, part)
                if join := tried[way, placed, part]:
                    if join.swing_m <= _FIRM_M:
                        return part, join
                    loose.append((part, join))
        if loose:
            return min(loose, key=lambda found: found[1].swing_m)
    return None


def _by_stems(tolerance_m: float, _: Group, placed: Placement, part: Part) -> Join | None:
    """Near where their coordinates put them, since fewer stems suffice there, and then anywhere."""
    other = placed.part
    small, large = sorted((part, other), key=lambda one: len(one.piece.trees))
    if not small.piece.trees or (tolerance_m > TOLERANCE_M and not (part.may_be_coarse or other.may_be_coarse)):
        return None
    hint = _on_the_earth(small, large)
    if hint is not None and _gap_m(moved_marks(small.landmarks, hint).centres, large.landmarks.centres) > _FAR_M:
        return None
    if hint is None:
        hint = _in_one_grid(small, large)
    found = None
    if hint is not None:
        found = align_stems(moved_marks(small.landmarks, hint), large.landmarks, _HINT_M, _HINT_RAD, tolerance_m)
    if found is None and (tolerance_m == TOLERANCE_M or len(small.piece.trees) <= _MOST_COARSE_TREES):
        found, hint = align_stems(small.landmarks, large.landmarks, tolerance_m=tolerance_m), None
    if found is None:
        return None
    pose = found.target_from_source if hint is None else found.target_from_source @ hint
    swing_m = found.sigmas[5] * math.hypot(*np.ptp(part.landmarks.centres[:, :2], axis=0))
    return Join(placed.group_from_part @ (pose if small is part else inverse(pose)), tolerance_m, swing_m)


def _by_coordinates(group: Group, placed: Placement, part: Part) -> Join | None:
    """Only if that lists no tree twice: the part lies clear of the group, or surveyed places agree as they are."""
    own, other = part.piece.anchor, placed.part.piece.anchor
    if own is None or other is None or (other_from_part := _on_the_earth(part, placed.part)) is None:
        return None
    pose = placed.group_from_part @ other_from_part
    marks = moved_marks(part.landmarks, pose)
    middle = np.nan_to_num(part.landmarks.centres).sum(axis=0) / max(len(marks.centres), 1)
    sigma_m = math.hypot(own.sigma_m(middle), other.sigma_m(apply(other_from_part, middle)))
    ours, theirs = marks.centres, group.around(marks)[0].centres
    if _in_one_system(part, placed.part) and max(own.covariance[0, 0], other.covariance[0, 0]) < _SURVEYED_M**2:
        inside = min(among(ours, theirs).sum() or math.inf, among(theirs, ours).sum() or math.inf)
        fits = inside == math.inf or len(nearest_pairs(ours, theirs, _SAME_GRID_M)) >= _AGREEING_SHARE * inside
    else:
        fits = sigma_m <= MOST_EARTH_M and _gap_m(ours, theirs) > 3 * sigma_m
    return Join(pose, None) if fits else None


_WAYS: list[Way] = [*(partial(_by_stems, each) for each in (TOLERANCE_M, *_COARSE_TOLERANCES_M)), _by_coordinates]


def _on_the_earth(part: Part, other: Part) -> Floats | None:
    """From the frame of `part` to that of `other`, if both have a place on the Earth."""
    if _in_one_system(part, other):
        return _in_one_grid(part, other)
    own, theirs = part.piece.anchor, other.piece.anchor
    return theirs.map_from(own) if own and theirs else None


def _in_one_system(part: Part, other: Part) -> bool:
    own, theirs = (one.coordinates.crs_wkt if one.coordinates else None for one in (part, other))
    return bool(own and theirs and same_place_system(own, theirs))


def _in_one_grid(part: Part, other: Part) -> Floats | None:
    """The same if both lists' coordinates are of one system, as large ones that lie close together may well be."""
    own, theirs = part.coordinates, other.coordinates
    if own is None or theirs is None or not (own.crs_wkt or (own.origin.any() and theirs.origin.any())):
        return None
    return transform(np.eye(3), own.origin - theirs.origin)


def _gap_m(places: Floats, others: Floats) -> float:
    if not (len(places) and len(others)):
        return math.inf
    return float(cKDTree(others[:, :2]).query(places[:, :2])[0].min())
