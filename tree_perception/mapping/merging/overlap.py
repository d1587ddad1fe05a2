"""How the stems of a part lie on those that are placed already: their scatter, and where drift has bent them apart."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.geometry.poses import apply
from tree_perception.stems.alignment import align_stems, fit_pairs
from tree_perception.stems.records import Landmarks

ROOM_SIGMAS = 4.0  # of the scatter, within which all but one in 3,000 true pairs lie
MOST_DRIFT_M, _MOST_DRIFT_RAD = 10.0, 0.1
_MOST_ROOM_M = 2.0
_LEAST_PAIRS, _ROUNDS = 5, 4
_MEDIAN_GAP = 1.177  # in sigmas along one axis, of a normal error in the plane
_TILE_STEMS, _AGREEING_SHARE = 60, 0.6
_NEIGHBOURS = 11  # pairs whose median gives the offset at a place
_OFFSET_SIGMAS = 1.3  # of the scatter: about three and a half standard errors of that median
_BENDS, _BEND_M, _MOST_PINS = 3, 3.0, 1000  # rounds; the shortest length of a bend; the pairs that hold it
_BLOCK = 2000
_AROUND = 8  # stems that tell whether a place lies among them


@dataclass(frozen=True)
class Overlap:
    """A part's stems in the frame of the others."""

    others_from_part: Floats
    marks: Landmarks  # with the drift taken out
    scatter_m: float  # along x or y, between two sightings of one stem
    drift_m: float  # the furthest that a stem was moved from where `others_from_part` puts it


def overlap(part: Landmarks, others: Landmarks, guess: Floats, tolerance_m: float | None, held: bool) -> Overlap:
    """Improve a `guess` that stems gave within `tolerance_m`, unless it is `held`. With None, coordinates gave it."""
    if tolerance_m is None:
        return Overlap(guess, moved_marks(part, guess), 0.0, 0.0)
    pose, room_m, scatter_m = guess, tolerance_m, tolerance_m / ROOM_SIGMAS
    for _ in range(_ROUNDS):
        pairs = nearest_pairs(moved_marks(part, pose).centres, others.centres, room_m)
        if len(pairs) >= _LEAST_PAIRS:
            found = fit_pairs(part, others, pairs, pose)
            pose, scatter_m = found.target_from_source, found.scatter_m
            room_m = float(np.clip(ROOM_SIGMAS * scatter_m, tolerance_m, _MOST_ROOM_M))
    pose = guess if held else pose
    bent = marks = moved_marks(part, pose)
    paired = 2 * _NEIGHBOURS
    for _ in range(_BENDS):  # each bend brings the stems beside it within reach
        if len(pairs := _local_pairs(bent, others, room_m, tolerance_m)) <= paired:
            break
        offsets, scatter_m = _offsets(marks.centres, pairs[:, 0], others.centres[pairs[:, 1]])
        bent, paired = Landmarks(marks.centres + offsets, marks.leans, marks.radii_m, marks.sigmas_m), len(pairs)
    return Overlap(pose, bent, scatter_m, float(np.linalg.norm((bent.centres - marks.centres)[:, :2], axis=1).max()))


def moved_marks(marks: Landmarks, change: Floats) -> Landmarks:
    """In another frame that is about as level. What is unknown stays so."""
    centres, axes = apply(change, np.nan_to_num(marks.centres)), marks.leans @ change[:3, :2].T + change[:3, 2]
    centres[np.isnan(marks.centres)] = np.nan
    return Landmarks(centres, axes[:, :2] / axes[:, 2:], marks.radii_m, marks.sigmas_m)


def nearest_pairs(places: Floats, others: Floats, within_m: float) -> Ints:
    """(k, 2) rows of `places` and of `others` that are each other's nearest in plan."""
    if not (len(places) and len(others)):
        return np.zeros((0, 2), np.int64)
    gaps_m, nearest = cKDTree(others[:, :2]).query(places[:, :2], distance_upper_bound=within_m)
    close = np.flatnonzero(np.isfinite(gaps_m))
    mutual = close[cKDTree(places[:, :2]).query(others[nearest[close], :2])[1] == close]
    return np.column_stack([mutual, nearest[mutual]])


def among(places: Floats, others: Floats) -> Mask:
    """Which of `places` have `others` on every side, in plan."""
    if min(len(places), len(others) - 2) < 1:
        return np.zeros(len(places), bool)
    near = cKDTree(others[:, :2]).query(places[:, :2], min(_AROUND, len(others)))[1]
    bearings = np.sort(np.angle((others[near, :2] - places[:, None, :2]) @ (1, 1j)), axis=1)
    return np.diff(bearings, axis=1, append=bearings[:, :1] + 2 * np.pi).max(axis=1) < np.pi


def _local_pairs(marks: Landmarks, others: Landmarks, room_m: float, tolerance_m: float) -> Ints:
    """The pairs tile by tile. Where the two overlap but few stems meet, that tile is recognised by itself."""
    partners = np.full(len(marks.centres), -1)
    ours, theirs = nearest_pairs(marks.centres, others.centres, room_m).T
    partners[ours] = theirs
    inside, found = among(marks.centres, others.centres), [np.zeros((0, 2), np.int64)]
    for tile in _tiles(marks.centres[:, :2], np.flatnonzero(inside | (partners >= 0))):
        paired = tile[partners[tile] >= 0]
        if len(paired) >= _AGREEING_SHARE * len(tile):
            found.append(np.column_stack([paired, partners[paired]]))
        elif own := align_stems(marks[tile], others, MOST_DRIFT_M, _MOST_DRIFT_RAD, tolerance_m):
            found.append(np.column_stack([tile[own.sources], own.targets]))
    return np.vstack(found)


def _tiles(xy: Floats, which: Ints) -> list[Ints]:
    """`which`, halved across its longer side until each half is small."""
    if len(which) <= _TILE_STEMS:
        return [which]
    along = which[np.argsort(xy[which, np.ptp(xy[which], axis=0).argmax()])]
    return [tile for half in np.array_split(along, 2) for tile in _tiles(xy, half)]


def _offsets(centres: Floats, paired: Ints, partners: Floats) -> tuple[Floats, float]:
    """(n, 3) by which each stem is off, and the scatter that is then left in plan.

    A pair pins the median miss of those around it, if that stands out from the scatter. The rest follow smoothly.
    """
    misses, xy = np.nan_to_num(partners - centres[paired]), centres[paired, :2]
    near = cKDTree(xy).query(xy, _NEIGHBOURS)[1]
    pins = np.median(misses[near], axis=1)
    left = misses - np.median(misses[near[:, 1:]], axis=1)  # without a pair's own say
    for axes in (slice(0, 2), slice(2, 3)):
        noise_m = _OFFSET_SIGMAS * np.median(np.linalg.norm(left[:, axes], axis=1))
        pins[np.linalg.norm(pins[:, axes], axis=1) <= noise_m, axes] = 0
    step, offsets = len(xy) // _MOST_PINS + 1, np.zeros_like(centres)
    for start in range(0, len(centres), _BLOCK) if pins.any() else ():
        weights = 1 / np.square(cdist(centres[start : start + _BLOCK, :2], xy[::step], "sqeuclidean") + _BEND_M**2)
        offsets[start : start + _BLOCK] = weights @ pins[::step] / weights.sum(axis=1, keepdims=True)
    return offsets, float(np.median(np.linalg.norm(left[:, :2], axis=1))) / _MEDIAN_GAP
