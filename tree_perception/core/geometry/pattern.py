"""Where one pattern of stems lies in another, with no first guess.

A pose is weighed by how much likelier it makes the pairs than stems scattered at random would. It is accepted only
if that outweighs the number of poses there were to choose from, and if no other pose comes close.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Complexes, Floats, Ints
from tree_perception.core.geometry.pattern_search import Limits, Search, Stems

_LEAST_PAIRS = 4
_LEAST_LOG_ODDS = 7.0  # about 1000 to 1, against chance and against the next best pose
# Rows fit so well one row off that odds alone would mislead. The lead must also be this share of the best pose's
# evidence, after the short search and after the full one.
_LEAST_MARGINS = (0.6, 0.3)
_LEAD_IN_ROWS = 20.0
_FINALISTS = 6
_SIGMAS = np.array([0.4, 0.25, 0.15, 0.08])  # tolerances: the scatter of true pairs is one of these
_SHARES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])  # and so is the share of the source that has a partner
_ODD_DIAMETERS = 0.15  # share of true pairs whose diameters disagree
_DENSITY_NEIGHBOURS = 6


@dataclass(frozen=True)
class PatternMatch:
    """A rigid motion of the plane that lays the source stems on the target stems."""

    turn_rad: float  # anticlockwise about the source's origin
    shift_m: Floats  # (2,) added after the turn
    pairs: Ints  # (k, 2) indices into the source and the target, each stem at most once
    rms_m: float  # of the distances within the pairs
    log_odds: float  # natural logarithm of the odds against a chance match
    margin: float  # share of its evidence that the best different pose lacks: 0 is a tie, 1 no rival

    @property
    def target_from_source(self) -> Floats:
        """The motion as a 4 x 4 matrix that leaves z alone."""
        matrix, cos, sin = np.eye(4), np.cos(self.turn_rad), np.sin(self.turn_rad)
        matrix[:2, :2], matrix[:2, 3] = ((cos, -sin), (sin, cos)), self.shift_m
        return matrix

    def apply(self, xy: Floats) -> Floats:
        """Source places (n, 2) in the target's frame."""
        return xy @ self.target_from_source[:2, :2].T + self.shift_m


@dataclass(frozen=True)
class _Weighed:
    turn: complex
    shift: complex
    pairs: Ints
    rms_m: float
    evidence: float  # log likelihood ratio
    log_odds: float


def match_pattern(
    source_xy: Floats,
    target_xy: Floats,
    tolerance_m: float = 0.25,
    *,
    source_diameters_m: Floats | None = None,
    target_diameters_m: Floats | None = None,
    diameter_tolerance_m: float = 0.06,
    max_shift_m: float = np.inf,
    max_turn_rad: float = np.pi,
) -> PatternMatch | None:
    """Find `source_xy` (n, 2) in `target_xy` (m, 2), or None if no pose stands out. Either may hold stems of its own.

    `tolerance_m` is the furthest apart that two sightings of one stem are likely to be, about 2.5 sigma; likewise
    `diameter_tolerance_m`, with NaN for an unknown diameter. `max_shift_m` limits how far the source's centre moves,
    and `max_turn_rad` its turn: to use a guess, move the source by it first. It is quicker with the smaller as source.
    """
    source_xy, target_xy = (np.asarray(xy, np.float64).reshape(-1, 2) for xy in (source_xy, target_xy))
    source_ids, target_ids = (np.flatnonzero(np.isfinite(xy).all(axis=1)) for xy in (source_xy, target_xy))
    if len(source_ids) < _LEAST_PAIRS:
        return None
    centre = source_xy[source_ids].mean(axis=0)
    reach_m = np.hypot(*(source_xy[source_ids] - centre).T).max() + max_shift_m + tolerance_m
    target_ids = target_ids[np.hypot(*(target_xy[target_ids] - centre).T) <= reach_m]
    if len(target_ids) < _LEAST_PAIRS:
        return None
    source = _stems(source_xy - centre, source_diameters_m, source_ids)
    target = _stems(target_xy - centre, target_diameters_m, target_ids)
    found = _outstanding_pose(source, target, Limits(tolerance_m, diameter_tolerance_m, max_shift_m, max_turn_rad))
    if found is None:
        return None
    best, margin = found
    shift = best.shift + (1 - best.turn) * complex(*centre)
    pairs = np.column_stack([source_ids[best.pairs[:, 0]], target_ids[best.pairs[:, 1]]])
    turn_rad, shift_m = float(np.angle(best.turn)), np.array([shift.real, shift.imag])
    return PatternMatch(turn_rad, shift_m, pairs, best.rms_m, best.log_odds, margin)


def _stems(xy: Floats, diameters_m: Floats | None, ids: Ints) -> Stems:
    diameters = np.full(len(ids), np.nan) if diameters_m is None else np.asarray(diameters_m, np.float64)[ids]
    return Stems(xy[ids], diameters, cKDTree(xy[ids], balanced_tree=False))


