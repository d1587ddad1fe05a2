"""From overlapping candidates to distinct stems."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.settings.survey import SurveySettings
from tree_perception.stems.clouds.plot import Candidate, Plot
from tree_perception.stems.clouds.sections import LEAST_RETURNS
from tree_perception.stems.clouds.tracing import Stem, trace_stem

CELL_M = 2.0
MARGIN_M = 0.05
BARE_MARGIN_M, BARE_MARGIN_SPACINGS = 0.15, 4.0  # for an axis without sections, which may lie on the bark
SEEN_PAST_M = 1.0
PARTED_RADII = 0.8
LIMB_SPREAD = 0.3  # metres from its stem for each metre above the ground
LIMB_STEP_M, LEAST_LIMB_RETURNS = 0.2, 4
MOST_TURN = 0.12  # change of slope between two parts of one stem
STRAY_PER_M = 0.03  # how far a stem may be from its axis, for each metre past the part that was seen
MOST_STRAY_M = 0.35
FURTHEST_TIP_M = 15.0  # above the part that was seen


def distinct_stems(plot: Plot, candidates: list[Candidate], settings: SurveySettings) -> list[Stem]:
    """Trace each candidate that no stem explains yet. Of stems that run into one another, the best seen stays.

    A fork above breast height is so one tree, and a fork below it two, as foresters count them.
    """
    traced = _Stand()
    for candidate in candidates:
        if not traced.has_seen(candidate.centre):
            stem = trace_stem(plot, candidate, settings)
            if stem and math.hypot(*stem.end_slopes[0]) <= math.tan(math.radians(settings.max_lean_deg)):
                traced.add(stem)
    limbs: defaultdict[int, tuple[Stem, ...]] = defaultdict(tuple)
    stems = []
    for index in sorted(range(len(traced.stems)), key=lambda index: -traced.stems[index].axis[0, 2]):
        stem = traced.stems[index]
        if (parent := _parent(plot, stem, traced)) is None:
            stems.append(replace(stem, limbs=limbs[index]))
        else:
            limbs[parent] += (stem, *limbs[index])
    return _distinct(plot, _distinct(plot, stems))  # a stem that was spliced may now run into another


def _distinct(plot: Plot, stems: list[Stem]) -> list[Stem]:
    kept = _Stand()
    for stem in sorted(stems, key=_rank):
        met = kept.met_by(stem, max(BARE_MARGIN_M, BARE_MARGIN_SPACINGS * plot.spacing_m))
        if met is None:
            if not _is_limb(plot, stem, kept):
                kept.add(stem)
        elif whole := _spliced(kept.stems[met], stem):
            kept.add(whole, instead_of=met)
        elif stem.sections and stem.axis[-1, 2] > kept.stems[met].axis[-1, 2]:
            limbs = (*kept.stems[met].limbs, *stem.limbs, replace(stem, limbs=()))
            kept.stems[met] = replace(kept.stems[met], limbs=limbs)
    return kept.stems


def _starts_in_the_air(plot: Plot, stem: Stem) -> bool:
    if stem.axis[0, 2] < stem.position[2] + 1.0:
        return False
    reach = float(stem.radius_at(stem.axis[0, 2])[0]) + MARGIN_M
    returns = [len(plot.along(centre, stem.end_slopes[0], reach, 1.0)) for centre in stem.at(_levels_below(stem))]
    return bool(np.median(returns) < LEAST_RETURNS)


def _levels_below(stem: Stem) -> Floats:
    """A limb may bend in from above these."""
    return np.arange(stem.position[2], (stem.position[2] + stem.axis[0, 2]) / 2, 1.0)


def _parent(plot: Plot, stem: Stem, stand: "_Stand") -> int | None:
    """If `stem` starts in mid-air: the index of the stem that its wood joins, followed down however it bends."""
    if not stem.sections or not _starts_in_the_air(plot, stem):
        return None
    centre, slope = stem.axis[0], stem.end_slopes[0]
    step = max(LIMB_STEP_M, 3 * plot.spacing_m)
    reach = float(stem.radius_at(centre[2])[0]) + 1.5 * step
    while centre[2] > stem.position[2]:
        centre = centre - step * np.append(slope, 1)
        near = plot.along(centre, np.zeros(2), reach, step)
        if len(near) < LEAST_LIMB_RETURNS:
            return None
        shift = np.median(near[:, :2], axis=0)
        centre, slope = centre + np.append(shift, 0), slope - shift / step / 2
        z = float(centre[2])
        for index in sorted(stand.indices_around(centre[None])):
            other = stand.stems[index]
            below = other.sections and other.axis[0, 2] + 1.0 <= z <= other.axis[-1, 2] + SEEN_PAST_M
            if below and math.dist(other.at(z)[0], centre) <= other.radius_at(z)[0] + step:
                return index
    return None


def _is_limb(plot: Plot, stem: Stem, stand: "_Stand") -> bool:
    """Whether `stem` starts in mid-air: nothing is below it, though a stem beside it was seen all the way down."""
    if not _starts_in_the_air(plot, stem):
        return False
    start, levels = stem.axis[0], _levels_below(stem)
    spread = min(LIMB_SPREAD * (start[2] - stem.ground_z), CELL_M)
    return any(
        math.dist(other.at(start[2])[0], start) <= spread and np.median(_gaps_m(other, levels)) <= 0.5
        for other in stand.around(start + CELL_M / 2 * np.array([[-1, -1, 0], [-1, 1, 0], [1, -1, 0], [1, 1, 0]]))
    )


def _gaps_m(stem: Stem, levels: Floats) -> Floats:
    return np.abs(stem.axis[:, 2] - levels[:, None]).min(axis=1)


def _spliced(first: Stem, second: Stem) -> Stem | None:
    """One stem from two that were measured one above the other, with a long hidden part between them."""
    lower, upper = sorted((first, second), key=lambda stem: stem.axis[0, 2])
    if not (lower.sections and upper.sections) or upper.axis[0, 2] <= lower.axis[-1, 2]:
        return None
    turn = np.linalg.norm(lower.end_slopes[1] - upper.end_slopes[0])
    if turn > MOST_TURN or np.median(upper.radius_at(upper.axis[:, 2])) > 1.1 * lower.radius_at(lower.axis[:, 2]).max():
        return None
    axis = np.vstack([lower.axis, upper.axis])
    return Stem(axis, lower.ground_z, lower.sections + upper.sections, lower.gauge, lower.limbs + upper.limbs)


def _rank(stem: Stem) -> tuple[int, float]:
    """The more returns on its sections the better; without sections, the longer."""
    return -sum(section.circle.on_rim for section in stem.sections), stem.axis[0, 2] - stem.axis[-1, 2]


class _Stand:
    """Stems, indexed by the cells that their axes pass near."""

    def __init__(self) -> None:
        self.stems: list[Stem] = []
        self._near: defaultdict[tuple[int, int], list[int]] = defaultdict(list)

    def add(self, stem: Stem, instead_of: int | None = None) -> None:
        index = len(self.stems) if instead_of is None else instead_of
        self.stems[index : index + 1] = [stem]
        path = stem.at(np.arange(stem.ground_z, stem.axis[-1, 2] + FURTHEST_TIP_M))[:, :2]
        corners = path[:, None] + np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) * CELL_M / 2
        for cell in _cells(corners.reshape(-1, 2)):
            self._near[cell].append(index)

    def has_seen(self, point: Floats) -> bool:
        """Whether `point` (3,) lies in the part of a stem that was traced."""
        z = float(point[2])
        for stem in self.around(point[None]):
            traced = stem.axis[0, 2] - SEEN_PAST_M <= z <= stem.axis[-1, 2] + SEEN_PAST_M
            if traced and stem.sections and math.dist(stem.at(z)[0], point) <= stem.radius_at(z)[0] + MARGIN_M:
                return True
        return False

    def met_by(self, stem: Stem, bare_margin_m: float) -> int | None:
        """The index of the stem that `stem` runs into above breast height, if any."""
        z = np.arange(stem.position[2], max(stem.axis[-1, 2], stem.position[2]) + 0.25, 0.25)
        path, unseen = stem.at(z), _unseen_m(stem, z)
        # Two stems have parted where their bark has. Where one was not seen, its whole radius must be clear.
        parted = np.clip(unseen - SEEN_PAST_M / 2, PARTED_RADII * stem.radius_at(z) - MARGIN_M, stem.radius_at(z))
        own = np.minimum(STRAY_PER_M * unseen, MOST_STRAY_M) + np.maximum(parted, 0)
        clearances = []
        for index in self.indices_around(path):
            other = self.stems[index]
            stray = np.minimum(own + STRAY_PER_M * _unseen_m(other, z), np.maximum(own, MOST_STRAY_M))
            reach = other.radius_at(z) + stray + (MARGIN_M if other.sections and stem.sections else bare_margin_m)
            clearances.append(((np.linalg.norm(other.at(z) - path, axis=1) - reach).min(), index))
        least, index = min(clearances, default=(math.inf, 0))
        return index if least <= 0 else None

    def around(self, points: Floats) -> list[Stem]:
        return [self.stems[index] for index in self.indices_around(points)]

    def indices_around(self, points: Floats) -> set[int]:
        return {index for cell in _cells(points[:, :2]) for index in self._near.get(cell, ())}


def _unseen_m(stem: Stem, z: Floats) -> Floats:
    return np.maximum(np.maximum(stem.axis[0, 2] - z, z - stem.axis[-1, 2]), 0)


def _cells(xy: Floats) -> set[tuple[int, int]]:
    return set(map(tuple, np.floor(xy / CELL_M).astype(int).tolist()))
