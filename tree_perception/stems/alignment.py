"""The rigid motion between two sets of stems, found from their pattern with no first guess."""

from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.geometry.poses import apply, rotation_from_vector, transform
from tree_perception.stems.records import Landmarks

TOLERANCE_M = 0.25  # the furthest apart that two lidars are likely to put one stem

_LEAST_PAIRS = 5
_PLACE, _HEIGHT, _LEAN = slice(0, 2), slice(2, 3), slice(3, 5)  # among a pair's five misses
_BEST_SIGMAS = np.array([0.008, 0.008, 0.03, 0.004, 0.004])  # how well two sightings agree at best
_SIGMAS_PER_DOUBT = np.array([1, 1, 3, 0.5, 0.5])
_PRIOR_SIGMAS = np.array([1e3, 1e3, 1e3, 1.0, 1.0, 1e3])  # these alone hold what nothing measures, such as a missing z
_MEDIAN_MISS = 0.6745  # in sigmas, of normal errors
_OUTLIER_SIGMAS = (30.0, 10.0, 4.0, 2.5, 2.5)  # in each round of the fit
# The share of strangers that lean more like a stem than its partner does: in a poor true match, and in a false one.
_TRUE_RANK, _FALSE_RANK = 0.3, 0.5
_MOST_LOG_ODDS_AGAINST = 2.0
_MOST_RANKED = 200


@dataclass(frozen=True)
class Alignment:
    """A transform, and how well it is known at the middle of the stems that gave it."""

    target_from_source: Floats
    middle: Floats  # (3,) in the source's frame
    sigmas: Floats  # (6,) m and rad
    targets: list[int]  # the target stems that have a partner
    sources: list[int]  # their partners
    scatter_m: float  # the standard deviation along x or y of the gap within a pair


def align_stems(
    source: Landmarks,
    target: Landmarks,
    max_shift_m: float = np.inf,
    max_turn_rad: float = np.pi,
    tolerance_m: float = TOLERANCE_M,
) -> Alignment | None:
    """Both sets are roughly level. None if no pose stands out, as among planted rows.

    It is quicker with the smaller set as the source, and when the same `target` object comes again.
    """
    from tree_perception.core.geometry.pattern import match_overlap  # SciPy takes long to import

    match = match_overlap(source.pattern, target.pattern, tolerance_m, max_shift_m, max_turn_rad)
    if match is None or len(match.pairs) < _LEAST_PAIRS:
        return None
    found = fit_pairs(source, target, match.pairs, match.target_from_source)
    return None if _lean_otherwise(source, target, found) else found


def fit_pairs(source: Landmarks, target: Landmarks, pairs: Ints, guess: Floats) -> Alignment:
    """Refine a level `guess` on `pairs` (k, 2) of source and target stems.

    The stems' own sigmas only weigh one against another: where the pairs scatter more, the pairs are believed.
    """
    ours, theirs = pairs.T
    claimed = _claimed_sigmas(source, target, ours, theirs)
    places = np.nan_to_num(source.centres[ours])
    middle = np.average(places, axis=0, weights=claimed[:, 0] ** -2)
    rises_m = target.centres[theirs, 2] - source.centres[ours, 2]
    moved = guess.copy()
    moved[2, 3] = _median(rises_m)
    for width in _OUTLIER_SIGMAS:
        pivot, centres = apply(moved, middle), apply(moved, places)
        misses = np.column_stack(
            [target.centres[theirs] - centres, target.leans[theirs] - _turned(source.leans[ours], moved)]
        )
        misses[np.isnan(rises_m), _HEIGHT] = np.nan
        sigmas = claimed.copy()
        for part in (_PLACE, _HEIGHT, _LEAN):
            sigmas[:, part] *= max(_median(abs(misses[:, part]) / claimed[:, part]) / _MEDIAN_MISS, 1)
        weights = np.nan_to_num(1 / (sigmas**2 + (misses / width) ** 2))
        rows = np.zeros((len(ours), 5, 6))
        rows[:, :3, :3] = np.eye(3)
        rows[:, :3, 3:] = np.cross(np.eye(3), (centres - pivot)[:, None]).transpose(0, 2, 1)
        rows[:, 3, 4], rows[:, 4, 3] = 1, -1
        rows[np.isnan(rises_m), :2, 3:5] = 0  # without a height, a stem's place says nothing of the tilt
        covariance = np.linalg.inv(np.einsum("nki,nk,nkj->ij", rows, weights, rows) + np.diag(_PRIOR_SIGMAS**-2))
        change = covariance @ np.einsum("nki,nk->i", rows, weights * np.nan_to_num(misses))
        turn = rotation_from_vector(change[3:])
        moved = transform(turn, pivot + change[:3] - turn @ pivot) @ moved
    scatter_m = _median(abs(misses[:, _PLACE])) / _MEDIAN_MISS
    return Alignment(moved, middle, np.sqrt(np.diag(covariance)), theirs.tolist(), ours.tolist(), scatter_m)


def _lean_otherwise(source: Landmarks, target: Landmarks, found: Alignment) -> bool:
    """Whether the stems clearly lean, and partners no more alike than strangers. Rows can match in plan by luck."""
    pairs = np.column_stack([found.sources, found.targets])
    pairs = pairs[np.isfinite(source.leans[pairs[:, 0]] + target.leans[pairs[:, 1]]).all(axis=1)]
    ours, theirs = pairs[:: len(pairs) // _MOST_RANKED + 1].T
    if len(ours) < _LEAST_PAIRS:
        return False
    both = _turned(source.leans[ours], found.target_from_source), target.leans[theirs]
    here, there = (leans - np.median(leans, axis=0) for leans in both)
    spread = min(_median(abs(here)), _median(abs(there))) / _MEDIAN_MISS
    if spread <= 2 * np.median(_claimed_sigmas(source, target, ours, theirs)[:, _LEAN]):
        return False
    gaps = np.linalg.norm(here[:, None] - there, axis=2)
    rank = (gaps < np.diag(gaps)[:, None]).sum() / (len(gaps) * (len(gaps) - 1))
    variance = 1 / (12 * len(gaps))  # of the mean of even ranks
    return bool(((rank - _TRUE_RANK) ** 2 - (rank - _FALSE_RANK) ** 2) / (2 * variance) > _MOST_LOG_ODDS_AGAINST)


def _claimed_sigmas(source: Landmarks, target: Landmarks, ours: Ints, theirs: Ints) -> Floats:
    """(k, 5): how far each pair should differ in x, y, z and lean, if both stems are as sure as they say."""
    doubt_m = np.hypot(source.sigmas_m[ours], target.sigmas_m[theirs])
    return np.hypot(_BEST_SIGMAS, doubt_m[:, None] * _SIGMAS_PER_DOUBT)


def _turned(leans: Floats, change: Floats) -> Floats:
    axes = leans @ change[:3, :2].T + change[:3, 2]
    return axes[:, :2] / axes[:, 2:]


def _median(values: Floats) -> float:
    """Of those that are known, or 0 if none is."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else 0.0
