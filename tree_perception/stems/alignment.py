"""The rigid motion between two sets of stems, found from their pattern with no first guess."""

from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import apply, rotation_from_vector, transform
from tree_perception.stems.records import Landmarks

_LEAST_PAIRS = 5
_TOLERANCE_M = 0.25
_CLOSE_M, _CLOSE_LEAN = 0.06, 0.015  # within which half of the true pairs agree, however sure they claim to be
_PLACE_M, _GROUND_M, _LEAN = 0.008, 0.03, 0.004  # how well two sightings agree at best


@dataclass(frozen=True)
class Alignment:
    """A transform, and how well it is known at the middle of the stems that gave it."""

    target_from_source: Floats
    middle: Floats  # (3,) in the source's frame
    sigmas: Floats  # (6,) m and rad
    targets: list[int]  # the target stems that have a partner


def align_stems(
    source: Landmarks, target: Landmarks, max_shift_m: float = np.inf, max_turn_rad: float = np.pi
) -> Alignment | None:
    """Both sets are roughly level. None if no pose stands out, as among planted rows."""
    from tree_perception.core.geometry.pattern import (
        match_pattern,  # SciPy takes long to import, and most drives need none
    )

    match = match_pattern(
        source.centres[:, :2],
        target.centres[:, :2],
        _TOLERANCE_M,
        source_diameters_m=2 * source.radii_m,
        target_diameters_m=2 * target.radii_m,
        max_shift_m=max_shift_m,
        max_turn_rad=max_turn_rad,
    )
    if match is None or len(match.pairs) < _LEAST_PAIRS:
        return None
    ours, theirs = match.pairs.T
    doubt = np.hypot(source.sigmas_m[ours], target.sigmas_m[theirs])[:, None]
    sigmas = np.hypot([_PLACE_M, _PLACE_M, _GROUND_M, _LEAN, _LEAN], doubt * [1, 1, 3, 0.5, 0.5])
    middle = np.average(source.centres[ours], axis=0, weights=sigmas[:, 0] ** -2)
    moved = match.target_from_source
    moved[2, 3] = np.median(target.centres[theirs, 2] - source.centres[ours, 2])
    upward = np.column_stack([source.leans[ours], np.ones(len(ours))])
    for width in (30.0, 10.0, 4.0, 2.5, 2.5):
        pivot, centres, axes = apply(moved, middle), apply(moved, source.centres[ours]), upward @ moved[:3, :3].T
        misses = np.column_stack([target.centres[theirs] - centres, target.leans[theirs] - axes[:, :2] / axes[:, 2:]])
        rows = np.zeros((len(ours), 5, 6))
        rows[:, :3, :3] = np.eye(3)
        rows[:, :3, 3:] = np.cross(np.eye(3), (centres - pivot)[:, None]).transpose(0, 2, 1)
        rows[:, 3, 4], rows[:, 4, 3] = 1, -1
        weights = 1 / (sigmas**2 + (misses / width) ** 2)
        covariance = np.linalg.inv(np.einsum("nki,nk,nkj->ij", rows, weights, rows))
        change = covariance @ np.einsum("nki,nk->i", rows, weights * misses)
        turn = rotation_from_vector(change[3:])
        moved = transform(turn, pivot + change[:3] - turn @ pivot) @ moved
    # Rows can match in plan by luck, but then neither closely nor in how each stem leans.
    for part, least in ((slice(0, 2), _CLOSE_M), (slice(3, 5), _CLOSE_LEAN)):
        if np.median(np.linalg.norm(misses[:, part], axis=1)) > max(3 * np.median(sigmas[:, part]), least):
            return None
    return Alignment(moved, middle, np.sqrt(np.diag(covariance)), theirs.tolist())