def _outstanding_pose(source: Stems, target: Stems, limits: Limits) -> tuple[_Weighed, float] | None:
    """The pose that beats both chance and its rivals, and its margin."""
    sample = np.arange(0, len(target.xy), len(target.xy) // 32 + 1)
    density = float(np.median(_densities(target, sample, limits)))
    search = Search(source, target, limits)
    for least_margin, (turns, shifts) in zip(_LEAST_MARGINS, search.poses(density), strict=True):
        if ranked := _ranked_poses(search, turns, shifts, len(target.xy) / density):
            best, *rivals = ranked
            lead = best.evidence - max([0.0, *(rival.evidence for rival in rivals)])
            repeats = any(rival.log_odds > 0 for rival in rivals)  # a second pose beats chance too
            least_lead = max(least_margin * best.evidence, _LEAD_IN_ROWS if repeats else _LEAST_LOG_ODDS)
            if best.log_odds >= _LEAST_LOG_ODDS and lead >= least_lead:
                return best, lead / best.evidence
    return None


def _ranked_poses(search: Search, turns: Complexes, shifts: Complexes, area_m2: float) -> list[_Weighed]:
    """The few best poses that differ from each other, the likeliest first. The target covers `area_m2`."""
    source, target, limits = search.source, search.target, search.limits
    partners, support = search.partners(turns, shifts)
    radius_m = np.sqrt(np.mean(abs(source.places) ** 2))
    support[(abs(shifts) > limits.max_shift_m) | (abs(np.angle(turns)) > limits.max_turn_rad)] = 0
    area_m2 = min(area_m2 + np.pi * radius_m**2, np.pi * (limits.max_shift_m + limits.tolerance_m) ** 2)
    choice_m3 = area_m2 * (2 * min(limits.max_turn_rad, np.pi) * radius_m + limits.tolerance_m)
    weighed: list[_Weighed] = []
    for _ in range(_FINALISTS):
        if not support.any():
            break
        k = int(support.argmax())
        pairs = _pairs(source, target, turns[k], shifts[k], partners[k], limits.tolerance_m)
        support[2 * (partners[:, pairs[:, 0]] == pairs[:, 1]).sum(axis=1) > len(pairs)] = 0  # the same pose again
        support[np.hypot(abs(shifts - shifts[k]), radius_m * abs(turns - turns[k])) < 2 * limits.tolerance_m] = 0
        if len(pairs) >= _LEAST_PAIRS:
            own = np.full((1, len(source.xy)), -1)
            own[0, pairs[:, 0]] = pairs[:, 1]
            (turn,), (shift,) = search.refit(turns[k : k + 1], shifts[k : k + 1], own)
            weighed.append(_weigh(source, target, turn, shift, pairs, limits, choice_m3))
    return sorted(weighed, key=lambda pose: -pose.evidence)


def _pairs(source: Stems, target: Stems, turn: complex, shift: complex, partners: Ints, tolerance_m: float) -> Ints:
    """The pairs within the tolerance, with each target stem given to its nearest source stem."""
    gaps = np.where(partners >= 0, abs(turn * source.places + shift - target.places[partners]), np.inf)
    close = np.argsort(gaps)[: np.count_nonzero(gaps <= tolerance_m)]
    close = np.sort(close[np.unique(partners[close], return_index=True)[1]])
    return np.column_stack([close, partners[close]])


def _weigh(
    source: Stems, target: Stems, turn: complex, shift: complex, pairs: Ints, limits: Limits, choice_m3: float
) -> _Weighed:
    """`choice_m3` is the volume of poses there were to choose from, with a turn measured by how far stems move."""
    here, there = pairs.T
    gaps2 = abs(turn * source.places[here] + shift - target.places[there]) ** 2
    variances = (_SIGMAS[:, None] * limits.tolerance_m) ** 2
    ratios = np.exp(-gaps2 / (2 * variances)) / (2 * np.pi * variances * _densities(target, there, limits))
    ratios *= _diameter_ratios(source.diameters_m[here], target, there, limits.diameter_tolerance_m)
    shares = _SHARES[:, None, None]
    unpaired = (len(source.xy) - len(here)) * np.log(1 - _SHARES[:, None])
    evidence = np.log(shares * ratios + 1 - shares).sum(axis=2) + unpaired
    fit_m3 = (2 * np.pi * variances[:, 0] / len(here)) ** 1.5  # of the poses that fit about as well as this one
    log_odds = (evidence + np.log(np.minimum(fit_m3 / choice_m3, 1))).max() - np.log(evidence.size) / 2
    return _Weighed(turn, shift, pairs, float(np.sqrt(gaps2.mean())), float(evidence.max()), float(log_odds))


def _densities(stems: Stems, which: Ints, limits: Limits) -> Floats:
    """Stems to the square metre around each of `which`: a hit inside a clump is worth less."""
    count = min(_DENSITY_NEIGHBOURS, len(stems.xy) - 1)
    radii_m = np.maximum(stems.tree.query(stems.xy[which], [count + 1])[0][:, 0], limits.tolerance_m)
    return count / (np.pi * radii_m**2)


def _diameter_ratios(diameters_m: Floats, target: Stems, partners: Ints, tolerance_m: float) -> Floats:
    """How much likelier each diameter is if it belongs to its partner than if it belongs to any stem."""
    known = target.diameters_m[np.isfinite(target.diameters_m)]
    if not len(known):
        return np.ones(len(partners))
    variance = (_SIGMAS[0] * tolerance_m) ** 2
    anyone = np.exp(-((diameters_m[:, None] - known[:: len(known) // 200 + 1]) ** 2) / (2 * variance)).mean(axis=1)
    own = np.exp(-((diameters_m - target.diameters_m[partners]) ** 2) / (2 * variance))
    return np.nan_to_num(_ODD_DIAMETERS + (1 - _ODD_DIAMETERS) * own / np.maximum(anyone, 0.05), nan=1.0)
